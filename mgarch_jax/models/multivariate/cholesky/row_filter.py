"""One equation's betas along the data, and the limit that keeps their filter invertible."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mgarch_jax.core.data import Sample
from mgarch_jax.core.forms import Steps
from mgarch_jax.core.kernels.linalg import diagonal
from mgarch_jax.core.passes import choose
from mgarch_jax.core.passes.plain import Recurrence, Terms
from mgarch_jax.core.types import Numbers, Panel, Params, Rows, Scalar, Tree, Vector
from mgarch_jax.models.multivariate.cholesky.betas import BETA_NAMES, Betas

EDGE = "the filter of the betas is at the edge of the region in which it is invertible"
# The cost starts where the sample shrinks an error in the first betas by only a factor of e. It
# would reach this much log-likelihood where the error does not shrink at all.
_STIFFNESS = 50.0
# A row whose regressors are all close to zero says nothing of the betas.
_RIDGE = 0.1


def _bounded(v: Array, damping: Scalar) -> Array:
    return v / jnp.sqrt(1 + damping * v**2)


class Earlier(NamedTuple):
    """The earlier equations' factors, and their variances if the driver reads them."""

    v: Panel
    g: Panel | None

    def before(self, row: Array) -> "Earlier":
        is_earlier = (jnp.arange(self.v.shape[1]) < row)[None]
        g = None if self.g is None else jnp.where(is_earlier, self.g, 1)
        return Earlier(jnp.where(is_earlier, self.v, 0), g)


class RowFilter(NamedTuple):
    """The betas of one equation, whose rows are `(target, e, earlier)`.

    Outside the invertible region the likelihood is too rough to have an optimum. While eased, the
    shock that moves the betas is bounded, and so is the filter.

    Even inside it, a few large returns can blow an error in the betas up for a while, and those
    rows then pull a fit far from the optimum. So a negative ease also bounds `v_i` itself, and
    has the betas absorb what that cuts off.
    """

    params: Params
    damping: Scalar
    absorbs: Scalar
    is_own: Vector
    # Errors are measured in the betas of standardised series, so that units do not matter.
    spread: Vector
    first_error: Vector

    @staticmethod
    def of(params: Params, sample: Sample, row: Array, ease: Numbers) -> "RowFilter":
        target, columns = sample.e[:, row], jnp.arange(sample.e.shape[1])
        spread = lax.stop_gradient(jnp.sqrt(diagonal(sample.covariance)))
        return RowFilter(
            {name: value for name, value in params.items() if name in BETA_NAMES},
            jnp.abs(ease) / lax.stop_gradient(sample.mean(target**2)),
            jnp.asarray(ease < 0, target.dtype),
            (columns == row).astype(target.dtype),
            spread,
            jnp.where(columns < row, 1 / spread, 0),
        )

    def gain(self, e: Vector, lags: int) -> Float[Array, "L 1 N"]:
        """The least change in the betas that takes one from `v_i`."""
        units = lax.stop_gradient(self.absorbs * self.first_error)
        z = lax.stop_gradient(e) * units
        return jnp.pad(
            (z * units / ((z**2).sum() + _RIDGE))[None, None], ((0, lags - 1), (0, 0), (0, 0))
        )

    def step(self, betas: Betas, beta: Array, row: tuple[Scalar, Vector, Earlier, Array]) -> Array:
        """The `row` ends with its `gain`."""
        target, e, earlier, gain = row
        v = target - (beta[0, 0] * e).sum()
        if not betas.is_limited:
            return betas.step(self.params, beta, *earlier, v[None])
        shock = _bounded(v, self.damping)
        factors = earlier.v + self.is_own * shock
        return betas.step(self.params, beta + (v - shock) * gain, factors, None, shock[None])

    def factor(self, betas: Betas, beta: Array, target: Scalar, e: Vector) -> Scalar:
        v = target - (beta[0, 0] * e).sum()
        return _bounded(v, self.absorbs * self.damping) if betas.is_limited else v

    def left_of(self, error: Array) -> Scalar:
        """The mean square of an error in the betas, which was one before the first row."""
        count = jnp.maximum((self.first_error != 0).sum(dtype=error.dtype), 1)
        return ((error * self.spread[None, None]) ** 2).sum() / (len(error) * count)


def is_last_row(weights: Rows) -> Array:
    # Of a batch's constant weights, XLA would fold an `argmax` for each member, for seconds.
    rows = jnp.arange(len(weights))
    return rows == jnp.where(weights > 0, rows, 0).max()


def edge_cost(left: Scalar, weights: Rows) -> Scalar:
    """For each row, from what is `left` of an error at the last."""
    return _STIFFNESS * (jnp.log(jnp.maximum(left * jnp.e**2, 1)) / 2) ** 3 / weights.sum()


def own_factor(
    betas: Betas, params: Params, sample: Sample, earlier: Earlier, row: Array, ease: Numbers = 0.0
) -> tuple[Rows, Numbers]:
    """`v_i` from its row of `params` and the `earlier` factors, and what the limit costs a row."""
    target = sample.e[:, row]
    if betas.is_constant:
        return target - sample.e @ params["w"][0], 0.0
    own = RowFilter.of(params, sample, row, ease)
    start = betas.start(own.params)
    rows = target, sample.e, earlier, jax.vmap(lambda e: own.gain(e, len(start)))(sample.e)

    def step(own: RowFilter, beta: Array, row: Tree) -> Array:
        return own.step(betas, beta, row)

    def path_from(start: Array) -> Array:
        return choose.path(Steps(step, own, start, rows), sample.parallel)[1]

    factors = jax.vmap(partial(own.factor, betas))
    if not betas.is_limited:
        return factors(path_from(start), target, sample.e), 0.0
    path, errors = jax.jvp(path_from, (start,), (jnp.broadcast_to(own.first_error, start.shape),))
    last = jnp.where(is_last_row(sample.weights)[:, None, None, None], errors, 0).sum(0)
    return factors(path, target, sample.e), edge_cost(own.left_of(last), sample.weights)


def driving(
    variance: Recurrence, betas: Betas, own: RowFilter, rows: tuple[Rows, Panel, Earlier]
) -> Recurrence:
    """The likelihood of `variance` on the factor that the filter leaves of each row."""

    def step(coefs: Tree, carry: Tree, row: Tree) -> tuple[Tree, Terms]:
        (own, inner), (beta, error, state), ((target, e, earlier), x, is_last) = coefs, carry, row
        v = own.factor(betas, beta, target, e)
        state, terms = variance.step(inner, state, (v[None], x, None))
        moved = partial(own.step, betas, row=(target, e, earlier, own.gain(e, len(beta))))
        if error is None:
            return (moved(beta), None, state), Terms(terms.loglik, (terms.figures, None))
        figures = terms.figures, jnp.where(is_last, own.left_of(error), 0)
        return (*jax.jvp(moved, (beta,), (error,)), state), Terms(terms.loglik, figures)

    def cost(coefs: Tree, sums: Tree) -> Scalar:
        edge = edge_cost(sums[1], weights) if betas.is_limited else jnp.zeros((), weights.dtype)
        return edge if variance.cost is None else edge + variance.cost(coefs[1], sums[0])

    start, weights = betas.start(own.params), variance.weights
    error = jnp.broadcast_to(own.first_error, start.shape) if betas.is_limited else None
    return Recurrence(
        step,
        (own, variance.coefs),
        (start, error, variance.state),
        (rows, variance.rows[1], is_last_row(weights)),
        weights,
        cost if betas.is_limited or variance.cost else None,
    )
