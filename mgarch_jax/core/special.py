"""Elementary functions, where the built-in ones are slow or have awkward derivatives."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log` to within an ulp or two. In float64 on a CPU that one is not vectorised."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # Split x into 2^k m with m in [sqrt(1/2), sqrt(2)); then log m = 2 artanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    ratio, series = (mantissa - 1) / (mantissa + 1), jnp.zeros_like(x)
    for power in range(21, 0, -2):
        series = series * ratio**2 + 2 / power
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + ratio * series
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


log.defjvps(lambda change, _, x: change / x)


def abs_power(base: Array, power: ArrayLike) -> Array:
    """`|base|^power` for a positive power, with all derivatives zero where `base` is zero."""
    is_zero = base == 0
    return jnp.where(is_zero, 0, jnp.exp(power * jnp.log(jnp.abs(jnp.where(is_zero, 1, base)))))
