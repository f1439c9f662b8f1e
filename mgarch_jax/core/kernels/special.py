"""Elementary functions, where the built-in ones are slow or have awkward derivatives."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array
from numpy.polynomial import Chebyshev, Polynomial

from mgarch_jax.core import device

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_THE_52_BITS = 0x4330000000000000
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


def _from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


def _horner(coefficients: list[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _log_one_plus(excess: Array) -> Array:
    # The odd and even powers do not wait for each other.
    odd, even = (_horner(_LOG_SERIES[first::2], excess * excess) for first in (1, 2))
    return excess * (_LOG_SERIES[0] + excess * (odd + excess * even))


def log(x: Array) -> Array:
    """`jnp.log` to within an ulp or two. In float64 on a CPU that one is not vectorised."""
    return jnp.log(x) if x.dtype != jnp.float64 or device.is_accelerator() else _log(x)


@jax.custom_jvp
@jax.jit
def _log(x: Array) -> Array:
    # Split x into 2^k m with m in [sqrt(1/2), sqrt(2)). Only the widest vector units can shift a
    # signed 64-bit integer or convert it, so k keeps its bias and becomes a float by its bits.
    bits = lax.bitcast_convert_type(x, jnp.uint64)
    biased = (bits + ((_EXPONENT_BIAS << _MANTISSA_BITS) - _ROOT_HALF_BITS)) >> _MANTISSA_BITS
    exponent = _from_bits(biased | _TWO_TO_THE_52_BITS) - (2.0**_MANTISSA_BITS + _EXPONENT_BIAS)
    # A product, not more bit operations: JAX can drop the rule below inside a scan, and then
    # differentiates this code. It has two factors, since 2^-k may be out of range.
    rest = 3 * _EXPONENT_BIAS - biased
    half = rest >> 1
    mantissa = x * _from_bits(half << _MANTISSA_BITS) * _from_bits((rest - half) << _MANTISSA_BITS)
    value = exponent * math.log(2) + _log_one_plus(mantissa - 1)
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


_log.defjvps(lambda change, _, x: change / x)


def log1p(x: Array) -> Array:
    """For a term of a float64 sum, where `1 + x` rounds off no more than the sum will."""
    return log(1 + x) if x.dtype == jnp.float64 else jnp.log1p(x)


def abs_power(base: Array, power: ArrayLike) -> Array:
    """`|base|^power` for a positive power, with all derivatives zero where `base` is zero."""
    is_zero = base == 0
    return jnp.where(is_zero, 0, jnp.exp(power * jnp.log(jnp.abs(jnp.where(is_zero, 1, base)))))
