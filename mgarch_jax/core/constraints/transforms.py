"""Smooth maps onto constrained sets, each with its inverse."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from mgarch_jax.core.types import Matrix


def margin(dtype: DTypeLike) -> float:
    """How far a coordinate keeps from a bound that it may not touch."""
    return max(1e-8, 100 * float(jnp.finfo(dtype).eps))


def on_bound(coordinates: Array, lower: Array, upper: Array) -> Bool[Array, "..."]:
    return jnp.minimum(coordinates - lower, upper - coordinates) <= margin(coordinates.dtype) / 10


def _finite_ends(lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    return has_lower, has_upper, jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 1)


def squash(free: Array, lower: Array, upper: Array) -> Array:
    """From all of R^k into a box: logistic between two bounds, softplus beyond one."""
    has_lower, has_upper, low, high = _finite_ends(lower, upper)
    inside = low + (high - low) * jax.nn.sigmoid(free)
    beyond = jax.nn.softplus(free)
    cases = [has_lower & has_upper, has_lower, has_upper]
    return jnp.select(cases, [inside, low + beyond, high - beyond], free)


def log_slope(free: Array, lower: Array, upper: Array) -> Array:
    """The logarithm of the size of `squash`'s derivative."""
    has_lower, has_upper, low, high = _finite_ends(lower, upper)
    beyond, is_between = jax.nn.log_sigmoid(free), has_lower & has_upper
    inside = jnp.log(jnp.where(is_between, high - low, 1)) + 2 * beyond - free
    return jnp.select([is_between, has_lower | has_upper], [inside, beyond], jnp.zeros_like(free))


def unsquash(coordinates: Array, lower: Array, upper: Array) -> Array:
    """The inverse of `squash`. A point on a bound is moved just inside, to stay finite."""
    has_lower, has_upper, low, high = _finite_ends(lower, upper)
    gap = margin(coordinates.dtype) / 100
    width = jnp.where(has_lower & has_upper, high - low, 1)
    inside = logit(jnp.clip((coordinates - low) / width, gap, 1 - gap))
    distance = jnp.maximum(jnp.where(has_lower, coordinates - low, high - coordinates), gap)
    beyond = distance + jnp.log(-jnp.expm1(-distance))
    return jnp.select([has_lower & has_upper, has_lower | has_upper], [inside, beyond], coordinates)


def break_stick(fractions: Array) -> Array:
    """Pieces of a unit stick along the leading axis, each a fraction of what is left."""
    left, pieces = 1.0, []
    for fraction in fractions:
        pieces.append(left * fraction)
        left = left - pieces[-1]
    return jnp.stack(pieces) if pieces else fractions


def sum_before(pieces: Array) -> Array:
    """The sum of the earlier entries on the leading axis, which is short."""
    earlier = np.tri(len(pieces), k=-1).reshape(len(pieces), len(pieces), *[1] * (pieces.ndim - 1))
    return (earlier.astype(pieces.dtype) * pieces[None]).sum(1)


def mend_stick(pieces: Array) -> Array:
    """The inverse of `break_stick`."""
    left = 1 - sum_before(pieces)
    return pieces / jnp.maximum(left, margin(pieces.dtype) ** 2)


def from_partial_correlations(partials: Matrix, fixed: Matrix) -> Matrix:
    """The correlation matrix in which i and j have `partials[i, j]` given the series before j.

    Where `fixed` is not NaN, the partial correlation is the one that yields that entry.
    """
    row = jnp.arange(len(partials))
    held, fixed = ~jnp.isnan(fixed), jnp.nan_to_num(fixed)

    def add_column(explained: Matrix, j: Array) -> tuple[Matrix, None]:
        room = jnp.sqrt(jnp.where(row >= j, 1 - jnp.diagonal(explained), 1))
        column = jnp.where(held[j], (fixed[j] - explained[j]) / room[j], partials[j] * room)
        column = jnp.where(row > j, column, jnp.where(row == j, room, 0))
        return explained + jnp.outer(column, column), None

    return lax.scan(add_column, jnp.zeros_like(partials), row)[0]


def partial_correlations(correlation: Matrix) -> Matrix:
    """The inverse of `from_partial_correlations`. The diagonal is taken to be one."""
    factor = jnp.linalg.cholesky(jnp.fill_diagonal(correlation, 1, inplace=False))
    room = 1 - (jnp.cumsum(factor**2, axis=1) - factor**2)
    lower = jnp.tril(factor * lax.rsqrt(jnp.maximum(room, margin(factor.dtype) ** 2)), -1)
    return lower + lower.T


def from_factor(factor: Matrix, fixed: Matrix) -> Matrix:
    """`L L'` for the lower triangle `L` of `factor`, adjusted to yield what `fixed` has but NaN."""
    row = jnp.arange(len(factor))
    held, fixed = ~jnp.isnan(fixed), jnp.nan_to_num(fixed)

    def add_column(explained: Matrix, j: Array) -> tuple[Matrix, None]:
        missing = fixed[j] - explained[j]
        solved = jnp.sqrt(jnp.where(held[j, j], missing[j], 1) + jnp.finfo(factor.dtype).tiny)
        pivot = jnp.where(held[j, j], solved, factor[j, j])
        column = jnp.where(held[j], missing / jnp.where(pivot == 0, 1, pivot), factor[:, j])
        column = jnp.where(row > j, column, jnp.where(row == j, pivot, 0))
        return explained + jnp.outer(column, column), None

    return lax.scan(add_column, jnp.zeros_like(factor), row)[0]


def to_factor(matrices: Array) -> Array:
    """The inverse of `from_factor`, mirrored. A jitter lets singular matrices through."""
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    factor = jnp.linalg.cholesky(matrices + 64 * jnp.finfo(matrices.dtype).eps * identity)
    return factor + jnp.tril(factor, -1).mT
