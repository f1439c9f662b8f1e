"""The 2 x 2 covariances of a pair of series, for a CPU.

Their three distinct entries are rows over time. Each formula is spelt out in those rows, so that it
and its derivative are vectorised passes, with no short last axis and no call to a matrix library.
"""

from functools import partial, reduce
from operator import add

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from mgarch_jax.core.kernels import scalar
from mgarch_jax.core.kernels.linear import LinearRecursion, Run, in_turn, keeping, read, write
from mgarch_jax.core.kernels.special import log
from mgarch_jax.core.types import Rows, Tree

Pair = Float[Array, "T 2"]
Level = Float[Array, " 3"]
Path = Float[Array, "3 T"]


def impulse(weights: Array, shocks: Pair) -> Path:
    """`vech(W s s' W')` for a matrix of weights, and `weights * vech(s s')` for a vector."""
    x, y = jnp.unstack(shocks.T)
    if weights.ndim == 2:
        x, y = (row[0] * x + row[1] * y for row in weights)
    squares = jnp.stack([x * x, x * y, y * y])
    return squares if weights.ndim == 2 else weights[:, None] * squares


def _carry(memory: Float[Array, "3 3"], path: Path) -> Path:
    return reduce(add, (memory[:, j, None] * row[None] for j, row in enumerate(jnp.unstack(path))))


def mahalanobis(covariance: Path, e: Pair) -> tuple[Rows, Rows]:
    """`e' H^-1 e` and `log det H`. The latter is NaN unless `H` is positive definite."""
    (first, shared, second), (x, y) = jnp.unstack(covariance), jnp.unstack(e, axis=1)
    det = jnp.where(first > 0, first * second - shared**2, jnp.nan)
    return (second * x * x - 2 * shared * x * y + first * y * y) / det, log(det)


def _one_path(
    direction: int, drive: Array, states: Array, member: Tree, memory: Array, first: Level
) -> tuple[Array, Level]:
    rows = drive.shape[-1]

    def step(carry: Tree) -> Tree:
        done, states, level = carry
        at = (*member, 0, done if direction > 0 else rows - 1 - done)
        push = read(drive, at, (1,) * len(member) + (3, 1))
        states = write(states, jnp.stack(level).reshape(push.shape), at)
        terms = ((memory[i, j] * level[j] for j in range(3)) for i in range(3))
        return done + 1, states, tuple(map(partial(reduce, add), terms, push.ravel()))

    def has_rows(carry: Tree) -> Bool[Array, ""]:
        return keeping(reduce(add, carry[2]), carry[0] < rows)

    _, states, last = lax.while_loop(has_rows, step, (0, states, jnp.unstack(first)))
    return states, jnp.stack(last)


def _plain(memory: Array, first: Level, drive: Path, *, direction: int) -> Run:
    def step(level: Level, push: Level) -> Run:
        return memory @ level + push, level

    last, states = lax.scan(step, first, drive.T, reverse=direction < 0)
    return last, states.T


_recursion = LinearRecursion(
    "bivariate_scan", partial(in_turn, _one_path), _plain, _carry, jnp.transpose
)


def scan(memory: Array, first: Level, drive: Path) -> Path:
    """The state before each row of `s <- memory s + drive[:, t]`. A vector is a diagonal."""
    run = _recursion if memory.ndim == 2 else jax.vmap(scalar.scan)
    return run(memory, first, drive)[1]
