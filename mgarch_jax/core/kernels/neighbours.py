"""Every pair of neighbouring series at once, for a composite likelihood.

Their 2 x 2 matrices all lie in one band of the whole: its diagonal, and then the one above.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mgarch_jax.core.kernels.linalg import Stack, Vectors
from mgarch_jax.core.kernels.special import log

Band = Float[Array, "... 2N-1"]
ByPair = Float[Array, "... N-1"]


def band(matrices: Stack) -> Band:
    """One number for every entry stays so."""
    order = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], order * order)
    if order == 1:
        return flat
    return jnp.concatenate([flat[..., :: order + 1], flat[..., 1 :: order + 1]], axis=-1)


def outer(vectors: Vectors) -> Band:
    return jnp.concatenate([vectors**2, vectors[..., :-1] * vectors[..., 1:]], axis=-1)


def mahalanobis(level: Band, u: Vectors) -> tuple[ByPair, ByPair]:
    """`u' R^-1 u` and `log det R` of each pair, where `R` is `level` scaled to a correlation."""
    squares, products = level[..., : u.shape[-1]], level[..., u.shape[-1] :]
    rho = products * lax.rsqrt(squares[..., :-1] * squares[..., 1:])
    left, right, det = u[..., :-1], u[..., 1:], 1 - rho**2
    return (left**2 + right**2 - 2 * rho * left * right) / det, log(det)
