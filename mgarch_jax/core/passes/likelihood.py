"""A process's likelihood as a `Recurrence`, from its `step` and one row's density."""

from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgarch_jax.core import lyapunov
from mgarch_jax.core.data import Data, Sample
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.lyapunov import KeptInvertible
from mgarch_jax.core.passes.plain import Recurrence, Terms
from mgarch_jax.core.process import Process, State
from mgarch_jax.core.types import Params, Scalar, Tree
from mgarch_jax.core.volatility import Volatility


class _Coefs(NamedTuple):
    own: Params
    law: Law
    barrier: Scalar | None


def of_residuals(
    process: Volatility,
    coefs: Params,
    state: Tree,
    sample: Sample,
    law: Law,
    barrier: Scalar | None,
) -> Recurrence | None:
    """Its rows are `(e, x, presence)`. None if the process has a limit that needs all of them."""
    is_watched = type(process).strain is KeptInvertible.strain
    if not is_watched and jax.eval_shape(lambda: process.strain(coefs, state, sample)):
        return None

    def step(coefs: _Coefs, carry: Tree, row: Tree) -> tuple[Tree, Terms]:
        (state, error), (e, x, presence) = carry, row
        entered, alone = process.enter(coefs.own, state, x), jax.tree.map(itemgetter(None), row)
        one_row = Sample(alone[0], alone[1], jnp.ones(1, e.dtype), presence=alone[2])
        states = jax.tree.map(itemgetter(None), entered)
        terms = Terms(process.log_density(coefs.own, states, one_row, coefs.law)[0])
        if presence is None:
            state = process.step(coefs.own, entered, e)
        else:
            state = process.run(coefs.own, state, one_row)[0]
        if not is_watched:
            return (state, error), terms
        change = error.reshape(entered.shape)
        moved = jax.jvp(lambda state: process.step(coefs.own, state, e), (entered,), (change,))[1]
        turned, growth = lyapunov.rescaled(moved.ravel())
        growth = growth if presence is None else jnp.where(presence.seen.any(), growth, 0)
        return (state, error if error.size == 1 else turned), terms._replace(figures=growth)

    def cost(coefs: _Coefs, growth: Tree) -> Scalar:
        total = jnp.zeros((), sample.e.dtype) if coefs.barrier is None else -coefs.barrier
        if isinstance(process, KeptInvertible) and is_watched:
            seen = 1 if sample.presence is None else sample.presence.seen.any(1)
            exponent = growth / (sample.weights * seen).sum()
            return sum(process.exponent_cost(exponent).values(), total)
        return total

    return Recurrence(
        step,
        _Coefs(coefs, law, barrier),
        (state, lyapunov.first_error(state) if is_watched else None),
        (sample.e, sample.x, sample.presence),
        sample.weights,
        cost if is_watched or barrier is not None else None,
    )


def of_data(process: Process, data: Data, barrier: Scalar | None) -> Recurrence | None:
    """As `of_residuals`, with each row's residual taken from the mean."""
    state, filled = process.start(data)
    volatility, sample = process.volatility, process.sample(state, filled)
    inner = of_residuals(volatility, process.coefs, state.volatility, sample, process.law, barrier)
    if inner is None:
        return None

    def step(coefs: Tree, carry: Tree, row: Tree) -> tuple[Tree, Terms]:
        (params, coefs), (past, own), (y, x, presence) = coefs, carry, row
        bound = replace(process, mean_params=params, coefs=coefs.own, law=coefs.law)
        mean = bound.predict(State(past, own[0]), x)[1]
        y = y if presence is None else jnp.where(presence.seen, y, mean)
        own, terms = inner.step(coefs, own, (y - mean, x, presence))
        return (process.mean.step(params, past, y, y - mean), own), terms

    rows, cost = data.after(len(data.y) - len(filled.y)), inner.cost
    return Recurrence(
        step,
        (process.mean_params, inner.coefs),
        (state.mean, inner.state),
        (rows.y, rows.x, rows.presence),
        rows.weights,
        cost and (lambda coefs, sums: cost(coefs[1], sums)),
    )
