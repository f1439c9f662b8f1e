"""The two ways in which an EGARCH responds to the sign and the size of a shock."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.kernels.special import abs_power
from mgarch_jax.core.types import Numbers, Params, Scalar


class Nelson:
    """`z` and `|z|`. Each method gives a pair: for the sign, and for the size."""

    # Its own parameters, at the values that make it Nelson's.
    neutral: ClassVar[Params] = {}

    def declare(self, space: Space, variance: Scalar) -> tuple[Numbers, Numbers]:
        """The units of `gamma` and `alpha`."""
        return jnp.ones_like(variance), jnp.ones_like(variance)

    def news(self, params: Params, z: Scalar) -> tuple[Scalar, Scalar]:
        return z, jnp.abs(z)

    def means(self, params: Params, law: Law) -> tuple[Numbers, Numbers]:
        return 0.0, jnp.add(*law.partial_moments(1))

    def weights(self, params: Params, level: Scalar) -> tuple[Array, Array]:
        return params["gamma"], params["alpha"]

    def has_mean(self, params: Params, tails: Numbers) -> Array:
        """Whether `exp` of its impulse has one, under a density like `exp(-|z|^tails)`."""
        return (params["alpha"] + abs(params["gamma"]) <= 0).all() | (tails > 1)


class BollerslevEngleNelson(Nelson):
    """`h^-theta0 z / (1 + theta2 |z|)` and `h^-gamma0 |z|^rho / (1 + gamma2 |z|^rho)`."""

    neutral = {"theta0": 0.0, "theta2": 0.0, "gamma0": 0.0, "gamma2": 0.0, "rho": 1.0}  # noqa: RUF012

    def declare(self, space: Space, variance: Scalar) -> tuple[Numbers, Numbers]:
        units = variance ** space.real("theta0"), variance ** space.real("gamma0")
        space.above("theta2")
        space.above("gamma2")
        space.mapped("rho", (), jnp.asarray, jnp.asarray, (0.1, 4.0))
        return units

    def news(self, params: Params, z: Scalar) -> tuple[Scalar, Scalar]:
        size = abs_power(z, params["rho"])
        return z / (1 + params["theta2"] * jnp.abs(z)), size / (1 + params["gamma2"] * size)

    def means(self, params: Params, law: Law) -> tuple[Numbers, Numbers]:
        sign, size = law.expect(lambda z: jnp.stack(self.news(params, z)))
        return sign, size

    def weights(self, params: Params, level: Scalar) -> tuple[Array, Array]:
        of_sign, of_size = (jnp.exp(-params[power] * level) for power in ("theta0", "gamma0"))
        return params["gamma"] * of_sign, params["alpha"] * of_size

    def has_mean(self, params: Params, tails: Numbers) -> Array:
        by_size = (params["gamma2"] > 0) | (params["alpha"] <= 0).all() | (tails > params["rho"])
        return by_size & ((params["theta2"] > 0) | (params["gamma"] == 0).all() | (tails > 1))
