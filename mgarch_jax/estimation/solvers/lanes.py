"""A loop for batches whose members need very different numbers of steps.

Under a plain `vmap`, every nested loop waits for its slowest member. Here a fixed number of lanes
work through the members, and a lane that finishes one takes the next.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from mgarch_jax.core import device
from mgarch_jax.core.passes import choose
from mgarch_jax.core.passes.choose import WIDE_FROM
from mgarch_jax.core.types import Tree

# A refill moves every lane's data, so it waits until this share of them is free.
_FREE_SHARE = 1 / 8
# For a caller's own `vmap`, whose width and memory are not known.
USUAL_LANES = 64


class Loop(NamedTuple):
    """While a state `is_unfinished`: `step` for as long as it `is_stepping`, and then `test`.

    A test costs every lane its time. So lanes take up to `stride` steps before the next, unless
    half of them are waiting for it.
    """

    is_unfinished: Callable[[Tree], Array]
    is_stepping: Callable[[Tree], Array]
    step: Callable[[Tree], Tree]
    test: Callable[[Tree], Tree]
    stride: int = 1


Rebuild = Callable[[list[Array]], Loop]


@custom_vmap
def _anywhere(flag: Array) -> Array:
    return flag


@_anywhere.def_vmap
def _in_any_member(size: int, is_mapped: Tree, flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags.any()), False


def if_any(condition: Array, costly: Callable[[], Tree], cheap: Callable[[], Tree]) -> Tree:
    """`lax.cond`, which under `vmap` still skips the `costly` branch if no member takes it."""
    if not choose.has_lanes():
        return lax.cond(condition, costly, cheap)
    return lax.cond(_anywhere(condition), lambda: lax.cond(condition, costly, cheap), cheap)


def run_in_lanes(loop: Loop, state: Tree) -> Tree:
    """The loop's last state. The members of every enclosing `vmap` share the lanes."""
    closed = [eqx.filter_closure_convert(function, state) for function in loop[:-1]]
    arrays, static = eqx.partition(closed, eqx.is_array)
    constants, structure = jax.tree.flatten(arrays)

    def rebuilt(constants: list[Array]) -> Loop:
        # A loop hashes its functions, which a module that holds arrays does not allow.
        functions = eqx.combine(jax.tree.unflatten(structure, constants), static)
        return Loop._make([*map(partial, functions), loop.stride])

    pool = _pool(rebuilt, device.lanes() or USUAL_LANES, (False,) * len(constants))
    return jax.tree.map(itemgetter(0), pool(constants, jax.tree.map(itemgetter(None), state)))


def _pool(rebuilt: Rebuild, width: int, is_own: tuple[bool, ...]) -> Callable[..., Tree]:
    """States have a leading axis of members, and so has each constant that `is_own`."""
    pool = custom_vmap(partial(_work_through, rebuilt, width, is_own))

    @pool.def_vmap
    def larger_pool(size: int, is_mapped: Tree, constants: list[Array], states: Tree) -> Tree:
        count = jax.tree.leaves(states)[0].shape[int(jax.tree.leaves(is_mapped[1])[0])]

        def merged(leaf: Array, is_mapped: bool, is_own: bool = True) -> Array:
            if not (is_mapped or is_own):
                return leaf
            leaf = leaf if is_mapped else leaf[None]
            leaf = leaf if is_own else leaf[:, None]
            return lax.collapse(jnp.broadcast_to(leaf, (size, count, *leaf.shape[2:])), 0, 2)

        either = tuple(map(bool.__or__, is_mapped[0], is_own))
        found = _pool(rebuilt, width, either)(
            list(map(merged, constants, is_mapped[0], is_own)),
            jax.tree.map(merged, states, is_mapped[1]),
        )
        found = jax.tree.map(lambda leaf: leaf.reshape(size, count, *leaf.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    return pool


def _alone(loop: Loop, state: Tree) -> Tree:
    def turn(state: Tree) -> Tree:
        return loop.test(lax.while_loop(loop.is_stepping, loop.step, state))

    return lax.while_loop(loop.is_unfinished, turn, state)


def _work_through(
    rebuilt: Rebuild, width: int, is_own: tuple[bool, ...], constants: list[Array], states: Tree
) -> Tree:
    count = len(jax.tree.leaves(states)[0])
    pairs = list(zip(constants, is_own, strict=True))
    if count == 1:
        loop = rebuilt([constant[0] if own else constant for constant, own in pairs])
        return jax.tree.map(itemgetter(None), _alone(loop, jax.tree.map(itemgetter(0), states)))
    # A pass through time reads one row of every lane, so those must lie together.
    axes = [int(c.ndim > 1 and width >= WIDE_FROM) if own else None for c, own in pairs]

    def turn(carry: Tree) -> Tree:
        members, following, states = carry
        # A lane with no member left repeats the last one, and writes nothing.
        at = jnp.minimum(members, count - 1)
        own = [
            constant if axis is None else jnp.moveaxis(constant[at], 0, axis)
            for constant, axis in zip(constants, axes, strict=True)
        ]

        def in_each(part: str, lanes: Tree) -> Tree:
            one = jax.vmap(lambda own, state: getattr(rebuilt(own), part)(state), (axes, 0))
            return one(own, lanes)

        loop = Loop._make(
            [*(partial(in_each, at) for at in Loop._fields[:-1]), rebuilt(own).stride]
        )
        fewest = jnp.where(following < count, (1 - _FREE_SHARE) * len(members), 0)
        lanes = jax.tree.map(itemgetter(at), states)
        lanes, is_live = lax.while_loop(
            lambda carry: carry[1].sum() > fewest,
            lambda carry: _up_to_a_test(loop, *carry),
            (lanes, (members < count) & loop.is_unfinished(lanes)),
        )
        states = jax.tree.map(lambda old, new: old.at[members].set(new, mode="drop"), states, lanes)
        members = jnp.where(is_live, members, following + (~is_live).cumsum() - 1)
        return members, following + (~is_live).sum(), states

    opening = jnp.arange(min(count, width)), jnp.array(min(count, width)), states
    return lax.while_loop(lambda carry: (carry[0] < count).any(), turn, opening)[2]


def _up_to_a_test(loop: Loop, lanes: Tree, is_live: Array) -> tuple[Tree, Array]:
    """The lanes after it, and which are still live. Here `loop` acts on all lanes at once."""

    def where(chosen: Array, new: Tree, old: Tree) -> Tree:
        return jax.tree.map(partial(jax.vmap(jnp.where), chosen), new, old)

    def step(carry: Tree) -> Tree:
        lanes, is_stepping, steps = carry
        lanes = where(is_stepping, loop.step(lanes), lanes)
        return lanes, is_live & loop.is_stepping(lanes), steps + 1

    def goes_on(carry: Tree) -> Array:
        _, is_stepping, steps = carry
        return (steps == 0) | (steps < loop.stride) & (2 * is_stepping.sum() > is_live.sum())

    opening = lanes, is_live & loop.is_stepping(lanes), 0
    lanes, is_stepping, _ = (
        step(opening) if loop.stride == 1 else lax.while_loop(goes_on, step, opening)
    )
    lanes = where(is_live & ~is_stepping, loop.test(lanes), lanes)
    return lanes, is_live & loop.is_unfinished(lanes)
