"""A batch's estimates as stacked arrays, and the way that work on them reaches the workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from mgarch_jax.compiling.stacks import Static, length, take
from mgarch_jax.core.errors import check_choice
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.data.table import Table
from mgarch_jax.estimation.estimate import Estimate
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.estimation.search.optima import Survey
from mgarch_jax.estimation.status import Status
from mgarch_jax.fitted.padding import STACK, Rows
from mgarch_jax.fitted.record import is_usable, names_of
from mgarch_jax.studies import calls
from mgarch_jax.studies.members import Members
from mgarch_jax.studies.scheduling import Job, Workers

_PATIENCE = 2.0


class Errors(NamedTuple):
    """The covariance of a member's estimates, and the `Reason` for each error that is missing."""

    covariance: Tree
    reasons: Tree


@dataclass(frozen=True, eq=False)
class Group:
    """The members at these rising `positions` that share a plan.

    The `headings` of data and regressors name their parameters. Where members have models of
    their own, this one has a `name`. `errors` has those that are known, by kind and targets.
    """

    plan: Plan
    positions: np.ndarray
    fixed: Params
    estimate: Estimate
    surveys: list[Survey]
    headings: tuple[Table, Table]
    name: str | None = None
    errors: dict[tuple[str, bool], Errors] = field(default_factory=dict)

    def take(self, at: np.ndarray) -> "Group":
        arrays = {name: take(getattr(self, name), at) for name in _STACKED}
        return replace(self, **arrays)

    def within(self, places: np.ndarray) -> "Group":
        """In a batch in which each member has moved to its place, or has left if that is -1."""
        moved = places[self.positions]
        return replace(self, positions=moved).take(moved.argsort()[np.count_nonzero(moved < 0) :])

    def with_status(self, positions: np.ndarray, status: Status) -> "Group":
        codes = np.where(np.isin(self.positions, positions), status.value, self.estimate.status)
        return replace(self, estimate=self.estimate._replace(status=codes))  # type: ignore[arg-type]

    def parameters(self, targets: bool = False) -> list[str]:
        return names_of(self.plan, *self.headings, targets)


_STACKED = ("positions", "fixed", "estimate", "surveys", "errors")


class Member(NamedTuple):
    """What a program is given of one fit."""

    params: Params
    fixed: Params
    rows: Rows


class Slab(NamedTuple):
    """The members of a group, `at` these places in it, whose rows have one shape."""

    group: Group
    at: np.ndarray
    members: Member
    has_gaps: bool

    @property
    def positions(self) -> np.ndarray:
        return self.group.positions[self.at]

    def job(self, task: Callable[..., Tree], *extras: Tree) -> Job:
        """For `task(plan, has_gaps, call, members, *extras)`. The extras are stacked too."""
        plan, stacked = self.group.plan, (self.members, *extras)
        work = partial(calls.unfilled, partial(task, plan, self.has_gaps))
        return Job(work, [plan], self.members.rows.y.shape[1], stacked, STACK)


def slabs(
    members: Members, groups: Sequence[Group], force: bool = False, is_padded: bool = True
) -> list[Slab]:
    """Of the members that converged or, by `force`, that have any estimate."""
    found = []
    for group in groups:
        status = np.asarray(group.estimate.status)
        chosen = group.positions[is_usable(status) if force else status == 0]
        for panel in members.panels(chosen, is_padded=is_padded):
            at = group.positions.searchsorted(panel.positions)
            params, fixed = take((group.estimate.params, group.fixed), at)
            found.append(Slab(group, at, Member(params, fixed, panel.rows), panel.has_gaps))
    return found


def on_device(function: Callable[..., Tree], *static: Any) -> Callable[..., Tree]:
    """The task of a program `function(plan, has_gaps, *static, member, *extras)`."""
    return partial(_on_device, function, static)


def _on_device(
    function: Callable[..., Tree],
    static: Static,
    plan: Plan,
    has_gaps: bool,
    call: calls.Call,
    *stacked: Tree,
) -> Tree:
    return call.some(function, (plan, has_gaps, *static), stacked, call.footprint.errors)


class Runner(NamedTuple):
    """With no word on `progress`, someone who is watching a long job gets a bar."""

    workers: Workers
    progress: bool | None

    @staticmethod
    def of(
        executor: Any = None, chunk_size: int | None = None, progress: bool | None = None
    ) -> "Runner":
        check_choice("progress", progress, (None, True, False))
        return Runner(Workers.of(executor, chunk_size), progress)

    def run(self, title: str, jobs: Sequence[Job]) -> list[Tree]:
        shown: dict[str, Any] = {"disable": not self.progress}
        if self.progress is None:
            shown = {"disable": None, "delay": _PATIENCE, "leave": False}
        with tqdm(total=sum(length(job.stacked) for job in jobs), desc=title, **shown) as bar:
            return self.workers.gather_all(bar, jobs)
