"""What an estimate optimises, where that is not the plain likelihood: a penalty, or a loss."""

from dataclasses import dataclass, field, replace
from functools import reduce
from operator import sub
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mgarch_jax.core import trees
from mgarch_jax.core.compat.snapshots import Snapshot
from mgarch_jax.core.constraints.transforms import squash
from mgarch_jax.core.data import Data, weighted_mean
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.process import Filtered, Process, State
from mgarch_jax.core.types import Panel, Params, Rows, Scalar, Tree
from mgarch_jax.estimation.penalties import magnitude
from mgarch_jax.estimation.plan import Plan, Point, Setting, flatten, with_stage
from mgarch_jax.estimation.solvers.problem import Coordinates, Kinks
from mgarch_jax.models.joint import with_barrier


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Criterion:
    """`ridge` and `lasso` hold a strength for each of `Plan.flat`'s entries.

    Each stage takes its own part of those. Any other `penalty` goes to the `penalised` stage, and a
    `loss` to the last. `lost` names a function that a saved fit had, and its file could not hold.
    """

    ridge: Float[Array, " L"] | None = None
    lasso: Float[Array, " L"] | None = None
    penalty: Snapshot | None = None
    loss: Snapshot | None = None
    # The caller's number for the first row of the window.
    first_row: Array | None = None
    # What the weights were divided by, and the spread of the rows' losses.
    mean_weight: Scalar | None = None
    unit: Scalar | None = None
    # How many rows, padding included, the loss was traced for.
    rows: int | None = field(default=None, metadata={"static": True})
    penalised: int = field(default=0, metadata={"static": True})
    reads_targets: bool = field(default=False, metadata={"static": True})
    lost: tuple[str, ...] = field(default=(), metadata={"static": True})

    @property
    def functions(self) -> tuple[str, ...]:
        """Which of the two arguments held the caller's own code."""
        own = (name for name in ("penalty", "loss") if getattr(self, name) is not None)
        return (*own, *self.lost)


@jax.tree_util.register_pytree_node_class
class Steered(dict[str, Any]):
    """Fixed values, with a criterion. Whatever refits with those values so keeps the criterion."""

    def __init__(self, fixed: Params, criterion: Criterion) -> None:
        super().__init__(fixed)
        self.criterion = criterion

    def tree_flatten(self) -> tuple[tuple[Params, Criterion], None]:
        return (dict(self), self.criterion), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Steered":
        return cls(*children)


def criterion_of(fixed: Params) -> Criterion | None:
    return fixed.criterion if isinstance(fixed, Steered) else None


def check_likelihood(fixed: Params, test: str) -> None:
    if criterion_of(fixed) is not None:
        raise InputError(
            f"{test} needs a fit that maximises the plain likelihood, without a penalty or a "
            "loss. Refit without it, or use wald_test."
        )


def has_loss(fixed: Params) -> bool:
    return isinstance(fixed, Steered) and fixed.criterion.loss is not None


def _amended(setting: Setting, **changes: Any) -> Setting:
    assert isinstance(setting.fixed, Steered)
    criterion = replace(setting.fixed.criterion, **changes)
    return setting._replace(fixed=Steered(setting.fixed, criterion))


def normalised(data: Data, fixed: Params) -> Setting:
    """With weights that average one over the rows in use, so that tolerances keep their meaning."""
    if isinstance(fixed, Steered) and (lost := fixed.criterion.lost):
        raise InputError(
            f"This needs the fit's {' and '.join(lost)}, which a file cannot hold. Refit with it, "
            "from start=fit.params."
        )
    mean = data.weights.sum() / (data.weights != 0).sum(dtype=data.weights.dtype)
    setting = Setting(replace(data, weights=data.weights / mean), fixed)
    return _amended(setting, mean_weight=mean) if isinstance(fixed, Steered) else setting


def loss_arguments(process: Process, state: State, rows: Data) -> tuple[Filtered, Panel]:
    return process.filter(state, rows)._replace(state=None), rows.y  # type: ignore[arg-type]


