"""`lax.scan` with its step spelt out and unrolled, so that many rows make one kernel.

It wins under a wide `vmap` on an accelerator, where a launch costs as much as thousands of members'
rows. A NumPy array among its arguments is known, and so are the entries that follow from it alone.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mgarch_jax.core import device
from mgarch_jax.core.passes.spelt.entries import (
    Entries,
    Entry,
    array_of,
    entries_of,
    gathered,
    is_known,
)
from mgarch_jax.core.passes.spelt.spelling import Speller, UnspellableError
from mgarch_jax.core.types import Tree

Step = Callable[[Tree, Tree, Tree], tuple[Tree, Tree]]

# Beyond these XLA splits a block into several kernels, which pass their work through memory.
OPERATIONS_PER_KERNEL, MOST_ROWS_AT_ONCE, _STATE_PER_KERNEL = 2400, 16, 40
_MOST_ENTRIES = 2000


def scan(
    step: Step, coefs: Tree, state: Tree, rows: Tree, *, reverse: bool = False, is_final: bool
) -> tuple[Tree, Tree]:
    """Run `state, output = step(coefs, state, row)`. Nothing differentiates a final one."""
    try:
        return _Spelt(step, coefs, state, rows, is_final).scan(reverse)
    except UnspellableError:
        return lax.scan(partial(step, coefs), state, rows, reverse=reverse)


def _flat(leaves: Sequence[Entries]) -> list[Entry]:
    return [entry for leaf in leaves for entry in leaf.flat]


def _shaped(flat: Sequence[Entry], like: Sequence[Any]) -> list[Entries]:
    ends = np.cumsum([0, *(leaf.size for leaf in like)])
    return [gathered(flat[ends[at] : ends[at + 1]], leaf.shape) for at, leaf in enumerate(like)]


def _joined(leaves: Sequence[Entries], like: Tree) -> Tree:
    shapes, structure = jax.tree.flatten(like)
    pairs = zip(leaves, shapes, strict=True)
    return jax.tree.unflatten(
        structure, [jnp.asarray(array_of(leaf, shape.dtype)) for leaf, shape in pairs]
    )


def _strong(leaf: Any) -> Any:
    dtype = jnp.result_type(leaf)
    return (
        lax.convert_element_type(leaf, dtype)
        if isinstance(leaf, jax.Array)
        else np.asarray(leaf, dtype)
    )


class _Spelt:
    def __init__(self, step: Step, coefs: Tree, state: Tree, rows: Tree, is_final: bool) -> None:
        coefs, state, self._rows = jax.tree.map(_strong, (coefs, state, rows))
        self._row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self._rows)
        leaves = jax.tree.leaves((coefs, state, self._row))
        if sum(leaf.size for leaf in leaves if not isinstance(leaf, np.ndarray)) > _MOST_ENTRIES:
            raise UnspellableError("size")
        with device.in_lanes(0):
            trace = jax.make_jaxpr(lambda *given: step(*given), return_shape=True)
            self._jaxpr, (self._state, self._output) = trace(coefs, state, self._row)
        # Only `_in_pairs` spares a large state a copy of each entry, and it keeps no path.
        can_pair = is_final and not jax.tree.leaves(self._output)
        if not can_pair and sum(map(np.size, jax.tree.leaves(state))) > _STATE_PER_KERNEL:
            raise UnspellableError("size")
        self._coefs = list(map(entries_of, jax.tree.leaves(coefs)))
        self._first = _flat(list(map(entries_of, jax.tree.leaves(state))))
        self._is_final, self._moves = is_final, [not is_known(entry) for entry in self._first]

    def _filled(self, carry: Sequence[Entry]) -> list[Entries]:
        given = iter(carry)
        pairs = zip(self._first, self._moves, strict=True)
        whole = [next(given) if moves else entry for entry, moves in pairs]
        return _shaped(whole, jax.tree.leaves(self._state))

    def _step(self, carry: Sequence[Entry], row: Tree) -> tuple[list[Entry], Tree]:
        state, given = self._filled(carry), map(entries_of, jax.tree.leaves(row))
        found = Speller(drops_rules=self._is_final).run(self._jaxpr, *self._coefs, *state, *given)
        return _flat(found[: len(state)]), _joined(found[len(state) :], self._output)

    def _settle(self) -> int:
        """Find the entries of the state that ever change, and count the step's operations."""
        stays: list[bool] = []

        def probe(carry: list[Entry], row: Tree) -> None:
            after = self._step(carry, row)[0]
            pairs = zip(self._first, after, strict=True)
            stays[:] = [is_known(old) and is_known(new) and old == new for old, new in pairs]

        while True:
            carry = list(compress(self._first, self._moves))
            operations = len(jax.make_jaxpr(partial(probe))(carry, self._row).eqns)
            moves = [old or not same for old, same in zip(self._moves, stays, strict=True)]
            if moves == self._moves:
                return operations
            self._moves = moves

    def scan(self, reverse: bool) -> tuple[Tree, Tree]:
        affordable = max(OPERATIONS_PER_KERNEL // max(self._settle(), 1), 1)
        unroll = min(2 ** (affordable.bit_length() - 1), MOST_ROWS_AT_ONCE)

        def step(carry: list[Entry], row: Tree) -> tuple[list[Entry], Tree]:
            after, output = self._step(carry, row)
            return list(compress(after, self._moves)), output

        first = list(compress(self._first, self._moves))
        if len(first) <= _STATE_PER_KERNEL:
            last, outputs = lax.scan(step, first, self._rows, reverse=reverse, unroll=unroll)
            return _joined(self._filled(last), self._state), outputs
        last = _in_pairs(
            partial(lax.scan, step, reverse=reverse), first, self._rows, unroll, reverse
        )
        return _joined(self._filled(last), self._state), self._output


def _in_pairs(run: Callable[..., Tree], carry: Tree, rows: Tree, size: int, reverse: bool) -> Tree:
    """Two blocks of `size` rows a turn, so that neither overwrites the state that it reads.

    Otherwise XLA copies each entry that two of a block's kernels share, in a launch of its own.
    """
    length = len(jax.tree.leaves(rows)[0])
    blocks, spare = 2 * (length // (2 * size)), length % (2 * size)

    def one_block(number: Any, carry: Tree) -> Tree:
        start = length - (number + 1) * size if reverse else number * size
        take = partial(
            lax.dynamic_slice_in_dim,
            start_index=start,
            slice_size=size,
            allow_negative_indices=False,
        )
        return run(carry, jax.tree.map(take, rows), unroll=True)[0]

    def turn(state: Tree) -> Tree:
        number, carry = state
        return number + 2, one_block(number + 1, lax.optimization_barrier(one_block(number, carry)))

    # Under `vmap` a scan would have these rows transposed, and a `while_loop` leaves them be.
    if blocks:
        carry = lax.while_loop(lambda state: state[0] < blocks, turn, (0, carry))[1]
    rest = slice(spare) if reverse else slice(length - spare, None)
    return run(carry, jax.tree.map(itemgetter(rest), rows))[0] if spare else carry
