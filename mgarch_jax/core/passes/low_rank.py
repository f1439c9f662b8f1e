"""The likelihood of a wide `Quadratic` form with scalar weights, from few factorisations.

It gives only the value for a fraction of the plain pass's arithmetic.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from mgarch_jax.core.distribution import Law
from mgarch_jax.core.forms import Quadratic
from mgarch_jax.core.kernels.linalg import diagonal, lower_factor
from mgarch_jax.core.kernels.special import log
from mgarch_jax.core.types import Matrix, Panel, Rows, Scalar, Tree, Vector

# A block costs one eigendecomposition, and each of its rows the square of its length.
_SERIES_PER_SHOCK = 7


class Smoothing(NamedTuple):
    """`Q_{t+1} = intercept + decay Q_t + shocks[t]' shocks[t]`, from `Q_0 = first`."""

    first: Matrix
    intercept: Matrix
    decay: Scalar
    shocks: Float[Array, "T R N"]

    def diagonals(self) -> Panel:
        def step(before: Vector, push: Vector) -> tuple[Vector, Vector]:
            return self.decay * before + push, before

        pushes = diagonal(self.intercept)[None] + (self.shocks**2).sum(1)
        return lax.scan(step, diagonal(self.first), pushes)[1]

    def mahalanobis(self, e: Panel) -> tuple[Rows, Rows]:
        """`e_t' Q_t^-1 e_t` and `log det Q_t`, without factorising each `Q_t`.

        One basis makes both the intercept and a block's first `Q` diagonal. There, each later `Q`
        of the block is diagonal but for the shocks since, which Woodbury's identity takes out. The
        result may be NaN unless the intercept is semidefinite and the decay is not negative.
        """
        length, rank, n = self.shocks.shape
        count = -(-length // max(n // (_SERIES_PER_SHOCK * rank), 1))
        size = -(-length // count)

        def in_blocks(rows: Array) -> Array:
            filling = jnp.zeros((count * size - length, *rows.shape[1:]), rows.dtype)
            return jnp.concatenate([rows, filling]).reshape(count, size, *rows.shape[1:])

        def one_block(first: Matrix, block: Tree) -> tuple[Matrix, tuple[Rows, Rows]]:
            within = self._replace(first=first, shocks=block[0])
            return within.after(size), within._in_one_basis(block[1])

        _, found = lax.scan(one_block, self.first, (in_blocks(self.shocks), in_blocks(e)))
        return found[0].ravel()[:length], found[1].ravel()[:length]

    def after(self, count: int | Array) -> Matrix:
        """`Q_count`."""
        of_first, of_intercept, of_shocks = self._weights(count)
        shocks = lax.collapse(self.shocks, 0, 2)
        gained = (of_shocks[:, None] * shocks).T @ shocks
        return of_first * self.first + of_intercept * self.intercept + gained

    def _weights(self, count: int | Array) -> tuple[Scalar, Scalar, Array]:
        """Those of the first `Q`, of the intercept and of each shock, in `Q_count`."""
        length, rank, _ = self.shocks.shape
        age = count - 1 - jnp.arange(length)
        kept = jnp.where(age < 0, 0, self.decay ** jnp.maximum(age, 0))
        return self.decay**count, kept.sum(), jnp.repeat(kept, rank)

    def _in_one_basis(self, e: Panel) -> tuple[Rows, Rows]:
        factor = lower_factor(self.first)

        def whiten(rows: Array) -> Array:
            return solve_triangular(factor, rows.T, lower=True).T

        spectrum, basis = jnp.linalg.eigh(whiten(whiten(self.intercept).T))
        shocks, e = (whiten(rows) @ basis for rows in (lax.collapse(self.shocks, 0, 2), e))

        def one_row(row: tuple[Array, Vector]) -> tuple[Scalar, Scalar]:
            of_first, of_intercept, of_shocks = self._weights(row[0])
            variances = of_first + of_intercept * spectrum
            terms = jnp.vstack([jnp.sqrt(of_shocks)[:, None] * shocks, row[1]])
            terms *= lax.rsqrt(variances)[None]
            # With the residual as a last term, the last pivot is one plus its distance.
            pivots = diagonal(lower_factor(jnp.eye(len(terms), dtype=e.dtype) + terms @ terms.T))
            return pivots[-1] ** 2 - 1, jnp.log(variances).sum() + 2 * jnp.log(pivots[:-1]).sum()

        distance, log_det = lax.map(one_row, (jnp.arange(len(e)), e))
        return distance, log_det + 2 * jnp.log(diagonal(factor)).sum()


def loglik(otherwise: Callable[..., Rows], form: Quadratic, e: Panel, law: Law) -> Rows:
    """`otherwise` gives the derivative, and the value where Woodbury's identity is too coarse."""
    if e.dtype != jnp.float64:
        return otherwise(form, e, law)

    # The eigenvalues start out equal, and there the eigenvectors have no derivative.
    found = eqx.filter_custom_jvp(partial(_value, otherwise))
    found.def_jvp(partial(eqx.filter_jvp, otherwise))
    return found(form, e, law)


def _value(otherwise: Callable[..., Rows], form: Quadratic, e: Panel, law: Law) -> Rows:
    shocks = jnp.stack(list(map(jnp.multiply, map(jnp.sqrt, form.weights), form.shocks)), 1)
    smoothing = Smoothing(form.first, form.intercept, form.memory, shocks)
    squares = smoothing.diagonals() if form.kind.is_correlation else jnp.ones_like(e)
    distance, log_det = smoothing.mahalanobis(e * jnp.sqrt(squares))
    rows = law.log_radial(distance, e.shape[1]) + (log(squares).sum(1) - log_det) / 2
    return lax.cond(jnp.isfinite(rows).all(), lambda: rows, lambda: otherwise(form, e, law))
