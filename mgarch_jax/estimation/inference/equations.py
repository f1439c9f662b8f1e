"""The stacked estimating equations of a plan, and their derivatives.

Each stage sets its own score to zero. The Jacobian `J` of the stacked scores is block lower
triangular, and serves both the sandwich and the derivative of the estimate. Targets are
substituted into the stages that use them, so they add nothing to its order.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from mgarch_jax.core.compat.workarounds import keeping_rules
from mgarch_jax.core.constraints import transforms
from mgarch_jax.core.stage import Conditional
from mgarch_jax.core.types import Params, Rows, Scalar, Tree
from mgarch_jax.estimation.criterion import Steering, criterion_of
from mgarch_jax.estimation.directions import Directions
from mgarch_jax.estimation.plan import Plan, Point, Setting, flatten, weighted
from mgarch_jax.estimation.solvers.problem import Coordinates, Mask, restrict

_RIDGE = 1e-9


class Linearisation(NamedTuple):
    """`-J`, each row's scores, and each row's effect on the equations through the targets."""

    curvature: Float[Array, "K K"]
    scores: Float[Array, "K T"]
    through_targets: Float[Array, "K T"]


class _Member(NamedTuple):
    """One member of one stage, as a function of its own coordinates and of all else."""

    plan: Plan
    stage: int
    member: Array

    def _seen(self, point: Point) -> Point:
        earlier = self.stage + self.plan.blocks[self.stage].stage.sequential
        return (*point[:earlier], *lax.stop_gradient(point[earlier:]))

    def arguments(self, x: Coordinates, point: Point, setting: Setting) -> tuple[Params, Tree]:
        block, point = self.plan.blocks[self.stage], self._seen(point)
        own = self.plan.chart(block, setting, self.member, x=x).params
        return own, block.stage.prepare(self.plan.shared(block, point, setting), self.member)

    def loglik(self, x: Coordinates, point: Point, setting: Setting) -> Rows:
        """The terms of its objective. Each bears a share of any penalty, which centres them."""
        stage, ease = self.plan.blocks[self.stage].stage, jnp.zeros((), x.dtype)
        steering = criterion_of(setting.fixed) and Steering(*self, self._seen(point), setting)
        if steering and steering.has_loss:
            rows = steering.gains(x, ease)
        else:
            rows = stage.loglik(*self.arguments(x, point, setting), ease)
        if steering and steering.has_penalty:
            rows -= steering.cost(x) / setting.data.weights[-len(rows) :].sum()
        return jnp.pad(rows, (len(setting.data.y) - len(rows), 0))

    def conditional(self, x: Coordinates, point: Point, setting: Setting) -> Conditional:
        return self.plan.blocks[self.stage].stage.conditional(*self.arguments(x, point, setting))


def _over_members(
    plan: Plan, point: Point, function: Callable[[_Member, Coordinates], Tree]
) -> Tree:
    """Join results that lead with a member's coordinates into ones that lead with all of them."""

    def of_stage(index: int, x: Array) -> Tree:
        if len(x) == 1:
            return function(_Member(plan, index, jnp.array(0)), x[0])
        stacked = lax.map(
            lambda row: function(_Member(plan, index, row[0]), row[1]), (jnp.arange(len(x)), x)
        )
        return jax.tree.map(lambda leaf: leaf.reshape(x.size, *leaf.shape[2:]), stacked)

    results = [of_stage(index, x) for index, x in enumerate(point)]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *results)


def tilted(setting: Setting, tilt: Rows | None) -> Setting:
    return setting._replace(data=replace(setting.data, tilt=tilt))


def stacked_scores(plan: Plan, point: Point, setting: Setting) -> Coordinates:
    def score(member: _Member, x: Coordinates) -> Coordinates:
        def total(x: Coordinates) -> Array:
            return weighted(member.loglik(x, point, setting), setting.data.weights).sum()

        return jax.grad(total)(x)

    return _over_members(plan, point, score)


def _observed(
    member: _Member, x: Coordinates, point: Point, setting: Setting, directions: Directions
) -> Tree:
    def objective(x: Coordinates, point: Point, tilt: Rows | None) -> tuple[Scalar, Rows]:
        rows = weighted(member.loglik(x, point, tilted(setting, tilt)), setting.data.weights)
        return rows.sum(), rows

    gradient = jax.grad(objective, (0, 1, 2), has_aux=True)
    return directions.derivatives(lambda x: gradient(x, point, setting.data.tilt), x)


def _expected(
    member: _Member, x: Coordinates, point: Point, setting: Setting, directions: Directions
) -> Tree:
    """As `_observed`, with second derivatives replaced by their conditional means."""
    weights = setting.data.weights

    def densities(x: Coordinates, point: Point, tilt: Rows | None) -> Conditional:
        return member.conditional(x, point, tilted(setting, tilt))

    base, pull_back = jax.vjp(densities, x, point, setting.data.tilt)

    def lost_loglik(move: Conditional) -> Scalar:
        shift = -jnp.linalg.solve(base.root, move.residuals[..., None])[..., 0]
        stretch = jnp.linalg.solve(base.root, move.root)
        rows = base.law.dist.information(base.law.params, shift, stretch, move.law.params)
        return -weighted(rows.reshape(len(rows), -1).sum(1), weights).sum() / 2

    def along(direction: Coordinates) -> Tree:
        _, move = jax.jvp(lambda x: densities(x, point, setting.data.tilt), (x,), (direction,))
        return pull_back(jax.grad(lost_loglik)(move))

    scores = directions.derivatives(
        lambda x: weighted(member.loglik(x, point, setting), weights), x
    )
    return directions.over_basis(along, x), scores


def linearise(
    plan: Plan, point: Point, setting: Setting, *, expected: bool = False
) -> Linearisation:
    def of_member(member: _Member, x: Coordinates) -> Linearisation:
        directions = plan.directions(plan.blocks[member.stage], setting, passes=4)
        derive = _expected if expected else _observed
        (own, others, by_tilt), scores = derive(member, x, point, setting, directions)
        others = list(others)
        others[member.stage] = others[member.stage].at[:, member.member].set(own)
        by_tilt = jnp.zeros_like(scores) if by_tilt is None else by_tilt
        return Linearisation(-jax.vmap(flatten)(others), scores, by_tilt)

    return _over_members(plan, point, of_member)


def pinned(plan: Plan, point: Point, setting: Setting) -> Mask:
    """The coordinates that are fixed or on a bound."""
    lower, upper, held = plan.box(point, setting)
    return held | transforms.on_bound(flatten(point), lower, upper)


def implicit(plan: Plan, point: Point, setting: Setting) -> Point:
    """A solved `point`, as the function of `setting` that the implicit function theorem defines."""
    return keeping_rules(partial(_implicit, plan))(point, setting)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(plan: Plan, point: Point, setting: Setting) -> Point:
    return point


@_implicit.defjvp
def _implicit_jvp(plan: Plan, primals: Tree, tangents: Tree) -> tuple[Point, Point]:
    setting = primals[1]
    point = implicit(plan, *primals)
    flat, unravel = ravel_pytree(point)
    curvature = linearise(plan, point, setting).curvature
    # Whatever is pinned, or has no effect, stays where it is when the data moves.
    still = pinned(plan, point, setting) | (jnp.abs(jnp.diagonal(curvature)) < _RIDGE)
    curvature = restrict(curvature, still) + _RIDGE * jnp.eye(len(flat), dtype=flat.dtype)
    _, push = jax.jvp(partial(stacked_scores, plan, point), (setting,), (tangents[1],))
    return point, unravel(jnp.linalg.solve(curvature, jnp.where(still, 0, push)))
