"""Many small symmetric matrices, held as `vech` on the first axis and time on the others.

Each operation is then a vectorised pass over time, and does only one triangle's work.
"""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mgarch_jax.core.compat.workarounds import elsewhere
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.kernels.linalg import log_product
from mgarch_jax.core.types import Tree

Packed = Float[Array, "D ..."]
Columns = Float[Array, "N ..."]
Scalars = Float[Array, "..."]


def _positions(order: int) -> np.ndarray:
    """Where each entry of a matrix is in its `vech`."""
    columns, rows = np.triu_indices(order)
    positions = np.zeros((order, order), np.int32)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


def _take(array: Array, index: Array | np.ndarray) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def over_time(values: Array | np.ndarray, like: Array) -> Array:
    return lax.expand_dims(values, range(1, like.ndim))


def mix(weights: Array | np.ndarray, array: Array) -> Array:
    """`weights @ array`, over the first axis of `array`."""
    # With only two axes, XLA transposes no operand of the derivative.
    flat = weights.astype(array.dtype) @ array.reshape(len(array), -1)
    return flat.reshape(*weights.shape[:-1], *array.shape[1:])


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _pick(array: Array, index: tuple[int, ...]) -> Array:
    return _take(array, np.array(index))


@_pick.defjvp
def _pick_jvp(index: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]) -> Tree:
    # A product, since the transpose of a gather is a scatter, which is far slower.
    selection = np.eye(len(primals[0]))[np.array(index)]
    return _pick(*primals, index), mix(selection, *tangents)


def pack(matrices: Float[Array, "K N N"]) -> Packed:
    order = matrices.shape[-1]
    columns, rows = np.triu_indices(order)
    return _take(matrices.reshape(-1, order * order).T, order * rows + columns)


def outer(vectors: Columns) -> Packed:
    columns, rows = np.triu_indices(len(vectors))
    return _pick(vectors, tuple(rows)) * _pick(vectors, tuple(columns))


def diagonal(matrices: Packed) -> Columns:
    return _pick(matrices, tuple(_positions(math.isqrt(2 * len(matrices))).diagonal()))


def total(array: Array) -> Scalars:
    # A product, since XLA does not vectorise a sum over the first axis.
    return mix(np.ones(len(array)), array)


def sweep(matrices: Packed, vectors: Columns) -> tuple[Packed, Columns, Scalars, Scalars]:
    """`H^-1`, `H^-1 e`, `e' H^-1 e` and `log det H`, by sweeping `H` bordered with `e`."""
    order, size = len(vectors), len(matrices)
    # The border, and then its corner, follow the entries of `H`.
    (columns, rows), border = np.triu_indices(order), np.arange(order + 1, dtype=np.int32)
    rows, columns = np.append(rows, np.full(order + 1, order)), np.append(columns, border)
    positions = np.column_stack([_positions(order), size + border[:-1]])
    others = (1 - np.eye(order, order + 1)).astype(matrices.dtype)

    def one_pivot(carry: tuple[Packed, Columns], plan: Tree) -> tuple[Tree, Scalars]:
        (work, column), (k, other, kept, following) = carry, plan
        pivot = _take(column, k)
        column = over_time(other, work) * column + over_time(other - 1, work)
        removed = _pick(column, tuple(rows)) * _pick(column, tuple(columns)) * (1 / pivot)[None]
        work = over_time(kept, work) * elsewhere(work) - removed
        return (work, _take(work, following)), pivot

    work = jnp.concatenate([matrices, vectors, jnp.zeros_like(vectors[:1])])
    plans = border[:-1], others, others[:, rows] * others[:, columns], np.roll(positions, -1, 0)
    (work, _), pivots = lax.scan(one_pivot, (work, _pick(work, tuple(positions[0]))), plans)
    return -work[:size], work[size:-1], -work[-1], log_product(pivots)


def _scaled(level: Packed, e: Columns, is_correlation: bool) -> tuple[Tree, Columns, Tree]:
    """`e` given a correlation is `e sqrt(diag Q)` given `Q`, which saves forming the former."""
    if not is_correlation:
        return 1, e, 0
    spread = jnp.sqrt(squares := diagonal(level))
    return spread, e * spread, log_product(squares)


@eqx.filter_custom_jvp
def log_density(law: Law, level: Packed, e: Columns, is_correlation: bool) -> Scalars:
    """Under a spherical law. It is NaN unless the level is positive definite."""
    _, scaled, log_squares = _scaled(level, e, is_correlation)
    distance, log_det = sweep(level, scaled)[2:]
    return law.log_radial(distance, len(e)) + (log_squares - log_det) / 2


def gradients(law: Law, level: Packed, e: Columns, is_correlation: bool) -> Tree:
    """The distance, the rest of `log_density`, and its gradients in `level` and in `e`."""
    spread, scaled, log_squares = _scaled(level, e, is_correlation)
    inverse, solved, distance, log_det = sweep(level, scaled)
    slope = law.radial_slope(distance, len(e))[None]
    columns, rows = np.triu_indices(len(e))
    is_own = over_time((columns == rows).astype(e.dtype), level)
    by_level = (is_own - 2) * (inverse / 2 + slope * outer(solved))
    if is_correlation:
        by_level += is_own * _pick((slope * solved * scaled + 0.5) / spread**2, tuple(columns))
    return distance, (log_squares - log_det) / 2, by_level, 2 * slope * solved * spread


@log_density.def_jvp
def _log_density_jvp(primals: Tree, tangents: Tree) -> tuple[Scalars, Scalars]:
    distance, rest, *by_each = gradients(*primals)
    rows, change = primals[0].radial_jvp(tangents[0], distance, len(primals[2]))
    pairs = zip(by_each, tangents[1:3], strict=True)
    return rows + rest, sum((total(by * step) for by, step in pairs if step is not None), change)
