"""Quadratic GARCH."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.kernels.linalg import diagonal
from mgarch_jax.core.types import Matrix, Params, RegressorRow, Scalar, Vector
from mgarch_jax.models.univariate.base import Univariate


class QGARCH(Univariate):
    """`h_t = omega + psi' u + u' A u + sum beta_j h_{t-j}`, with `u` the last `p` shocks.

    `[[A, psi / 2], [psi' / 2, omega]]` is kept positive definite. Sentana (1995).

    The level is `h` followed by the last `p - 1` shocks, which the cross products need.
    """

    @property
    def elementwise(self) -> bool:
        return self.p == 1

    @property
    def linear(self) -> bool:
        return self.p == 1

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        unit, shape = scale.y[0], (self.p,)
        space.share("beta", (self.q,), self.room)
        quadratic = space.semidefinite("A", (self.p, self.p))
        psi = space.real("psi", shape, unit=unit)
        jitter = space.margin * jnp.eye(self.p, dtype=psi.dtype)
        dip = psi @ jnp.linalg.solve(quadratic + jitter, psi) / 4
        self.declare_omega(space, unit**2, dip)
        self.declare_regressors(space, scale, unit**2)

    def adjust_guess(self, alpha: np.ndarray, beta: np.ndarray, variance: Scalar) -> Params:
        return {"A": np.diag(alpha), "psi": 0.0}

    def slack(self, coefs: Params) -> Matrix | None:
        persistence = diagonal(coefs["A"]).sum() + coefs["beta"].sum()
        return (1 - persistence).reshape(1, 1) if self.stationary else None

    def intercept(self, coefs: Params) -> Array:
        return self._with_shocks(coefs["omega"])

    def shock(self, coefs: Params, state: Array, e: Vector) -> Array:
        return jnp.concatenate([e, state[0, 1:]])

    def impulse(self, coefs: Params, shock: Array) -> Array:
        # Each product is booked when the newer of its two shocks arrives.
        newest = shock[0]
        cross = jnp.stack([coefs["A"][i, i + 1 :] @ shock[1 : self.p - i] for i in range(self.p)])
        terms = newest * (coefs["psi"] + diagonal(coefs["A"]) * newest + 2 * cross)
        remembered = newest * jnp.eye(self.p, self.p - 1, dtype=newest.dtype)
        return jnp.concatenate([terms[:, None], remembered], axis=1)

    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        return self._with_shocks(diagonal(coefs["A"]) * level[0])

    def mean_impulse(self, coefs: Params, sample: Sample) -> Array:
        """Shocks before the first row count as uncorrelated, with the sample's mean and square."""
        linear = coefs["psi"] * sample.mean(sample.e)
        return self._with_shocks(linear + diagonal(coefs["A"]) * sample.covariance[0])

    def feedback(self, coefs: Params, level: Array) -> Array:
        return self._with_shocks(coefs["beta"] * level[0])

    def exogenous(self, coefs: Params, x: RegressorRow) -> Array | None:
        extra = super().exogenous(coefs, x)
        return None if extra is None else self._with_shocks(extra)

    def to_level(self, coefs: Params, covariance: Matrix) -> Array:
        return self._with_shocks(covariance[0, 0])

    def covariance(self, coefs: Params, state: Array) -> Matrix:
        return state[:1, :1]

    def _with_shocks(self, variance: Array) -> Array:
        return jnp.pad(variance[..., None], [(0, 0)] * variance.ndim + [(0, self.p - 1)])
