"""Run one member's function for a chunk of members: arrays in, and arrays out."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from mgarch_jax.compiling import stacks
from mgarch_jax.compiling.program import compiled
from mgarch_jax.compiling.stacks import Member, Static, joined, length
from mgarch_jax.core import device
from mgarch_jax.core.types import Tree
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.fitted import host, padding
from mgarch_jax.studies import sizing


def _filled(rows: Tree, size: int) -> Tree:
    """A short call repeats its last member, so that it shares the others' compilation."""
    return rows if len(rows) == size else rows[np.minimum(np.arange(size), len(rows) - 1)]


@compiled("function", "static", "width")
def _side_by_side(
    function: Member, static: Static, shared: Tree, stacked: Tree, width: int
) -> Tree:
    size, together = length(stacked), jax.vmap(partial(function, *static, *shared))
    if width == size:
        return together(*stacked)
    parts = jax.tree.map(lambda rows: _filled(rows, -(-size // width) * width), stacked)
    parts = jax.tree.map(
        lambda rows: rows.reshape(-(-size // width), width, *rows.shape[1:]), parts
    )
    found = lax.map(lambda part: together(*part), parts)
    return jax.tree.map(lambda rows: lax.collapse(rows, 0, 2)[:size], found)


class Call(NamedTuple):
    """For members that are stacked on a leading axis, of which only the first `count` matter.

    The stack has this `size`. An accelerator may use this `share` of the memory that it seems to
    have.
    """

    count: int  # type: ignore[assignment]
    footprint: sizing.Footprint
    share: float
    size: int

    @staticmethod
    def alone(plan: Plan, rows: int) -> "Call":
        """For one member, in the programs that `fit` runs."""
        return Call(1, sizing.Footprint.of([plan], rows), 1.0, padding.lone_stack(plan, rows))

    def each(
        self, function: Member, static: Static, shared: Tree, stacked: Tree, numbers: int = 1
    ) -> Tree:
        """`function(*static, *shared, *member)`, whose work holds so many `numbers`."""
        if not device.is_accelerator():
            return self.in_turn(function, static, shared, stacked)
        width = sizing.even_share(length(stacked), self._room_for(numbers))
        lanes = min(self.footprint.lanes_for(width), self._room_for(self.footprint.lane))
        with device.in_lanes(lanes):
            return _side_by_side(function, static, shared, stacked, width)

    def in_turn(self, function: Member, static: Static, shared: Tree, stacked: Tree) -> Tree:
        return stacks.in_turn(function, static, shared, stacked, self.count)

    def some(self, function: Member, static: Static, stacked: Tree, numbers: int = 1) -> Tree:
        """As `each`, in NumPy, for any number of members up to the call's size."""
        if not device.is_accelerator() or self.size == 1:
            return stacks.up_to(self.size, function, static, stacked)
        filled = jax.tree.map(partial(_filled, size=self.size), stacked)
        found = host.to_numpy(self.each(function, static, (), filled, numbers))
        return stacks.take(found, slice(length(stacked)))

    def _room_for(self, numbers: int) -> int:
        return sizing.affordable(int(numbers / self.share))


Task = Callable[[Call, Tree], Tree]


def unfilled(task: Callable[..., Tree], call: Call, stacked: Tree) -> Tree:
    """`task(call, *stacked)` for only the members that matter. It is to use `Call.some`."""
    return task(call, *stacks.take(stacked, slice(call.count)))


# For each kind of member, what is left of the memory's share after any calls that ran out of it.
_shares: dict[sizing.Footprint, float] = {}


def in_calls(task: Task, footprint: sizing.Footprint, size: int, stacked: Tree) -> Tree:
    """The task's results as NumPy arrays, from calls of `size` members or as many as fit."""
    parts, done = [], 0
    if not device.is_accelerator():
        # The size may have been chosen for the accelerator of another machine.
        size = footprint.per_cpu_call(size)
    while done < length(stacked):
        share = _shares.get(footprint, 1.0) if device.is_accelerator() else 1.0
        width = max(int(size * share), 1)
        given = jax.tree.map(itemgetter(slice(done, done + width)), stacked)
        call = Call(length(given), footprint, share, width)
        try:
            found = host.to_numpy(task(call, jax.tree.map(partial(_filled, size=width), given)))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error) or width == 1 or not device.is_accelerator():
                raise
            _shares[footprint] = share / 2
            continue
        parts.append(jax.tree.map(itemgetter(slice(call.count)), found))
        done += call.count
    return parts[0] if len(parts) == 1 else joined(parts)
