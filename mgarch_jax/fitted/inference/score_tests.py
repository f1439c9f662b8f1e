"""Lagrange multiplier tests: of the values in `fixed=`, and of any restriction."""

import numpy as np

from mgarch_jax.analysis.results import TestResult
from mgarch_jax.compiling.program import compiled
from mgarch_jax.core.errors import InputError, check_flag
from mgarch_jax.core.types import Params
from mgarch_jax.estimation.inference import sandwich
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.estimation.inference.sandwich import Inference, Reason
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.fitted import host
from mgarch_jax.fitted.inference import delta
from mgarch_jax.fitted.inference.delta import Function
from mgarch_jax.fitted.inference.hypotheses import (
    NO_LAW,
    check_smooth,
    fixed_entries,
    quadratic_form,
    unless_failed,
    with_notes,
)
from mgarch_jax.fitted.record import Record
from mgarch_jax.pure.arguments import Observations
from mgarch_jax.pure.fitting import check_kind

_PROJECTION_STEPS = 20


@compiled("plan", "kind")
def _at_null(
    plan: Plan, params: Params, seen: Observations, fixed: Params, kind: Kind
) -> Inference:
    return sandwich.infer(plan, params, seen.data, {}, kind, False, tested=fixed)


def _name_and_kind(record: Record, robust: bool) -> tuple[str, Kind]:
    check_flag("robust", robust)
    kind: Kind = "expected" if robust else "opg"
    check_kind(record.plan, kind, False)
    return "Robust LM" if robust else "LM", kind


def of_fixed_values(record: Record, robust: bool) -> TestResult:
    """One scoring step from the null, measured against its own covariance (Wooldridge 1991)."""
    name, kind = _name_and_kind(record, robust)
    tested = fixed_entries(record)
    if not tested.any():
        raise InputError("The LM test needs a restriction, or a fit with the null given in fixed=.")
    with host.float64():
        influence, reasons = host.to_numpy(
            _at_null(record.plan, record.params, record.estimation_sample, record.fixed, kind)
        )
    if (reasons[tested] >= Reason.NOT_IDENTIFIED).any():
        return TestResult(
            name,
            np.nan,
            int(tested.sum()),
            np.nan,
            "The null leaves a tested parameter unidentified, so there is no score test.",
        )
    # Under the null's own fit the score test keeps its law on a boundary, but is two-sided.
    notes = [
        "The null is on a boundary; the p-value holds, but ignores the sign of the alternative."
    ]
    notes *= bool((reasons[tested] == Reason.ON_BOUNDARY).any())
    if (reasons == Reason.NOT_IDENTIFIED).any():
        notes.append("The null leaves a parameter unidentified; the test is at its value here.")
    found = with_notes(name, *quadratic_form(influence[tested].sum(1), influence[tested]), notes)
    return unless_failed(found, record)


def of_restriction(record: Record, restriction: Function, robust: bool) -> TestResult:
    """Neyman's C(alpha) form of the LM test, which any consistent estimate under the null serves.

    That estimate is the point of the null nearest to the fit, in the fit's own standard errors.
    """
    (name, kind), size = _name_and_kind(record, robust), sandwich.entry_count(record.plan, False)
    evaluate = delta.linearised(record, restriction)
    change = np.zeros(sandwich.entry_count(record.plan, True))
    value, jacobian = evaluate(change)
    check_smooth(value, jacobian)
    if jacobian[:, size:].any():
        raise InputError("A score test cannot restrict a target. Use wald_test.")
    spread = np.nan_to_num(record.inference("robust", False).influence)
    for _ in range(_PROJECTION_STEPS):
        slopes = np.nan_to_num(jacobian[:, :size])
        change[:size] = (
            spread @ np.linalg.pinv(slopes @ spread) @ np.nan_to_num(slopes @ change[:size] - value)
        )
        value, jacobian = evaluate(change)
    null = delta.moved(record.plan, record.params, change)
    influence, reasons = record.inference_at(null, kind)
    rows = jacobian[:, :size] @ np.nan_to_num(influence)
    is_met = (np.abs(value) < 1e-6 * np.linalg.norm(rows, axis=1)).all()
    if not is_met or (reasons[jacobian[:, :size].any(0)] > Reason.FIXED).any():
        note = (
            "This null is on a boundary, or out of reach. Fit it with fixed=, and call lm_test()."
        )
        return TestResult(name, np.nan, len(value), np.nan, note)
    found = with_notes(name, *quadratic_form(rows.sum(1), rows), [])
    if (
        (reasons == Reason.NOT_IDENTIFIED) & (reasons != record.inference(kind, False).reasons)
    ).any():
        return found._replace(p_value=np.nan, note=NO_LAW)
    return unless_failed(found, record)
