"""A likelihood stated row by row, and the scan that defines what it adds up to."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from mgarch_jax.core.types import Rows, Scalar, Tree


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
