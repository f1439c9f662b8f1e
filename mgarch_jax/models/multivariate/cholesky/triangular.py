"""The triangular recursion for the factors' variances."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.kernels.linalg import diagonal, matvec
from mgarch_jax.core.stage import Guess
from mgarch_jax.core.types import Params, Vector
from mgarch_jax.models.multivariate.cholesky.betas import RowIndex, row_layout, shocks_up_to_own
from mgarch_jax.models.multivariate.spillover import VarianceRecursion
from mgarch_jax.models.starts import STARTS

# The axis of each parameter that runs over equations.
ROW_AXES = {"omega": 0, "gamma_plus": 1, "gamma_minus": 1, "alpha": 1, "beta": 1}


class Triangular(VarianceRecursion):
    """`g = omega + gamma_plus (v_1+)^2 + gamma_minus (v_1-)^2 + alpha v^2 + beta * g`."""

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        self.declare_rows(space, scale, np.arange(len(scale.y)))

    def declare_rows(self, space: Space, scale: Scale, rows: RowIndex) -> None:
        variance, n = scale.y**2, len(scale.y)
        ratio = (variance[rows][:, None] / variance[None, :])[None]
        is_own = (rows[:, None] == np.arange(n)[None, :])[None]
        # An equation's own shock competes with beta for a persistence below one.
        ceiling = jnp.where(is_own, 1 - space.margin, jnp.inf)

        def declare_shock(name: str, shape: tuple[int, ...] | np.ndarray, at: slice | int) -> Array:
            unit = ratio[..., at]
            return space.mapped(
                name, shape, lambda c: unit * c, lambda v: v / unit, (0.0, ceiling[..., at])
            )

        space.above("omega", (len(rows),), unit=variance[rows], strict=True)
        first = (
            sum(declare_shock(name, (1, len(rows)), 0) for name in ("gamma_plus", "gamma_minus"))
            / 2
        )
        alpha = declare_shock("alpha", row_layout(shocks_up_to_own(n), rows), slice(None))
        own = jnp.where(is_own, alpha, 0).sum(-1) + jnp.where(is_own[..., 0], first, 0)
        space.share("beta", (1, len(rows)), 1 - own[0])

    def guesses(self, sample: Sample) -> list[Guess]:
        variance = diagonal(sample.covariance)
        own = np.eye(len(variance))
        return [
            Guess(
                {
                    "omega": (1 - shock - memory) * variance,
                    "gamma_plus": shock * own[:1],
                    "gamma_minus": shock * own[:1],
                    "alpha": shock * own[None] * shocks_up_to_own(len(own)),
                    "beta": np.full((1, len(own)), memory),
                }
            )
            for shock, memory in STARTS
        ]

    def prepare(self, params: Params, law: Law) -> Params:
        falls = law.component(0).negative_share
        return {
            **params,
            "gamma": (1 - falls) * params["gamma_plus"] + falls * params["gamma_minus"],
        }

    def impulse(self, coefs: Params, shock: Vector) -> Array:
        gamma = jnp.where(shock[0] < 0, coefs["gamma_minus"], coefs["gamma_plus"])
        return gamma * shock[0] ** 2 + matvec(coefs["alpha"], shock**2)

    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        return coefs["gamma"] * level[0] + matvec(coefs["alpha"], level)

    def feedback(self, coefs: Params, level: Array) -> Array:
        return coefs["beta"] * level[None]
