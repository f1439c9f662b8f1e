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
from mgarch_jax.core.types import Tree

# A pause costs every lane its time, so it waits until this share of them needs one.
_WAITING_SHARE = 1 / 8


class Loop(NamedTuple):
    """While a state `is_unfinished`: `step` for as long as it `is_busy`, and then `pause`."""

    is_unfinished: Callable[[Tree], Array]
    is_busy: Callable[[Tree], Array]
    step: Callable[[Tree], Tree]
    pause: Callable[[Tree], Tree]


Rebuild = Callable[[list[Array]], Loop]


def run_in_lanes(loop: Loop, state: Tree) -> Tree:
    """The loop's last state. The members of every enclosing `vmap` share the lanes."""
    closed = Loop(*(eqx.filter_closure_convert(function, state) for function in loop))
    arrays, static = eqx.partition(closed, eqx.is_array)
    constants, structure = jax.tree.flatten(arrays)

    def rebuilt(constants: list[Array]) -> Loop:
        # A loop hashes its functions, which a module that holds arrays does not allow.
        return Loop(*map(partial, eqx.combine(jax.tree.unflatten(structure, constants), static)))

    pool = _pool(rebuilt, (False,) * len(constants))
    return jax.tree.map(itemgetter(0), pool(constants, jax.tree.map(itemgetter(None), state)))


def _pool(rebuilt: Rebuild, is_own: tuple[bool, ...]) -> Callable[..., Tree]:
    """States have a leading axis of members, and so has each constant that `is_own`."""
    pool = custom_vmap(partial(_work_through, rebuilt, is_own))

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
        found = _pool(rebuilt, either)(
            list(map(merged, constants, is_mapped[0], is_own)),
            jax.tree.map(merged, states, is_mapped[1]),
        )
        found = jax.tree.map(lambda leaf: leaf.reshape(size, count, *leaf.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    return pool


def _alone(loop: Loop, state: Tree) -> Tree:
    def turn(state: Tree) -> Tree:
        return loop.pause(lax.while_loop(loop.is_busy, loop.step, state))

    return lax.while_loop(loop.is_unfinished, turn, state)


def _work_through(
    rebuilt: Rebuild, is_own: tuple[bool, ...], constants: list[Array], states: Tree
) -> Tree:
    count, axes = len(jax.tree.leaves(states)[0]), [0 if own else None for own in is_own]

    def read(members: Array | int) -> list[Array]:
        return [c[members] if own else c for c, own in zip(constants, is_own, strict=True)]

    if count == 1:
        last = _alone(rebuilt(read(0)), jax.tree.map(itemgetter(0), states))
        return jax.tree.map(itemgetter(None), last)

    def turn(carry: Tree) -> Tree:
        members, following, states = carry
        # A lane with no member left repeats the last one, and writes nothing.
        at = jnp.minimum(members, count - 1)
        own, lanes = read(at), jax.tree.map(itemgetter(at), states)

        def in_each(part: int, lanes: Tree) -> Tree:
            return jax.vmap(lambda own, state: rebuilt(own)[part](state), (axes, 0))(own, lanes)

        loop = Loop(*(partial(in_each, part) for part in range(len(Loop._fields))))
        lanes, is_free = _up_to_a_pause(loop, lanes, members < count)
        states = jax.tree.map(lambda old, new: old.at[members].set(new, mode="drop"), states, lanes)
        members = jnp.where(is_free, following + is_free.cumsum() - 1, members)
        return members, following + is_free.sum(), states

    width = min(count, device.LANES)
    opening = jnp.arange(width), jnp.array(width), states
    return lax.while_loop(lambda carry: (carry[0] < count).any(), turn, opening)[2]


def _up_to_a_pause(loop: Loop, lanes: Tree, is_taken: Array) -> tuple[Tree, Array]:
    """The lanes after it, and which are then free. Here `loop` acts on all lanes at once."""
    is_live = is_taken & loop.is_unfinished(lanes)

    def where(chosen: Array, new: Tree, old: Tree) -> Tree:
        return jax.tree.map(partial(jax.vmap(jnp.where), chosen), new, old)

    def step(carry: Tree) -> Tree:
        lanes = where(carry[1], loop.step(carry[0]), carry[0])
        return lanes, is_live & loop.is_busy(lanes)

    enough, opening = (1 - _WAITING_SHARE) * is_live.sum(), (lanes, is_live & loop.is_busy(lanes))
    lanes, is_busy = lax.while_loop(lambda carry: carry[1].sum() > enough, step, opening)
    lanes = where(is_live & ~is_busy, loop.pause(lanes), lanes)
    return lanes, ~(is_live & loop.is_unfinished(lanes))
