"""The shocks of BEKK's asymmetric terms, by their matrices' names, and their expected squares."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy.special import ndtri

from mgarch_jax.core.gaps import Seen
from mgarch_jax.core.kernels.linalg import cholesky, diagonal, outer, to_correlation
from mgarch_jax.core.types import Matrix, Params, Vector

MATRICES = {"sign": "G", "joint": "J", "size": "D"}
Signs = tuple[int, ...] | None


def are_signs(signs: object) -> bool:
    return isinstance(signs, tuple) and all(sign in (1, -1) for sign in signs)


def shock(name: str, coefs: Params, covariance: Matrix, e: Vector, signs: Signs) -> Vector:
    if name == "G":
        return jnp.minimum(e, 0)
    if name == "J":
        return jnp.where((e * jnp.asarray(signs or -1, e.dtype) > 0).all(), e, 0)
    return jnp.abs(e) / jnp.sqrt(diagonal(covariance)) - coefs["mean_size"]


def expected_square(name: str, coefs: Params, covariance: Matrix, signs: Signs) -> Matrix:
    """The mean of `outer(shock)`, which is the same under every spherical law."""
    if name == "J":
        points = (
            jnp.asarray(_directions(len(covariance)), covariance.dtype) @ cholesky(covariance).T
        )
        kept = jax.vmap(lambda e: shock(name, coefs, covariance, e, signs))(points)
        return kept.T @ kept / len(kept)
    if name == "D":
        return _mean_sizes(covariance) - outer(coefs["mean_size"])
    return mean_falls(covariance)


def _mean_sizes(covariance: Matrix) -> Matrix:
    """`E |z_i z_j|` for the standardised series."""
    is_diagonal = np.eye(len(covariance), dtype=bool)
    rho = jnp.where(is_diagonal, 0, to_correlation(covariance))
    return jnp.where(is_diagonal, 1, 2 / jnp.pi * (jnp.sqrt(1 - rho**2) + rho * jnp.arcsin(rho)))


def mean_falls(covariance: Matrix) -> Matrix:
    """`E n n'` for `n = min(e, 0)`."""
    return (covariance + _mean_sizes(covariance) * outer(jnp.sqrt(diagonal(covariance)))) / 4


def unseen_falls(mean: Vector, covariance: Matrix, seen: Seen) -> Matrix:
    """What uncertainty adds to `n n'` at the mean, for `n = min(e, 0)` and a normal `e`.

    Between two unseen series it has the first two terms of their Hermite series.
    """
    spread = jnp.sqrt(jnp.where(seen, 1, diagonal(covariance)))
    chance, density = (
        ndtr(-mean / spread),
        jnp.exp(-((mean / spread) ** 2) / 2) / (2 * np.pi) ** 0.5,
    )
    falls = jnp.where(seen, jnp.minimum(mean, 0), mean * chance - spread * density)
    squares = jnp.where(seen, falls**2, mean * falls + spread**2 * chance)
    products = outer(falls) + covariance * (
        outer(chance) + covariance * outer(density / spread) / 2
    )
    products = jnp.where(np.eye(len(mean), dtype=bool), squares[None], products)
    return products - outer(jnp.minimum(mean, 0))


@lru_cache
def _directions(n: int) -> np.ndarray:
    """Evenly spread points of zero mean and identity covariance. Orthants have no closed form."""
    from scipy.stats import qmc  # slow to import, and seldom needed

    points = ndtri(qmc.Sobol(n, rng=0).random_base2(11))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    points = np.concatenate([points, -points])
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / len(points)), points.T).T
