"""Any optax optimiser, on the unconstrained parameters, under the same test of an optimum."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mgarch_jax.core.constraints.transforms import squash, unsquash
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Scalar, Tree
from mgarch_jax.estimation.settings import SETTINGS
from mgarch_jax.estimation.solvers.interface import Solution, StoppingRule, select
from mgarch_jax.estimation.solvers.problem import (
    Coordinates,
    Problem,
    Tolerances,
    damp,
    newton_step,
)
from mgarch_jax.estimation.status import Status


def _recipe(value: Any, within: tuple[Any, ...] = ()) -> Any:
    """Optax's own functions count by their code and closures, and anything else by identity."""
    if value is None or isinstance(value, bool | int | float | str):
        return type(value), value
    if isinstance(value, tuple | list):
        return type(value), *(_recipe(item, within) for item in value)
    if isinstance(value, FunctionType) and value.__globals__["__name__"].startswith("optax."):
        held = [cell.cell_contents for cell in value.__closure__ or ()], value.__defaults__
        return value.__code__, value in within or _recipe(held, (*within, value))
    return id(value)


@dataclass(frozen=True)
class Optax:
    """Two that were built alike are equal, and so share a compilation."""

    recipe: Hashable
    optimiser: Any = field(compare=False)

    @staticmethod
    def of(optimiser: Any) -> "Optax":
        import optax  # slow to import, and seldom needed

        if not isinstance(optimiser, optax.GradientTransformation):
            raise InputError(
                f"solver must be an optax optimiser, such as optax.lbfgs(), not {optimiser!r}."
            )
        return Optax(_recipe(optimiser), optimiser)

    def __call__(self, problem: Problem, start: Coordinates, rule: StoppingRule) -> "_Run":
        return _Run(self.optimiser, problem, start, rule)


class _State(NamedTuple):
    params: Tree  # the unconstrained vector, or a lookahead's two
    inner: Tree
    best: tuple[Coordinates, Scalar]
    steps: Array
    solution: Solution

    @property
    def free(self) -> Tree:
        return getattr(self.params, "fast", self.params)


class _Run:
    """It minimises the mean loss per row."""

    tests_cheaply = False

    def __init__(
        self, optimiser: Any, problem: Problem, start: Coordinates, rule: StoppingRule
    ) -> None:
        import optax

        self._optimiser, self._optax = optax.with_extra_args_support(optimiser), optax
        self._problem, self._start, self._rule = problem, start, rule

    def _in_box(self, free: Coordinates) -> Coordinates:
        _, lower, upper, held, _ = self._problem
        return jnp.where(held, self._start, squash(free, lower, upper))

    def _loss(self, free: Coordinates) -> Scalar:
        value = self._problem.objective.loss(self._in_box(free)) / self._problem.objective.rows
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def init(self) -> _State:
        start, (_, lower, upper, *_), offset = self._start, self._problem, SETTINGS.optax_offset
        inside = jnp.clip(jnp.where(start == 0, offset, start), lower + offset, upper - offset)
        free, infinite = unsquash(inside, lower, upper), jnp.array(jnp.inf, start.dtype)
        inner, zero = self._optimiser.init(free), jnp.array(0)
        is_lookahead = isinstance(inner, self._optax.LookaheadState)
        params = self._optax.LookaheadParams.init_synced(free) if is_lookahead else free
        unsolved = Solution(start, infinite, zero + Status.STEP_LIMIT.value, zero > 0, zero)
        return _State(params, inner, (free, infinite), zero, unsolved)

    def is_stepping(self, state: _State) -> Array:
        return state.steps < state.solution.evaluations + SETTINGS.optax_steps_per_round

    def step(self, state: _State) -> _State:
        free = state.free
        value, gradient = jax.value_and_grad(self._loss)(free)
        extras: dict[str, Any] = {"value": value, "grad": gradient, "value_fn": self._loss}
        # These two need other arguments than a line search, and each kind refuses the others'.
        if _holds(state.inner, self._optax.contrib.SAMState):
            extras = {"grad_fn": lambda free, _: jax.grad(self._loss)(free)}
        elif _holds(state.inner, self._optax.contrib.SophiaState):
            extras = {"obj_fn": self._loss}
        change, inner = self._optimiser.update(gradient, state.inner, state.params, **extras)
        best = select(value <= state.best[1], (free, value), state.best)
        params = self._optax.apply_updates(state.params, change)
        return _State(params, inner, best, state.steps + 1, state.solution)

    def test(self, state: _State, is_due: Array | bool = True) -> _State:
        problem, x = self._problem, self._in_box(state.best[0])
        # The test is made in the box, where a saturated map cannot hide a gradient.
        value, gradient = jax.value_and_grad(problem.objective.loss)(x)
        outer_product = problem.objective.outer_product(x)
        step, accept = (
            newton_step(problem, x, gradient, damp(outer_product)),
            Tolerances.of(x.dtype).accept,
        )
        tolerance = jnp.where(self._rule.is_coarse, SETTINGS.coarse_tolerance, accept)
        has_diverged = ~jnp.isfinite(state.free).all()
        status = jnp.select(
            [~jnp.isfinite(value), -(gradient @ step) <= tolerance, has_diverged],
            [Status.NO_FINITE_START.value, Status.CONVERGED.value, Status.STALLED.value],
            Status.STEP_LIMIT.value,
        )
        # The map only approaches a bound, so finish the way to one that the test leans on.
        landed = problem.on_bound(x + step) & (status == Status.CONVERGED.value)
        is_flat = (jnp.diagonal(outer_product) < SETTINGS.flat) & ~problem.held
        x, on_boundary = jnp.where(landed, x + step, x), (landed | is_flat).any()
        return state._replace(solution=Solution(x, value, status, on_boundary, state.steps))

    def is_unfinished(self, state: _State) -> Array:
        has_budget = state.steps < SETTINGS.optax_steps_per_round * SETTINGS.optax_rounds
        has_hope = (state.steps == 0) | ~(state.solution.loss > self._rule.cutoff)
        return (state.solution.status == Status.STEP_LIMIT.value) & has_budget & has_hope

    def result(self, state: _State) -> Solution:
        return state.solution


def _holds(state: Tree, kind: type) -> bool:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return any(isinstance(node, kind) for node in nodes)
