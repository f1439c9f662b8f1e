"""Whether a filter that was invertible on its sample blows up on the rows after it."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from mgarch_jax.core.data import Data
from mgarch_jax.core.process import Process, State

# The log of the factor by which a stretch of rows may multiply an error in the state. On single
# stocks in 2008, betas passed eight only after a larger one.
_MOST_GROWTH = 2.0


def has_exploded(
    process: Process, state: State, data: Data, first: int | Array
) -> Bool[Array, " T"] | None:
    """For each row, whether that has happened from row `first` up to it. None if it cannot."""
    sample = process.sample(state, data)
    growth = process.volatility.error_growth(process.coefs, state.volatility, sample)
    if growth is None:
        return None
    is_new = (jnp.arange(len(growth)) >= first)[:, None]
    total = jnp.where(is_new, growth, 0).cumsum(0)
    # A growth that is NaN counts too.
    is_calm = (total - jnp.minimum(lax.cummin(total), 0) <= _MOST_GROWTH).all(1)
    return (~is_calm).cumsum() > 0
