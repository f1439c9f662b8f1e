"""Solve a plan's stages in turn, each from as many starts as it takes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from mgarch_jax.core import transforms, trees
from mgarch_jax.core.space import Chart
from mgarch_jax.core.stage import Guess, Phase
from mgarch_jax.core.types import Params, Rows, Scalar, Tree
from mgarch_jax.estimation import first_order, quasi_newton
from mgarch_jax.estimation.plan import Block, Plan, Point, Setting, flatten, weighted, with_stage
from mgarch_jax.estimation.problem import Coordinates, Problem, Solution
from mgarch_jax.estimation.quasi_newton import select
from mgarch_jax.estimation.status import Status

Solver: TypeAlias = optax.GradientTransformation | None

# Beyond this, factorising a dense matrix at every step costs more than the likelihood.
_DENSE_LIMIT = 1500
# A failed attempt displaces a verified optimum only if it is clearly higher.
_FAILURE_HANDICAP = 0.01


class _Attempts(NamedTuple):
    """One row for each run of the solver that may be needed, in order."""

    start: Float[Array, "A P"]
    resumes: Bool[Array, " A"]
    ease: Float[Array, " A"]
    held: Bool[Array, "A P"]
    is_final: Bool[Array, " A"]
    required: Bool[Array, " A"]


def _attempts(
    guesses: list[Guess], chart: Callable[..., Chart], like: Params, is_warm: Array
) -> _Attempts:
    """Lay the guesses and their phases out as a table. `like` has the member's parameter shapes.

    After a warm start, the other guesses are only a fallback.
    """
    dtype = jax.tree.leaves(like)[0].dtype
    guesses = [guesses[0]._replace(always=True), *sorted(guesses[1:], key=lambda g: not g.always)]
    rows = [
        (g, step, phase)
        for g, guess in enumerate(guesses)
        for step, phase in enumerate((*guess.phases, Phase()))
    ]

    def stacked(partial_trees: list[Params], default: float | bool, dtype: DTypeLike) -> Params:
        def fill(path: trees.Path, leaf: Array) -> Array:
            values = (trees.leaves_by_path(tree).get(path, default) for tree in partial_trees)
            return jnp.stack([jnp.broadcast_to(jnp.asarray(v, dtype), leaf.shape) for v in values])

        return trees.rebuild(
            like, {p: fill(p, leaf) for p, leaf in trees.leaves_by_path(like).items()}
        )

    starts = jax.vmap(lambda values: flatten(chart(values=values).coordinates))(
        stacked([guess.params for guess in guesses], jnp.nan, dtype)
    )
    held = jnp.broadcast_to(flatten(chart().held), (len(rows), starts.shape[1]))
    if any(phase.hold for _, _, phase in rows):
        holds = stacked([phase.hold or {} for _, _, phase in rows], False, bool)
        held = jax.vmap(lambda hold: flatten(chart(hold=hold).held))(holds)
    return _Attempts(
        start=starts[np.array([g for g, _, _ in rows])],
        resumes=jnp.array([step > 0 for _, step, _ in rows]),
        ease=jnp.array([phase.ease for _, _, phase in rows], dtype),
        held=held,
        is_final=jnp.array([step == len(guesses[g].phases) for g, step, _ in rows]),
        required=jnp.array([step > 0 or g == 0 for g, step, _ in rows])
        | jnp.array([guesses[g].always for g, _, _ in rows]) & ~is_warm,
    )


def _best_of(
    solve: Callable[[_Attempts], Solution],
    attempts: _Attempts,
    is_doubtful: Callable[[Solution], Array],
) -> Solution:
    """Run through the attempts in one loop, so that the solver is compiled once."""

    def rank(solution: Solution) -> Scalar:
        has_failed = solution.status != Status.CONVERGED.value
        return solution.loss + jnp.where(has_failed, _FAILURE_HANDICAP, 0)

    def unfinished(carry: Tree) -> Bool[Array, ""]:
        index, _, best = carry
        doubtful = (best.status != Status.CONVERGED.value) | is_doubtful(best)
        return (index < len(attempts.start)) & (attempts.required[index] | doubtful)

    def one_attempt(carry: Tree) -> Tree:
        index, previous, best = carry
        attempt = jax.tree.map(lambda column: column[index], attempts)
        found = solve(attempt._replace(start=jnp.where(attempt.resumes, previous, attempt.start)))
        # Ties go to the earlier start, so that rounding does not choose between them.
        better = attempt.is_final & (rank(found) < rank(best) - 1e-7)
        evaluations = best.evaluations + found.evaluations
        return index + 1, found.x, select(better, found, best)._replace(evaluations=evaluations)

    first, zero = attempts.start[0], jnp.array(0)
    failed = jnp.array(Status.NO_FINITE_START.value)
    nothing = Solution(first, jnp.array(jnp.inf, first.dtype), failed, jnp.array(False), zero)
    return lax.while_loop(unfinished, one_attempt, (zero, first, nothing))[2]


def _solve_member(
    plan: Plan,
    block: Block,
    setting: Setting,
    start: Params,
    solver: Solver,
    shared: Tree,
    member: Array,
) -> Solution:
    stage, dtype = block.stage, setting.data.y.dtype
    inputs = stage.prepare(shared, member)
    chart = partial(plan.chart, block, setting, member)
    blank = chart()

    def losses(ease: Scalar, x: Coordinates) -> Rows:
        return -weighted(stage.loglik(chart(x=x).params, inputs, ease), setting.data.weights)

    guesses, is_warm = stage.guesses(inputs), jnp.array(False)
    if plan.touches(block, start):
        wanted = trees.leaves_by_path(plan.own(block, start, member, dtype))
        default = trees.leaves_by_path(guesses[0].params)
        filled = {
            p: jnp.where(jnp.isnan(w), jnp.asarray(default.get(p, w), dtype), w)
            for p, w in wanted.items()
        }
        guesses = [Guess(trees.rebuild(blank.params, filled)), *guesses]
        is_warm = ~jnp.isnan(flatten(list(wanted.values()))).all()
        guesses[1] = guesses[1]._replace(always=True)

    if solver is None and block.size > _DENSE_LIMIT:
        solver = optax.lbfgs()
    minimise = quasi_newton.minimise if solver is None else partial(first_order.minimise, solver)

    def solve(attempt: _Attempts) -> Solution:
        box = flatten(blank.lower), flatten(blank.upper), attempt.held
        problem = Problem(partial(losses, attempt.ease), *box, plan.width(block, setting))
        return minimise(problem, attempt.start, ~attempt.is_final)

    def is_doubtful(solution: Solution) -> Array:
        # A flat direction is reason to search on from a default start, but not from a warm one.
        on_bound = transforms.on_bound(solution.x, flatten(blank.lower), flatten(blank.upper))
        return jnp.where(is_warm, (on_bound & ~flatten(blank.held)).any(), solution.on_boundary)

    return _best_of(solve, _attempts(guesses, chart, blank.params, is_warm), is_doubtful)


def _solve_stage(
    plan: Plan, index: int, setting: Setting, start: Params, solver: Solver, point: Point
) -> Solution:
    block = plan.blocks[index]
    stage, shared = block.stage, plan.shared(block, point, setting)
    solve_member = partial(_solve_member, plan, block, setting, start, solver)
    if stage.members == 1:
        return jax.tree.map(lambda leaf: leaf[None], solve_member(shared, jnp.array(0)))
    if jax.default_backend() != "cpu" and not stage.sequential:
        return jax.vmap(partial(solve_member, shared))(jnp.arange(stage.members))

    def in_turn(own: Array, member: Array) -> tuple[Array, Solution]:
        known = with_stage(point, index, own)
        solution = solve_member(
            plan.shared(block, known, setting) if stage.sequential else shared, member
        )
        return own.at[member].set(solution.x), solution

    return lax.scan(in_turn, point[index], jnp.arange(stage.members))[1]


def solve(
    plan: Plan, setting: Setting, start: Params, solver: Solver
) -> tuple[Point, list[Solution]]:
    """The estimate's coordinates, and for each stage the solutions of its members, stacked."""
    # Stages that are yet to be solved wait at some point inside their box.
    point = plan.locate({}, setting)
    solutions = []
    for index in range(len(plan.blocks)):
        solutions.append(_solve_stage(plan, index, setting, start, solver, point))
        point = with_stage(point, index, solutions[-1].x)
    return point, solutions
