"""The recursion `s <- slope * s + drive[t]` on one number, for a CPU.

It is a loop over the rows as they lie, and over the members of a batch in turn. With `lax.scan`
it would need reshapes and transposes. XLA fuses those into the passes before and after the loop,
which it then cannot vectorise. A batch of GARCH fits is twice as fast this way.
"""

from functools import partial
from itertools import accumulate

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from mgarch_jax.core.compat.primitives import LinearRecursion
from mgarch_jax.core.compat.workarounds import keeping
from mgarch_jax.core.forms import Linear, Path
from mgarch_jax.core.passes.blocks import read, write
from mgarch_jax.core.types import Rows, Scalar, Tree

# Row by row the loop would mostly wait for its state. Only one product in each step does.
_ROWS_AT_ONCE = 4

Paths = Float[Array, "*B T"]


def _one_path(
    direction: int, drive: Paths, states: Paths, member: Tree, slope: Scalar, first: Scalar
) -> tuple[Paths, Scalar]:
    """`states` with the path of the `member` at that index filled in, and its last state."""
    rows = drive.shape[-1]
    powers = jnp.stack([slope**power for power in range(_ROWS_AT_ONCE + 1)])

    def step(count: int, carry: Tree) -> Tree:
        done, states, state = carry
        at = (*member, done if direction > 0 else rows - count - done)
        block = read(drive, at, (1,) * len(member) + (count,))
        pushes = [*block.ravel()][::direction]
        *within, whole = accumulate(pushes, lambda carried, push: powers[1] * carried + push)
        pushed = jnp.stack([jnp.zeros_like(whole), *within][::direction])
        before = powers[:count][::direction] * state + pushed
        states = write(states, before.reshape(block.shape), at)
        return done + count, states, powers[count] * state + whole

    def has_room(carry: Tree) -> Bool[Array, ""]:
        done, _, state = carry
        return keeping(state, done <= rows - _ROWS_AT_ONCE)

    carry = jnp.array(0), states, first
    if rows >= _ROWS_AT_ONCE:
        carry = lax.while_loop(has_room, partial(step, _ROWS_AT_ONCE), carry)
    if rows % _ROWS_AT_ONCE:
        carry = step(rows % _ROWS_AT_ONCE, carry)
    return carry[1:]


def _in_turn(slope: Array, first: Array, drive: Paths, *, direction: int, rank: int) -> Path:
    """Each member of a batch fills in its share of one array."""
    fill, blank = partial(_one_path, direction, drive), jnp.zeros_like(drive)
    if not drive.size:
        return first, blank
    if not rank:
        return fill(blank, (), slope, first)[::-1]
    members = tuple(index.ravel() for index in jnp.indices(first.shape))
    rows = members, slope.ravel(), first.ravel()
    states, last = lax.scan(lambda states, one: fill(states, *one), blank, rows)
    return last.reshape(first.shape), states


def _plain(slope: Scalar, first: Scalar, drive: Rows, *, direction: int) -> tuple[Scalar, Rows]:
    return lax.scan(lambda s, push: (slope * s + push, s), first, drive, reverse=direction < 0)


_recursion = LinearRecursion("scalar_scan", _in_turn, _plain, jnp.multiply, lambda slope: slope)


def path(form: Linear) -> Path:
    state, drive = form.state, jax.vmap(form.push)(form.rows)
    operands = form.carry(form.coefs, jnp.ones_like(state)).reshape(()), state.reshape(())
    dtype = jnp.result_type(*operands, drive)
    last, states = _recursion(*(jnp.asarray(each, dtype) for each in (*operands, drive.ravel())))
    return last.reshape(state.shape), states.reshape(len(drive), *state.shape)
