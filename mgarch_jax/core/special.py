"""Elementary functions whose derivatives stay finite at awkward points."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array


def abs_power(base: Array, power: ArrayLike) -> Array:
    """`|base|^power` for a positive power, with all derivatives zero where `base` is zero."""
    is_zero = base == 0
    return jnp.where(is_zero, 0, jnp.exp(power * jnp.log(jnp.abs(jnp.where(is_zero, 1, base)))))
