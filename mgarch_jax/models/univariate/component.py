"""The component GARCH model."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.types import Matrix, Params, RegressorRow, Scalar, Vector, constant
from mgarch_jax.models.univariate.base import Univariate


class ComponentGARCH(Univariate):
    """A permanent variance `m` and a transitory deviation from it (Engle and Lee 1999).

    `m_t = omega + rho m_{t-1} + phi (e_{t-1}^2 - h_{t-1})`
    `h_t = m_t + alpha (e_{t-1}^2 - m_{t-1}) + beta (h_{t-1} - m_{t-1})`

    `alpha + beta < rho <= 1` names the components and `0 <= phi <= beta` keeps `h` positive.
    Regressors enter the permanent component. The level is `(h, m)`.
    """

    p: int = constant(1)
    q: int = constant(1)
    stationary: bool = constant(False)

    @property
    def elementwise(self) -> bool:
        return False

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        self.declare_omega(space, scale.y[0] ** 2)
        floor = jnp.nan_to_num(space.fixed("phi", ()))
        memory = jnp.maximum(space.reserved("beta", (1,)), floor)
        rho = space.between(
            "rho", lower=space.reserved("alpha", (1,)) + memory, upper=1.0, strict=False
        )
        alpha = space.share("alpha", (1,), rho - memory)
        beta = space.share("beta", (1,), rho - alpha[0] - floor, lower=floor)
        space.between("phi", lower=0.0, upper=beta[0], strict=False)
        self.declare_regressors(space, scale, scale.y[0] ** 2)

    def adjust_guess(self, alpha: np.ndarray, beta: np.ndarray, variance: Scalar) -> Params:
        return {"omega": 0.005 * variance, "rho": 0.995, "phi": 0.03, "beta": 0.9 * beta}

    def intercept(self, coefs: Params) -> Array:
        return jnp.full(2, coefs["omega"])

    def impulse(self, coefs: Params, shock: Vector) -> Array:
        return self._loadings(coefs) * shock[0] ** 2

    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        return self._loadings(coefs) * level[0]

    def feedback(self, coefs: Params, level: Array) -> Array:
        (total, permanent), (alpha,), (beta,) = level, coefs["alpha"], coefs["beta"]
        carried = coefs["rho"] * permanent - coefs["phi"] * total
        return jnp.stack([carried + beta * total - (alpha + beta) * permanent, carried])[None]

    def exogenous(self, coefs: Params, x: RegressorRow) -> Array | None:
        extra = super().exogenous(coefs, x)
        return None if extra is None else jnp.full(2, extra)

    def to_level(self, coefs: Params, covariance: Matrix) -> Array:
        return jnp.full(2, covariance[0, 0])

    def covariance(self, coefs: Params, state: Array) -> Matrix:
        return state[:1, :1]

    def components(self, coefs: Params, state: Array) -> dict[str, Array]:
        return {"permanent": state[0, 1:], "transitory": state[0, :1] - state[0, 1:]}

    def _loadings(self, coefs: Params) -> Array:
        return jnp.stack([coefs["phi"] + coefs["alpha"][0], coefs["phi"]])[None]
