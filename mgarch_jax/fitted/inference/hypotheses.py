"""Wald and likelihood ratio tests, and what they share with score tests."""

import numpy as np

from mgarch_jax.analysis.results import TestResult, chi_squared
from mgarch_jax.core import trees
from mgarch_jax.core.errors import InputError, check_choice
from mgarch_jax.core.types import Params
from mgarch_jax.estimation import sandwich
from mgarch_jax.estimation.influence import Kind
from mgarch_jax.estimation.sandwich import Reason
from mgarch_jax.fitted import host, programs
from mgarch_jax.fitted.inference import delta
from mgarch_jax.fitted.inference.delta import Function
from mgarch_jax.fitted.record import Record, distinct_values
from mgarch_jax.fitted.reports.coefficients import NOTES
from mgarch_jax.models.distributions import Normal

_VERDICT = 0.05
_BOUNDARY = (
    "The null is on a boundary, so the chi-squared p-value is not exact; for one restriction "
    "it is twice the true one."
)
UNIDENTIFIED = (
    "The null leaves a parameter unidentified, so the p-value is only a guide; simulate under "
    "the null for a valid one."
)


def with_notes(name: str, statistic: float, df: int, notes: list[str]) -> TestResult:
    return chi_squared(name, statistic, df, " ".join(notes))


def quadratic_form(value: np.ndarray, influence: np.ndarray) -> tuple[float, int]:
    """`value' V^-1 value`, and the number of independent restrictions."""
    errors = np.linalg.norm(influence, axis=1)
    directions, sizes, _ = np.linalg.svd(influence / errors[:, None], full_matrices=False)
    kept = sizes > 1e-7
    whitened = (value / errors) @ directions[:, kept] / sizes[kept]
    return float(whitened @ whitened), int(kept.sum())


def convergence_notes(*records: Record) -> list[str]:
    has_failed = any(record.status for record in records)
    return ["A fit did not converge, so the test is not valid."] if has_failed else []


def _null_notes(record: Record, null: Params, tested: np.ndarray) -> list[str]:
    """What is irregular about the model of `record` at the parameters `null`."""
    reasons = np.asarray(record.inference_at(null, "robust").reasons)
    is_new = reasons != np.asarray(record.inference("robust", False).reasons)
    is_flat, tested = reasons == Reason.NOT_IDENTIFIED, tested[: len(reasons)]
    # A tested entry with no score, such as a zero that only enters squared, is a boundary too.
    on_boundary = (tested & ((reasons == Reason.ON_BOUNDARY) | is_flat)).any()
    is_unidentified = (is_flat & is_new & ~tested).any()
    return [_BOUNDARY] * bool(on_boundary) + [UNIDENTIFIED] * bool(is_unidentified)


def _rival_notes(
    record: Record, restriction: Function, kind: Kind, read: np.ndarray, p_value: float
) -> list[str]:
    """The highest other optimum, if any, at which the test gives the other verdict."""
    plan, own = record.plan, record.estimates(False)
    for position, peak in enumerate(record.landscape.peaks):
        theirs = distinct_values(
            plan, trees.rebuild(plan.template, plan.unflat(peak.values)), False
        )
        if position == record.landscape.position or (theirs == own)[read[: len(own)]].all():
            continue
        rival = record.at_peak(position)
        found = delta.through(rival, restriction, kind)
        if rival.status or np.isnan(found.std_errors).any():
            continue
        other = chi_squared("", *quadratic_form(found.value, found.influence)).p_value
        if (other < _VERDICT) != (p_value < _VERDICT):
            gap = peak.shortfall - record.landscape.peaks[record.landscape.position].shortfall
            return [
                f"A rival optimum, {abs(gap):.2f} {'lower' if gap > 0 else 'higher'} in "
                f"log-likelihood, gives the other verdict at {_VERDICT:.0%} (p = {other:.2g}): "
                f"see fit.optimum({position})."
            ]
    return []


def check_smooth(value: np.ndarray, jacobian: np.ndarray) -> None:
    if not value.size or not jacobian.any(1).all() or not np.isfinite(jacobian).all():
        raise InputError("Each restriction must depend smoothly on an estimated parameter.")


