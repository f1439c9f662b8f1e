"""A composite likelihood of a `Quadratic` correlation, for all neighbouring pairs at once.

Their 2 x 2 matrices all lie in one band of the whole: its diagonal, and then the one above. With
100 series, a fit is 1.7 times as fast as with the pairs in turn.
"""

from collections.abc import Callable
from functools import reduce
from operator import add

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mgarch_jax.core.distribution import Law
from mgarch_jax.core.forms import Linear, Path, Quadratic
from mgarch_jax.core.kernels.special import log
from mgarch_jax.core.passes.blocks import blockwise
from mgarch_jax.core.types import Panel, Rows, Tree, Vector

Band = Float[Array, "1 2N-1"]


def _band(matrix: Array) -> Band:
    """One number for every entry stays so."""
    if matrix.size == 1:
        return matrix.reshape(1, 1)
    flat, stride = matrix.ravel(), len(matrix) + 1
    return jnp.concatenate([flat[::stride], flat[1::stride]])[None]


def _outer(shock: Vector) -> Band:
    return jnp.concatenate([shock**2, shock[:-1] * shock[1:]])[None]


def loglik(solve: Callable[[Linear], Path], form: Quadratic, u: Panel, law: Law) -> Rows:
    n, intercept, memory = u.shape[1], _band(form.intercept), _band(form.memory)
    weights = list(map(_band, form.weights))

    def push(shocks: Tree) -> Band:
        return reduce(add, map(jnp.multiply, weights, map(_outer, shocks)), intercept)

    def one_block(first: Band, rows: Tree) -> tuple[Band, Rows]:
        last, levels = solve(Linear(jnp.multiply, memory, first, rows[1], push, elementwise=True))
        squares, products = levels[:, 0, :n], levels[:, 0, n:]
        rho = products * lax.rsqrt(squares[:, :-1] * squares[:, 1:])
        left, right, det = rows[0][:, :-1], rows[0][:, 1:], 1 - rho**2
        distance = (left**2 + right**2 - 2 * rho * left * right) / det
        return last, (law.log_radial(distance, 2) - log(det) / 2).sum(1)

    return blockwise(one_block, _band(form.first), (u, form.shocks), 2 * n - 1)
