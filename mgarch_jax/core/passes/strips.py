"""The likelihood of a `Quadratic` form with scalar weights, on a CPU.

The sample is cut into strips. Each strip's first level is one matrix product of the shocks before
it, and then each step takes a row from every strip, so that no path is ever stored. A DCC on 5 to
100 series fits 1.5 to 1.9 times as fast as by the plain pass.
"""

from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mgarch_jax.core.distribution import Law
from mgarch_jax.core.forms import Quadratic
from mgarch_jax.core.kernels import linalg, packed
from mgarch_jax.core.passes.blocks import blockwise, in_blocks, rows_per_block
from mgarch_jax.core.types import Matrices, Matrix, Panel, Rows, Tree

_PACKED_STRIPS = 96
# A gradient keeps each row's level, but for only so many numbers at a time.
_NUMBERS_PER_BLOCK = 2**21


def loglik(form: Quadratic, e: Panel, law: Law, *, is_packed: bool) -> Rows:
    """If it `is_packed`, levels are held as `vech`, with the strips on the last axis."""
    width = e.shape[1] ** 2

    def one_block(first: Matrix, rows: Tree) -> tuple[Matrix, Rows]:
        length = len(rows[0])
        count = min(length, _PACKED_STRIPS if is_packed else rows_per_block(width))
        strips = jax.tree.map(lambda each: in_blocks(each, count), rows)
        found = _step_through(form, _openings(form, first, strips[1]), strips, law, is_packed)
        decay, gains = _over_strips(form, tuple(each[None] for each in rows[1]))
        return decay * first + gains[0], found.T.ravel()[:length]

    return blockwise(one_block, form.first, (e, form.shocks), width, _NUMBERS_PER_BLOCK)


def _over_strips(form: Quadratic, shocks: tuple[Float[Array, "K L N"], ...]) -> Tree:
    """What a strip leaves of its first level, and what each adds to it."""
    length = shocks[0].shape[1]
    kept = form.memory ** jnp.arange(length)[::-1]
    terms = zip(form.weights, shocks, strict=True)
    gains = (weight * ((kept[None, :, None] * each).mT @ each) for weight, each in terms)
    return form.memory**length, reduce(add, gains, kept.sum() * form.intercept[None])


def _openings(form: Quadratic, first: Matrix, shocks: Tree) -> Matrices:
    decay, gains = _over_strips(form, shocks)
    return lax.scan(lambda level, gain: (decay * level + gain, level), first, gains)[1]


def _step_through(form: Quadratic, levels: Array, strips: Tree, law: Law, is_packed: bool) -> Array:
    intercept, rows = form.intercept[None], jax.tree.map(lambda each: each.swapaxes(0, 1), strips)
    density, square = (packed.log_density, packed.outer) if is_packed else (_dense, linalg.outer)
    if is_packed:
        intercept, levels = packed.pack(intercept), packed.pack(levels)
        rows = jax.tree.map(lambda each: each.mT, rows)

    def step(levels: Array, row: Tree) -> tuple[Array, Array]:
        terms = (weight * square(s) for weight, s in zip(form.weights, row[1], strict=True))
        after = reduce(add, terms, intercept + form.memory * levels)
        return after, density(law, levels, row[0], form.kind.is_correlation)

    return lax.scan(step, levels, rows)[1]


def _dense(law: Law, levels: Matrices, e: Panel, is_correlation: bool) -> Array:
    if not is_correlation:
        return law.log_likelihood(e, levels)
    squares = linalg.diagonal(levels)
    return law.log_likelihood(e * jnp.sqrt(squares), levels) + linalg.log_product(squares.T) / 2
