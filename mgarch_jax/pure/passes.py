"""Likelihood, filter, forecast and simulation at given parameters."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from mgarch_jax.analysis import vec_form
from mgarch_jax.analysis.forecasting import forecast as forecasts
from mgarch_jax.analysis.forecasting.forecast import Draws, Forecast, Outlook
from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import limits
from mgarch_jax.core.compat.tracing import is_outermost
from mgarch_jax.core.errors import InputError, check_choice, check_count, check_probability
from mgarch_jax.core.process import Filtered, Process, Simulation, State
from mgarch_jax.core.types import Params, Regressors, Scalar, Tree
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.estimation.estimate import total_loglik
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure import arguments
from mgarch_jax.pure.arguments import Observations

ForecastMethod = Literal["auto", "formula", "simulation", "bootstrap"]
RANDOM_METHODS = ("simulation", "bootstrap")


def _conform(
    model: Model | Volatility,
    params: Tree,
    y: Tree,
    x: Tree,
    weights: Tree,
    state: State | None,
    observed: Tree,
) -> tuple[Model, Params, Observations]:
    model = as_model(model)
    seen = Observations.of(model, y, x, weights, state, observed)
    return model, arguments.parameters(model, params, *seen.sizes, seen.y.dtype), seen


def _check_size(what: str, values: int, remedy: str) -> None:
    """Inside a caller's `jit` an unused result is never built, so there any size may be right."""
    if is_outermost():
        limits.check_result(what, values, remedy)


def _bind(model: Model, params: Params, seen: Observations) -> Process:
    process = model.bind(params, seen.y.dtype)
    arguments.check_state(process, seen.state, *seen.sizes)
    return process


@compiled("model")
def _loglik(model: Model, params: Params, seen: Observations) -> Scalar:
    _bind(model, params, seen)
    return total_loglik(model, params, seen.data)


def loglik(
    model: Model | Volatility,
    params: Tree,
    y: Tree,
    *,
    x: Tree = None,
    state: State | None = None,
    weights: Tree = None,
    observed: Tree = None,
) -> Scalar:
    """The log-likelihood of `y`, with all its constants. It is NaN where some `H_t` is indefinite.

    Rows of zero weight before the first weighted row, or after the last, are ignored altogether.
    Any in between are left out of the sum but still drive the recursion.

    `observed` is false for each entry of `y` that is a gap, whatever that entry holds.
    """
    return _loglik(*_conform(model, params, y, x, weights, state, observed))


@compiled("model")
def _filter(model: Model, params: Params, seen: Observations) -> Filtered:
    process = _bind(model, params, seen)
    return process.filter(*process.start(seen.data))


def filter(
    model: Model | Volatility,
    params: Tree,
    y: Tree,
    *,
    x: Tree = None,
    state: State | None = None,
    observed: Tree = None,
) -> Filtered:
    """Conditional moments for each row. Without a `state`, a mean's `p` opening lags get none."""
    model, params, seen = _conform(model, params, y, x, None, state, observed)
    remedy = "Filter it in pieces with state=, or take what you need of it inside jax.jit."
    _check_size("The filter's paths", seen.y.size * (seen.y.shape[1] + 2), remedy)
    return _filter(model, params, seen)


def check_forecast(
    horizon: int, method: str, key: Tree, paths: int | None, level: float | None
) -> None:
    check_count("horizon", horizon, 1)
    check_choice("method", method, ("auto", "formula", *RANDOM_METHODS))
    if method not in RANDOM_METHODS:
        if key is not None or paths is not None or level is not None:
            raise InputError('key, paths and level are for method="simulation" or "bootstrap".')
        return
    if key is None:
        raise InputError(f"method={method!r} needs key=, such as jax.random.key(0).")
    check_count("paths", 2 if paths is None else paths, 2)
    check_probability("level", 0.5 if level is None else level)


def _future(model: Model, x_future: Tree, horizon: int, k: int, dtype: Tree) -> Regressors:
    future = arguments.rows_ahead("x_future", model, x_future, horizon, dtype)
    if future.shape[1] != k:
        raise InputError(
            f"x_future must have shape {(horizon, k)}: the regressors of each step ahead."
        )
    return future


@compiled("model", "method", "paths", "level")
def compiled_forecast(
    model: Model,
    params: Params,
    seen: Observations,
    future: Regressors,
    key: PRNGKeyArray | None,
    method: ForecastMethod,
    paths: int | None,
    level: float | None,
) -> Forecast:
    process = _bind(model, params, seen)
    state, draws, past = seen.state, Draws(key), None  # type: ignore[arg-type]
    if len(seen.y):
        past = first, data = process.start(seen.data)
        state = process.advance(first, data, len(data.y))
        if method == "bootstrap":
            draws = draws._replace(pool=forecasts.innovations(process, first, data))
            if data.presence is not None:
                is_whole = data.presence.seen.all(1).astype(data.y.dtype)
                draws = draws._replace(weights=is_whole / is_whole.sum())
    assert state is not None
    if method == "formula":
        return forecasts.by_formula(process, state, future, plug_in=True)
    if method == "auto":
        # A few rows that carry on from a state say little of the law.
        outlook = Outlook.of(process, state, len(future), past if seen.state is None else None)
        return forecasts.by_formula(process, state, future, outlook=outlook)
    return forecasts.by_simulation(process, state, future, draws, paths or 10_000, level or 0.95)


