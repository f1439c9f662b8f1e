"""The parameters at which one model does just what another does, where there are any."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from mgarch_jax.analysis import nesting
from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import trees
from mgarch_jax.core.constraints import layouts
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.types import Params
from mgarch_jax.estimation.inference import sandwich
from mgarch_jax.estimation.plan import Plan, Setting
from mgarch_jax.fitted import host, padding
from mgarch_jax.fitted.inference.delta import moved
from mgarch_jax.fitted.record import distinct_values
from mgarch_jax.models.distributions import Normal
from mgarch_jax.pure.arguments import Observations

# Rows that go before those compared, so that two ways to start a recursion are forgotten.
_RUN_IN = 3000


def _loglik(
    plan: Plan, as_normal: bool, params: Params, seen: Observations, change: Array
) -> Array:
    process = plan.model.bind(moved(plan, params, change), change.dtype)
    if as_normal:
        process = replace(process, law=Law(Normal(), {}, change.dtype))
    return process.loglik(*process.start(seen.data))


_rows = compiled("plan", "as_normal", is_hasty=True)(_loglik)


@compiled("plan", is_hasty=True)
def _scores(plan: Plan, params: Params, seen: Observations, moves: Array) -> Array:
    def along(move: Array) -> Array:
        return jax.jvp(lambda at: _loglik(plan, False, params, seen, at), (0 * move,), (move,))[1]

    return lax.map(along, moves)


@compiled("plan", is_hasty=True)
def _allowed(plan: Plan, params: Params, seen: Observations) -> Params:
    """The nearest parameters that keep to the model's constraints."""
    setting = Setting(seen.data, {})
    return plan.params(plan.locate(params, setting), setting)


def held_values(plan: Plan, fixed: Params) -> np.ndarray:
    """For each distinct entry, targets included, its value in `fixed` or else NaN."""
    named, parts = trees.leaves_by_path(fixed), []
    for path, layout in sandwich.reported(plan, True).items():
        values = np.full(layouts.size(layout), np.nan)
        if path in named:
            is_given = ~np.isnan(named[path]) & (layout >= 0)
            values[layout[is_given]] = named[path][is_given]
        parts.append(values)
    return np.concatenate(parts)


class Likelihood:
    """A model's log-likelihood on the last `count` rows of a sample, by its distinct entries."""

    def __init__(
        self, plan: Plan, params: Params, fixed: Params, y: np.ndarray, x: np.ndarray, count: int
    ) -> None:
        self.plan, self.params, self.held = plan, params, held_values(plan, fixed)
        self.values, self.is_free = distinct_values(plan, params, True), np.isnan(self.held)
        self._sample, self._count = (y, x), count

    @cached_property
    def seen(self) -> Observations:
        y, x = self._sample
        length = padding.padded_length(self._count + _RUN_IN, 1)
        rows = len(y) - self._count + np.arange(-length, 0) % self._count
        return padding.observe(y[rows], x[rows], length=length, has_gaps=bool(np.isnan(y).any()))

    def at(self, values: np.ndarray) -> Params:
        zeros = jax.tree.map(np.zeros_like, self.params)
        # A structural entry, such as a correlation's diagonal, keeps its value.
        is_entry = moved(self.plan, zeros, np.ones(len(values)))
        chosen = moved(self.plan, zeros, values)
        return jax.tree.map(np.where, is_entry, chosen, self.params)

    def rows(self, values: np.ndarray, as_normal: bool = False) -> np.ndarray:
        with host.float64():
            found = _rows(self.plan, as_normal, self.at(values), self.seen, np.zeros(len(values)))
        return np.asarray(found)[-self._count :]

    def scores(self, values: np.ndarray) -> np.ndarray:
        """A column for each free entry."""
        with host.float64():
            found = _scores(
                self.plan, self.at(values), self.seen, np.eye(len(values))[self.is_free]
            )
        return np.asarray(found).T[-self._count :]


class Match(NamedTuple):
    """The larger model's entries, and which of them its limits have kept from matching exactly."""

    values: np.ndarray
    is_limit: np.ndarray


class Pair:
    """`large` against the rows that `small` gives, or `as_normal` those of its two moments."""

    def __init__(self, small: Likelihood, large: Likelihood, as_normal: bool = False) -> None:
        self.small, self.large, self._wanted = small, large, small.rows(small.values, as_normal)

    def _whole(self, free: np.ndarray) -> np.ndarray:
        values = self.large.held.copy()
        values[self.large.is_free] = free
        return values

    def _gaps(self, free: np.ndarray) -> np.ndarray:
        return self.large.rows(self._whole(free)) - self._wanted

    def _slopes(self, free: np.ndarray) -> np.ndarray:
        return self.large.scores(self._whole(free))

    def _by_name(self, fill: float) -> np.ndarray:
        embedded = trees.embed(self.small.params, self.large.params, fill)
        return distinct_values(self.large.plan, embedded, True)

    def match(self) -> Match | None:
        # Names only suggest where to look. Estimates may sit where a step leaves the constraints.
        large, named = self.large, self._by_name(np.nan)
        guided = (np.where(np.isnan(named), share * large.values, named) for share in (0, 1, 0.5))
        starts = (one[large.is_free] for one in (*guided, large.values, large.values / 2))
        points = nesting.matching_points(self._gaps, self._slopes, starts)
        return next(filter(None, map(self._within_constraints, points)), None)

    def _within_constraints(self, found: np.ndarray) -> Match | None:
        large, free, named = self.large, self.large.is_free, self._by_name(np.nan)
        values = self._whole(np.where(np.abs(found) < 1e-9 * np.abs(large.values[free]), 0, found))
        values = np.where(np.isclose(values, named, rtol=1e-5, atol=0), named, values)
        with host.float64():
            allowed = host.to_numpy(_allowed(large.plan, large.at(values), large.seen))
        inside, groups = distinct_values(large.plan, allowed, True), self._groups()
        # A law may reach another only in the limit, as the t does the normal.
        is_limit = (groups == "dist") & ~np.isclose(inside, values) & free
        kept = np.where(np.isin(groups, ("mean", "volatility")), inside, values)
        # The constraints stop a hair short of their bounds.
        if not nesting.is_match(self._gaps(kept[free]) / 100):
            return None
        return Match(np.where(is_limit, inside, values), is_limit)

    def _groups(self) -> np.ndarray:
        plan = self.large.plan
        reported = sandwich.reported(plan, True)
        names = [path[0] if path in plan.layouts else "target" for path in reported]
        return np.repeat(names, [layouts.size(layout) for layout in reported.values()])

    def unidentified(self, values: np.ndarray) -> np.ndarray:
        free, is_loose = values[self.large.is_free], np.zeros(len(values), bool)
        is_loose[self.large.is_free] = nesting.unidentified(self._gaps, self._slopes(free), free)
        return is_loose

    def restrictions(self, values: np.ndarray, count: int) -> np.ndarray:
        """A row for each of `count` restrictions that make the smaller model of the larger."""
        is_same = values == self._by_name(np.nan)
        is_own = distinct_values(self.large.plan, self._free_in_small(), True) > 0
        is_added = self.large.is_free & ~is_own
        if is_added.sum() == count and is_same[is_own].all():
            return np.eye(len(values))[is_added]
        rows = np.zeros((count, len(values)))
        rows[:, self.large.is_free] = nesting.restrictions(
            self.large.scores(values), self.small.scores(self.small.values), count
        )
        return rows

    def _free_in_small(self) -> Params:
        small = self.small
        marks = sandwich.spread(small.plan, small.is_free.astype(float), True, fill=0)
        return trees.embed(marks, self.large.params)
