"""Ready-made Wald tests, each for the models that it means something in."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from mgarch_jax.analysis.results import TestResult
from mgarch_jax.core import trees
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Params
from mgarch_jax.core.volatility.capabilities import spills_over
from mgarch_jax.data.table import Table
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.estimation.inference.sandwich import distinct, reported
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.fitted.inference.delta import Function, Reusable
from mgarch_jax.fitted.inference.hypotheses import wald
from mgarch_jax.fitted.named_values import entry_numbers
from mgarch_jax.fitted.record import Record
from mgarch_jax.models.model import Model


def _pick(positions: dict[str, Array], params: Params) -> list[Array]:
    return [params["volatility"][name].ravel()[at] for name, at in positions.items()]


def _entries(plan: Plan, names: Sequence[str], where: tuple[Any, ...]) -> Reusable:
    """The entries at `where` of whichever of `names` the process has, less structural zeros."""
    positions = {}
    for name in names:
        layout = plan.layouts.get(("volatility", name))
        if layout is not None:
            flat = np.arange(layout.size).reshape(layout.shape)
            positions[name] = flat[where][layout[where] >= 0]
    return Reusable(_pick, arrays=(positions,))


def spillover_pair(plan: Plan, like: Table, source: Any, target: Any) -> tuple[int, int]:
    j, i = like.position(source, "source"), like.position(target, "target")
    if i == j or not spills_over(plan.model.volatility):
        raise InputError(
            "A spillover test needs two different series, and a full BEKK, VEC, ECCC, "
            "DCC(Spillover()) or full Cholesky GARCH."
        )
    return j, i


def spillover_entries(plan: Plan, j: int, i: int) -> Reusable:
    """Those by which series `j` reaches the variance of series `i`."""
    row, columns = i, np.array([j])
    memory = plan.layouts.get(("volatility", "B"))
    if memory is not None and memory.shape[-1] != plan.n:
        # Its matrices act on `vech H`.
        first, second = np.triu_indices(plan.n)
        row, columns = (
            np.flatnonzero((first == i) & (second == i))[0],
            np.flatnonzero((first == j) | (second == j)),
        )
    return _entries(plan, ("A", "B", "G", "J", "D", "A_plus", "A_minus"), (..., row, columns))


def no_spillover(record: Record, source: Any, target: Any, kind: Kind) -> TestResult:
    pair = spillover_pair(record.plan, record.data, source, target)
    entries = spillover_entries(record.plan, *pair)
    return wald(record, entries, kind, f"No spillover from {source} to {target}")


def _excess_persistence(model: Model, params: Params) -> Array:
    return model.volatility.persistence(model.bind(params, jnp.float64).coefs) - 1


def integrated(record: Record, kind: Kind) -> TestResult:
    model = record.plan.model
    if record.plan.n != 1 or getattr(model.volatility, "stationary", True):
        raise InputError("The IGARCH test needs a one-series model fitted with stationary=False.")
    return wald(record, Reusable(_excess_persistence, (model,)), kind, "IGARCH")


def check_moving_betas(record: Record) -> None:
    if ("volatility", "tau") not in record.plan.layouts:
        raise InputError("The test of constant betas needs a CholeskyGARCH whose betas move.")


def constant_betas(record: Record, y: Any, kind: Kind) -> TestResult:
    check_moving_betas(record)
    rows = slice(None) if y is None else [record.data.position(y, "y")]
    entries = _entries(record.plan, ("tau", "s_plus", "s_minus"), (slice(None), rows))
    return wald(record, entries, kind, "Constant betas", is_known_irregular=True)


def _distance(plan: Plan, at: Array, values: Array, params: Params) -> Array:
    return distinct(reported(plan, True), trees.leaves_by_path(params))[at] - values


def as_function(record: Record, given: Any) -> Function:
    """A user's restriction. Names say that those entries of the table are zero, or given values."""
    if callable(given):
        return given
    if isinstance(given, str | list | tuple | pd.Index):
        given = dict.fromkeys([given] if isinstance(given, str) else given, 0.0)
    if not isinstance(given, Mapping | pd.Series) or not all(
        isinstance(v, Real) for v in dict(given).values()
    ):
        raise InputError(
            'Give names from fit.table(), such as "gamma[1]", a dict from names to values, or a '
            "function of the parameters."
        )
    given, names = dict(given), [name for _, name in record.labels(True)]
    at = np.array(entry_numbers("restriction", list(given), names), int)
    return Reusable(_distance, (record.plan,), (at, np.array(list(given.values()), float)))
