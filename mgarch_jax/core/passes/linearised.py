"""`Steps` whose tangent has every row's Jacobian worked out at once.

What is left of the tangent's loop is one small product, which XLA keeps as one kernel.
"""

from collections.abc import Callable
from functools import partial

import jax
from jaxtyping import Array

from mgarch_jax.core.forms import Path, Steps
from mgarch_jax.core.passes import plain
from mgarch_jax.core.types import Tree

Step = Callable[[Tree, Array, Tree], Array]
# The path of `s <- slopes[t] @ s + pushes[t]`, from `slopes`, the first state and `pushes`.
Tangents = Callable[[Array, Array, Array], Path]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def path(
    solve: Callable[..., Path],
    tangents: Tangents,
    step: Step,
    coefs: Tree,
    state: Array,
    rows: Tree,
) -> Path:
    return solve(step, coefs, state, rows)


@path.defjvp
def _path_jvp(
    solve: Callable[..., Path], tangents: Tangents, step: Step, primals: Tree, changes: Tree
) -> tuple[Path, Path]:
    (coefs, state, rows), (d_coefs, d_state, d_rows) = primals, changes
    found = path(solve, tangents, step, coefs, state, rows)
    slopes = jax.vmap(jax.jacfwd(step, 1), (None, 0, 0))(coefs, found[1], rows)
    step_all = jax.vmap(step, (None, 0, 0))
    _, pushes = jax.jvp(lambda c, r: step_all(c, found[1], r), (coefs, rows), (d_coefs, d_rows))
    slopes, pushes = slopes.reshape(-1, state.size, state.size), pushes.reshape(-1, state.size)
    last, moved = tangents(slopes, d_state.ravel(), pushes)
    return found, (last.reshape(state.shape), moved.reshape(found[1].shape))


def in_sequence(loop: plain.Loop, form: Steps) -> Path:
    def carry(_: None, change: Array, row: tuple[Array, Array]) -> Array:
        return (row[0] * change[None]).sum(1) + row[1]

    def tangents(slopes: Array, first: Array, pushes: Array) -> Path:
        return plain.path(loop, carry, None, first, (slopes, pushes))

    return path(partial(plain.path, loop), tangents, *form[:4])
