"""The covariance of a staged estimate, `J^-1 Var(s) J^-T`, for the natural parameters."""

from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from mgarch_jax.core import trees
from mgarch_jax.core.constraints import layouts
from mgarch_jax.core.constraints.space import Role
from mgarch_jax.core.data import Data
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Params, Rows, Tree
from mgarch_jax.estimation.criterion import criterion_of, normalised, settled
from mgarch_jax.estimation.directions import Directions
from mgarch_jax.estimation.inference.equations import linearise, pinned, tilted
from mgarch_jax.estimation.inference.influence import Kind, coordinate_influence
from mgarch_jax.estimation.plan import Block, Plan, Point, Setting, flatten
from mgarch_jax.estimation.settings import SETTINGS


class Reason(IntEnum):
    """Why a standard error does not exist."""

    NONE = 0
    FIXED = 1
    ON_BOUNDARY = 2
    NOT_IDENTIFIED = 3
    NOT_A_MAXIMUM = 4


class Inference(NamedTuple):
    """For each distinct entry, in the order of `reported`: rows whose products are covariances."""

    influence: Float[Array, "D T"]
    reasons: Int[Array, " D"]

    @property
    def std_errors(self) -> Float[Array, " D"]:
        exists = self.reasons == Reason.NONE.value
        return jnp.where(
            exists, jnp.sqrt(jnp.where(exists, (self.influence**2).sum(1), 1)), jnp.nan
        )


def reported(plan: Plan, targets: bool) -> dict[trees.Path, layouts.Layout]:
    """What inference covers, in order: the mean, the volatility, the law, and any targets."""
    rank = {"mean": 0, "volatility": 1, "dist": 2}
    owned = dict(sorted(plan.layouts.items(), key=lambda item: rank[str(item[0][0])]))
    return {**owned, **plan.target_layouts} if targets else owned


def entry_count(plan: Plan, targets: bool) -> int:
    return sum(map(layouts.size, reported(plan, targets).values()))


def distinct(chosen: dict[trees.Path, layouts.Layout], leaves: dict[trees.Path, Tree]) -> Array:
    return flatten([layouts.extract(layout, leaves[path]) for path, layout in chosen.items()])


def spread(plan: Plan, values: Tree, targets: bool, fill: float = np.nan) -> Params:
    """The inverse of `distinct`, shaped like the parameters. Structural zeros get `fill`."""
    numbers = np if isinstance(values, np.ndarray) else jnp
    values = numbers.concatenate([values, numbers.full(1, fill, values.dtype)])
    leaves, offset = {}, 0
    for path, layout in reported(plan, targets).items():
        leaves[path] = values[np.where(layout < 0, -1, layout + offset)]
        offset += layouts.size(layout)
    return trees.rebuild(plan.template, leaves)


def newey_west_lags(rows: Tree) -> Tree:
    return 4 * (rows / 100) ** (2 / 9) // 1


def _smooth(influence: Array, weights: Rows) -> Array:
    """Moving sums, whose products are the Bartlett-weighted sums of autocovariances."""
    most, lags = int(newey_west_lags(len(weights))), newey_west_lags((weights != 0).sum())
    shifted = (
        jnp.where(lag <= lags, jnp.pad(influence, ((0, 0), (lag, most - lag))), 0)
        for lag in range(most + 1)
    )
    return sum(shifted) / jnp.sqrt(lags + 1).astype(influence.dtype)


def _target_derivatives(plan: Plan, point: Point, setting: Setting) -> tuple[Array, Array]:
    """The targets' Jacobian in the coordinates, and each row's direct effect on them."""
    flat, unravel = ravel_pytree(point)

    def targets(flat: Array, tilt: Rows) -> Array:
        params = plan.params(unravel(flat), tilted(setting, tilt))
        return distinct(plan.target_layouts, trees.leaves_by_path(params))

    values, pull_back = jax.vjp(targets, flat, setting.data.tilt)
    entries = jnp.arange(len(values))
    return lax.map(lambda entry: pull_back((entries == entry).astype(values.dtype)), entries)


