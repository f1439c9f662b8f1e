"""Algebra on stacks of small matrices, arranged for XLA's CPU backend."""

import math
from functools import partial, reduce
from operator import add, mul

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from mgarch_jax.core import device
from mgarch_jax.core.compat.workarounds import as_own_function
from mgarch_jax.core.kernels.special import log

# Up to these orders, fused elementwise code beats a BLAS or LAPACK call per matrix.
_FUSED_PRODUCT_ORDER = 8
_SWEEP_ORDER = 13
# Up to this order, a sum over the rows for each entry beats one product of them all.
_ENTRYWISE_ORDER = 3
# Up to this order, XLA runs the elimination of one matrix as one kernel.
_ELIMINATION_ORDER = 5
# Up to this order, an accelerator eliminates with a kernel for each column.
_UNROLLED_ORDER = 16
# Up to this order, batched products of blocks beat LAPACK; beyond it they compile too slowly.
_BLOCK_ORDER = 104
# From this order, matrices are factorised one at a time, so that each stays in a CPU's cache.
_LONE_ORDER = 48
# In float64, so many variances between 1e-60 and 1e60 multiply without overflow.
_SAFE_PRODUCT = 5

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


def weighted_gram(rows: Float[Array, "T N"], weights: Float[Array, " T"]) -> Float[Array, "N N"]:
    """The weighted sum of each row's outer product."""
    order = rows.shape[1]
    if order > _ENTRYWISE_ORDER:
        return _weighted_gram(rows, weights)
    columns = jnp.unstack(rows, axis=1)
    sums = [[(weights * x * y).sum() for y in columns[: i + 1]] for i, x in enumerate(columns)]
    return jnp.array([[sums[max(i, j)][min(i, j)] for j in range(order)] for i in range(order)])


@jax.custom_jvp
def _weighted_gram(rows: Array, weights: Array) -> Array:
    return (rows * weights[:, None]).T @ rows


@_weighted_gram.defjvp
def _weighted_gram_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # By symmetry one product over the rows does the work of two.
    (rows, weights), (d_rows, d_weights) = primals, tangents
    half = (d_rows * weights[:, None] + rows * (d_weights / 2)[:, None]).T @ rows
    return _weighted_gram(rows, weights), half + half.T


def outer(vectors: Vectors) -> Stack:
    return vectors[..., :, None] * vectors[..., None, :]


def diagonal(matrices: Stack) -> Vectors:
    # A strided slice, unlike a gather, is cheap to transpose.
    order = matrices.shape[-1]
    return matrices.reshape(*matrices.shape[:-2], order * order)[..., :: order + 1]


def _duplication(order: int) -> np.ndarray:
    """The 0-1 matrix with `H.ravel() = vech(H) @ duplication`."""
    columns, rows = np.triu_indices(order)
    matrix = np.zeros((len(rows), order, order))
    matrix[np.arange(len(rows)), rows, columns] = matrix[np.arange(len(rows)), columns, rows] = 1
    return matrix.reshape(len(rows), order * order)


def vech(matrices: Stack) -> Array:
    """The lower triangle, column by column."""
    return jnp.concatenate([matrices[..., j:, j] for j in range(matrices.shape[-1])], axis=-1)


def unvech(vectors: Array) -> Stack:
    """The symmetric matrix with this `vech`."""
    # A product, since the transpose of a gather is a scatter, which is far slower.
    order = math.isqrt(2 * vectors.shape[-1])
    flat = vectors @ _duplication(order).astype(vectors.dtype)
    return flat.reshape(*vectors.shape[:-1], order, order)


def vech_operator(factor: Stack) -> Array:
    """The matrix that takes `vech(H)` to `vech(factor @ H @ factor')`."""
    order = factor.shape[-1]
    columns, rows = np.triu_indices(order)
    # Entry (ij, kl) is `F_ik F_jl`, plus `F_il F_jk` if k != l. One gather compiles fastest.
    pairs = (rows, rows), (rows, columns), (columns, columns), (columns, rows)
    index = np.array([order * i[:, None] + k for i, k in pairs], np.int32)
    flat = jnp.reshape(factor, (*factor.shape[:-2], order * order))
    picked = flat.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    terms = picked[..., :2, :, :] * picked[..., 2:, :, :]
    counts = np.stack([np.ones_like(rows, bool), rows != columns])[:, None]
    # A sum over an axis, since XLA would repeat a plain addition in every row that uses it.
    return (terms * np.broadcast_to(counts.astype(terms.dtype), terms.shape)).sum(-3)


def to_correlation(covariance: Stack) -> Stack:
    return covariance * outer(lax.rsqrt(diagonal(covariance)))


def cholesky(matrices: Stack) -> Stack:
    """The lower factor; NaN where a matrix is not positive definite."""
    if matrices.shape[-1] == 1:
        return jnp.sqrt(matrices)
    return jnp.linalg.cholesky(matrices)


@as_own_function
def lower_factor(matrices: Stack) -> Stack:
    """`cholesky`, from the lower triangle alone."""
    return lax.linalg.cholesky(matrices, symmetrize_input=False)


def solve_lower(factor: Stack, vectors: Vectors) -> Vectors:
    if factor.shape[-1] == 1:
        return vectors / factor[..., 0]
    return solve_triangular(factor, vectors[..., None], lower=True)[..., 0]


