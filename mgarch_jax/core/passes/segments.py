"""The likelihood of a `Quadratic` form on a CPU, from segments that run side by side.

One row's step is too small to fill a vector register, but the same step in every segment is not.
A first pass finds what each segment adds to the state, which settles where each begins, and a
second pass fills them in. A BEKK's gradient is two to three times as fast as by the plain pass.
"""

import math
from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mgarch_jax.core.compat.primitives import LinearRecursion, Run
from mgarch_jax.core.compat.workarounds import elsewhere
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.forms import Quadratic
from mgarch_jax.core.kernels.linalg import matmul, vech
from mgarch_jax.core.kernels.packed import log_density, mix, over_time
from mgarch_jax.core.passes.blocks import blockwise, in_blocks, read, write
from mgarch_jax.core.types import Panel, Rows, Tree

# Row `k * L + l` is in column `l * K + k`. With an axis for each, XLA's inner loops would be short.
Segmented = Float[Array, "D L*K"]
State = Float[Array, " D"]
# A matrix, or its diagonal.
Weights = Float[Array, "D *D"]

_REGISTER = 8
# Up to here, a product spelt out by columns beats a call to BLAS.
_FUSED_ORDER = 21
_CHAINS = 3
_NUMBERS_PER_BLOCK = 2**17


def _layout(rows: int) -> tuple[int, int]:
    """The number of segments and their length. Filling up the last changes neither."""
    count = _REGISTER * math.ceil(math.sqrt(2 * rows) / _REGISTER)
    return count, -(-rows // count)


def cut(rows: Float[Array, "T D"]) -> Segmented:
    return lax.collapse(in_blocks(rows, _layout(len(rows))[0]).T, 1)


def join(values: Float[Array, " L*K"], rows: int) -> Float[Array, " T"]:
    return values.reshape(-1, _layout(rows)[0]).T.ravel()[:rows]


def row_of(array: Segmented, row: int) -> State:
    count, length = _layout(array.shape[1])
    return array[:, row % length * count + row // length]


def weigh(weights: Weights, array: Array) -> Array:
    return mix(weights, array) if weights.ndim == 2 else over_time(weights, array) * array


def impulse(weights: Weights, shocks: Float[Array, "N L*K"]) -> Segmented:
    """`vech(W s s' W')` for a matrix of weights, and `weights * vech(s s')` for a vector."""
    s = mix(weights, shocks) if weights.ndim == 2 else shocks
    # By slices, since the derivative of a gather would take two more products.
    squares = jnp.concatenate([s[j:] * s[j][None] for j in range(len(s))])
    return squares if weights.ndim == 2 else weigh(weights, squares)


def _carry(weights: Weights, states: Float[Array, "D K"]) -> Float[Array, "D K"]:
    if weights.ndim == 1 or len(weights) > _FUSED_ORDER:
        return weigh(weights, states)
    terms = [weights[:, j, None] * states[None, j] for j in range(len(weights))]
    # Each addition in a chain waits for the one before.
    return reduce(add, (reduce(add, terms[at::_CHAINS]) for at in range(min(_CHAINS, len(terms)))))


def _side_by_side(weights: Array, first: State, drive: Segmented, *, direction: int) -> Run:
    """`weights` stacks the memory, and its power that leaps over a segment."""
    (memory, leap), (count, length) = weights, _layout(drive.shape[1])

    def column(number: Array) -> Array:
        return count * (number if direction > 0 else length - 1 - number)

    def step(number: Array, states: Array) -> Array:
        return _carry(memory, elsewhere(states)) + read(drive, (0, column(number)), states.shape)

    def over_segment(state: State, gain: State) -> tuple[State, State]:
        return _carry(leap, state[:, None])[:, 0] + gain, state

    def record(number: Array, carry: tuple[Array, Segmented]) -> tuple[Array, Segmented]:
        states, path = carry
        return step(number, states), write(path, states, (0, column(number)))

    gains = lax.fori_loop(0, length, step, jnp.zeros_like(drive[:, :count]))
    last, starts = lax.scan(over_segment, first, gains.T, reverse=direction < 0)
    # Writing over `drive` would be faster, but under XLA's default options each step copies it all.
    return last, lax.fori_loop(0, length, record, (starts.T, jnp.zeros_like(drive)))[1]


def _in_turn(*operands: Array, direction: int, rank: int) -> Run:
    if not rank:
        return _side_by_side(*operands, direction=direction)
    return lax.map(lambda member: _in_turn(*member, direction=direction, rank=rank - 1), operands)


def _plain(weights: Array, *rest: Array, direction: int) -> Run:
    return _side_by_side(_with_leap(weights[0], weights[0], rest[1]), *rest, direction=direction)


_recursion = LinearRecursion(
    "segmented_scan",
    _in_turn,
    _plain,
    lambda weights, path: weigh(weights[0], path),
    jax.vmap(jnp.transpose),
)


def _power(matrix: Float[Array, "D D"], exponent: int) -> Float[Array, "D D"]:
    """By squaring, in a loop, so that its products are compiled once."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def square(power: Array, is_set: Array) -> tuple[Array, None]:
        return matmul(matmul(power, power), jnp.where(is_set, matrix, identity)), None

    return lax.scan(square, matrix, jnp.array([bit == "1" for bit in f"{exponent:b}"[1:]], bool))[0]


def _with_leap(memory: Weights, base: Weights, drive: Segmented) -> Array:
    length = _layout(drive.shape[1])[1]
    return jnp.stack([memory, _power(base, length) if base.ndim == 2 else base**length])


def loglik(form: Quadratic, e: Panel, law: Law) -> Rows:
    def as_vech(array: Array) -> Array:
        is_full = form.kind.weights == "full"
        return array if is_full else vech(jnp.broadcast_to(array, form.first.shape))

    start, intercept, memory, *weights = map(as_vech, (*form[1:4], *form.weights))

    def one_block(first: State, rows: Tree) -> tuple[State, Rows]:
        (e, shocks), length = rows, len(rows[0])
        drive = reduce(add, map(impulse, weights, map(cut, shocks)), intercept[:, None])
        # The recursion's own rule differentiates the memory.
        path = _recursion(_with_leap(memory, lax.stop_gradient(memory), drive), first, drive)[1]
        found = log_density(law, path, cut(e), form.kind.is_correlation)
        level, push = (row_of(part, length - 1) for part in (path, drive))
        return weigh(memory, level) + push, join(found, length)

    return blockwise(one_block, start, (e, form.shocks), len(start), _NUMBERS_PER_BLOCK)
