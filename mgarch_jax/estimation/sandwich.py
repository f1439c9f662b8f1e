"""The covariance of a staged estimate, `J^-1 Var(s) J^-T`, for the natural parameters."""

from enum import IntEnum
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from mgarch_jax.core import trees
from mgarch_jax.core.constraints import layouts
from mgarch_jax.core.constraints.space import Role
from mgarch_jax.core.data import Data
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Params, Rows, Tree
from mgarch_jax.estimation.equations import Linearisation, linearise, pinned, tilted
from mgarch_jax.estimation.estimate import normalised
from mgarch_jax.estimation.plan import Plan, Point, Setting, flatten
from mgarch_jax.estimation.problem import FLAT, Mask, directional, restrict

Kind = Literal["robust", "hessian", "opg", "hac", "expected"]
KINDS: tuple[Kind, ...] = ("robust", "hessian", "opg", "hac", "expected")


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


def _coordinate_influence(
    plan: Plan, linear: Linearisation, still: Mask, kind: Kind
) -> tuple[Float[Array, "K T"], Mask]:
    """Each row's effect on the coordinates, and the coordinates for which that is undefined."""
    curvature = restrict(linear.curvature, still)
    scores, through_targets = (jnp.where(still[:, None], 0, part) for part in linear[1:])
    adjusted, broken, offset = [], [], 0
    for block in plan.blocks:
        shape = (block.stage.members, block.size)
        index = offset + np.arange(np.prod(shape)).reshape(shape)
        offset += index.size
        own, own_scores = curvature[index[:, :, None], index[:, None, :]], scores[index]
        outer_product = jax.vmap(restrict)(own_scores @ own_scores.mT, still[index])
        own = outer_product if kind == "opg" else own
        root = jnp.linalg.cholesky(own)
        if kind == "hessian":
            # Give the scores the variance that the information equality says they have.
            whitened = solve_triangular(jnp.linalg.cholesky(outer_product), own_scores, lower=True)
            own_scores = root @ whitened
        fails = ~(jnp.isfinite(root).all((1, 2)) & jnp.isfinite(own_scores).all((1, 2)))
        curvature = curvature.at[index[:, :, None], index[:, None, :]].set(own)
        adjusted.append(own_scores.reshape(index.size, scores.shape[1]))
        broken.append(jnp.repeat(fails, block.size))
    undefined = jnp.concatenate(broken) & ~still
    # A stage that leans on one without a covariance has none either.
    for _ in range(sum(b.stage.members if b.stage.sequential else 1 for b in plan.blocks) - 1):
        undefined |= ((curvature != 0) & undefined[None]).any(1)
    pushes = jnp.where(undefined[:, None], 0, jnp.concatenate(adjusted) + through_targets)
    return jnp.linalg.solve(restrict(curvature, undefined), pushes), undefined


def _target_derivatives(plan: Plan, point: Point, setting: Setting) -> tuple[Array, Array]:
    """The targets' Jacobian in the coordinates, and each row's direct effect on them."""
    flat, unravel = ravel_pytree(point)

    def targets(flat: Array, tilt: Rows) -> Array:
        params = plan.params(unravel(flat), tilted(setting, tilt))
        return distinct(plan.target_layouts, trees.leaves_by_path(params))

    values, pull_back = jax.vjp(targets, flat, setting.data.tilt)
    entries = jnp.arange(len(values))
    return lax.map(lambda entry: pull_back((entries == entry).astype(values.dtype)), entries)


def _depends_on(jacobian: Array, coordinates: Mask) -> Bool[Array, " D"]:
    return ((jacobian != 0) & coordinates[None]).any(1)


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
    setting = tilted(Setting(normalised(data), fixed), jnp.zeros_like(data.weights))
    point = plan.locate(params, setting)
    flat, unravel = ravel_pytree(point)
    linear = linearise(plan, point, setting, expected=kind == "expected")
    still = pinned(plan, point, setting)
    if tested:
        still &= ~plan.box(point, setting._replace(fixed=tested))[2]
    is_flat = ((linear.scores**2).sum(1) < FLAT) & ~still
    influence, undefined = _coordinate_influence(plan, linear, still | is_flat, kind)

    def owned(flat: Array) -> Array:
        return distinct(
            reported(plan, False), trees.leaves_by_path(plan.given(unravel(flat), setting))
        )

    jacobian = directional(owned, flat, plan.length).T.astype(flat.dtype)
    roles = distinct(
        reported(plan, False), plan.scatter([chart.roles for chart in plan.charts(point, setting)])
    )
    direct = jnp.zeros((len(roles), len(data.y)), flat.dtype)
    if targets and plan.target_layouts:
        by_coordinates, by_rows = _target_derivatives(plan, point, setting)
        jacobian, direct = jnp.vstack([jacobian, by_coordinates]), jnp.vstack([direct, by_rows])
        roles = jnp.pad(roles, (0, len(by_rows)))
    influence = jacobian @ influence + direct

    causes: list[tuple[Array, Reason]] = [
        (roles == Role.FIXED.value, Reason.FIXED),
        (
            (roles == Role.BOUNDARY.value) & ~_depends_on(jacobian, is_flat & bool(tested)),
            Reason.ON_BOUNDARY,
        ),
        (_depends_on(jacobian, is_flat), Reason.NOT_IDENTIFIED),
        (_depends_on(jacobian, undefined) | ~jnp.isfinite(influence).all(1), Reason.NOT_A_MAXIMUM),
        ((influence == 0).all(1), Reason.FIXED),
    ]
    reasons = jnp.select([holds for holds, _ in causes], [reason.value for _, reason in causes], 0)
    return Inference(_smooth(influence, data.weights) if kind == "hac" else influence, reasons)
