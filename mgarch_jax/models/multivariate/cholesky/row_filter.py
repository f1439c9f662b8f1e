"""One equation's betas along the data, and the limit that keeps their filter invertible."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mgarch_jax.core.data import Sample
from mgarch_jax.core.kernels.linalg import diagonal
from mgarch_jax.core.kernels.scan import nonlinear_scan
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


def _gains(e: Panel, units: Vector, lags: int) -> Float[Array, "T L 1 N"]:
    """For each row, the least change in the betas that takes one from its `v_i`."""
    z = e * units[None]
    gains = z * units[None] / ((z**2).sum(1, keepdims=True) + _RIDGE)
    return jnp.pad(gains[:, None, None], ((0, 0), (0, lags - 1), (0, 0), (0, 0)))


def own_factor(
    betas: Betas, params: Params, sample: Sample, factors: Panel, row: Array, ease: Numbers = 0.0
) -> tuple[Rows, Numbers]:
    """`v_i` from its row of `params` and the earlier `factors`, and what the limit costs a row.

    Outside the invertible region the likelihood is too rough to have an optimum. While eased, the
    shock that moves the betas is bounded, and so is the filter.

    Even inside it, a few large returns can blow an error in the betas up for a while, and those
    rows then pull a fit far from the optimum. So a negative `ease` also bounds `v_i` itself, and
    has the betas absorb what that cuts off.
    """
    target, columns = sample.e[:, row], jnp.arange(sample.e.shape[1])
    if betas.is_constant:
        return target - sample.e @ params["w"][0], 0.0

    def step(coefs: Tree, beta: Array, data: tuple[Scalar, Vector, Vector, Array]) -> Array:
        (params, damping, is_own), (target, e, factors, gain) = coefs, data
        v = target - (beta[0, 0] * e).sum()
        shock = _bounded(v, damping)
        drivers = betas.drivers(factors + is_own * shock, shock[None])
        return betas.step(params, beta + (v - shock) * gain, drivers)

    own = {name: value for name, value in params.items() if name in BETA_NAMES}
    damping = jnp.abs(ease) / lax.stop_gradient(sample.mean(target**2))
    # Errors are measured in the betas of standardised series, so that units do not matter.
    start, spread = betas.start(own), lax.stop_gradient(jnp.sqrt(diagonal(sample.covariance)))
    first = jnp.where(columns < row, 1 / spread, 0)
    coefs = own, damping, (columns == row).astype(target.dtype)
    gains = (ease < 0) * _gains(lax.stop_gradient(sample.e), first, len(start))
    rows = target, sample.e, factors, gains

    def path_from(start: Array) -> Array:
        return nonlinear_scan(step, coefs, start, rows, parallel=sample.parallel)[1]

    path, errors = jax.jvp(path_from, (start,), (jnp.broadcast_to(first, start.shape),))
    is_last = jnp.arange(len(target)) == len(target) - 1 - jnp.argmax(sample.weights[::-1] > 0)
    last = jnp.where(is_last[:, None, None, None], errors, 0).sum(0)
    left = ((last * spread[None, None]) ** 2).sum() / (len(start) * jnp.maximum(row, 1))
    excess = jnp.log(jnp.maximum(left * jnp.e**2, 1)) / 2
    v = _bounded(target - (path[:, 0, 0] * sample.e).sum(1), (ease < 0) * damping)
    return v, _STIFFNESS * excess**3 / sample.weights.sum()
