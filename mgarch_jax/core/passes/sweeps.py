"""A recursion that is not linear in its state, solved for all rows at once.

Each Newton sweep linearises it around a guess of the whole path, and solves that in logarithmic
depth (Lim, Zhu, Selfridge and Kasim 2024).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from mgarch_jax.core.forms import Path, Steps
from mgarch_jax.core.kernels.linalg import matmul, matvec
from mgarch_jax.core.passes import linearised
from mgarch_jax.core.types import Tree

States = Float[Array, "T D"]
Slopes = Float[Array, "T D D"]
Step = Callable[[Tree, Array, Tree], Array]

# A filter that forgets its start settles in under ten.
_MOST_SWEEPS = 20


def _by_doubling(slopes: Slopes, pushes: States) -> States:
    def double(maps: Tree, reach: Array) -> tuple[Tree, None]:
        def earlier(rows: Array) -> Array:
            padded = jnp.concatenate([jnp.zeros_like(rows), rows])
            return lax.dynamic_slice_in_dim(padded, len(rows) - reach, len(rows))

        slopes, sums = maps
        return (matmul(slopes, earlier(slopes)), sums + matvec(slopes, earlier(sums))), None

    maps = jnp.pad(slopes, ((1, 0), (0, 0), (0, 0))), pushes
    return lax.scan(double, maps, 2 ** jnp.arange(len(slopes).bit_length()))[0][1]


def moving_size(form: Steps) -> int:
    """How many numbers a sweep would hold for a row; zero if the state is not all real."""
    leaves = jax.tree.leaves(form.state)
    if not all(jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in leaves):
        return 0
    size = sum(map(jnp.size, leaves))
    return size if form.support is None else size // form.support.size * int(form.support.sum())


def path(form: Steps) -> Path:
    def moving(state: Tree) -> Tree:
        return state if form.support is None else state[..., form.support]

    first, unravel = ravel_pytree(moving(form.state))

    def whole(flat: Array) -> Tree:
        if form.support is None:
            return unravel(flat)
        return jnp.zeros(form.state.shape, flat.dtype).at[..., form.support].set(unravel(flat))

    def step(coefs: Tree, flat: Array, row: Tree) -> Array:
        return ravel_pytree(moving(form.step(coefs, whole(flat), row)))[0]

    def parted(solve: Callable[..., States]) -> Callable[..., Path]:
        return lambda *given: ((found := solve(*given))[-1], found[:-1])

    solvers = parted(swept_path), parted(linear_path)
    last, states = linearised.path(*solvers, step, form.coefs, first, form.rows)
    return whole(last), jax.vmap(whole)(states)


def linear_path(slopes: Slopes, first: Array, pushes: States) -> States:
    """`first`, and then `s <- slopes[t] @ s + pushes[t]` for each row."""
    # Told as a linear system, its transpose is one more pass and stores nothing of this one.
    return lax.custom_linear_solve(
        lambda path: path - jnp.pad(matvec(slopes, path[:-1]), ((1, 0), (0, 0))),
        jnp.concatenate([first[None], pushes]),
        lambda _, pushes: _by_doubling(slopes, pushes),
        lambda _, pulls: _by_doubling(slopes[::-1].mT, pulls[::-1])[::-1],
    )


def swept_path(step: Step, coefs: Tree, first: Array, rows: Tree) -> States:
    """`first`, and then `s <- step(coefs, s, rows[t])`. Unsettled rows are taken one at a time."""
    length = len(jax.tree.leaves(rows)[0])
    tolerance = 64 * jnp.finfo(first.dtype).eps

    def misfit(path: States) -> States:
        return jax.vmap(step, (None, 0, 0))(coefs, path[:-1], rows) - path[1:]

    def is_settled(path: States, errors: States) -> Bool[Array, " T"]:
        # A state that passes through zero is rounded like those before it.
        sizes = jnp.abs(path[1:]) + jnp.abs(path[:-1]) + jnp.abs(first)[None]
        return (jnp.abs(errors) <= tolerance * sizes).all(1)

    def sweep(guess: Tree) -> Tree:
        path, errors, number = guess
        slopes = jax.vmap(jax.jacfwd(step, 1), (None, 0, 0))(coefs, path[:-1], rows)
        moved = path + linear_path(slopes, jnp.zeros_like(first), errors)
        path = jnp.where(jnp.isfinite(moved), moved, first[None])
        return path, misfit(path), number + 1

    def can_improve(guess: Tree) -> Array:
        path, errors, number = guess
        settled = is_settled(path, errors)
        is_finite = jnp.isfinite(errors[settled.argmin()]).all()
        return ~settled.all() & is_finite & (number < _MOST_SWEEPS)

    level = jnp.broadcast_to(first, (length + 1, len(first)))
    path, errors, _ = lax.while_loop(can_improve, sweep, (level, misfit(level), 0))
    return _finished(step, coefs, rows, path, jnp.append(is_settled(path, errors), False).argmin())


def _finished(step: Step, coefs: Tree, rows: Tree, path: States, known: Array) -> States:
    """The fallback. Unlike a `cond`, a loop of no steps costs nothing under `vmap`."""

    def one_row(carry: Tree) -> Tree:
        t, path = carry
        row = jax.tree.map(lambda column: jnp.asarray(column)[t], rows)
        return t + 1, path.at[t + 1].set(step(coefs, path[t], row))

    def goes_on(carry: Tree) -> Array:
        t, path = carry
        return (t < len(path) - 1) & ~jnp.isnan(path[t]).all()

    last, path = lax.while_loop(goes_on, one_row, (known, path))
    return jnp.where((jnp.arange(len(path)) > last)[:, None], jnp.nan, path)
