"""Any optax optimiser, on the unconstrained parameters, under the same test of an optimum."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from mgarch_jax.core.constraints.transforms import squash, unsquash
from mgarch_jax.core.types import Scalar, Tree
from mgarch_jax.estimation.solvers.problem import (
    FLAT,
    Coordinates,
    Errand,
    Problem,
    Solution,
    Tolerances,
    damp,
    newton_step,
)
from mgarch_jax.estimation.status import Status

_STEPS_PER_TEST = 100
_TESTS = 100
_OFFSET = 1e-3


def minimise(
    optimiser: Any,
    problem: Problem,
    start: Coordinates,
    errand: Errand,
) -> Solution:
    """Run the optimiser on the mean loss per row until the optimum is verified."""
    import optax  # slow to import, and seldom needed

    objective, extended = problem.objective, optax.with_extra_args_support(optimiser)
    tolerance = jnp.where(errand.rough, 1e-2, Tolerances.of(start.dtype).accept)

    def in_box(free: Coordinates) -> Coordinates:
        return jnp.where(problem.held, start, squash(free, problem.lower, problem.upper))

    def loss(free: Coordinates) -> Scalar:
        value = objective.loss(in_box(free)) / objective.rows
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def update(_: Array, carry: Tree) -> Tree:
        free, state, best = carry
        value, gradient = jax.value_and_grad(loss)(free)
        best = jax.tree.map(lambda *pair: jnp.where(value <= best[1], *pair), (free, value), best)
        change, state = extended.update(
            gradient, state, free, value=value, grad=gradient, value_fn=loss
        )
        return free + change, state, best

    def one_round(carry: Tree) -> Tree:
        inner, before = carry
        inner = lax.fori_loop(0, _STEPS_PER_TEST, update, inner)
        x = in_box(inner[2][0])
        # The test is made in the box, where a saturated map cannot hide a gradient.
        value, gradient = jax.value_and_grad(objective.loss)(x)
        outer_product = objective.outer_product(x)
        step = newton_step(problem, x, gradient, damp(outer_product))
        status = jnp.select(
            [~jnp.isfinite(value), -(gradient @ step) <= tolerance, ~jnp.isfinite(inner[0]).all()],
            [Status.NO_FINITE_START.value, Status.CONVERGED.value, Status.STALLED.value],
            Status.STEP_LIMIT.value,
        )
        # The map only approaches a bound, so finish the way to one that the test leans on.
        landed = problem.on_bound(x + step) & (status == Status.CONVERGED.value)
        x = jnp.where(landed, x + step, x)
        on_boundary = (landed | (jnp.diagonal(outer_product) < FLAT) & ~problem.held).any()
        return inner, Solution(x, value, status, on_boundary, before.evaluations + _STEPS_PER_TEST)

    def unfinished(carry: Tree) -> Bool[Array, ""]:
        solution = carry[1]
        has_budget = solution.evaluations < _STEPS_PER_TEST * _TESTS
        has_budget &= (solution.evaluations == 0) | ~(solution.loss > errand.bar)
        return (solution.status == Status.STEP_LIMIT.value) & has_budget

    # A start on a bound, or on a saddle at zero, has no gradient to leave by.
    inside = jnp.clip(
        jnp.where(start == 0, _OFFSET, start), problem.lower + _OFFSET, problem.upper - _OFFSET
    )
    free = unsquash(inside, problem.lower, problem.upper)
    infinite = jnp.array(jnp.inf, start.dtype)
    solution = Solution(
        start, infinite, jnp.array(Status.STEP_LIMIT.value), jnp.array(False), jnp.array(0)
    )
    inner = (free, extended.init(free), (free, infinite))
    return lax.while_loop(unfinished, one_round, (inner, solution))[1]
