"""Solve a plan's stages in turn, and each stage's members."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from mgarch_jax.core import device
from mgarch_jax.core.constraints import transforms
from mgarch_jax.core.passes import choose
from mgarch_jax.core.passes.wide import Likelihood
from mgarch_jax.core.types import Params, Rows, Scalar, Tree
from mgarch_jax.estimation.plan import Block, Plan, Point, Setting, flatten, weighted, with_stage
from mgarch_jax.estimation.search.hopping import Explorer
from mgarch_jax.estimation.search.multistart import Run, Search
from mgarch_jax.estimation.search.optima import Survey
from mgarch_jax.estimation.search.starts import Request, lay_out
from mgarch_jax.estimation.solvers import first_order, quasi_newton
from mgarch_jax.estimation.solvers.objectives import ByRows, Objective, SideBySide
from mgarch_jax.estimation.solvers.problem import Coordinates, Errand, Problem, Solution

if TYPE_CHECKING:
    import optax

Solver: TypeAlias = "optax.GradientTransformation | None"

# Beyond this, factorising a dense matrix at every step costs more than the likelihood.
_DENSE_LIMIT = 1500
# Exploration may be eased this far, and its losses still be compared with those of the optima.
_MILD_EASE = 1e-2
# Up to this many parameters of one series, most restarts are dropped at their first evaluation.
_SCREENED_SIZE = 5


class Findings(NamedTuple):
    """`loglik` is the model's under the setting's weights, if the stage's objective gives it."""

    solution: Solution
    survey: Survey
    loglik: Scalar | None


def _solve_member(
    plan: Plan,
    block: Block,
    setting: Setting,
    request: Request,
    solver: Solver,
    shared: Tree,
    member: Array,
) -> Findings:
    stage, weights = block.stage, setting.data.weights
    inputs = stage.prepare(shared, member)
    chart = partial(plan.chart, block, setting, member)
    blank = chart()

    # The solver reads it several ways, and this runs the model's Python once for all.
    @jax.jit
    def losses(ease: Scalar, x: Coordinates) -> Rows:
        return -weighted(stage.loglik(chart(x=x).params, inputs, ease), weights)

    def likelihood(ease: Scalar) -> Likelihood:
        def recurrence(own: Params) -> Any:
            return stage.recurrence(own, inputs, ease)

        return Likelihood(lambda x: chart(x=x).params, recurrence)

    def problem(ease: Scalar, held: Array) -> Problem:
        objective: Objective = (
            ByRows(partial(losses, ease), len(weights), plan.directions(block, setting))
            if wide_pass is None
            else SideBySide(likelihood(ease), len(weights), wide_pass)
        )
        return Problem(objective, lower, upper, held)

    lower, upper, held = flatten(blank.lower), flatten(blank.upper), flatten(blank.held)
    if solver is None and block.size > _DENSE_LIMIT:
        import optax  # slow to import, and seldom needed

        solver = optax.lbfgs()
    wide_pass = None
    # An optax solver differentiates the loss itself, which a wide pass does not allow.
    if solver is None:
        recurrence = partial(stage.recurrence, blank.params, inputs, weights[0])
        wide_pass = choose.sums(recurrence, block.size)
    minimise = (
        partial(quasi_newton.minimise, screens=plan.n == 1 and block.size <= _SCREENED_SIZE)
        if solver is None
        else partial(first_order.minimise, solver)
    )

    def posed(run: Run) -> tuple[Problem, Coordinates, Errand]:
        return problem(run.ease, run.held), run.start, run.errand

    def is_doubtful(solution: Solution) -> Array:
        # A flat direction is reason to search on from a default start, but not from a warm one.
        on_bound = transforms.on_bound(solution.x, lower, upper)
        return jnp.where(is_warm, (on_bound & ~held).any(), solution.on_boundary)

    given = jax.vmap(lambda flat: block.own(flat, member))(request.starts)
    is_given, guesses = _are_distinct(given), stage.guesses(inputs)
    is_warm, effort = is_given.any(), request.effort
    attempts, restarts = lay_out(
        chart, blank, guesses, stage.restarts(inputs), given, is_given, effort
    )
    mild = [phase.ease for phase in guesses[0].phases if 0 < phase.ease <= _MILD_EASE]
    ease = jnp.array(min(mild, default=0.0), weights.dtype)
    # A joint fit gets less budget if its pilot has searched the same model, stage by stage.
    thrift = 30 if plan.is_own_pilot else 1
    explorer = Explorer(
        is_active=request.is_global(~is_warm),
        box=problem(ease, held),
        restarts=restarts,
        patience=stage.restart_patience,
        ease=ease,
        rows=weights.sum(),
        numbers_per_row=plan.row_width(block) * thrift,
    )
    search = Search(attempts, is_doubtful, explorer)
    best, optima, starts, unverified = (
        search.in_lanes(lambda run: quasi_newton.Descent(*posed(run)))
        if solver is None and device.is_accelerator()
        else search.in_turn(lambda run: minimise(*posed(run)))
    )
    values = jax.vmap(lambda x: flatten(chart(x=x).params))(optima.x)
    survey = Survey(values, optima.loss - best.loss, optima.hits, starts, best.loss - unverified)
    # An optax solver may end on a step whose loss it does not know.
    beyond = stage.loglik_beyond(inputs, plan.model) if solver is None else None
    loglik = None if beyond is None else weighted(beyond, weights).sum() - best.loss
    return Findings(best, survey, loglik)


def _are_distinct(starts: Params) -> Bool[Array, " W"]:
    """Which of a member's stacked starts give a value, and do not repeat the first."""
    values = jax.vmap(flatten)(starts)
    repeats = (values == values[:1]).all(1) & (np.arange(len(values)) > 0)
    return ~jnp.isnan(values).all(1) & ~repeats


def _solve_stage(
    plan: Plan, index: int, setting: Setting, request: Request, solver: Solver, point: Point
) -> Findings:
    block = plan.blocks[index]
    stage, shared = block.stage, plan.shared(block, point, setting)
    solve_member = partial(_solve_member, plan, block, setting, request, solver)
    if stage.members == 1:
        return jax.tree.map(lambda leaf: leaf[None], solve_member(shared, jnp.array(0)))
    if device.is_accelerator() and not stage.sequential:
        return jax.vmap(partial(solve_member, shared))(jnp.arange(stage.members))

    def in_turn(own: Array, member: Array) -> tuple[Array, Findings]:
        known = with_stage(point, index, own)
        found = solve_member(
            plan.shared(block, known, setting) if stage.sequential else shared, member
        )
        return own.at[member].set(found.solution.x), found

    return lax.scan(in_turn, point[index], jnp.arange(stage.members))[1]


def solve(
    plan: Plan, setting: Setting, request: Request, solver: Solver
) -> tuple[Point, list[Findings]]:
    """The estimate's coordinates, and for each stage what its members found, stacked."""
    # Stages that are yet to be solved wait at some point inside their box.
    point = plan.locate({}, setting)
    findings = []
    for index in range(len(plan.blocks)):
        findings.append(_solve_stage(plan, index, setting, request, solver, point))
        point = with_stage(point, index, findings[-1].solution.x)
    return point, findings
