"""Exponential GARCH."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.constraints.stable import stable_lags
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import check_choice
from mgarch_jax.core.kernels.special import abs_power
from mgarch_jax.core.lyapunov import KeptInvertible
from mgarch_jax.core.stage import Guess, Phase
from mgarch_jax.core.types import Matrix, Params, Scalar, Vector, option
from mgarch_jax.models.univariate.base import Univariate

# The values at which the richer news function is Nelson's.
_NELSON = {"theta0": 0.0, "theta2": 0.0, "gamma0": 0.0, "gamma2": 0.0, "rho": 1.0}
# The cost starts at this exponent below zero, and would reach `_STIFFNESS` a row at zero.
_INVERTIBLE_BY = 1e-3
_STIFFNESS = 0.05
_EDGE = "the EGARCH filter is at the edge of the region in which it is invertible"


class EGARCH(Univariate, KeptInvertible):
    """`log h_t = omega + sum [alpha_i (|z| - E|z|) + gamma_i z]_{t-i} + sum beta_j log h_{t-j}`.

    Nelson (1991). With `news="bollerslev-engle-nelson"` (1994), `z` becomes
    `h^-theta0 z / (1 + theta2 |z|)` and `|z|` becomes `h^-gamma0 |z|^rho / (1 + gamma2 |z|^rho)`.
    The plug-in forecast is `exp E log h`, which is below `E h`.
    """

    news: Literal["nelson", "bollerslev-engle-nelson"] = option("nelson", kw_only=True)

    def __check_init__(self) -> None:
        check_choice("news", self.news, ("nelson", "bollerslev-engle-nelson"))

    @property
    def linear(self) -> bool:
        return False

    @property
    def exact_forecasts(self) -> bool:
        return False

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        variance = scale.y[0] ** 2
        size_unit = sign_unit = jnp.ones_like(variance)
        if self.news != "nelson":
            sign_unit = variance ** space.real("theta0")
            size_unit = variance ** space.real("gamma0")
            space.above("theta2")
            space.above("gamma2")
            space.mapped("rho", (), jnp.asarray, jnp.asarray, (0.1, 4.0))
        space.real("alpha", (self.p,), unit=size_unit)
        space.real("gamma", (self.p,), unit=sign_unit)
        beta = (stable_lags if self.stationary else Space.real)(space, "beta", (self.q,))
        space.real("omega", origin=(1 - beta.sum()) * jnp.log(variance))
        self.declare_regressors(space, scale, 1.0)

    def adjust_guess(self, alpha: np.ndarray, beta: np.ndarray, variance: Scalar) -> Params:
        persistence = float(alpha.sum() + beta.sum()) if self.q else 0.0
        return {
            **_NELSON,
            "omega": (1 - persistence) * jnp.log(variance),
            "alpha": 1.5 * alpha,
            "gamma": 0.0,
            "beta": persistence * beta / (beta.sum() or 1),
        }

    def guesses(self, sample: Sample) -> list[Guess]:
        nested = () if self.news == "nelson" else (Phase(hold=dict.fromkeys(_NELSON, True)),)
        return [guess._replace(phases=nested + guess.phases) for guess in super().guesses(sample)]

    def prepare(self, params: Params, law: Law) -> Params:
        if self.news == "nelson":
            return {**params, "mean_size": sum(law.partial_moments(1)), "mean_sign": 0.0}
        sign, size = law.expect(lambda z: jnp.stack(_damped(params, z)))
        return {**params, "mean_size": size, "mean_sign": sign}

    def under_law(self, coefs: Params, params: Params, law: Law) -> Params:
        drawn = self.prepare(params, law)
        bias = drawn["mean_size"] - coefs["mean_size"]
        return {**drawn, "mean_size": coefs["mean_size"], "size_bias": bias}

    def exponent_cost(self, exponent: Scalar) -> dict[str, Scalar]:
        """Outside the invertible region the likelihood is too rough to have an optimum."""
        return {_EDGE: _STIFFNESS * jnp.maximum(exponent / _INVERTIBLE_BY + 1, 0) ** 3}

    def shock(self, coefs: Params, state: Array, e: Vector) -> tuple[Scalar, Scalar]:
        return e[0] * jnp.exp(-state[0] / 2), state[0]

    def impulse(self, coefs: Params, shock: tuple[Scalar, Scalar]) -> Array:
        z, level = shock
        if self.news == "nelson":
            return coefs["alpha"] * (jnp.abs(z) - coefs["mean_size"]) + coefs["gamma"] * z
        sign, size = _damped(coefs, z)
        by_size = coefs["alpha"] * jnp.exp(-coefs["gamma0"] * level) * (size - coefs["mean_size"])
        return by_size + coefs["gamma"] * jnp.exp(-coefs["theta0"] * level) * sign

    @property
    def affine(self) -> bool:
        return self.news == "nelson"

    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        by_sign = coefs["gamma"] * jnp.exp(-coefs.get("theta0", 0.0) * level) * coefs["mean_sign"]
        if "size_bias" not in coefs:
            return by_sign
        by_size = coefs["alpha"] * jnp.exp(-coefs.get("gamma0", 0.0) * level) * coefs["size_bias"]
        return by_sign + by_size

    def to_level(self, coefs: Params, covariance: Matrix) -> Array:
        return jnp.log(covariance[0, 0])

    def covariance(self, coefs: Params, state: Array) -> Matrix:
        return jnp.exp(state[0]).reshape(1, 1)


def _damped(params: Params, z: Scalar) -> tuple[Scalar, Scalar]:
    size = abs_power(z, params["rho"])
    return z / (1 + params["theta2"] * jnp.abs(z)), size / (1 + params["gamma2"] * size)
