"""Volatility impulse responses, with their bands."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.special import ndtri

from mgarch_jax.analysis import responses
from mgarch_jax.analysis.forecasting.mean_variances import have_means
from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError, check_count, check_probability
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.data.arguments import by_column
from mgarch_jax.data.table import Table
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.estimation.inference.sandwich import entry_count
from mgarch_jax.fitted import host
from mgarch_jax.fitted.inference import delta
from mgarch_jax.fitted.record import Record
from mgarch_jax.models.model import Model

_FEWEST_PATHS, _MOST_PATHS, _NUMBERS = 5000, 200_000, 100_000_000


@dataclass(frozen=True)
class ImpulseResponse:
    """The change in `E[H]` at each later step, `(horizon, N, N)`, with pointwise bands.

    `method` is `"formula"` or `"simulation"`.
    """

    response: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    shock: pd.Series
    method: str = "formula"

    def table(self, first: Any, second: Any = None) -> pd.DataFrame:
        """The response of the variance of `first`, or of its covariance with `second`."""
        like = Table(np.zeros((0, len(self.shock))), names=tuple(self.shock.index))
        i, j = (
            like.position(first, "first"),
            like.position(first if second is None else second, "second"),
        )
        columns = {name: getattr(self, name)[:, i, j] for name in ("response", "lower", "upper")}
        return pd.DataFrame(columns, pd.RangeIndex(1, len(self.response) + 1, name="step"))


def _response(model: Model, state: Tree, e: Array, x: Array, params: Params) -> Array:
    return responses.by_formula(model.bind(params, jnp.float64), state.volatility, e, x)


@compiled("model", "batches")
def _simulated(
    model: Model, batches: int, params: Params, state: Tree, e: Array, x: Array
) -> Array:
    process = model.bind(params, jnp.float64)
    return responses.by_simulation(process, state, e, x, host.fixed_key(), batches)


@compiled("model")
def _outlook(model: Model, params: Params, state: Tree, x: Array) -> tuple[Array, Array]:
    """The symmetric root of the row's covariance, and whether later variances have means."""
    process = model.bind(params, jnp.float64)
    values, vectors = jnp.linalg.eigh(process.predict(state, x)[2])
    return vectors * jnp.sqrt(values)[None] @ vectors.T, have_means(process)


def _held_regressors(record: Record, row: int, horizon: int) -> np.ndarray:
    """Those of the shock's row, or else of the last, for it and for every step."""
    x = record.x.values[min(row, record.nobs - 1) + record.plan.model.mean.lags]
    x = np.tile(x, (horizon + 1, 1))
    x[:, record.plan.model.volatility.measure_columns] = np.nan
    return x


def impulse_response(
    record: Record, horizon: int, shock: Any, at: Any, kind: Kind, level: float
) -> ImpulseResponse:
    model, n = record.plan.model, record.plan.n
    check_count("horizon", horizon, 1)
    check_probability("level", level)
    limits.check_result(
        "The impulse response",
        horizon * n * n * max(len(record.data), entry_count(record.plan, True)),
        "Ask for fewer steps.",
    )
    if shock is None and at is None:
        raise InputError("Give shock=, or at= for the shock that arrived on that row.")
    row = record.nobs
    if at is not None:
        row = record.row_at(at)
        if shock is None and not record.is_seen[row].all():
            raise InputError(f"The row at={at!r} has a gap, so its shock is unknown. Give shock=.")
    state, x = record.state_after(row), _held_regressors(record, row, horizon)
    with host.float64():
        root, has_mean = host.to_numpy(_outlook(model, record.params, state, x[0]))
    z = (
        np.linalg.solve(root, record.path("residuals")[row])
        if shock is None
        else by_column("shock", shock, record.data)
    )
    found = delta.through(record, delta.Reusable(_response, (model,), (state, root @ z, x)), kind)
    value, errors = (part.reshape(horizon, n, n) for part in (found.value, found.std_errors))
    is_exact = model.volatility.exact_forecasts and not model.volatility.measure_columns
    method = "simulation" if has_mean and not is_exact else "formula"
    if method == "simulation":
        paths = np.clip(_NUMBERS // (horizon * n * n), _FEWEST_PATHS, _MOST_PATHS)
        with host.float64():
            batches = int(paths // responses.PATHS_AT_ONCE)
            value = np.asarray(_simulated(model, batches, record.params, state, root @ z, x))
    reach, shock = ndtri((1 + level) / 2) * errors, pd.Series(z, record.data.columns)
    return ImpulseResponse(value, value - reach, value + reach, shock, method)
