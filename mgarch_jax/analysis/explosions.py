"""Whether a filter that was invertible on its sample blows up on the rows after it."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from mgarch_jax.core.data import Data, Sample
from mgarch_jax.core.process import Process, State
from mgarch_jax.core.types import Panel, Params, Tree
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.core.volatility.capabilities import BySeries, Explosive, HasBetas

# The log of the factor by which a stretch of rows may multiply an error in the state. On single
# stocks in 2008, betas passed eight only after a larger one.
_MOST_GROWTH = 2.0


def _is_explosive(process: Volatility) -> bool:
    is_still = isinstance(process, HasBetas) and not process.has_moving_betas
    return isinstance(process, Explosive) and not is_still


def can_explode(process: Volatility) -> bool:
    return _is_explosive(process) or any(map(can_explode, process.sub_processes))


def _growths(process: Volatility, coefs: Params, state: Tree, sample: Sample) -> list[Panel]:
    """The `error_growth` of the process and of each of its parts."""
    if isinstance(process, BySeries):

        def of_series(family: Volatility, index: Array | int, own: Params, state: Tree) -> Tree:
            return _growths(family, own, state, sample.series(index))

        each = jax.tree.leaves(process.each_series(of_series, coefs, state))
        return [jnp.hstack(paths) if paths.ndim == 3 else paths for paths in each]
    found = []
    if isinstance(process, Explosive) and _is_explosive(process):
        found.append(process.error_growth(coefs, state, sample))
    scale, own = process.scale_process(coefs)
    if scale is process or not can_explode(scale):
        return found
    states = process.run(coefs, state, sample)[1]
    shocks = jax.vmap(partial(process.scale_shock, coefs))(states, sample.e)
    presence = sample.presence if shocks.shape == sample.e.shape else None
    sample = replace(sample, e=shocks, presence=presence)
    return found + _growths(scale, own, process.scale_state(state), sample)


def invertibility(process: Process, state: State, data: Data) -> Array:
    """The top Lyapunov exponent of the betas' filter along the data."""
    assert isinstance(process.volatility, HasBetas)
    sample = process.sample(state, data)
    growth = process.volatility.error_growth(process.coefs, state.volatility, sample)
    return sample.mean(growth).max()


def has_exploded(process: Process, state: State, data: Data) -> Bool[Array, " T"]:
    """For each row, whether that has happened by its end. The new rows are those of no weight."""
    sample = replace(process.sample(state, data), weights=jnp.ones_like(data.weights))
    growth = jnp.hstack(_growths(process.volatility, process.coefs, state.volatility, sample))
    total = jnp.where(data.weights[:, None] == 0, growth, 0).cumsum(0)
    # A growth that is NaN counts too.
    is_calm = (total - jnp.minimum(lax.cummin(total), 0) <= _MOST_GROWTH).all(1)
    return (~is_calm).cumsum() > 0
