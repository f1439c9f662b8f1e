"""Risk, persistence and the long run at given parameters."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mgarch_jax.analysis import long_run, smooth_risk
from mgarch_jax.analysis.forecasting.forecast import Draws, simulate_ahead
from mgarch_jax.analysis.profits import KINDS, Book
from mgarch_jax.analysis.risk import has_portfolio_law
from mgarch_jax.analysis.smooth_risk import Risk
from mgarch_jax.compiling.program import compiled
from mgarch_jax.core.errors import InputError, check_choice, check_count, check_probability
from mgarch_jax.core.process import State
from mgarch_jax.core.types import Matrix, Params, Regressors, Scalar, Tree
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure import arguments, passes
from mgarch_jax.pure.arguments import Observations

_PATHS, _FEWEST_IN_TAIL = 100_000, 10


@compiled("model", "probability", "paths")
def _risk(
    model: Model,
    params: Params,
    seen: Observations,
    future: Regressors,
    book: Book,
    key: PRNGKeyArray | None,
    probability: float,
    paths: int,
) -> Risk:
    process, state = passes.origin(model, params, seen)[:2]
    first = None
    if has_portfolio_law(model.dist, len(book.weights)) and not book.is_log:
        first = smooth_risk.of_next_row(process, state, future[0], book, probability)
        if key is None:
            return first
    assert key is not None
    returns = simulate_ahead(process, state, future, Draws(key), paths)[0]
    found = smooth_risk.of_outcomes(book.to_each_step(returns), book, probability)
    return found if first is None else jax.tree.map(lambda a, b: a.at[:1].set(b), found, first)


def portfolio_risk(
    model: Model | Volatility,
    params: Tree,
    y: Tree,
    positions: Tree,
    horizon: int = 1,
    *,
    level: float = 0.99,
    returns: str | None = None,
    key: PRNGKeyArray | None = None,
    paths: int | None = None,
    x: Tree = None,
    x_future: Tree = None,
    state: State | None = None,
    weights: Tree = None,
    observed: Tree = None,
) -> Risk:
    """Value at risk and expected shortfall of `positions`, bought after `y` and held to each step.

    The first step is in closed form, unless `returns` are logs or each series has its own law. Any
    other takes `paths` paths (100,000) and a `key`. With no `returns`, one step's profit is the
    weighted sum. `y` may be None if there is a `state`.
    """
    check_count("horizon", horizon, 1)
    check_probability("level", level)
    check_choice("returns", returns, (*KINDS, *[None] * (horizon == 1)))
    given = y, horizon, x, x_future, weights, state, observed
    model, params, seen, future = passes.conform_ahead(model, params, *given)
    n, held = seen.y.shape[1], jnp.atleast_1d(jnp.asarray(positions, seen.y.dtype))
    if held.shape != (n,):
        raise InputError(f"positions has shape {held.shape}; it needs one for each of {n} series.")
    book = Book(held, returns or "additive")  # type: ignore[arg-type]
    if horizon == 1 and has_portfolio_law(model.dist, n) and not book.is_log:
        if key is not None or paths is not None:
            raise InputError("This risk is in closed form. Leave out key and paths.")
    elif key is None:
        raise InputError("This risk is simulated, and needs key=, such as jax.random.key(0).")
    else:
        paths = _PATHS if paths is None else paths
        check_count("paths", paths, round(_FEWEST_IN_TAIL / (1 - level)))
        size = paths * n * (4 * n + 3 * horizon)
        arguments.check_size("The simulation", size, "Ask for fewer steps or paths.")
    return _risk(model, params, seen, future, book, key, 1 - level, paths or 0)


def _conform(model: Model | Volatility, params: Tree, x: Tree) -> tuple[Model, Params, Array, int]:
    model = as_model(model)
    rows = 1 if x is None else len(x)
    k = arguments.rows_ahead("x", model, x, rows, float).shape[1]
    n, dtype = arguments.infer_series(model, params, k)
    x = arguments.rows_ahead("x", model, x, rows, dtype)
    return model, arguments.parameters(model, params, n, k, dtype), x, n


@compiled("model")
def _persistence(model: Model, params: Params, x: Regressors) -> Array:
    return model.volatility.persistence(model.bind(params, x.dtype).coefs)


def persistence(model: Model | Volatility, params: Tree, *, x: Tree = None) -> Scalar:
    """The rate at which a shock fades from forecasts; the slowest, if there are several.

    A model with regressors needs some rows of them as `x`.
    """
    return _persistence(*_conform(model, params, x)[:3])


@compiled("model", "n")
def _long_run_covariance(model: Model, params: Params, x: Regressors, n: int) -> Matrix:
    return long_run.long_run_covariance(model.bind(params, x.dtype), x, n)


def long_run_covariance(model: Model | Volatility, params: Tree, *, x: Tree = None) -> Matrix:
    """The residuals' unconditional covariance, amid regressors like the rows of `x`.

    It is infinite if the persistence reaches one. What has no closed form, such as a DCC's
    correlations, comes from paths under a fixed key.
    """
    return _long_run_covariance(*_conform(model, params, x))
