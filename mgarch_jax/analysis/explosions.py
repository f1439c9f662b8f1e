"""Whether a filter that was invertible on its sample blows up on the rows after it."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from mgarch_jax.core.data import Data
from mgarch_jax.core.process import Process, State

# The log of the factor by which a stretch of rows may multiply an error in the state. On single
# stocks in 2008, betas passed eight only after a larger one.
_MOST_GROWTH = 2.0


def has_exploded(process: Process, state: State, data: Data) -> Bool[Array, " T"]:
    """For each row, whether that has happened by its end. The new rows are those of no weight."""
    sample = replace(process.sample(state, data), weights=jnp.ones_like(data.weights))
    growth = process.volatility.error_growth(process.coefs, state.volatility, sample)
    assert growth is not None
    total = jnp.where(data.weights[:, None] == 0, growth, 0).cumsum(0)
    # A growth that is NaN counts too.
    is_calm = (total - jnp.minimum(lax.cummin(total), 0) <= _MOST_GROWTH).all(1)
    return (~is_calm).cumsum() > 0
