"""Value at risk and expected shortfall of a portfolio, from a fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array

from mgarch_jax.analysis import forecast as forecasting
from mgarch_jax.analysis.forecast import Draws
from mgarch_jax.analysis.mean_variances import have_means
from mgarch_jax.analysis.risk import has_portfolio_law, lower_tail
from mgarch_jax.analysis.tail_sample import TailSample
from mgarch_jax.core import limits
from mgarch_jax.core.compilation import compiled
from mgarch_jax.core.errors import InputError, check_probability
from mgarch_jax.core.process import State
from mgarch_jax.core.types import Params, Regressors, Tree, Vector
from mgarch_jax.data.alerts import MGARCHWarning, warn
from mgarch_jax.data.arguments import by_column
from mgarch_jax.data.table import Table
from mgarch_jax.fitted import host
from mgarch_jax.fitted.forecasts import check_paths, draws_for, future_rows, numbers_per_path
from mgarch_jax.fitted.record import Record
from mgarch_jax.models.copula import Copula
from mgarch_jax.models.model import Model
from mgarch_jax.pure.passes import RANDOM_METHODS, ForecastMethod, check_forecast

# The default simulates until its standard error is this small, or it has made this many paths or
# handled this many numbers.
_PRECISION = 0.005
_MOST_PATHS, _MOST_NUMBERS = 10_000_000, 3e10
_BATCH_PATHS, _BATCH_NUMBERS = 50_000, 20_000_000


def portfolio(weights: Any, like: Table) -> np.ndarray:
    if weights is None and len(like.columns) > 1:
        raise InputError(f"Give weights for {like.columns}: a sequence, or a dict by column.")
    return by_column("weights", 1.0 if weights is None else weights, like)


def check_formula(model: Model, n: int) -> None:
    if not has_portfolio_law(model.dist, n):
        raise InputError(
            "Under an Independent law or a copula a portfolio has no formula. Leave out method=, "
            "and it is simulated."
        )


@compiled("model")
def standard_tail(
    model: Model, dist: Params, probability: float, sign: float
) -> tuple[Array, Array]:
    """The quantile and tail mean of a portfolio's standardised return."""
    return lower_tail(
        model.law(dist, jnp.float64).component(0), jnp.asarray(probability), jnp.asarray(sign)
    )


@compiled("model", "plug_in")
def _summed_moments(
    model: Model, params: Params, state: State, x: Regressors, weights: Vector, plug_in: bool
) -> tuple[Array, Array, Array]:
    """The mean and spread of the summed returns, and whether the variances have means."""
    process = model.bind(params, x.dtype)
    ahead = forecasting.by_formula(process, state, x, plug_in)

    def summed(shocks: Array) -> Array:
        def one_step(past: Tree, row: Tree) -> tuple[Tree, Array]:
            e, x, covariance = row
            y = model.mean.predict(params["mean"], past, x, covariance) + e
            return model.mean.step(params["mean"], past, y, e), y @ weights

        return lax.scan(one_step, state.mean, (shocks, x, ahead.covariance))[1].cumsum()

    reach = jax.jacrev(summed)(jnp.zeros_like(ahead.mean))
    variance = jnp.einsum("hsi,sij,hsj->h", reach, ahead.covariance, reach)
    return (ahead.mean @ weights).cumsum(), jnp.sqrt(variance), have_means(process)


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


class _Risk(NamedTuple):
    """Of the returns summed to each step."""

    mean: np.ndarray
    spread: np.ndarray
    quantile: np.ndarray
    shortfall: np.ndarray
    method: str


_Given = tuple[Model, Params, State, np.ndarray, np.ndarray]


def _by_formula(given: _Given, probability: float, plug_in: bool) -> _Risk:
    model, params, _, x, weights = given
    mean, spread, _ = host.to_numpy(_summed_moments(*given, plug_in))
    tail = standard_tail(model, params["dist"], probability, -1.0 if weights[0] < 0 else 1.0)
    quantile, shortfall = (mean + spread * float(value) for value in tail)
    name = "formula" if len(x) == 1 else "formula, approximate beyond one step"
    return _Risk(mean, spread, quantile, shortfall, name)


