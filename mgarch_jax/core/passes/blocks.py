"""Passes over time in blocks of rows, which bound memory."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mgarch_jax.core import device
from mgarch_jax.core.types import Tree

# Rows of up to three series gain less from blocks than those cost to compile.
_NARROW = 9
# Up to here, keeping what a gradient needs is faster than working it out again.
_MOST_NUMBERS_KEPT = 2**18

read = partial(lax.dynamic_slice, allow_negative_indices=False)
write = partial(lax.dynamic_update_slice, allow_negative_indices=False)


def _fewest_rows(width: int) -> int:
    """The backward pass keeps a state for each block, so blocks are tiny only if rows are huge."""
    return 16 if width <= 2**17 else 4


def rows_per_block(width: int, numbers: int | None = None, fewest: int | None = None) -> int:
    return max((numbers or device.numbers_per_block()) // width, fewest or _fewest_rows(width))


def in_blocks(rows: Array, count: int) -> Array:
    """The last of the `count` is filled with real rows, which keeps discarded outputs finite."""
    spare = -len(rows) % count
    filled = jnp.concatenate([rows, rows[:spare]]) if spare else rows
    return filled.reshape(count, len(filled) // count, *rows.shape[1:])


def blockwise(
    run: Callable[[Tree, Tree], tuple[Tree, Tree]],
    state: Tree,
    rows: Tree,
    width: int,
    numbers: int | None = None,
) -> Tree:
    """The per-row outputs of `run(state, rows)`, whose work takes `width` numbers a row.

    Wide work is done a block of rows at a time. Unless the sample is small it is redone in the
    backward pass, so that neither it nor its derivative holds all rows at once. A block takes about
    so many `numbers`, by default those that suit the device.
    """
    length = len(jax.tree.leaves(rows)[0])
    size = rows_per_block(width, numbers)
    # Work that is one number wide is no larger than its own output.
    if length <= (4 if width <= _NARROW else 2) * size or width == 1:
        return run(state, rows)[1]
    blocks = jax.tree.map(partial(in_blocks, count=-(-length // size)), rows)
    is_kept = length * width <= _MOST_NUMBERS_KEPT
    policy = jax.checkpoint_policies.everything_saveable if is_kept else None
    one_block = jax.checkpoint(run, prevent_cse=False, policy=policy)
    _, outputs = lax.scan(one_block, state, blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:length], outputs)
