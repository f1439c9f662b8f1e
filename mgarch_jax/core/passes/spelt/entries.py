"""Arithmetic on the entries of small arrays, in which a known zero or one costs nothing.

An entry is a traced scalar, or a NumPy scalar if it is known while tracing.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

Entry = Any
Entries = np.ndarray  # of dtype object


def is_known(entry: Entry) -> bool:
    return isinstance(entry, np.generic)


def _is(entry: Entry, value: int) -> bool:
    return is_known(entry) and bool(entry == value)


def gathered(entries: Iterable[Entry], shape: Sequence[int]) -> Entries:
    return np.fromiter(entries, object).reshape(shape)


def entries_of(array: Any) -> Entries:
    """Those of a NumPy array are known."""
    if isinstance(array, np.ndarray | np.generic):
        return gathered(array.flat, array.shape)
    return gathered(jnp.unstack(array.ravel()) if array.ndim else [array], array.shape)


def array_of(entries: Entries, dtype: Any) -> Any:
    if all(map(is_known, entries.flat)):
        return entries.astype(dtype)
    return jnp.stack(list(entries.flat)).reshape(entries.shape) if entries.ndim else entries[()]


def each(function: Callable[..., Entry], *arrays: Entries) -> Entries:
    together = np.broadcast(*arrays)
    found = map(function, *together.iters)
    return gathered(list(found), together.shape)


def add(a: Entry, b: Entry) -> Entry:
    return b if _is(a, 0) else a if _is(b, 0) else _apply(lax.add, np.add, a, b)


def subtract(a: Entry, b: Entry) -> Entry:
    return a if _is(b, 0) else negate(b) if _is(a, 0) else _apply(lax.sub, np.subtract, a, b)


def negate(a: Entry) -> Entry:
    return _apply(lax.neg, np.negative, a)


def multiply(a: Entry, b: Entry) -> Entry:
    if _is(a, 0) or _is(b, 1):
        return a
    return b if _is(b, 0) or _is(a, 1) else _apply(lax.mul, np.multiply, a, b)


def divide(a: Entry, b: Entry) -> Entry:
    # All the tangents of a quotient share one reciprocal.
    return a if _is(a, 0) else multiply(a, _apply(lax.div, np.divide, b.dtype.type(1), b))


def select(which: Entry, *cases: Entry) -> Entry:
    if is_known(which):
        return cases[int(which)]
    if all(is_known(case) and case == cases[0] for case in cases):
        return cases[0]
    return lax.select_n(which, *cases)


def _apply(traced: Callable[..., Entry], known: Callable[..., Entry], *entries: Entry) -> Entry:
    with np.errstate(all="ignore"):
        return (known if all(map(is_known, entries)) else traced)(*entries)


def reduced(combine: Callable[[Entry, Entry], Entry], array: Entries, axes: Any) -> Entries:
    kept = [size for axis, size in enumerate(array.shape) if axis not in axes]
    last = np.moveaxis(array, axes, range(len(kept), array.ndim))
    return gathered([reduce(combine, last[*at, ...].flat) for at in np.ndindex(*kept)], kept)


def contracted(left: Entries, right: Entries, dimension_numbers: Any) -> Entries:
    """`lax.dot_general`, as a stack of matrices."""

    def stack(array: Entries, summed: Sequence[int], batch: Sequence[int]) -> Entries:
        free = [axis for axis in range(array.ndim) if axis not in (*batch, *summed)]
        sizes = [int(np.prod([array.shape[at] for at in part])) for part in (batch, free, summed)]
        return array.transpose([*batch, *free, *summed]).reshape(sizes)

    left, right = map(stack, (left, right), *dimension_numbers)
    return reduced(add, each(multiply, left[:, :, None], right[:, None]), (3,))


def _less_products(entry: Entry, left: Entries, right: Entries) -> Entry:
    return reduce(subtract, map(multiply, left, right), entry)


def cholesky(matrices: Entries, zero: Entry) -> Entries:
    factors = np.empty_like(matrices)
    for at in np.ndindex(matrices.shape[:-2]):
        matrix, factor = matrices[at], factors[at]
        for i, j in np.ndindex(matrix.shape):
            if j > i:
                factor[i, j] = zero
                continue
            rest = _less_products(matrix[i, j], factor[i, :j], factor[j, :j])
            factor[i, j] = _apply(lax.sqrt, np.sqrt, rest) if i == j else divide(rest, factor[j, j])
    return factors


def triangular_solve(
    a: Entries, b: Entries, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool
) -> Entries:
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    order = slice(None, None, 1 if lower else -1)
    solved = b.copy()
    # With a row for each right-hand side, and the unknowns in the order that finds them.
    a, sides = a[..., order, order], (solved.mT if left_side else solved)[..., order]
    for *at, side, i in np.ndindex(sides.shape):
        row, x = a[*at, i], sides[*at, side]
        rest = _less_products(x[i], row[:i], x[:i])
        x[i] = rest if unit_diagonal else divide(rest, row[i])
    return solved