def _chart_slopes(plan: Plan, point: Point, setting: Setting) -> list[Params]:
    """The derivatives of each member's parameters, which no other member's coordinates move."""

    def of_member(block: Block, member: Array, x: Array) -> Params:
        def own(x: Array) -> Params:
            return plan.chart(block, setting, member, x=x).params

        return Directions(plan.length).derivatives(own, x)

    return [
        block.each(partial(of_member, block), x)
        for block, x in zip(plan.blocks, point, strict=True)
    ]


def _to_entries(plan: Plan, slopes: list[Params], of_targets: Array, changes: Array) -> Array:
    """What each column of changes in the coordinates does to the entries, and to any targets."""

    def moved(span: slice, slope: Array) -> Array:
        own = changes[span].reshape(*slope.shape[:2], -1)
        return jnp.einsum("mp...,mpc->m...c", slope.astype(own.dtype), own)

    shares = [
        jax.tree.map(partial(moved, span), own)
        for span, own in zip(plan.spans, slopes, strict=True)
    ]
    owned = jax.vmap(lambda shares: distinct(reported(plan, False), plan.scatter(shares)), -1, -1)
    return jnp.vstack([owned(shares), of_targets.astype(changes.dtype) @ changes])


def infer(
    plan: Plan,
    params: Params,
    data: Data,
    fixed: Params,
    kind: Kind,
    targets: bool,
    tested: Params | None = None,
) -> Inference:
    """The entries that `tested` names are free to leave a bound, as a score test needs."""
    if kind == "expected" and data.presence is not None:
        raise InputError(
            'With gaps there is no expected information. Use kind="robust", or in a score test '
            "robust=False."
        )
    if criterion_of(fixed) is not None and kind not in ("robust", "hac"):
        raise InputError(
            f"kind={kind!r} holds only for a plain likelihood. With a penalty or a loss, use "
            '"robust" or "hac".'
        )
    setting = tilted(normalised(data, fixed), jnp.zeros_like(data.weights))
    point, setting = settled(plan, plan.locate(params, setting), setting)
    linear = linearise(plan, point, setting, expected=kind == "expected")
    still = pinned(plan, point, setting)
    if tested:
        still &= ~plan.box(point, setting._replace(fixed=tested))[2]
    is_flat = ((linear.scores**2).sum(1) < SETTINGS.flat) & ~still
    influence, undefined = coordinate_influence(plan, linear, still | is_flat, kind)

    roles = distinct(
        reported(plan, False), plan.scatter([chart.roles for chart in plan.charts(point, setting)])
    )
    by_coordinates, direct = (jnp.zeros(shape, influence.dtype) for shape in ((0, len(still)), ()))
    if targets and plan.target_layouts:
        by_coordinates, by_rows = _target_derivatives(plan, point, setting)
        direct = jnp.pad(by_rows, ((len(roles), 0), (0, 0)))
        roles = jnp.pad(roles, (0, len(by_rows)))
    slopes = _chart_slopes(plan, point, setting)
    influence = _to_entries(plan, slopes, by_coordinates, influence) + direct
    pattern = jax.tree.map(lambda slope: slope != 0, slopes)
    troubles = jnp.stack([is_flat, undefined], 1).astype(influence.dtype)
    reads_flat, reads_undefined = _to_entries(plan, pattern, by_coordinates != 0, troubles).T > 0

    causes: list[tuple[Array, Reason]] = [
        (roles == Role.FIXED.value, Reason.FIXED),
        ((roles == Role.BOUNDARY.value) & ~(reads_flat & bool(tested)), Reason.ON_BOUNDARY),
        (reads_flat, Reason.NOT_IDENTIFIED),
        (reads_undefined | ~jnp.isfinite(influence).all(1), Reason.NOT_A_MAXIMUM),
        ((influence == 0).all(1), Reason.FIXED),
    ]
    reasons = jnp.select([holds for holds, _ in causes], [reason.value for _, reason in causes], 0)
    return Inference(_smooth(influence, data.weights) if kind == "hac" else influence, reasons)
