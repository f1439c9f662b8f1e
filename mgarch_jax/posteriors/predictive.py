"""Paths ahead, shared among the draws of the parameters. Each draw has its own state."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mgarch_jax.analysis.forecasting.forecast import Draws, Forecast, from_paths, simulate_ahead
from mgarch_jax.analysis.profits import Book
from mgarch_jax.compiling import stacks
from mgarch_jax.compiling.program import compiled
from mgarch_jax.core.process import State
from mgarch_jax.core.types import Params, Regressors, Tree
from mgarch_jax.models.model import Model
from mgarch_jax.pure.arguments import Observations
from mgarch_jax.pure.passes import origin

# So many draws go side by side.
_BATCH = 50


def _in_batches(function: Tree, stacked: Tree) -> Tree:
    count = stacks.length(stacked)
    size = max(size for size in range(1, _BATCH + 1) if count % size == 0)
    return lax.map(lambda row: function(*row), stacked, batch_size=size)


@compiled("model")
def last_states(model: Model, draws: Params, seen: Observations) -> State:
    return _in_batches(lambda params: origin(model, params, seen).state, (draws,))


def _each_draw(
    model: Model,
    draws: Params,
    states: State,
    x: Regressors,
    key: PRNGKeyArray,
    each: int,
    read: Tree,
) -> Tree:
    def one(params: Params, state: State, key: PRNGKeyArray) -> Tree:
        return read(simulate_ahead(model.bind(params, x.dtype), state, x, Draws(key), each))

    keys = jax.random.split(key, stacks.length(draws))
    return _in_batches(one, (draws, states, keys))


def _pooled(paths: Array) -> Array:
    """From draws, steps and paths to steps and paths."""
    return lax.collapse(jnp.moveaxis(paths, 0, 1), 1, 3)


@compiled("model", "each", "level")
def forecast(
    model: Model,
    draws: Params,
    states: State,
    x: Regressors,
    key: PRNGKeyArray,
    each: int,
    level: float,
) -> Forecast:
    *paths, covariances = _each_draw(model, draws, states, x, key, each, lambda found: found)
    returns, volatility, means = map(_pooled, paths)
    return from_paths(returns, volatility, means, covariances.mean(0), level)


@compiled("model", "each")
def profits(
    model: Model,
    draws: Params,
    states: State,
    x: Regressors,
    key: PRNGKeyArray,
    each: int,
    book: Book,
) -> Array:
    """The profit to each step, on each path."""
    return _pooled(
        _each_draw(model, draws, states, x, key, each, lambda f: book.to_each_step(f[0]))
    )
