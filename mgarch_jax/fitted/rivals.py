"""The other optima that a search found, from the surveys of its stages."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from mgarch_jax.core import trees
from mgarch_jax.core.types import Params
from mgarch_jax.estimation.plan import Block, Plan
from mgarch_jax.estimation.search.optima import Survey
from mgarch_jax.estimation.settings import SETTINGS

# A refit starts from the last estimate and three rivals, while they lie no further below than this.
WARM_STARTS = 4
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


def places_of(block: Block) -> np.ndarray:
    """For each member of a stage, where the values of its survey lie in `Plan.flat`."""
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(block.positions)])


def _members(plan: Plan, surveys: list[Survey]) -> Iterator[tuple[int, int, np.ndarray, Survey]]:
    """Each member with the positions of its values, and its optima from the highest down."""
    for stage, (block, survey) in enumerate(zip(plan.blocks, surveys, strict=True)):
        places = places_of(block)
        for member, row in enumerate(zip(*map(np.asarray, survey), strict=True)):
            at, order = places[member], row[1].argsort()
            yield stage, member, at, Survey(*(part[order] for part in row[:3]), *row[3:])


def _rival_shortfalls(found: Survey) -> np.ndarray:
    """Infinite in any place that holds no rival."""
    return np.where(found.shortfall >= SETTINGS.same_height, found.shortfall, np.inf)


def landscape(plan: Plan, params: Params, surveys: list[Survey]) -> Landscape:
    best, own, rivals, unverified = plan.flat(params, np.float64), [], [], 0.0
    for stage, member, at, found in _members(plan, surveys):
        places = np.flatnonzero(np.isfinite(_rival_shortfalls(found)))
        source = int(found.starts), stage, member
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


def closest_shortfall(surveys: list[Survey]) -> np.ndarray:
    """For each of a stack of fits, how far below it the best rival lies; NaN if it has none."""
    closest = np.min([_rival_shortfalls(survey).min((1, 2)) for survey in surveys], axis=0)
    return np.where(np.isfinite(closest), closest, np.nan)


def warm_starts(plan: Plan, params: Params, surveys: list[Survey] | None) -> np.ndarray:
    """For each of a stack of fits: its estimate, then in row k each member's k-th rival, if any."""
    leaves = trees.leaves_by_path(params)
    flat = np.hstack([leaves[path].reshape(len(leaves[path]), -1) for path in plan.layouts])
    starts = np.repeat(flat[:, None], WARM_STARTS, 1)
    for block, survey in zip(plan.blocks, surveys or (), strict=False):
        at, shortfalls = places_of(block), _rival_shortfalls(survey)
        order = shortfalls.argsort(2)[..., : WARM_STARTS - 1]
        is_close = np.take_along_axis(shortfalls, order, 2) < _CARRIED_SHORTFALL
        fit, member, rank = np.nonzero(is_close)
        values = survey.values[fit, member, order[fit, member, rank]]
        starts[fit[:, None], 1 + rank[:, None], at[member]] = values
    return starts
