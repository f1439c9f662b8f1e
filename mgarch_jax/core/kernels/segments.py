"""A linear recursion on a CPU, with the sample cut into segments that run side by side.

One row's step is too small to fill a vector register, but the same step in every segment is not.
A first pass finds what each segment adds to the state, which settles where each begins, and a
second pass fills them in. The result is that of a plain scan, up to rounding.
"""

import math
from functools import reduce
from operator import add

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mgarch_jax.core.kernels.packed import mix, over_time

# Row `k * L + l` is at `[:, l, k]`.
Segmented = Float[Array, "D L K"]
State = Float[Array, " D"]
# A matrix, or its diagonal.
Weights = Float[Array, "D *D"]

_REGISTER = 8
# Up to here, a product spelt out by columns beats a call to BLAS.
_FUSED_ORDER = 21


def cut(rows: Float[Array, "T D"]) -> Segmented:
    """The last segment is filled with real rows, which keeps the discarded outputs finite."""
    count = _REGISTER * math.ceil(math.sqrt(2 * len(rows)) / _REGISTER)
    spare = -len(rows) % count
    return jnp.concatenate([rows, rows[:spare]]).reshape(count, -1, rows.shape[1]).T


def join(values: Float[Array, "L K"], length: int) -> Float[Array, " T"]:
    return values.T.ravel()[:length]


def row_of(array: Segmented, row: int) -> State:
    return array[:, row % array.shape[1], row // array.shape[1]]


def weigh(weights: Weights, array: Array) -> Array:
    return mix(weights, array) if weights.ndim == 2 else over_time(weights, array) * array


def _carry(weights: Weights, states: Float[Array, "D K"]) -> Float[Array, "D K"]:
    if weights.ndim == 1 or len(weights) > _FUSED_ORDER:
        return weigh(weights, states)
    return reduce(add, (weights[:, j, None] * states[None, j] for j in range(len(weights))))


def _solve(
    memory: Weights, leap: Weights, first: State, drive: Segmented, *, reverse: bool
) -> tuple[State, Segmented]:
    length = drive.shape[1]

    def row(number: Array) -> Array:
        return length - 1 - number if reverse else number

    def step(number: Array, states: Array) -> Array:
        push = lax.dynamic_index_in_dim(drive, row(number), 1, False, allow_negative_indices=False)
        return _carry(memory, states) + push

    def over_segment(state: State, gain: State) -> tuple[State, State]:
        return _carry(leap, state[:, None])[:, 0] + gain, state

    def record(number: Array, carry: tuple[Array, Segmented]) -> tuple[Array, Segmented]:
        states, path = carry
        path = lax.dynamic_update_index_in_dim(
            path, states, row(number), 1, allow_negative_indices=False
        )
        return step(number, states), path

    gains = lax.fori_loop(0, length, step, jnp.zeros_like(drive[:, 0]))
    last, starts = lax.scan(over_segment, first, gains.T, reverse=reverse)
    return last, lax.fori_loop(0, length, record, (starts.T, jnp.zeros_like(drive)))[1]


def _in_last_row(array: Segmented, state: State) -> Segmented:
    corner = 0, array.shape[1] - 1, array.shape[2] - 1
    return lax.dynamic_update_slice(array, state[:, None, None], corner)


def segmented_scan(memory: Weights, first: State, drive: Segmented) -> Segmented:
    """Run `s <- weigh(memory, s) + drive[t]`; give the state before each row."""
    length, fixed, zero = drive.shape[1], lax.stop_gradient(memory), jnp.zeros_like(first)
    leap = jnp.linalg.matrix_power(fixed, length) if memory.ndim == 2 else fixed**length

    def implied(path: Segmented) -> Segmented:
        later = jnp.concatenate([path[:, 1:], jnp.roll(path[:, :1], -1, axis=2)], axis=1)
        return later - _in_last_row(weigh(memory, path), zero)

    def forward(_: object, pushes: Segmented) -> Segmented:
        return _solve(fixed, leap, pushes[:, -1, -1], pushes, reverse=False)[1]

    def backward(_: object, pulls: Segmented) -> Segmented:
        on_first, on_drive = _solve(fixed.T, leap.T, zero, pulls, reverse=True)
        return _in_last_row(on_drive, on_first)

    # Told as a linear system, its derivatives are the same two passes, forward or in reverse.
    # The last row's drive reaches no row, so `first` takes its place and the system is square.
    return lax.custom_linear_solve(implied, _in_last_row(drive, first), forward, backward)
