"""Passes in which some parameters have a value for each row.

The step from row t - 1 to row t takes the values of row t, so that they form `H_t`.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mgarch_jax.core.data import Data, Sample
from mgarch_jax.core.process import Filtered, Process, Simulation, State
from mgarch_jax.core.types import Panel, Params, RegressorRow, Regressors, Tree, Vector


class Unfinished(NamedTuple):
    """The state of a row whose step waits for the next row's values."""

    entered: State
    y: Vector
    e: Vector


def finished(process: Process, state: Tree) -> Tree:
    return process.step(*state) if isinstance(state, Unfinished) else state


class Schedule(NamedTuple):
    """`bind` gives the process at one row of `values`."""

    bind: Callable[[Params], Process]
    values: Params

    def at(self, row: int | Array) -> Process:
        """Beyond the last row, the values stay as they are there."""
        return self.bind(jax.tree.map(lambda rows: rows[_within(row, rows)], self.values))

    def rows(self, chosen: slice | Array) -> "Schedule":
        return self._replace(values=jax.tree.map(itemgetter(chosen), self.values))

    @property
    def _with_next(self) -> tuple[Params, Params]:
        later = jax.tree.map(lambda rows: jnp.concatenate([rows[1:], rows[-1:]]), self.values)
        return self.values, later

    def filter(self, state: State, data: Data, count: int | Array) -> Filtered:
        """Its state is the one after `count` rows."""

        def one_row(state: State, row: Tree) -> tuple[State, Unfinished]:
            own, following, y, x = row
            entered, mean, _ = self.bind(own).predict(state, x)
            reached = Unfinished(entered, y, y - mean)
            return finished(self.bind(following), reached), reached

        def read(own: Params, reached: Unfinished, x: RegressorRow) -> Tree:
            process, state = self.bind(own), reached.entered.volatility
            volatility, coefs = process.volatility, process.coefs
            row = Sample(reached.e[None], x[None], jnp.ones(1, x.dtype))
            states = jax.tree.map(itemgetter(None), state)
            density = volatility.log_density(coefs, states, row, process.law)[0]
            return volatility.covariance(coefs, state), density, volatility.components(coefs, state)

        path = lax.scan(one_row, state, (*self._with_next, data.y, data.x))[1]
        covariance, loglik, components = jax.vmap(read)(self.values, path, data.x)
        last = jax.tree.map(itemgetter(count - 1), path)
        return Filtered(data.y - path.e, covariance, path.e, loglik, last, components)

    def innovations(self, state: State, data: Data) -> Panel:
        """Each row's `z`, under the model's own root of `H`."""

        def one_row(state: State, row: Tree) -> tuple[State, Vector]:
            own, following, y, x = row
            process = self.bind(own)
            entered, mean, _ = process.predict(state, x)
            z = process.volatility.innovation_from(process.coefs, entered.volatility, y - mean)
            return self.bind(following).step(entered, y, y - mean), z

        return lax.scan(one_row, state, (*self._with_next, data.y, data.x))[1]

    def simulate(self, state: State, z: Panel, x: Regressors) -> Simulation:
        """As `Process.simulate`."""

        def one_row(state: State, row: Tree) -> tuple[State, Tree]:
            entered, mean, covariance, e, x = self.bind(row[0]).draw(state, *row[2:])
            reached = Unfinished(entered, mean + e, e)
            return finished(self.bind(row[1]), reached), (reached, covariance, mean, x)

        path, covariance, mean, x = lax.scan(one_row, state, (*self._with_next, z, x))[1]
        last = jax.tree.map(itemgetter(-1), path)
        return self.at(0).with_measures(Simulation(path.y, covariance, mean, last), x)


def _within(row: int | Array, rows: Array) -> int | Array:
    return min(row, len(rows) - 1) if isinstance(row, int) else jnp.minimum(row, len(rows) - 1)


def now_and_next(
    process: Process, schedule: Schedule | None, row: Array
) -> tuple[Process, Process]:
    return (process, process) if schedule is None else (schedule.at(row), schedule.at(row + 1))
