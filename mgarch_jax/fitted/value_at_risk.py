"""Value at risk and expected shortfall of a portfolio, from a fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array

from mgarch_jax.analysis import forecast as forecasting
from mgarch_jax.analysis.forecast import Draws
from mgarch_jax.analysis.risk import lower_tail
from mgarch_jax.core import limits
from mgarch_jax.core.compilation import compiled
from mgarch_jax.core.distribution import Spherical
from mgarch_jax.core.errors import InputError, check_probability
from mgarch_jax.core.process import State
from mgarch_jax.core.types import Params, Regressors, Tree, Vector
from mgarch_jax.data.table import Table, by_column
from mgarch_jax.fitted import host
from mgarch_jax.fitted.forecasts import check_paths, draws_for, future_rows
from mgarch_jax.fitted.record import Record
from mgarch_jax.models.model import Model
from mgarch_jax.pure.passes import ForecastMethod, check_forecast


def portfolio(weights: Any, like: Table) -> np.ndarray:
    if weights is None and len(like.columns) > 1:
        raise InputError(f"Give weights for {like.columns}: a sequence, or a dict by column.")
    return by_column("weights", 1.0 if weights is None else weights, like)


def check_formula(model: Model, n: int) -> None:
    if n > 1 and not isinstance(model.dist, Spherical):
        raise InputError(
            "Under an Independent law a portfolio has no formula. Use "
            'fit.risk(method="simulation").'
        )


@compiled("model")
def standard_tail(
    model: Model, dist: Params, probability: float, sign: float
) -> tuple[Array, Array]:
    """The quantile and tail mean of a portfolio's standardised return."""
    return lower_tail(
        model.law(dist, jnp.float64).component(0), jnp.asarray(probability), jnp.asarray(sign)
    )


@compiled("model")
def _summed_moments(
    model: Model, params: Params, state: State, x: Regressors, weights: Vector
) -> tuple[Array, Array]:
    process = model.bind(params, x.dtype)
    ahead = forecasting.by_formula(process, state, x)

    def summed(shocks: Array) -> Array:
        def one_step(past: Tree, row: Tree) -> tuple[Tree, Array]:
            e, x, covariance = row
            y = model.mean.predict(params["mean"], past, x, covariance) + e
            return model.mean.step(params["mean"], past, y, e), y @ weights

        return lax.scan(one_step, state.mean, (shocks, x, ahead.covariance))[1].cumsum()

    reach = jax.jacrev(summed)(jnp.zeros_like(ahead.mean))
    variance = jnp.einsum("hsi,sij,hsj->h", reach, ahead.covariance, reach)
    return (ahead.mean @ weights).cumsum(), jnp.sqrt(variance)


@compiled("model", "paths")
def _summed_paths(
    model: Model,
    params: Params,
    state: State,
    x: Regressors,
    weights: Vector,
    draws: Draws,
    paths: int,
) -> Array:
    returns = forecasting.simulate_ahead(model.bind(params, x.dtype), state, x, draws, paths)[0]
    return (returns @ weights).cumsum(0)


def risk(
    record: Record,
    weights: Any,
    horizon: int,
    level: float,
    method: ForecastMethod,
    key: Any,
    paths: int | None,
    x_future: Any,
) -> pd.DataFrame:
    check_forecast(horizon, method, key, paths, None)
    check_probability("level", level)
    model, weights = record.plan.model, portfolio(weights, record.data)
    limits.check_result(
        "The risk forecast",
        4 * horizon * record.plan.n * (horizon + record.plan.n),
        "Ask for fewer steps.",
    )
    if method == "formula":
        check_formula(model, record.plan.n)
    else:
        check_paths(record, horizon, paths or 10_000)
    x = future_rows(record, "x_future", x_future, horizon)
    with host.float64():
        arguments = (model, record.params, record.state_after(record.nobs), x, weights)
        if method == "formula":
            mean, spread = host.to_numpy(_summed_moments(*arguments))
            tail = standard_tail(
                model, record.params["dist"], 1 - level, -1.0 if weights[0] < 0 else 1.0
            )
            quantile, shortfall = (mean + spread * float(value) for value in tail)
        else:
            returns = np.asarray(
                _summed_paths(*arguments, draws_for(record, method, key), paths or 10_000)
            )
            mean, spread, quantile = (
                returns.mean(1),
                returns.std(1),
                np.quantile(returns, 1 - level, axis=1),
            )
            shortfall = returns.mean(1, where=~(returns > quantile[:, None]))
    columns = {
        "mean": mean,
        "volatility": spread,
        "value_at_risk": -quantile,
        "expected_shortfall": -shortfall,
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, horizon + 1, name="step"))
