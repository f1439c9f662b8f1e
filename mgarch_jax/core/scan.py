"""Scans over time: linear recursions, and blocks that bound memory."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mgarch_jax.core.linalg import matmul, matvec
from mgarch_jax.core.types import Tree

Run = tuple[Array, Array]
Step = Callable[[Tree, Tree, Tree], Tree]
Transition = Callable[[Tree, Array], Array]

# A parallel scan multiplies dense transition matrices, which only pays while they are small.
_LARGEST_PARALLEL_STATE = 64
_LARGEST_LINEARISED_STATE = 10
# A block's arrays and their tangents should stay in a CPU's cache, and keep an accelerator busy.
_NUMBERS_PER_CPU_BLOCK = 2**14
_NUMBERS_PER_ACCELERATOR_BLOCK = 2**22


def _sequential(transition: Transition, coefs: Tree, state: Array, drive: Array) -> Run:
    return lax.scan(lambda state, push: (transition(coefs, state) + push, state), state, drive)


_differentiable_sequential = jax.custom_jvp(_sequential, nondiff_argnums=(0,))


@_differentiable_sequential.defjvp
def _sequential_jvp(transition: Transition, primals: Tree, tangents: Tree) -> tuple[Run, Run]:
    # The tangent obeys the same recursion. Working out its drive for all rows at once leaves
    # loops, forward and transposed, that are as small as the original one.
    (coefs, state, drive), (d_coefs, d_state, d_drive) = primals, tangents
    run = _differentiable_sequential(transition, coefs, state, drive)
    carry_all = jax.vmap(transition, (None, 0))
    _, d_carried = jax.jvp(lambda coefs: carry_all(coefs, run[1]), (coefs,), (d_coefs,))
    return run, _sequential(transition, coefs, d_state, d_drive + d_carried)


def _parallel(carry: Callable[[Array], Array], state: Array, drive: Array, order: int) -> Array:
    """The recursion as independent ones of `order` states each, in logarithmic depth."""

    def split(array: Array) -> Array:
        return array.reshape(order, -1).T

    def column(direction: Array) -> Array:
        probe = jnp.broadcast_to(direction[:, None], (order, state.size // order))
        return split(carry(probe.reshape(state.shape)))

    def compose(early: Tree, late: Tree) -> Tree:
        return matmul(late[0], early[0]), matvec(late[0], early[1]) + late[1]

    matrices = jax.vmap(column, out_axes=-1)(jnp.eye(order, dtype=state.dtype))
    matrices = jnp.broadcast_to(matrices, (len(drive), *matrices.shape))
    pushes = jax.vmap(split)(drive.at[0].add(carry(state)))
    return lax.associative_scan(compose, (matrices, pushes))[1].mT.reshape(drive.shape)


def linear_scan(
    transition: Transition,
    coefs: Tree,
    state: Array,
    drive: Array,
    *,
    parallel: bool = False,
    elementwise: bool = False,
) -> tuple[Array, Array]:
    """Run `s <- transition(coefs, s) + drive[t]`; give the last state and those before each row.

    `transition` is linear in `s`. It is `elementwise` if it mixes only the leading axis of `s`.
    """
    order = len(state) if elementwise else state.size
    if not parallel or order > _LARGEST_PARALLEL_STATE:
        return _differentiable_sequential(transition, coefs, state, drive)
    states = _parallel(partial(transition, coefs), state, drive, order)
    return states[-1], jnp.concatenate([state[None], states[:-1]])


def _plain(step: Step, coefs: Tree, state: Array, rows: Tree) -> Run:
    return lax.scan(lambda state, row: (step(coefs, state, row), state), state, rows)


_linearised = jax.custom_jvp(_plain, nondiff_argnums=(0,))


@_linearised.defjvp
def _linearised_jvp(step: Step, primals: Tree, tangents: Tree) -> tuple[Run, Run]:
    # With every row's Jacobian worked out at once, the tangent's loop is one small product.
    (coefs, state, rows), (d_coefs, d_state, d_rows) = primals, tangents
    run = _linearised(step, coefs, state, rows)
    slopes = jax.vmap(jax.jacfwd(step, 1), (None, 0, 0))(coefs, run[1], rows)
    step_all = jax.vmap(step, (None, 0, 0))
    _, pushes = jax.jvp(lambda c, r: step_all(c, run[1], r), (coefs, rows), (d_coefs, d_rows))

    def carry(change: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] * change[None]).sum(1) + row[1], change

    flat = slopes.reshape(-1, state.size, state.size), pushes.reshape(-1, state.size)
    last, changes = lax.scan(carry, d_state.ravel(), flat)
    return run, (last.reshape(state.shape), changes.reshape(run[1].shape))


def nonlinear_scan(step: Step, coefs: Tree, state: Tree, rows: Tree) -> tuple[Tree, Tree]:
    """Run `s <- step(coefs, s, rows[t])`; give the last state and those before each row.

    `step` must take every traced value through its arguments.
    """
    is_small = isinstance(state, jax.Array) and 0 < state.size <= _LARGEST_LINEARISED_STATE
    return (_linearised if is_small else _plain)(step, coefs, state, rows)


def blockwise(
    run: Callable[[Tree, Tree], tuple[Tree, Tree]], state: Tree, rows: Tree, width: int
) -> Tree:
    """The per-row outputs of `run(state, rows)`, whose work takes `width` numbers a row.

    Wide work is done a block of rows at a time and redone in the backward pass, so that neither
    it nor its derivative holds all rows at once.
    """
    length = len(jax.tree.leaves(rows)[0])
    on_cpu = jax.default_backend() == "cpu"
    size = max((_NUMBERS_PER_CPU_BLOCK if on_cpu else _NUMBERS_PER_ACCELERATOR_BLOCK) // width, 16)
    if length <= 2 * size:
        return run(state, rows)[1]
    count = -(-length // size)
    size = -(-length // count)
    # The last block is filled with real rows, which keeps the discarded outputs finite.
    index = (jnp.arange(count * size) % length).reshape(count, size)
    blocks = jax.tree.map(lambda leaf: leaf[index], rows)
    _, outputs = lax.scan(jax.checkpoint(run, prevent_cse=False), state, blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:length], outputs)