def forecast(
    model: Model | Volatility,
    params: Tree,
    y: Tree,
    horizon: int,
    *,
    x: Tree = None,
    state: State | None = None,
    x_future: Tree = None,
    method: ForecastMethod = "auto",
    key: PRNGKeyArray | None = None,
    paths: int | None = None,
    level: float | None = None,
    observed: Tree = None,
) -> Forecast:
    """Forecasts for the `horizon` rows after `y`, or straight from `state` if `y` is None.

    `"auto"` gives `E[H]`: by formula, by quadrature or from paths under a fixed key, as the model
    needs. `"formula"` plugs each step's expectation into the next, as other packages do, and is
    exact only where `model.volatility.exact_forecasts`. `"simulation"` and `"bootstrap"` average
    `paths` paths (10,000), and give intervals at `level` (0.95).

    `method` is one of those four.
    """
    check_forecast(horizon, method, key, paths, level)
    if y is not None:
        model, params, seen = _conform(model, params, y, x, None, state, observed)
    elif state is None or x is not None or observed is not None or method == "bootstrap":
        raise InputError("With y=None, pass state= and no x or observed. A bootstrap needs y.")
    else:
        model = as_model(model)
        k = arguments.rows_ahead("x_future", model, x_future, horizon, float).shape[1]
        n, dtype = arguments.infer_series(model, params, k)
        params = arguments.parameters(model, params, n, k, dtype)
        empty = jnp.zeros((0, n), dtype), jnp.zeros((0, k), dtype)
        seen = Observations(*empty, None, arguments.as_state(state, dtype))
    n, count = seen.y.shape[1], (paths or 10_000) if method in RANDOM_METHODS else 0
    size = 4 * horizon * (n**2 + 4) + count * n * (4 * n + 3 * horizon)
    _check_size("The forecast", size, "Ask for fewer steps or paths.")
    future = _future(model, x_future, horizon, seen.x.shape[1], seen.y.dtype)
    return compiled_forecast(model, params, seen, future, key, method, paths, level)


@compiled("model", "n", "burn")
def _simulate(
    model: Model,
    params: Params,
    key: PRNGKeyArray,
    x: Regressors,
    state: State | None,
    n: int,
    burn: int,
) -> Simulation:
    process = model.bind(params, x.dtype)
    arguments.check_state(process, state, n, x.shape[1])
    state = process.long_run_state(x) if state is None else state
    z = model.dist.sample(params["dist"], key, (burn + len(x), n), x.dtype)
    x = process.with_noise(x[jnp.arange(-burn, len(x)) % len(x)], key)
    if burn:
        state = process.simulate(state, z[:burn], x[:burn]).state
    return process.simulate(state, z[burn:], x[burn:])


def simulate(
    model: Model | Volatility,
    params: Tree,
    key: PRNGKeyArray,
    n: int,
    *,
    x: Tree = None,
    state: State | None = None,
    burn: int = 0,
) -> Simulation:
    """`n` rows from `state`, or from the model's long-run values, after `burn` discarded rows.

    A path is NaN from the row at which a model without that guarantee leaves the positive cone.
    Realized measures are drawn too, and the result then has them in `.x`.
    """
    check_count("n", n, 1)
    check_count("burn", burn)
    model = as_model(model)
    k = arguments.rows_ahead("x", model, x, n, float).shape[1]
    series, dtype = arguments.infer_series(model, params, k)
    _check_size("The simulation", (n + burn) * (series**2 + 4), "Ask for fewer rows.")
    params = arguments.parameters(model, params, series, k, dtype)
    x, state = arguments.rows_ahead("x", model, x, n, dtype), arguments.as_state(state, dtype)
    return _simulate(model, params, key, x, state, series, burn)


def _converted(convert: Any, model: Model | Volatility, params: Tree, x: Tree) -> Any:
    model = as_model(model)
    k = 0 if x is None else arguments.as_rows("x", x).shape[1]
    n, dtype = arguments.infer_series(model, params, k)
    params = jax.tree.map(jnp.asarray, arguments.parameters(model, params, n, k, dtype))
    return convert(model, params, dtype)


def to_vec(model: Model | Volatility, params: Tree, *, x: Tree = None) -> tuple[Model, Params]:
    """The same process as a `VEC` model, with its parameters. Give any regressors as `x`."""
    return _converted(vec_form.to_vec, model, params, x)


def to_bekk(model: Model | Volatility, params: Tree, *, x: Tree = None) -> tuple[Model, Params]:
    """A factor model of GARCH factors as a `BEKK` with a term for each, and its parameters."""
    return _converted(vec_form.to_bekk, model, params, x)
