"""The scans of `step` that define a path and a likelihood. Every other pass is their twin."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.forms import Path
from mgarch_jax.core.passes.blocks import blockwise
from mgarch_jax.core.types import Params, Rows, Scalar, Tree

if TYPE_CHECKING:
    from mgarch_jax.core.volatility import Volatility

# `scan`, or a twin of it.
Loop = Callable[[Callable[..., Path], Tree, Tree, Tree], Path]


def scan(step: Callable[..., Path], coefs: Tree, state: Tree, rows: Tree) -> Path:
    return lax.scan(partial(step, coefs), state, rows)


def path(loop: Loop, step: Callable[..., Tree], coefs: Tree, state: Tree, rows: Tree) -> Path:
    return loop(lambda coefs, state, row: (step(coefs, state, row), state), coefs, state, rows)


def in_blocks(process: "Volatility", coefs: Params, state: Tree, sample: Sample, law: Law) -> Rows:
    """Each row's log density, from the path of a block of rows at a time."""

    def one_block(carry: Tree, block: Sample) -> tuple[Tree, Rows]:
        (state, done), length = carry, len(block.e)
        # The rows that fill up the last block are padding too.
        is_real = done + jnp.arange(length) < len(sample.e)
        block = replace(block, weights=jnp.where(is_real, block.weights, 0))
        state, states = process.run(coefs, state, block)
        return (state, done + length), process.log_density(coefs, states, block, law)

    return blockwise(one_block, (state, 0), sample, sample.e.shape[1] ** 2)


class Terms(NamedTuple):
    """A row's log density, and any `figures` whose sums make the `cost`."""

    loglik: Scalar
    figures: Tree = ()


class Recurrence(NamedTuple):
    """`state, terms = step(coefs, state, row)` for each of `rows`, from this first `state`.

    Only `coefs` and `state` may depend on the parameters. Any `cost(coefs, summed figures)` is
    taken off every row. A weight is one, or zero for a row that does not count.
    """

    step: Callable[[Tree, Tree, Tree], tuple[Tree, Terms]]
    coefs: Tree
    state: Tree
    rows: Tree
    weights: Rows
    cost: Callable[[Tree, Tree], Scalar] | None = None

    @property
    def moving(self) -> Tree:
        return self.coefs, self.state

    @property
    def weighted_rows(self) -> Tree:
        return self.rows, self.weights != 0

    def weighted_step(self, coefs: Tree, state: Tree, row: Tree) -> tuple[Tree, Terms]:
        """For one of `weighted_rows`."""
        state, terms = self.step(coefs, state, row[0])
        return state, jax.tree.map(lambda term: jnp.where(row[1], term, 0), terms)

    def total(self, coefs: Tree, sums: Terms) -> Scalar:
        if self.cost is None:
            return sums.loglik
        return sums.loglik - self.weights.sum() * self.cost(coefs, sums.figures)


def loglik(recurrence: Recurrence) -> Rows:
    """Each row's weighted term."""
    step = partial(recurrence.weighted_step, recurrence.coefs)
    rows, figures = lax.scan(step, recurrence.state, recurrence.weighted_rows)[1]
    if recurrence.cost is None:
        return rows
    sums = jax.tree.map(partial(jnp.sum, axis=0), figures)
    return rows - recurrence.weights * recurrence.cost(recurrence.coefs, sums)
