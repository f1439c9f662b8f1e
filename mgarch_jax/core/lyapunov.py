"""How fast a filter forgets its start, along the data."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mgarch_jax.core.data import Sample
from mgarch_jax.core.kernels.linalg import congruence, diagonal, matmul, matvec
from mgarch_jax.core.kernels.special import log
from mgarch_jax.core.types import Params, Scalar
from mgarch_jax.core.volatility import Volatility


def filter_exponent(process: Volatility, coefs: Params, state: Array, sample: Sample) -> Scalar:
    """The mean log growth of an error in the state: negative if the filter is invertible."""
    states = process.run(coefs, state, sample)[1]
    slopes = jax.vmap(jax.jacfwd(process.step, 1), (None, 0, 0))(coefs, states, sample.e)
    slopes = slopes.reshape(-1, state.size, state.size)
    # The floor keeps the logarithm smooth on a row that wipes the error out.
    floor = 1e-6

    def one_row(error: Array, slope: Array) -> tuple[Array, Scalar]:
        error = matvec(slope, error)
        growth = (error**2).sum() + floor
        return error * lax.rsqrt(growth), growth

    if state.size == 1:
        growth = slopes[:, 0, 0] ** 2 + floor
    else:
        growth = lax.scan(one_row, jnp.eye(state.size, dtype=state.dtype)[0], slopes)[1]
    return sample.mean(log(growth)) / 2


def lingering(slope: Array) -> Scalar:
    """For a linear filter, the summed squares of an error over the next 4,096 rows, on average.

    It soars as the spectral radius reaches one and, unlike that, it is smooth.
    """

    def double(sums: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        total, power = sums
        return (total + congruence(power, total), matmul(power, power)), None

    (total, _), _ = lax.scan(double, (jnp.eye(len(slope), dtype=slope.dtype), slope), length=12)
    return diagonal(total).mean()
