"""A fitted batch as arrays: its members' rows, their estimates, and where work on them runs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mgarch_jax.compiling.stacks import take
from mgarch_jax.core import limits
from mgarch_jax.core.types import Tree
from mgarch_jax.estimation.inference import sandwich
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.fitted.record import Record, record_of
from mgarch_jax.pure.fitting import check_kind
from mgarch_jax.studies.batches import programs
from mgarch_jax.studies.batches.base import without_refusals
from mgarch_jax.studies.batches.groups import Errors, Group, Runner, Slab, on_device, slabs
from mgarch_jax.studies.batches.tables import Path
from mgarch_jax.studies.members import Members
from mgarch_jax.studies.scheduling import Job


@dataclass(frozen=True, eq=False)
class Fitted:
    """Each member is in one of the `groups`."""

    members: Members
    groups: list[Group]
    runner: Runner

    def __len__(self) -> int:
        return len(self.members)

    def gathered(self, of_group: Callable[[Group], Any], dtype: Any = float) -> np.ndarray:
        """A value for each member."""
        found = np.empty(len(self), dtype)
        for group in self.groups:
            found[group.positions] = of_group(group)
        return found

    @property
    def codes(self) -> np.ndarray:
        return self.gathered(lambda group: group.estimate.status, int)

    @property
    def lags(self) -> np.ndarray:
        return self.gathered(lambda group: group.plan.model.mean.lags, int)

    @property
    def as_estimated(self) -> "Fitted":
        return replace(self, members=self.members.as_estimated)

    def take(self, positions: np.ndarray) -> "Fitted":
        places = np.full(len(self), -1)
        places[positions] = np.arange(len(positions))
        groups = [own for group in self.groups if len((own := group.within(places)).positions)]
        return Fitted(self.members.take(positions), groups, self.runner)

    def record(self, position: int) -> Record:
        group, at = next(
            (group, at)
            for group in self.groups
            if (at := group.positions.searchsorted(position)) < len(group.positions)
            and group.positions[at] == position
        )
        found, surveys, fixed = take((group.estimate, group.surveys, group.fixed), (at, ...))
        record = record_of(group.plan, found, surveys, fixed, *self.members.tables(position))
        if (fitted := int(self.members.spans.fitted[position])) == len(record.data):
            return record
        return replace(record, estimated_rows=fitted, known_loglik=np.nan)

    def slabs(self, force: bool = False) -> list[Slab]:
        return slabs(self.members, self.groups, force)

    def run(
        self, title: str, job: Callable[[Slab], Job], chosen: list[Slab] | None = None
    ) -> list[tuple[Slab, Tree]]:
        """Each slab, by default of the members that converged, with the results of its `job`."""
        chosen = self.slabs() if chosen is None else chosen
        return list(zip(chosen, self.runner.run(title, list(map(job, chosen))), strict=True))

    def numbers(self, title: str, function: Callable[..., Tree], wanted: np.ndarray) -> np.ndarray:
        """A program's one number for each member that is `wanted` and converged; otherwise NaN."""
        found, groups = (
            np.full(len(self), np.nan),
            [g.take(wanted[g.positions]) for g in self.groups],
        )
        chosen = slabs(self.members, groups)
        for slab, own in self.run(title, lambda slab: slab.job(on_device(function)), chosen):
            found[slab.positions] = own
        return found

    def objects(self, results: Iterable[tuple[Slab, np.ndarray]]) -> list[Any]:
        """Each member's result from `each_of`, or None if it failed or was refused."""
        found: list[Any] = [None] * len(self)
        for slab, own in results:
            for position, result in zip(slab.positions, own, strict=True):
                found[position] = result
        return without_refusals(self.members.names, found)

    def errors(self, kind: Kind, targets: bool) -> list[Errors]:
        """For each group. They are kept, and outlast an update."""
        key, blank = (kind, targets), {}
        for group in self.groups:
            check_kind(group.plan, kind, targets)
            if key not in group.errors:
                count, size = len(group.positions), sandwich.entry_count(group.plan, targets)
                rows = self.members.spans.fitted[group.positions].max()
                remedy = "Leave out the targets, or take a slice of the batch."
                limits.check_result("The errors", size * max(count * size, rows), remedy)
                blank[group] = Errors(np.zeros((count, size, size)), np.zeros((count, size), int))
        task = on_device(programs.errors, kind, targets)
        chosen = slabs(self.members.as_estimated, list(blank))
        for slab, own in self.run("Standard errors", lambda slab: slab.job(task), chosen):
            for whole, part in zip(blank[slab.group], own, strict=True):
                whole[slab.at] = part
        for group, found in blank.items():
            group.errors[key] = found
        return [group.errors[key] for group in self.groups]

    def paths(self, name: str) -> list[Path]:
        """Each member's path of that `name`, for its rows in the likelihood."""
        members, lags, axes = self.members, self.lags, 1 + (name == "covariance")
        nobs, found = np.maximum(members.spans.length - lags, 0), dict[int, np.ndarray]()
        size = int(nobs @ self.gathered(lambda group: group.plan.n**axes, int))
        limits.check_result("The paths", size, "Take a slice of the batch.")
        task = on_device(programs.paths, (name,))
        for slab, own in self.run("Paths", lambda slab: slab.job(task)):
            found.update(zip(slab.positions, own[name], strict=True))

        def path(at: int) -> Path:
            like, calendar = members.heading(at), members.source(at).like.index
            shape = nobs[at], *[len(like.columns)] * axes
            values = found[at][: nobs[at]] if at in found else np.broadcast_to(np.nan, shape)
            return Path(calendar, members.spans.first[at] + lags[at], like, values)

        return list(map(path, range(len(self))))
