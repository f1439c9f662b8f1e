"""A smooth test that standardised residuals have their fitted law."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from mgarch_jax.analysis.results import TestResult, chi_squared
from mgarch_jax.core.distribution import Law

# The first two polynomials say little that a fitted location and scale have not absorbed.
_ORDERS = slice(3, 7)


def ingredients(law: Law, z: Array) -> tuple[Array, ...]:
    """A quadrature's mass, its ranks and scores; and the ranks and scores of `z`."""
    points, mass = law.dist.quadrature(law.params, law.dtype)
    points = jnp.where(mass > 0, points, 1)

    def scores(z: Array) -> Array:
        by_params, by_z = jax.grad(lambda p, z: law.dist.log_density(p, z[None]), (0, 1))(
            law.params, z
        )
        return jnp.append(jnp.stack([jnp.ones_like(z), by_z, by_z * z]), ravel_pytree(by_params)[0])

    both = jnp.concatenate([points, z])
    ranks, slopes = law.dist.cdf(law.params, both), jax.vmap(scores)(both)
    return mass, ranks[: len(mass)], slopes[: len(mass)], ranks[len(mass) :], slopes[len(mass) :]


def smooth_test(
    mass: np.ndarray,
    node_ranks: np.ndarray,
    node_scores: np.ndarray,
    ranks: np.ndarray,
    scores: np.ndarray,
) -> TestResult:
    """Neyman's test that `F(z)` is uniform, on Legendre polynomials of it.

    Each is freed of the scores of location, scale and shape, so that an error in any estimate has
    no effect on it (Bontemps 2019).
    """
    at_nodes, in_sample = (
        np.polynomial.legendre.legvander(2 * u - 1, _ORDERS.stop - 1)[:, _ORDERS]
        for u in (node_ranks, ranks)
    )
    root = np.sqrt(mass)[:, None]
    slopes = np.linalg.lstsq(root * node_scores, root * at_nodes, rcond=None)[0]
    left, means = root * (at_nodes - node_scores @ slopes), (in_sample - scores @ slopes).mean(0)
    statistic = len(ranks) * means @ np.linalg.solve(left.T @ left, means)
    return chi_squared("Fitted law", statistic, len(means))
