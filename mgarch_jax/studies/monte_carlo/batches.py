"""The cells that one call can run together, and the programs that it runs for each member."""

from collections import defaultdict
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from mgarch_jax.core.types import Panel, Params, Regressors, Rows, Tree
from mgarch_jax.estimation import estimate
from mgarch_jax.estimation.estimate import Estimate, Needs
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.estimation.search.starts import Request
from mgarch_jax.fitted import host
from mgarch_jax.fitted.record import distinct_values
from mgarch_jax.pure.arguments import Observations, search_request
from mgarch_jax.statistics.member import Member, Own, Statistic, as_row, takes_padding
from mgarch_jax.studies import scheduling
from mgarch_jax.studies.calls import Call
from mgarch_jax.studies.monte_carlo import samples
from mgarch_jax.studies.monte_carlo.estimators import Estimator
from mgarch_jax.studies.monte_carlo.recipes import Recipe, digest, listed
from mgarch_jax.studies.monte_carlo.samples import Sampler, Values


class Drawn(NamedTuple):
    """Padded returns, any regressors that were drawn, and the same for any rows held back."""

    y: Panel | None
    x: Regressors | None
    y_future: Panel | None
    x_future: Regressors | None


def _parted(y: Tree, x: Tree, n: int, length: int) -> Drawn:
    def fitted(rows: Tree) -> Tree:
        return rows[:n] if n == length else rows[np.arange(length) % n]

    held = jax.tree.map(lambda rows: rows[n:] if len(rows) > n else None, (y, x))
    return Drawn(*jax.tree.map(fitted, (y, x)), *held)


def _draw(
    sampler: Sampler, length: int, key_data: Array, x: Array, cells: Values, at: Array, index: Array
) -> Drawn:
    found = samples.rows(sampler, key_data, x, jax.tree.map(itemgetter(at), cells), index)
    return _parted(*found, sampler.n, length)


def _seen(x: Regressors, weights: Rows | None, y: Panel, own_x: Regressors | None) -> Observations:
    return Observations(y, x if own_x is None else own_x, weights, None, aligned=True)


def _fit(plan: Plan, request: Request, fixed: Params, *sample: Tree) -> Estimate:
    needs = Needs(collapse_check=True, derivatives=False, last_pass=True)
    return estimate.run(plan, _seen(*sample).data, request, fixed, None, needs)[0]


def _analyse(
    plan: Plan,
    kind: Kind | None,
    statistics: tuple[Statistic | Own, ...],
    labels: tuple[str, ...],
    rows: int | None,
    fixed: Params,
    shared: Drawn,
    weights: Rows | None,
    params: Params,
    own: Drawn,
) -> tuple[Array | None, list[Array]]:
    """The standard errors and the statistics, from so many `rows` or else from all."""
    y, x, y_future, x_future = (s if o is None else o for o, s in zip(own, shared, strict=True))
    seen = _seen(*jax.tree.map(lambda part: part[:rows], (x, weights, y, None)))
    future: Any = None if y_future is None else (y_future, x_future)
    member = Member(plan, params, seen, fixed, future, labels)
    found = [as_row(statistic, member) for statistic in statistics]
    return None if kind is None else member.inference(kind).std_errors, found


class Batch(NamedTuple):
    """Cells at these `positions` that differ only in the values from which they draw.

    Their samples are padded to `length` rows, and then have `weights`. Member i of cell j has the
    number `j * replications + i`.
    """

    positions: list[int]
    recipe: Recipe
    cells: Values
    replications: int
    length: int
    weights: np.ndarray | None

    @property
    def plans(self) -> list[Plan]:
        return [estimator.plan for estimator in self.recipe.estimators.values()]

    def only(self, name: str) -> "Batch":
        estimators = {name: self.recipe.estimators[name]}
        return self._replace(recipe=self.recipe._replace(estimators=estimators))

    def outcomes(self, call: Call, members: np.ndarray) -> np.ndarray:
        """A row for each member, with each estimator's outcomes in turn."""
        sampler, x = self.recipe.sampler, self.recipe.x.values
        draw = call.each if sampler.generator == scheduling.THREEFRY else call.in_turn
        shared, stacked = (self.recipe.key_data, x, self.cells), divmod(members, self.replications)
        drawn = draw(_draw, (sampler, self.length), shared, stacked)
        given = _parted(None, x, sampler.n, self.length)
        each = (self._of_estimator(call, e, given, drawn) for e in self.recipe.estimators.values())
        return np.column_stack([column for columns in each for column in columns])

    def _of_estimator(self, call: Call, e: Estimator, given: Drawn, drawn: Drawn) -> list[Tree]:
        request = search_request(e.plan, e.start, e.search, np.float64)
        found = call.each(_fit, (e.plan,), (request, e.fixed, given.x, self.weights), drawn[:2])

        def analysed(kind: Kind | None, statistics: list[Any], rows: int | None) -> Tree:
            if kind is None and not statistics:
                return None, []
            static = e.plan, kind, tuple(statistics), e.labels, rows
            shared, stacked = (e.fixed, given, self.weights), (found.params, drawn)
            return call.each(_analyse, static, shared, stacked, call.footprint.errors)

        # A user's own code is never kept on disk, so it has a program to itself.
        theirs = [one for one in e.statistics if isinstance(one, Own)]
        ours = [one for one in e.statistics if not isinstance(one, Own)]
        errors, built_in = analysed(e.kind, ours, None)
        rows = None if all(map(takes_padding, theirs)) else self.recipe.sampler.n
        results = dict(zip(ours + theirs, built_in + analysed(None, theirs, rows)[1], strict=True))
        values = distinct_values(e.plan, host.to_numpy(found.params), False)
        errors = np.full_like(values, np.nan) if errors is None else errors
        return [values, errors, found.loglik, found.status, *map(results.get, e.statistics)]


def shared_lengths(lengths: Sequence[int]) -> dict[int, int]:
    """A sample is padded to a longer one's length if that at most doubles its rows."""
    found, longest = {}, max(lengths)
    for n in sorted(set(lengths), reverse=True):
        found[n] = longest = longest if longest <= 2 * n else n
    return found


def batches_of(recipes: list[Recipe], replications: int) -> list[Batch]:
    lengths, groups = defaultdict(list), defaultdict(list)
    plans = [tuple(e.plan for e in recipe.estimators.values()) for recipe in recipes]
    for at, recipe in enumerate(recipes):
        starts = digest([listed(e.start) for e in recipe.estimators.values()])
        shapes = str(jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), recipe.values))
        groups[plans[at], recipe.sampler, shapes, starts].append(at)
        lengths[plans[at]].append(recipe.sampler.n)
    batches = []
    for (own_plans, sampler, *_), positions in groups.items():
        padded = shared_lengths(lengths[own_plans])
        length = padded[sampler.n]
        is_shared = list(padded.values()).count(length) > 1
        weights = (np.arange(length) < sampler.n).astype(np.float64) if is_shared else None
        cells = jax.tree.map(
            lambda *leaves: np.stack(leaves), *(recipes[at].values for at in positions)
        )
        batches.append(
            Batch(positions, recipes[positions[0]], cells, replications, length, weights)
        )
    return batches
