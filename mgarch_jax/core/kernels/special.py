"""Elementary functions, where the built-in ones are slow or have awkward derivatives."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array
from numpy.polynomial import Chebyshev, Polynomial

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023


def _log_series() -> list[float]:
    """`log(1 + f) / f` as a polynomial: its Taylor series, economised over the mantissas' range.

    The usual series needs a division, which XLA splits off into a pass of its own.
    """
    taylor = Polynomial([(-1) ** power / (power + 1) for power in range(45)])
    chebyshev = taylor.convert([0.5**0.5 - 1, 2**0.5 - 1], Chebyshev)
    return [float(term.real) for term in chebyshev.truncate(21).convert(kind=Polynomial).coef]


_LOG_SERIES = _log_series()


def _power_of_two(exponent: Array) -> Array:
    return lax.bitcast_convert_type((exponent + _EXPONENT_BIAS) << _MANTISSA_BITS, jnp.float64)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """`jnp.log` to within an ulp or two. In float64 on a CPU that one is not vectorised."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # Split x into 2^k m with m in [sqrt(1/2), sqrt(2)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    # A product, not more bit operations: JAX can drop the rule below inside a scan, and then
    # differentiates this code.
    half = exponent >> 1
    mantissa = x * _power_of_two(-half) * _power_of_two(half - exponent)
    excess, series = mantissa - 1, jnp.full_like(x, _LOG_SERIES[-1])
    for coefficient in _LOG_SERIES[-2::-1]:
        series = series * excess + coefficient
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + excess * series
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


log.defjvps(lambda change, _, x: change / x)


def abs_power(base: Array, power: ArrayLike) -> Array:
    """`|base|^power` for a positive power, with all derivatives zero where `base` is zero."""
    is_zero = base == 0
    return jnp.where(is_zero, 0, jnp.exp(power * jnp.log(jnp.abs(jnp.where(is_zero, 1, base)))))