def solve_definite(matrix: Float[Array, "N N"], sides: Float[Array, "N ..."]) -> Array:
    """`matrix^-1 sides`; NaN unless the matrix is positive definite."""
    order, is_accelerated = len(matrix), device.is_accelerator()
    if order > (_UNROLLED_ORDER if is_accelerated else _ELIMINATION_ORDER * (sides.ndim == 1)):
        return cho_solve((lower_factor(matrix), True), sides)
    pick = partial(lax.dynamic_index_in_dim, allow_negative_indices=False)

    def eliminate(k: Array | int, work: Array) -> Array:
        pivot = pick(pick(work, k, 0), k, 1)
        row = pick(work, k, 0) / jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where(jnp.arange(order)[:, None] == k, row, work - pick(work, k, 1) * row)

    work = jnp.column_stack([matrix, sides])
    work = lax.fori_loop(0, order, eliminate, work, unroll=is_accelerated)
    return work[:, order:].reshape(sides.shape)


def small_product(left: Float[Array, "M K"], right: Float[Array, "K N"]) -> Float[Array, "M N"]:
    """`left @ right`, with no library on an accelerator, whose tiles would be mostly empty."""
    if device.is_accelerator() and len(right) <= _UNROLLED_ORDER:
        return (left[:, :, None] * right[None]).sum(1)
    return left @ right


def whitened(covariance: Stack, vectors: Vectors) -> Vectors:
    """`H^(-1/2) e` for the symmetric root, which the order of the series cannot change."""
    values, basis = jnp.linalg.eigh(covariance)
    return matvec(basis, matvec(basis.mT, vectors) / jnp.sqrt(values))


def log_product(factors: Array) -> Array:
    """`log(factors).sum(0)`, with fewer logarithms where that is safe."""
    if factors.dtype != np.float64:
        return log(factors).sum(0)
    positive = jnp.where(factors > 0, factors, jnp.nan)
    groups = (positive[at : at + _SAFE_PRODUCT] for at in range(0, len(factors), _SAFE_PRODUCT))
    return reduce(add, (log(reduce(mul, group)) for group in groups))


def _invert_by_sweeps(matrices: Stack) -> tuple[Stack, Scalars]:
    order = matrices.shape[-1]
    # With the batch last, each sweep is one vectorised pass.
    work = jnp.moveaxis(matrices.reshape(-1, order, order), 0, -1)

    def sweep(work: Array, k: Array) -> tuple[Array, Array]:
        # A product, since a derivative would store the whole broadcast mask of a selection.
        other = (jnp.arange(order) != k).astype(work.dtype)[:, None]
        pivot = work[k, k]
        column = other * work[k] + (other - 1)
        rest = other[:, None] * other[None, :] * work
        return rest - column[:, None] * (column / pivot[None])[None, :], pivot

    work, pivots = lax.scan(sweep, work, jnp.arange(order))
    inverse = -jnp.moveaxis(work, -1, 0).reshape(matrices.shape)
    return inverse, log_product(pivots).reshape(matrices.shape[:-2])


def _invert_by_blocks(matrices: Stack) -> tuple[Stack, Scalars]:
    order = matrices.shape[-1]
    if order == 1:
        return 1 / matrices, log(matrices[..., 0, 0])
    if order == 2:
        first, shared, second = matrices[..., 0, 0], matrices[..., 1, 0], matrices[..., 1, 1]
        det = jnp.where(first > 0, first * second - shared**2, jnp.nan)
        adjugate = jnp.stack([second, -shared, -shared, first], axis=-1) / det[..., None]
        return adjugate.reshape(matrices.shape), log(det)
    if order <= _SWEEP_ORDER:
        return _invert_by_sweeps(matrices)
    half = order // 2
    top, top_log_det = _invert_by_blocks(matrices[..., :half, :half])
    slopes = top @ matrices[..., :half, half:]
    schur = matrices[..., half:, half:] - matrices[..., half:, :half] @ slopes
    bottom, bottom_log_det = _invert_by_blocks(schur)
    corner = -slopes @ bottom
    inverse = jnp.block([[top - corner @ slopes.mT, corner], [corner.mT, bottom]])
    return inverse, top_log_det + bottom_log_det


@jax.custom_jvp
def invert(matrices: Stack) -> tuple[Stack, Scalars]:
    """Inverse and log determinant. The latter is NaN unless the matrix is positive definite."""
    order = matrices.shape[-1]
    if order <= _BLOCK_ORDER:
        return _invert_by_blocks(matrices)
    factor = lower_factor(matrices)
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


def _by_factor(covariance: Stack, residuals: Vectors) -> tuple[Scalars, Scalars]:
    # LAPACK reads by columns, so the transpose needs no copy.
    factor = lower_factor(covariance.mT)
    return (solve_lower(factor, residuals) ** 2).sum(-1), 2 * jnp.log(diagonal(factor)).sum(-1)


@jax.custom_jvp
def mahalanobis(covariance: Stack, residuals: Vectors) -> tuple[Scalars, Scalars]:
    """`e' H^-1 e` and `log det H`: all that a spherical density needs."""
    order, is_stack = residuals.shape[-1], covariance.ndim == residuals.ndim + 1 == 3
    if order >= _LONE_ORDER and is_stack and not device.is_accelerator():
        return lax.map(lambda row: _by_factor(*row), (covariance, residuals))
    if order > _SWEEP_ORDER:
        return _by_factor(covariance, residuals)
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