class Steering(NamedTuple):
    """The criterion as one member of one stage sees it, with all the others at `point`."""

    plan: Plan
    stage: int
    member: Array
    point: Point
    setting: Setting

    @property
    def criterion(self) -> Criterion:
        assert isinstance(self.setting.fixed, Steered)
        return self.setting.fixed.criterion

    @property
    def has_loss(self) -> bool:
        return has_loss(self.setting.fixed) and self.stage == len(self.plan.blocks) - 1

    @property
    def has_penalty(self) -> bool:
        criterion = self.criterion
        is_own = criterion.penalty is not None and criterion.penalised == self.stage
        return is_own or criterion.ridge is not None or criterion.lasso is not None

    def _at(self, x: Coordinates) -> Point:
        return with_stage(self.point, self.stage, x[None])

    def _own(self, x: Coordinates, strengths: Array) -> tuple[Array, Array]:
        block = self.plan.blocks[self.stage]
        values = self.plan.chart(block, self.setting, self.member, x=x).params
        return flatten(values), flatten(block.own(strengths, self.member))

    def _scaled(self, cost: Scalar) -> Scalar:
        for size in (self.criterion.mean_weight, self.criterion.unit if self.has_loss else None):
            cost = cost if size is None else cost / size
        return cost

    def smooth_cost(self, x: Coordinates) -> Scalar:
        criterion, cost = self.criterion, jnp.zeros((), x.dtype)
        if criterion.ridge is not None:
            values, strengths = self._own(x, criterion.ridge)
            cost += strengths @ values**2
        if criterion.penalty is not None and criterion.penalised == self.stage:
            find = self.plan.params if criterion.reads_targets else self._without_targets
            cost += criterion.penalty(find(self._at(x), self.setting)).astype(x.dtype)
        return self._scaled(cost)

    def _without_targets(self, point: Point, setting: Setting) -> Params:
        dtype = setting.data.y.dtype
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, dtype), self.plan.template)
        return trees.merge(blank, self.plan.given(point, setting))

    def lasso_cost(self, x: Coordinates) -> Scalar:
        if self.criterion.lasso is None:
            return jnp.zeros((), x.dtype)
        values, strengths = self._own(x, self.criterion.lasso)
        return self._scaled(strengths @ magnitude(values))

    def cost(self, x: Coordinates) -> Scalar:
        return self.smooth_cost(x) + self.lasso_cost(x)

    def kinks(self) -> Kinks | None:
        if (lasso := self.criterion.lasso) is None:
            return None
        block = self.plan.blocks[self.stage]
        at = zero_coordinates(self.plan, self.stage, self.setting, self.member, lasso > 0)
        box = self.plan.chart(block, self.setting, self.member)
        # An entry that is zero on a bound has one sign, and so no kink.
        is_kink = (flatten(box.lower) < at) & (at < flatten(box.upper)) & ~flatten(box.held)
        is_kink &= lasso[jnp.asarray(block.entries)[self.member]] > 0
        return Kinks(jnp.where(is_kink, at, jnp.nan), self.lasso_cost)

    def _losses(self, x: Coordinates) -> tuple[Rows, Process, State, Data]:
        data, loss, shift = self.setting.data, self.criterion.loss, self.criterion.first_row
        assert loss is not None
        process = self.plan.model.bind(self.plan.params(self._at(x), self.setting), x.dtype)
        state, rows = process.start(data)
        given = loss_arguments(process, state, rows)
        if shift is None:
            return loss(*given).astype(x.dtype), process, state, rows
        # The loss may close over arrays with a value for each of the caller's rows.
        losses = loss(*jax.tree.map(lambda path: jnp.roll(path, shift, 0), given))
        return jnp.roll(losses, -shift).astype(x.dtype), process, state, rows

    def gains(self, x: Coordinates, ease: Scalar) -> Rows:
        """What takes the place of `Stage.loglik`: minus the losses, within the model's limits."""
        losses, process, state, rows = self._losses(x)
        gains = -losses if self.criterion.unit is None else -losses / self.criterion.unit
        gains = reduce(sub, process.strain(state, rows).values(), gains)
        return with_barrier(gains, process.volatility.slack(process.coefs), rows.weights, ease)

    def in_units_at(self, x: Coordinates) -> "Steering":
        """With the rows' losses spread as log densities are, which the solver's tests assume."""
        if not self.has_loss:
            return self
        x, point, setting = lax.stop_gradient((x, self.point, self.setting))
        losses, _, _, rows = self._replace(point=point, setting=setting)._losses(x)
        losses = jnp.where(rows.weights != 0, losses, 0)
        spread = weighted_mean(jnp.abs(losses - weighted_mean(losses, rows.weights)), rows.weights)
        unit = jnp.where((spread > 0) & (spread < jnp.inf), spread, 1)
        return self._replace(setting=_amended(self.setting, unit=unit))


def zero_coordinates(
    plan: Plan, stage: int, setting: Setting, member: Array, chosen: Array
) -> Coordinates:
    """A point at which a member's `chosen` entries of `Plan.flat` are as near zero as they go."""
    block = plan.blocks[stage]
    blank = plan.chart(block, setting, member)
    # In a corner of the box some entries would have no room at all.
    typical = squash(
        jnp.zeros_like(flatten(blank.lower)), flatten(blank.lower), flatten(blank.upper)
    )
    values = plan.chart(block, setting, member, x=typical).params
    zeroed = jax.tree.map(lambda c, v: jnp.where(c, 0, v), block.own(chosen, member), values)
    return flatten(plan.chart(block, setting, member, values=zeroed).coordinates)


def settled(plan: Plan, point: Point, setting: Setting) -> tuple[Point, Setting]:
    """A solved point, in the setting in which the criterion is smooth around it.

    There the lasso's zeros are fixed values, so they have no derivative and cost no parameter.
    """
    if (criterion := criterion_of(setting.fixed)) is None:
        return point, setting
    if criterion.lasso is not None:
        given, dtype = plan.given(point, setting), setting.data.y.dtype
        is_zero = (criterion.lasso > 0) & _are_zero(plan, *lax.stop_gradient((point, setting)))
        held = plan.flat(setting.fixed, dtype)
        held = plan.unflat(jnp.where(is_zero & jnp.isnan(held), 0, held))
        fixed = trees.rebuild(plan.template, {**trees.leaves_by_path(setting.fixed), **held})
        setting = setting._replace(fixed=Steered(fixed, criterion))
        point = plan.locate(given, setting)
    last = Steering(plan, len(point) - 1, jnp.array(0), point, setting)
    return point, last.in_units_at(point[-1][0]).setting


def _are_zero(plan: Plan, point: Point, setting: Setting) -> Tree:
    """To within the rounding of each entry's map from its coordinate."""
    dtype = setting.data.y.dtype
    values, sizes = jax.jvp(lambda p: plan.flat(plan.given(p, setting), dtype), (point,), (point,))
    return jnp.abs(values) <= 16 * jnp.finfo(dtype).eps * jnp.abs(sizes)
