"""The path of a `Linear` form: in sequence, or in logarithmic depth.

Its tangent obeys the same recursion. Working out that one's drive for all rows at once leaves
loops, forward and transposed, that are as small as the original, and which XLA keeps as one kernel.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mgarch_jax.core.forms import Linear, Path
from mgarch_jax.core.kernels.linalg import matmul
from mgarch_jax.core.passes import plain
from mgarch_jax.core.types import Tree

Transition = Callable[[Tree, Array], Array]
Solve = Callable[[Transition, Tree, Array, Array], Path]


def in_sequence(
    loop: plain.Loop, transition: Transition, coefs: Tree, state: Array, drive: Array
) -> Path:
    return plain.path(loop, lambda own, s, push: transition(own, s) + push, coefs, state, drive)


def by_doubling(
    order: int, transition: Transition, coefs: Tree, state: Array, drive: Array
) -> Path:
    """The recursion as independent ones of `order` states each, in logarithmic depth.

    The transition is the same in every row, so each pass needs only one power of it, where an
    associative scan would hold a matrix for each row.
    """

    def split(array: Array) -> Array:
        return array.reshape(order, -1).T

    def column(direction: Array) -> Array:
        probe = jnp.broadcast_to(direction[:, None], (order, state.size // order))
        return split(transition(coefs, probe.reshape(state.shape)))

    def double(carry: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], None]:
        sums, power = carry
        earlier = lax.dynamic_slice_in_dim(jnp.pad(sums, padding), len(sums) - reach, len(sums))
        return (
            sums + matmul(earlier.swapaxes(0, 1), power.mT).swapaxes(0, 1),
            matmul(power, power),
        ), None

    matrix = jax.vmap(column, out_axes=-1)(jnp.eye(order, dtype=state.dtype))
    pushes = jax.vmap(split)(jnp.concatenate([state[None], drive]))
    padding, reaches = ((len(pushes), 0), (0, 0), (0, 0)), 2 ** jnp.arange(len(drive).bit_length())
    states = lax.scan(double, (pushes, matrix), reaches)[0][0].mT.reshape(-1, *state.shape)
    return states[-1], states[:-1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _linear(solve: Solve, transition: Transition, coefs: Tree, state: Array, drive: Array) -> Path:
    return solve(transition, coefs, state, drive)


@_linear.defjvp
def _linear_jvp(
    solve: Solve, transition: Transition, primals: Tree, tangents: Tree
) -> tuple[Path, Path]:
    (coefs, state, drive), (d_coefs, d_state, d_drive) = primals, tangents
    run = _linear(solve, transition, coefs, state, drive)
    carry_all = jax.vmap(transition, (None, 0))
    _, d_carried = jax.jvp(lambda coefs: carry_all(coefs, run[1]), (coefs,), (d_coefs,))
    return run, solve(transition, coefs, d_state, d_drive + d_carried)


def path(solve: Solve, form: Linear) -> Path:
    return _linear(solve, form.carry, form.coefs, form.state, jax.vmap(form.push)(form.rows))
