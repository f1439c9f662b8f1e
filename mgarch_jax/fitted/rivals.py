"""The other optima that a search found, from the surveys of its stages."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from mgarch_jax.core.types import Params
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.estimation.search.optima import Survey
from mgarch_jax.estimation.settings import SETTINGS

# A back-test carries this many rivals forward, while they lie no further below than this.
_CARRIED = 3
_CARRIED_SHORTFALL = 10.0


class Peak(NamedTuple):
    """An optimum of one member of one stage, with every other member at the estimate.

    It was reached by `hits` of that member's `starts`.
    """

    values: np.ndarray  # as `Plan.flat` gives them
    shortfall: float
    hits: int
    starts: int
    stage: int
    member: int


class Landscape(NamedTuple):
    """The estimate, and then its rivals, the highest first.

    The estimate's hits are those of the contested member that was reached least often. A fit is
    at `peaks[position]`. `unverified` is as in `Survey`.
    """

    peaks: tuple[Peak, ...]
    unverified: float = 0.0
    position: int = 0


def _members(plan: Plan, surveys: list[Survey]) -> Iterator[tuple[int, int, np.ndarray, Survey]]:
    """Each member with the positions of its values, and its optima from the highest down."""
    for stage, (block, survey) in enumerate(zip(plan.blocks, surveys, strict=True)):
        leaves = jax.tree.leaves(block.positions)
        for member, row in enumerate(zip(*map(np.asarray, survey), strict=True)):
            at, order = np.concatenate([leaf[member].ravel() for leaf in leaves]), row[1].argsort()
            yield stage, member, at, Survey(*(part[order] for part in row[:3]), *row[3:])


def _rival_places(found: Survey) -> np.ndarray:
    return np.flatnonzero(np.isfinite(found.shortfall) & (found.shortfall >= SETTINGS.same_height))


def landscape(plan: Plan, params: Params, surveys: list[Survey]) -> Landscape:
    best, own, rivals, unverified = plan.flat(params, np.float64), [], [], 0.0
    for stage, member, at, found in _members(plan, surveys):
        places, source = _rival_places(found), (int(found.starts), stage, member)
        hits = int(found.hits[np.abs(found.shortfall) < SETTINGS.same_height].sum())
        own.append((not len(places), hits / max(source[0], 1), Peak(best, 0.0, hits, *source)))
        unverified = max(unverified, float(found.unverified))
        for place in places:
            values = best.copy()
            values[at] = found.values[place]
            rivals.append(
                Peak(values, float(found.shortfall[place]), int(found.hits[place]), *source)
            )
    rivals.sort(key=lambda peak: peak.shortfall)
    weakest = min(own, key=lambda entry: entry[:2])[2]
    return Landscape((weakest, *rivals[: SETTINGS.kept_optima - 1]), unverified)


def warm_starts(plan: Plan, params: Params, surveys: list[Survey] | None) -> np.ndarray:
    """The estimate, and then in row k the k-th rival of every member that has one."""
    starts = np.tile(plan.flat(params, np.float64), (1 + _CARRIED, 1))
    for _, _, at, found in _members(plan, surveys) if surveys else ():
        for row, place in zip(starts[1:], _rival_places(found), strict=False):
            if found.shortfall[place] < _CARRIED_SHORTFALL:
                row[at] = found.values[place]
    return starts
