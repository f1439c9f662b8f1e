"""Algebra on stacks of small matrices, arranged for XLA's CPU backend."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

# Up to these orders, fused elementwise code beats a BLAS or LAPACK call per matrix.
_FUSED_PRODUCT_ORDER = 8
_SWEEP_ORDER = 12

Stack = Float[Array, "... N N"]
Vectors = Float[Array, "... N"]
Scalars = Float[Array, "..."]


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`. A tiny product is spelt out so that a scan stays one kernel."""
    if left.shape[-1] > _FUSED_PRODUCT_ORDER:
        return left @ right
    left, right = left[..., None], right[..., None, :, :]
    missing = left.ndim - right.ndim
    return (lax.expand_dims(left, range(-missing)) * lax.expand_dims(right, range(missing))).sum(-2)


def matvec(matrix: Array, vector: Array) -> Array:
    return matmul(matrix, vector[..., None])[..., 0]


def congruence(factor: Array, middle: Array) -> Array:
    """`factor @ middle @ factor'`."""
    return matmul(matmul(factor, middle), factor.mT)


def outer(vectors: Vectors) -> Stack:
    return vectors[..., :, None] * vectors[..., None, :]


def diagonal(matrices: Stack) -> Vectors:
    # A strided slice, unlike a gather, is cheap to transpose.
    order = matrices.shape[-1]
    return matrices.reshape(*matrices.shape[:-2], order * order)[..., :: order + 1]


def vech(matrices: Stack) -> Array:
    """The lower triangle, column by column."""
    columns, rows = np.triu_indices(matrices.shape[-1])
    return matrices[..., rows, columns]


def unvech(vectors: Array) -> Stack:
    """The symmetric matrix with this `vech`."""
    order = math.isqrt(2 * vectors.shape[-1])
    columns, rows = np.triu_indices(order)
    position = np.zeros((order, order), int)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return vectors[..., position]


def to_correlation(covariance: Stack) -> Stack:
    return covariance * outer(lax.rsqrt(diagonal(covariance)))


def cholesky(matrices: Stack) -> Stack:
    """The lower factor; NaN where a matrix is not positive definite."""
    if matrices.shape[-1] == 1:
        return jnp.sqrt(matrices)
    return jnp.linalg.cholesky(matrices)


def solve_lower(factor: Stack, vectors: Vectors) -> Vectors:
    if factor.shape[-1] == 1:
        return vectors / factor[..., 0]
    return solve_triangular(factor, vectors[..., None], lower=True)[..., 0]


def _invert_by_sweeps(matrices: Stack) -> tuple[Stack, Scalars]:
    order = matrices.shape[-1]
    # With the batch last, each sweep is one vectorised pass.
    work = jnp.moveaxis(matrices.reshape(-1, order, order), 0, -1)

    def sweep(work: Array, k: Array) -> tuple[Array, Array]:
        is_pivot = (jnp.arange(order) == k)[:, None]
        pivot = work[k, k]
        column = jnp.where(is_pivot, -1, work[k])
        rest = jnp.where(is_pivot[:, None] | is_pivot[None, :], 0, work)
        return rest - column[:, None] * (column / pivot[None])[None, :], pivot

    work, pivots = lax.scan(sweep, work, jnp.arange(order))
    inverse = -jnp.moveaxis(work, -1, 0).reshape(matrices.shape)
    return inverse, jnp.log(pivots).sum(0).reshape(matrices.shape[:-2])


@jax.custom_jvp
def invert(matrices: Stack) -> tuple[Stack, Scalars]:
    """Inverse and log determinant. The latter is NaN unless the matrix is positive definite."""
    order = matrices.shape[-1]
    if order <= _SWEEP_ORDER:
        return _invert_by_sweeps(matrices)
    factor = lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(order, dtype=factor.dtype), factor.shape)
    half = solve_triangular(factor, identity, lower=True)
    return half.mT @ half, 2 * jnp.log(diagonal(factor)).sum(-1)


@invert.defjvp
def _invert_jvp(
    primals: tuple[Stack], tangents: tuple[Stack]
) -> tuple[tuple[Stack, Scalars], tuple[Stack, Scalars]]:
    inverse, log_det = invert(*primals)
    (change,) = tangents
    return (inverse, log_det), (-congruence(inverse, change), (inverse * change).sum((-2, -1)))


@jax.custom_jvp
def mahalanobis(covariance: Stack, residuals: Vectors) -> tuple[Scalars, Scalars]:
    """`e' H^-1 e` and `log det H`: all that a spherical density needs."""
    inverse, log_det = invert(covariance)
    return (inverse * outer(residuals)).sum((-2, -1)), log_det


@mahalanobis.defjvp
def _mahalanobis_jvp(
    primals: tuple[Stack, Vectors], tangents: tuple[Stack, Vectors]
) -> tuple[tuple[Scalars, Scalars], tuple[Scalars, Scalars]]:
    # In closed form a tangent costs N^2, where differentiating the factorisation costs N^3.
    covariance, residuals = primals
    d_covariance, d_residuals = tangents
    inverse, log_det = invert(covariance)
    solved = (inverse * residuals[..., None, :]).sum(-1)
    d_distance = 2 * (solved * d_residuals).sum(-1) - (outer(solved) * d_covariance).sum((-2, -1))
    d_log_det = (inverse * d_covariance).sum((-2, -1))
    return ((solved * residuals).sum(-1), log_det), (d_distance, d_log_det)
