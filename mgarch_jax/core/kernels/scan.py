"""Scans over time, of linear recursions and of others."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from mgarch_jax.core import device
from mgarch_jax.core.kernels import scalar
from mgarch_jax.core.kernels.linalg import matmul
from mgarch_jax.core.kernels.linear import Run
from mgarch_jax.core.kernels.sweeps import linear_path, swept_path
from mgarch_jax.core.passes import choose
from mgarch_jax.core.types import Tree

Step = Callable[[Tree, Tree, Tree], Tree]
Transition = Callable[[Tree, Array], Array]
Solve = Callable[[Transition, Tree, Array, Array], Run]

# A parallel scan squares the dense transition matrix, which only pays while that is small.
_LARGEST_PARALLEL_STATE = 256
_LARGEST_LINEARISED_STATE = 10
# A sweep multiplies a Jacobian for every row, and costs some dozens of loop steps.
_LARGEST_SWEPT_STATE, _FEW_ROWS = 16, 32


def _of_one_number(transition: Transition, coefs: Tree, state: Array, drive: Array) -> Run:
    slope = transition(coefs, jnp.ones_like(state)).reshape(())
    last, states = scalar.scan(slope, state.reshape(()), drive.ravel())
    return last.reshape(state.shape), states.reshape(len(drive), *state.shape)


def _sequential(transition: Transition, coefs: Tree, state: Array, drive: Array) -> Run:
    def step(coefs: Tree, state: Array, push: Array) -> Run:
        return transition(coefs, state) + push, state

    return choose.scan(step, coefs, state, drive)


def _by_doubling(
    order: int, transition: Transition, coefs: Tree, state: Array, drive: Array
) -> Run:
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
def _linear(solve: Solve, transition: Transition, coefs: Tree, state: Array, drive: Array) -> Run:
    return solve(transition, coefs, state, drive)


@_linear.defjvp
def _linear_jvp(
    solve: Solve, transition: Transition, primals: Tree, tangents: Tree
) -> tuple[Run, Run]:
    # The tangent obeys the same recursion. Working out its drive for all rows at once leaves
    # loops, forward and transposed, that are as small as the original one.
    (coefs, state, drive), (d_coefs, d_state, d_drive) = primals, tangents
    run = _linear(solve, transition, coefs, state, drive)
    carry_all = jax.vmap(transition, (None, 0))
    _, d_carried = jax.jvp(lambda coefs: carry_all(coefs, run[1]), (coefs,), (d_coefs,))
    return run, solve(transition, coefs, d_state, d_drive + d_carried)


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
    if parallel and order <= _LARGEST_PARALLEL_STATE:
        return _linear(partial(_by_doubling, order), transition, coefs, state, drive)
    if state.size == 1 and not device.is_accelerator():
        return _of_one_number(transition, coefs, state, drive)
    return _linear(_sequential, transition, coefs, state, drive)


def _plain(step: Step, coefs: Tree, state: Array, rows: Tree) -> Run:
    return choose.scan(
        lambda coefs, state, row: (step(coefs, state, row), state), coefs, state, rows
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _linearised(step: Step, parallel: bool, coefs: Tree, state: Array, rows: Tree) -> Run:
    if not parallel:
        return _plain(step, coefs, state, rows)
    path = swept_path(step, coefs, state, rows)
    return path[-1], path[:-1]


@_linearised.defjvp
def _linearised_jvp(step: Step, parallel: bool, primals: Tree, tangents: Tree) -> tuple[Run, Run]:
    # With every row's Jacobian worked out at once, the tangent's loop is one small product.
    (coefs, state, rows), (d_coefs, d_state, d_rows) = primals, tangents
    run = _linearised(step, parallel, coefs, state, rows)
    slopes = jax.vmap(jax.jacfwd(step, 1), (None, 0, 0))(coefs, run[1], rows)
    step_all = jax.vmap(step, (None, 0, 0))
    _, pushes = jax.jvp(lambda c, r: step_all(c, run[1], r), (coefs, rows), (d_coefs, d_rows))
    if parallel:
        path = linear_path(slopes, d_state, pushes)
        return run, (path[-1], path[:-1])

    def carry(_: None, change: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] * change[None]).sum(1) + row[1], change

    flat = slopes.reshape(-1, state.size, state.size), pushes.reshape(-1, state.size)
    last, changes = choose.scan(carry, None, d_state.ravel(), flat)
    return run, (last.reshape(state.shape), changes.reshape(run[1].shape))


def nonlinear_scan(
    step: Step, coefs: Tree, state: Tree, rows: Tree, *, parallel: bool = False
) -> tuple[Tree, Tree]:
    """Run `s <- step(coefs, s, rows[t])`; give the last state and those before each row.

    `step` must take every traced value through its arguments.
    """
    if parallel and _can_sweep(state, len(jax.tree.leaves(rows)[0])):
        first, unravel = ravel_pytree(state)

        def flat_step(coefs: Tree, flat: Array, row: Tree) -> Array:
            return ravel_pytree(step(coefs, unravel(flat), row))[0]

        last, states = _linearised(flat_step, True, coefs, first, rows)
        return unravel(last), jax.vmap(unravel)(states)
    if isinstance(state, jax.Array) and 0 < state.size <= _LARGEST_LINEARISED_STATE:
        return _linearised(step, False, coefs, state, rows)
    return _plain(step, coefs, state, rows)


def _can_sweep(state: Tree, length: int) -> bool:
    leaves = jax.tree.leaves(state)
    is_real = all(jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in leaves)
    return is_real and 0 < sum(map(jnp.size, leaves)) <= _LARGEST_SWEPT_STATE and length > _FEW_ROWS
