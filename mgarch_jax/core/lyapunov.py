"""How fast a filter forgets its start, along the data."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mgarch_jax.core.data import Sample
from mgarch_jax.core.kernels.linalg import congruence, diagonal, matmul, matvec
from mgarch_jax.core.kernels.special import log
from mgarch_jax.core.passes import choose
from mgarch_jax.core.types import Panel, Params, Rows, Scalar, Vector
from mgarch_jax.core.volatility import Volatility

# It keeps the logarithm smooth on a row that wipes the error out.
_FLOOR = 1e-6


class KeptInvertible(Volatility):
    """A process whose one limit is on the mean log growth of an error in its state, an array."""

    @abstractmethod
    def exponent_cost(self, exponent: Scalar) -> dict[str, Scalar]:
        """The `strain` on every row. The `exponent` is negative if the filter is invertible."""

    def error_growth(self, coefs: Params, state: Array, sample: Sample) -> Panel:
        states = self.run(coefs, state, sample)[1]
        slopes = jax.vmap(jax.jacfwd(self.step, 1), (None, 0, 0))(coefs, states, sample.e)
        slopes = slopes.reshape(-1, state.size, state.size)

        def one_row(_: None, error: Vector, slope: Array) -> tuple[Vector, Scalar]:
            return rescaled(matvec(slope, error))

        if state.size == 1:
            return jax.vmap(rescaled)(slopes[:, 0])[1][:, None]
        return choose.scan(one_row, None, first_error(state), slopes)[1][:, None]

    def strain(self, coefs: Params, state: Array, sample: Sample) -> dict[str, Rows]:
        costs = self.exponent_cost(sample.mean(self.error_growth(coefs, state, sample)[:, 0]))
        return {name: jnp.broadcast_to(cost, sample.weights.shape) for name, cost in costs.items()}


def first_error(state: Array) -> Vector:
    return np.eye(state.size, dtype=state.dtype)[0]  # type: ignore[return-value]


def rescaled(error: Vector) -> tuple[Vector, Scalar]:
    """An error that was of length one before a step, brought back to that, and its log growth."""
    squared = (error**2).sum() + _FLOOR
    return error * lax.rsqrt(squared), log(squared) / 2


def lingering(slope: Array) -> Scalar:
    """For a linear filter, the summed squares of an error over the next 4,096 rows, on average.

    It soars as the spectral radius reaches one and, unlike that, it is smooth.
    """

    def double(sums: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        total, power = sums
        return (total + congruence(power, total), matmul(power, power)), None

    (total, _), _ = lax.scan(double, (jnp.eye(len(slope), dtype=slope.dtype), slope), length=12)
    return diagonal(total).mean()
