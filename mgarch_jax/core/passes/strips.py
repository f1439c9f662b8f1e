"""The likelihood of a `Quadratic` form with scalar weights, on a CPU.

The sample is cut into strips. Each strip's first level is one matrix product of the shocks before
it, and then each step takes a row from every strip. A DCC on 5 to 100 series fits 1.5 to 1.9 times
as fast as by the plain pass, and its gradient in all parameters is up to three times as fast.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mgarch_jax.core.distribution import Law
from mgarch_jax.core.forms import Quadratic
from mgarch_jax.core.kernels import linalg, packed
from mgarch_jax.core.passes.blocks import blockwise, in_blocks, rows_per_block
from mgarch_jax.core.types import Matrices, Matrix, Panel, Rows, Scalar, Tree

_PACKED_STRIPS = 96
# A gradient keeps each row's level, but for only so many numbers at a time.
_NUMBERS_PER_BLOCK = 2**21


class Layout(NamedTuple):
    """How one level for each strip is held, and the algebra on that."""

    strips: Callable[[int], int]
    pack: Callable[[Matrices], Array]
    by_step: Callable[[Array], Array]
    outer: Callable[[Array], Array]
    total: Callable[[Array], Array]
    log_density: Callable[..., Array]
    gradients: Callable[..., Tree]


def _dense_density(law: Law, levels: Matrices, e: Panel, is_correlation: bool) -> Array:
    squares = linalg.diagonal(levels) if is_correlation else jnp.ones_like(e)
    return law.log_likelihood(e * jnp.sqrt(squares), levels) + linalg.log_product(squares.T) / 2


def _dense_gradients(law: Law, levels: Matrices, e: Panel, is_correlation: bool) -> Tree:
    squares = linalg.diagonal(levels) if is_correlation else jnp.ones_like(e)
    scaled, (inverse, log_det) = e * jnp.sqrt(squares), linalg.invert(levels)
    solved = (inverse * scaled[:, None]).sum(2)
    distance = (solved * scaled).sum(1)
    pulled = law.radial_slope(distance, e.shape[1])[:, None] * solved
    own = is_correlation * (pulled * scaled + 0.5) / squares
    by_level = jax.vmap(jnp.diag)(own) - inverse / 2 - pulled[:, :, None] * solved[:, None]
    return distance, (linalg.log_product(squares.T) - log_det) / 2, by_level


PACKED = Layout(
    lambda n: _PACKED_STRIPS,
    packed.pack,
    lambda strips: strips.transpose(1, 2, 0),
    *(packed.outer, packed.total, packed.log_density, packed.gradients),
)
DENSE = Layout(
    lambda n: rows_per_block(n * n),
    jnp.asarray,
    lambda strips: strips.swapaxes(0, 1),
    *(linalg.outer, partial(jnp.sum, axis=(1, 2)), _dense_density, _dense_gradients),
)


def _cut(layout: Layout, rows: Panel) -> Array:
    return in_blocks(rows, min(len(rows), layout.strips(rows.shape[1])))


def _powers(base: Scalar, exponents: np.ndarray) -> Array:
    """`base ** exponents`, whose second and third derivatives would be NaN at a base of zero."""
    lowest = jnp.stack([jnp.ones_like(base), base, base**2])[np.minimum(exponents, 2)]
    return jnp.where(exponents < 3, lowest, base ** np.maximum(exponents, 3).astype(base.dtype))


def _openings(form: Quadratic, first: Matrix, shocks: Tree) -> tuple[Matrix, Matrices]:
    """The level after the last of these strips of shocks, and before each."""
    length = shocks[0].shape[1]
    kept, decay = _powers(form.memory, np.arange(length)[::-1]), form.memory**length
    terms = zip(form.weights, shocks, strict=True)
    gains = (weight * ((kept[None, :, None] * each).mT @ each) for weight, each in terms)
    added = reduce(add, gains, kept.sum() * form.intercept[None])
    return lax.scan(lambda level, gain: (decay * level + gain, level), first, added)


def _by_autodiff(form: Quadratic, e: Panel, law: Law, layout: Layout) -> Rows:
    intercept = layout.pack(form.intercept[None])

    def step(levels: Array, row: Tree) -> tuple[Array, Array]:
        terms = map(jnp.multiply, form.weights, map(layout.outer, row[1]))
        after = reduce(add, terms, intercept + form.memory * levels)
        return after, layout.log_density(law, levels, row[0], form.kind.is_correlation)

    def one_block(first: Matrix, rows: Tree) -> tuple[Matrix, Rows]:
        strips = jax.tree.map(partial(_cut, layout), rows)
        levels = layout.pack(_openings(form, first, strips[1])[1])
        found = lax.scan(step, levels, jax.tree.map(layout.by_step, strips))[1]
        last = _openings(form, first, [each[None] for each in rows[1]])[0]
        return last, found.T.ravel()[: len(rows[0])]

    return blockwise(one_block, form.first, (e, form.shocks), e.shape[1] ** 2, _NUMBERS_PER_BLOCK)


loglik = eqx.filter_custom_jvp(_by_autodiff)


@loglik.def_jvp
def _loglik_jvp(primals: Tree, tangents: Tree) -> tuple[Rows, Rows]:
    """Where only the two weights move, `Q = target + weight X + memory^t (first - target)`.

    So `X` is the slope of `Q` in one of them, and carrying it saves carrying `Q`.
    """
    (form, e, law, layout), (d_form, d_e, d_law, _) = primals, tangents
    if form.target is None or jax.tree.leaves((d_form.first, d_form.target, d_form.shocks, d_e)):
        return eqx.filter_jvp(_by_autodiff, primals, tangents)
    (weight,), shocks, strips = form.weights, _cut(layout, form.shocks[0]), _cut(layout, e)
    target, one = layout.pack(form.target[None]), jnp.ones_like(weight)

    def opening(memory: Scalar) -> tuple[Array, Array]:
        unit = form._replace(memory=memory, weights=(one,), intercept=-form.target)
        sums = _openings(unit, jnp.zeros_like(form.first), (shocks,))[1]
        left = _powers(memory, shocks.shape[1] * np.arange(len(shocks)))
        return layout.pack(sums), layout.pack(left[:, None, None])

    def step(carry: Tree, row: Tree) -> tuple[Tree, Tree]:
        sums, left, by_memory = carry
        excess = weight * sums + left * gap
        *terms, by_level = layout.gradients(law, target + excess, row[0], form.kind.is_correlation)[
            :3
        ]
        slopes = layout.total(by_level * sums), layout.total(by_level * by_memory)
        sums = form.memory * sums + layout.outer(row[1]) - target
        return (sums, form.memory * left, form.memory * by_memory + excess), (*terms, *slopes)

    gap = layout.pack(form.first[None]) - target
    (sums, left), (d_sums, d_left) = jax.jvp(opening, (form.memory,), (one,))
    first, steps = (
        (sums, left, weight * d_sums + d_left * gap),
        map(layout.by_step, (strips, shocks)),
    )
    found = lax.scan(jax.checkpoint(step, prevent_cse=False), first, tuple(steps))[1]
    distance, rest, *slopes = (each.T.ravel()[: len(e)] for each in found)
    rows, change = law.radial_jvp(d_law, distance, e.shape[1])
    pairs = zip(slopes, (d_form.weights[0], d_form.memory), strict=True)
    return rows + rest, sum((slope * step for slope, step in pairs if step is not None), change)
