"""Quadratic recursions in which the sign of a shock matters: GJR and AGARCH."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.types import Params, Scalar, Vector
from mgarch_jax.models.univariate.base import Univariate


class GJR(Univariate):
    """`h_t = omega + sum (alpha_i + gamma_i 1(e_{t-i} < 0)) e_{t-i}^2 + sum beta_j h_{t-j}`.

    `gamma` may be negative, as far as `-alpha`. Glosten, Jagannathan and Runkle (1993).
    """

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        self.declare_omega(space, scale.y[0] ** 2)
        self.declare_dynamics(space, law)
        self.declare_regressors(space, scale, scale.y[0] ** 2)

    def declare_dynamics(self, space: Space, law: Law) -> None:
        shape, falls = (self.p,), law.negative_share

        def room(used: Array) -> Array | None:
            return 1 - used if self.stationary else None

        # Rises cost `alpha` and falls `alpha + gamma`; a fixed gamma leaves alpha to pay for both.
        held = space.fixed("gamma", shape)
        cost, floor = (
            jnp.where(jnp.isnan(held), 1 - falls, 1),
            jnp.maximum(-jnp.nan_to_num(held), 0),
        )
        memory = space.reserved("beta", (self.q,))
        committed = memory + falls * jnp.nansum(held) + floor.sum()
        alpha = space.share("alpha", shape, room(committed), cost=cost, lower=floor)
        rises = (1 - falls) * alpha.sum()
        gamma = space.share("gamma", shape, room(memory + rises), cost=falls, lower=-alpha)
        space.share("beta", (self.q,), room((alpha + falls * gamma).sum()))

    def adjust_guess(self, alpha: np.ndarray, beta: np.ndarray, variance: Scalar) -> Params:
        return {"alpha": 0.6 * alpha, "gamma": 0.8 * alpha}

    def prepare(self, params: Params, law: Law) -> Params:
        return {**params, "mean_alpha": params["alpha"] + law.negative_share * params["gamma"]}

    def impulse(self, coefs: Params, shock: Vector) -> Array:
        return (coefs["alpha"] + jnp.where(shock < 0, coefs["gamma"], 0)) * shock**2

    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        return coefs["mean_alpha"] * level


class AGARCH(Univariate):
    """`h_t = omega + sum alpha_i (e_{t-i} + gamma)^2 + sum beta_j h_{t-j}` (Engle 1990)."""

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        self.declare_omega(space, scale.y[0] ** 2)
        space.real("gamma", unit=scale.y[0])
        space.simplex(self.room, alpha=(self.p,), beta=(self.q,))
        self.declare_regressors(space, scale, scale.y[0] ** 2)

    def adjust_guess(self, alpha: np.ndarray, beta: np.ndarray, variance: Scalar) -> Params:
        return {"gamma": 0.0}

    def impulse(self, coefs: Params, shock: Vector) -> Array:
        return coefs["alpha"] * (shock + coefs["gamma"]) ** 2

    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        return coefs["alpha"] * (level + coefs["gamma"] ** 2)