def wald(
    record: Record,
    restriction: Function,
    kind: Kind,
    name: str = "Wald",
    notes: tuple[str, ...] = (),
) -> TestResult:
    evaluate = delta.linearised(record, restriction)
    change = np.zeros(sandwich.entry_count(record.plan, True))
    value, jacobian = evaluate(change)
    check_smooth(value, jacobian)
    found = delta.propagate(record, value, jacobian, kind)
    if np.isnan(found.std_errors).any():
        cause = NOTES[Reason(max(found.reasons.max(), Reason.FIXED))]
        return TestResult(
            name,
            np.nan,
            len(value),
            np.nan,
            f"The restriction reads an estimate that is {cause}, so there is no Wald test.",
        )
    # Newton steps find the nearest point of the null, where any irregularity shows.
    tested = np.asarray(jacobian.any(0))
    for _ in range(8):
        change = change - np.linalg.pinv(np.nan_to_num(jacobian)) @ np.nan_to_num(value)
        value, jacobian = evaluate(change)
    irregular = _null_notes(record, delta.moved(record.plan, record.params, change), tested)
    result = chi_squared(name, *quadratic_form(found.value, found.influence))
    rivals = _rival_notes(record, restriction, kind, tested, result.p_value)
    caveats = dict.fromkeys([*convergence_notes(record), *rivals, *notes, *irregular])
    return result._replace(note=" ".join(caveats))


def fixed_entries(record: Record) -> np.ndarray:
    """Which of the distinct entries were given in `fixed=`."""
    plan, named = record.plan, trees.leaves_by_path(record.fixed)
    masks = []
    for path, layout in sandwich.reported(plan, False).items():
        given = layout[~np.isnan(named[path])] if path in named else []
        masks.append(np.isin(np.arange(layout.max(initial=-1) + 1), given))
    return np.concatenate(masks)


def _inflation(large: Record, tested: np.ndarray) -> float:
    """Rao and Scott's correction: the mean eigenvalue of the two covariances' ratio."""
    sandwiched, classical = (
        np.asarray(large.inference(kind, False).influence)[tested] for kind in ("robust", "hessian")
    )
    ratio = np.linalg.pinv(np.nan_to_num(classical @ classical.T)) @ sandwiched @ sandwiched.T
    return float(np.trace(ratio) / tested.sum())


def likelihood_ratio(small: Record, large: Record, robust: bool | None) -> TestResult:
    check_choice("robust", robust, (None, True, False))
    if small.nobs != large.nobs or not np.array_equal(
        small.data.values[-small.nobs :], large.data.values[-large.nobs :], equal_nan=True
    ):
        raise InputError(
            "The two fits must have the same rows in the likelihood. mg.select fits models so."
        )
    if any(r.plan.method != "qmle" or r.estimated_rows != len(r.data) for r in (small, large)):
        raise InputError(
            'A likelihood ratio needs two fits by method="qmle", not updated. Otherwise use '
            "wald_test."
        )
    df, statistic = large.n_params - small.n_params, 2 * (large.loglik - small.loglik)
    if df <= 0:
        raise InputError(
            "The restricted fit must have fewer parameters: call larger.lr_test(smaller)."
        )
    notes = convergence_notes(small, large)
    if statistic < -1e-3:
        return TestResult(
            "LR",
            statistic,
            df,
            np.nan,
            "The larger model scores lower: it does not nest the other, or missed its optimum.",
        )

    null = trees.embed(small.params, large.params)
    with host.float64():
        rows = np.asarray(programs.path(large.plan.model, null, large.seen, "loglik"))[: large.nobs]
    free = {
        name
        for (_, name), held in zip(small.labels(False), fixed_entries(small), strict=True)
        if not held
    }
    is_added = np.array([name not in free for _, name in large.labels(False)])
    tested = is_added & ~fixed_entries(large)
    is_nested = abs(rows.sum() - small.loglik) < 1e-4 * small.nobs and tested.sum() == df
    if is_nested:
        notes += _null_notes(large, null, tested)
    else:
        notes.append(
            "The smaller model is not the larger with entries at zero or fixed. Check that it "
            "is nested, and not on a boundary, as the normal is of the t."
        )
    if robust and not is_nested:
        raise InputError(
            "A robust likelihood ratio needs the smaller model to be the larger with entries at "
            "zero or in fixed=."
        )
    if robust is None and isinstance(large.plan.model.dist, Normal):
        robust = bool(is_nested and _inflation(large, tested) > 0)
        notes += ["It assumes normal shocks, and rejects too often under fat tails."] * (not robust)
    if robust and statistic > 1e-6:
        statistic /= _inflation(large, tested)
    return with_notes("Robust LR" if robust else "LR", max(statistic, 0), df, notes)