def _by_draws(
    given: _Given, probability: float, draws: Draws, paths: int, parts: int, method: str
) -> _Risk:
    keys = [
        draws.key,
        *(jax.random.fold_in(draws.key, ~np.uint32(part)) for part in range(1, parts)),
    ]
    found = [_summed_paths(*given, draws._replace(key=key), -(-paths // parts)) for key in keys]
    returns = np.hstack(found)[:, :paths]
    quantile = np.quantile(returns, probability, axis=1)
    shortfall = returns.mean(1, where=~(returns > quantile[:, None]))
    return _Risk(returns.mean(1), returns.std(1), quantile, shortfall, f"{method}, {paths:,} paths")


def _to_precision(given: _Given, probability: float, has_formula: bool) -> _Risk:
    """Simulate under a fixed key, and keep what is known in closed form."""
    horizon, n = len(given[3]), len(given[4])
    width = max(n * n, sum(map(np.size, jax.tree.leaves(given[2]))) // 4)
    batch = int(np.clip(_BATCH_NUMBERS // (horizon * n + 4 * width), 100, _BATCH_PATHS))
    most = min(_MOST_PATHS, _MOST_NUMBERS / (horizon * (width + 10)))
    sample, wanted, key = TailSample(probability), 100 / probability, host.fixed_key()
    while True:
        while not sample.count or sample.count < min(wanted, most):
            draws = Draws(jax.random.fold_in(key, sample.count))
            returns = np.asarray(_summed_paths(*given, draws, batch))
            if np.isnan(returns).any():
                raise InputError(
                    "On some simulated paths the covariance is not positive definite, so the risk "
                    'is not defined. Use fewer steps, another model, or method="formula".'
                )
            sample.add(returns)
        quantile, shortfall, error = sample.tail()
        if error <= _PRECISION or sample.count >= most:
            break
        wanted = sample.count * min(1.1 * (error / _PRECISION) ** 2, 4)
    if error > 2 * _PRECISION:
        warn(
            f"After {sample.count:,} paths the risk's standard error is {error:.1%}.", MGARCHWarning
        )
    *moments, has_mean = host.to_numpy(_summed_moments(*given, False))
    # A copula's H has the correlations of its latent draws, which are not quite the returns'.
    is_known = has_mean and not isinstance(given[0].dist, Copula)
    mean, spread = moments if is_known else sample.moments
    if has_formula:
        first = _by_formula(given, probability, False)
        quantile[0], shortfall[0] = first.quantile[0], first.shortfall[0]
    name = f"simulation, {sample.count:,} paths, standard error {error:.1%}"
    return _Risk(mean, spread, quantile, shortfall, name)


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
    elif method in RANDOM_METHODS:
        limits.check_result(
            "The simulation", 3 * horizon * (paths or 0), "Ask for fewer paths or steps."
        )
        check_paths(record, horizon, min(paths or 10_000, 100))
    x = future_rows(record, "x_future", x_future, horizon)
    has_formula = has_portfolio_law(model.dist, record.plan.n)
    paths = paths or (10_000 if method in RANDOM_METHODS else _BATCH_PATHS * (horizon > 1))
    with record.computing(paths):
        given = (model, record.params, record.state_after(record.nobs), x, weights)
        if method in RANDOM_METHODS:
            # Only the summed returns are kept, so paths that would not fit together come in parts.
            parts = -(-paths * numbers_per_path(record, horizon) // limits.MOST_RESULT_VALUES)
            found = _by_draws(
                given, 1 - level, draws_for(record, method, key), paths, parts, method
            )
        elif method == "formula" or (has_formula and horizon == 1):
            found = _by_formula(given, 1 - level, method == "formula")
        else:
            found = _to_precision(given, 1 - level, has_formula)
    columns = {
        "mean": found.mean,
        "volatility": found.spread,
        "value_at_risk": -found.quantile,
        "expected_shortfall": -found.shortfall,
    }
    table = pd.DataFrame(columns, pd.RangeIndex(1, horizon + 1, name="step"))
    # A longer heading would make pandas hide columns.
    table.columns.name, table.attrs["method"] = found.method.partition(",")[0], found.method
    return table
