"""The log posterior density of the unconstrained parameters, and its shape near an estimate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from mgarch_jax.core.compat.snapshots import Snapshot
from mgarch_jax.core.constraints.transforms import unsquash
from mgarch_jax.core.kernels.linalg import cholesky
from mgarch_jax.core.types import Params, Rows, Scalar
from mgarch_jax.estimation.bijection import Bijection, Free
from mgarch_jax.estimation.plan import weighted
from mgarch_jax.estimation.solvers.objectives import convex_curvature

# The default prior's standard deviation, for a coordinate that has no two bounds.
_WEAK = 5.0
# An estimate on a bound is infinitely far away, so the chains start this far inside.
_INSIDE = 1e-3


class Frame(NamedTuple):
    """`centre + root @ z`, in which the posterior of `z` is roughly standard normal."""

    centre: Free
    root: Float[Array, "P P"]

    def at(self, z: Free) -> Free:
        return self.centre + (self.root * z[None]).sum(1)


class Density(NamedTuple):
    """With no `prior`, a coordinate is uniform between two bounds, and otherwise normal."""

    bijection: Bijection
    prior: Snapshot | None

    def log_prior(self, free: Free) -> Scalar:
        bijection = self.bijection
        if self.prior is not None:
            return self.prior(bijection.forward(free)) + bijection.log_det_jacobian(free)
        is_open = jnp.isinf(bijection.upper - bijection.lower)
        distances = jnp.where(is_open, bijection.squash(free), 0) / _WEAK
        return bijection.log_slope(free) - distances @ distances / 2

    def logliks(self, free: Free) -> tuple[Rows, Array]:
        """Each row's term, and whether the point is within any constraint that no map keeps."""
        model, data = self.bijection.plan.model, self.bijection.setting.data
        process = model.bind(self.bijection.forward(free), free.dtype)
        slack = model.volatility.slack(process.coefs)
        is_inside = jnp.array(True) if slack is None else jnp.isfinite(cholesky(slack)).all()
        return weighted(process.loglik(*process.start(data)), data.weights), is_inside

    def __call__(self, free: Free) -> Scalar:
        rows, is_inside = self.logliks(free)
        total = rows.sum() + self.log_prior(free)
        return jnp.where(is_inside & ~jnp.isnan(total), total, -jnp.inf)

    def frame(self, estimate: Params) -> Frame:
        """From the outer product of the scores, and the prior's curvature."""
        bijection, (lower, upper) = self.bijection, (self.bijection.lower, self.bijection.upper)
        point = bijection.locate(estimate)
        is_pressed = jnp.minimum(point - lower, upper - point) < _INSIDE**2
        point = jnp.where(is_pressed, jnp.clip(point, lower + _INSIDE, upper - _INSIDE), point)
        centre, plan = unsquash(point, lower, upper), bijection.plan
        directions = plan.directions(plan.blocks[0], bijection.setting)
        scores = jnp.nan_to_num(directions.derivatives(lambda free: self.logliks(free)[0], centre))
        # Beside a bound the scores vanish, and the density falls off at the rate of one.
        identity = jnp.eye(len(centre), dtype=centre.dtype)
        precision = scores @ scores.T + identity
        if self.prior is not None:
            prior = self.prior
            precision += convex_curvature(lambda free: -prior(bijection.forward(free)), centre)
        return Frame(
            centre, solve_triangular(jnp.linalg.cholesky(precision), identity, lower=True).T
        )
