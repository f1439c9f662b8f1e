"""BFGS in a box, seeded with the outer product of scores (BHHH) and checked against it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from mgarch_jax.core.types import Scalar, Tree
from mgarch_jax.estimation.problem import (
    FLAT,
    Coordinates,
    Curvature,
    Errand,
    Problem,
    Solution,
    Tolerances,
    damp,
    newton_step,
    score_statistic,
)
from mgarch_jax.estimation.status import Status
from mgarch_jax.estimation.warp import Warp

# With so few coordinates, forward mode gives all the scores for the price of a gradient.
_FORWARD_MODE_LIMIT = 3
_ROUNDS = 12
_REJECTIONS = 20
_REMEMBERED = 8
_KINK_RADIUS = 1e-6
_NUDGE = 0.02
_RESCALED_STEPS = 3
_PACE_MEMORY = 0.7


class _Point(NamedTuple):
    x: Coordinates
    loss: Scalar
    gradient: Coordinates
    outer_product: Curvature | None


class _Search(NamedTuple):
    point: _Point
    curvature: Curvature
    step: Coordinates  # the latest proposal
    ambition: Scalar  # the most that the next step may expect to gain
    pace: Scalar  # the recent gain per evaluation
    rejections: Int[Array, ""]
    evaluations: Int[Array, ""]
    settled: Bool[Array, ""]
    recent: Float[Array, "R 2 P"]  # the latest points tried, with their gradients


class _Round(NamedTuple):
    search: _Search
    number: Int[Array, ""]
    done: Bool[Array, ""]
    status: Int[Array, ""]
    on_boundary: Bool[Array, ""]


def select(condition: Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _evaluate(problem: Problem, x: Coordinates) -> _Point:
    if len(x) > _FORWARD_MODE_LIMIT:
        loss, gradient = jax.value_and_grad(lambda x: problem.losses(x).sum())(x)
        return _Point(x, loss, gradient, None)
    losses, scores = jax.vmap(lambda d: jax.jvp(problem.losses, (x,), (d,)), out_axes=(None, 0))(
        jnp.eye(len(x), dtype=x.dtype)
    )
    return _Point(x, losses.sum(), scores.sum(1), scores @ scores.T)


def _bfgs(curvature: Curvature, step: Coordinates, change: Coordinates, early: Array) -> Curvature:
    """The update, with Powell's damping to keep it positive definite."""
    expected = (curvature * step[None]).sum(1)
    modelled, observed = (step * expected).sum(), (step * change).sum()
    # Heavy tails inflate the outer product in all directions, so the first steps shrink it whole.
    shrink = jnp.where(early & (observed > 0), jnp.clip(observed / modelled, 0.2, 1), 1)
    curvature, expected, modelled = shrink * curvature, shrink * expected, shrink * modelled
    trust = jnp.where(observed < 0.2 * modelled, 0.8 * modelled / (modelled - observed), 1)
    change = trust * change + (1 - trust) * expected
    return (
        curvature
        + jnp.outer(change, change) / (step @ change)
        - jnp.outer(expected, expected) / modelled
    )


def _noise(loss: Scalar, rows: int) -> Scalar:
    return 16 * jnp.finfo(loss.dtype).eps * (jnp.abs(loss) + rows)


def _try_step(problem: Problem, rows: int, search: _Search) -> _Search:
    """One evaluation: the only call site of the gradient, so that it is compiled once."""
    here = search.point
    trial = _evaluate(problem, jnp.clip(here.x + search.step, problem.lower, problem.upper))
    step = trial.x - here.x
    slope, rise = here.gradient @ step, trial.loss - here.loss
    finite = jnp.isfinite(trial.loss) & jnp.isfinite(trial.gradient).all()
    # Close to the optimum the loss is lost in rounding, but its slope is not.
    levelled = (rise <= _noise(trial.loss, rows)) & (jnp.abs(trial.gradient @ step) <= -0.9 * slope)
    accepted = finite & ((rise <= 1e-4 * slope) | levelled)

    is_early = search.evaluations <= _RESCALED_STEPS
    updated = _bfgs(search.curvature, step, trial.gradient - here.gradient, is_early)
    # A near miss teaches curvature too, which is how a kink is learnt.
    learnt = finite & (rise < 1) & jnp.isfinite(updated).all()
    curvature = jnp.where(learnt, updated, search.curvature)
    shrink = jnp.where(finite, jnp.clip(slope / (2 * (slope - rise)), 0.1, 0.5), 0.25)
    rejections = jnp.where(accepted, 0, search.rejections + 1)
    gain = jnp.where(accepted, jnp.where(jnp.isinf(here.loss), 0, -rise), search.pace)
    return search._replace(
        point=select(accepted, trial, here),
        curvature=curvature,
        ambition=jnp.where(accepted, jnp.inf, -shrink * slope),
        pace=_PACE_MEMORY * search.pace + (1 - _PACE_MEMORY) * gain,
        rejections=rejections,
        evaluations=search.evaluations + 1,
        settled=rejections >= _REJECTIONS,
        recent=jnp.concatenate([jnp.stack([trial.x, trial.gradient])[None], search.recent[:-1]]),
    )


def _iterate(problem: Problem, rows: int, aim: Scalar, search: _Search) -> _Search:
    point = search.point
    step = newton_step(problem, point.x, point.gradient, search.curvature)
    decrement = -(point.gradient @ step)
    search = search._replace(
        step=step * jnp.where(search.ambition < decrement, search.ambition / decrement, 1)
    )
    is_new = jnp.isinf(point.loss) & (search.rejections == 0)
    return lax.cond(
        (decrement > aim) | is_new,
        partial(_try_step, problem, rows),
        lambda search: search._replace(settled=jnp.array(True)),
        search,
    )


def _is_optimum(problem: Problem, search: _Search, curvature: Curvature) -> Bool[Array, ""]:
    point, tolerances = search.point, Tolerances.of(curvature.dtype)
    offsets, gradients = search.recent[:, 0] - point.x[None], search.recent[:, 1]
    near = ((offsets @ curvature) * offsets).sum(1) < _KINK_RADIUS
    usable = (near & jnp.isfinite(gradients).all(1))[:, None]
    gradients = jnp.concatenate(
        [point.gradient[None], jnp.where(usable, gradients, point.gradient[None])]
    )
    smooth, mixed = score_statistic(problem, point.x, gradients, curvature, tolerances.accept)
    is_kink = (mixed <= tolerances.accept_at_kink) & (mixed < smooth / 2)
    return (smooth <= tolerances.accept) | is_kink


def minimise(problem: Problem, start: Coordinates, errand: Errand) -> Solution:
    warp = Warp.of(problem)
    warped = warp.apply(problem)
    found = _in_rounds(warped, warp, warp.forward(start), errand)
    # Rounding in the warp must neither move what is held nor miss a bound.
    x = jnp.where(found.x <= warped.lower, problem.lower, warp.backward(found.x))
    x = jnp.where(found.x >= warped.upper, problem.upper, x)
    return found._replace(x=jnp.where(problem.held, start, x))


def _in_rounds(problem: Problem, warp: Warp, start: Coordinates, errand: Errand) -> Solution:
    """Rounds of BFGS, each followed by the test of an optimum."""
    size, dtype, rough = len(start), start.dtype, errand.rough
    rows = len(jax.eval_shape(problem.losses, start))
    aim = jnp.where(rough, 1e-2, Tolerances.of(dtype).aim).astype(dtype)
    budget = 60 + 6 * size

    def unevaluated(x: Coordinates) -> _Point:
        outer_product = jnp.zeros((size, size), dtype) if size <= _FORWARD_MODE_LIMIT else None
        return _Point(x, jnp.array(jnp.inf, dtype), jnp.zeros_like(x), outer_product)

    def review(before: _Round, search: _Search) -> _Round:
        point, is_opening = search.point, before.number == 0
        outer_product = point.outer_product
        outer_product = problem.outer_product(point.x) if outer_product is None else outer_product
        # What counts as flat is set in the box's own coordinates.
        unit = warp.slope(point.x) ** 2
        curvature = damp(outer_product, unit)
        flat = (jnp.diagonal(outer_product) < FLAT * unit) & ~problem.held
        finite = jnp.isfinite(point.loss) & jnp.isfinite(curvature).all()
        optimum = finite & _is_optimum(problem, search, curvature)
        stuck = ~(before.search.point.loss - point.loss > _noise(point.loss, rows))
        done = ~finite | (~is_opening & (stuck | (search.settled & optimum)))
        failure = jnp.where(done, Status.STALLED.value, Status.STEP_LIMIT.value)
        failure = jnp.where(jnp.isfinite(point.loss), failure, Status.NO_FINITE_START.value)
        # A start with no scores at all, such as a matrix of zeros, may be a saddle.
        nudge = jnp.where(flat, jnp.where(point.x + _NUDGE < problem.upper, _NUDGE, -_NUDGE), 0)
        point = select(is_opening & flat.any() & finite, unevaluated(point.x + nudge), point)
        search = search._replace(
            point=point, curvature=curvature, ambition=infinity, rejections=zero, settled=no
        )
        on_boundary = (flat | problem.on_bound(point.x)).any()
        return _Round(search, before.number + 1, done, jnp.where(optimum, 0, failure), on_boundary)

    def is_hopeless(search: _Search) -> Array:
        has_pace = search.evaluations > 2 + size // 2
        # BFGS makes most of its gain in about as many steps as there are coordinates.
        return has_pace & (search.point.loss - (size + 4) * search.pace > errand.bar)

    def one_round(before: _Round) -> _Round:
        # The opening round only evaluates the start.
        limit = before.search.evaluations + jnp.where(before.number == 0, 1, budget)
        search = lax.while_loop(
            lambda search: ~search.settled & (search.evaluations < limit) & ~is_hopeless(search),
            partial(_iterate, problem, rows, aim),
            before.search,
        )
        return lax.cond(
            rough & ((before.number > 0) | (search.point.loss > errand.opening_bar)),
            lambda before, search: before._replace(search=search, done=jnp.array(True)),
            review,
            before,
            search,
        )

    zero, no, infinity = jnp.array(0), jnp.array(False), jnp.array(jnp.inf, dtype)
    recent = jnp.full((_REMEMBERED, 2, size), jnp.nan, dtype)
    curvature, pace = jnp.eye(size, dtype=dtype), jnp.zeros((), dtype)
    search = _Search(
        unevaluated(start), curvature, 0 * start, infinity, pace, zero, zero, no, recent
    )
    search, _, _, status, on_boundary = lax.while_loop(
        lambda state: ~state.done & (state.number <= _ROUNDS),
        one_round,
        _Round(search, zero, no, zero, no),
    )
    # So close to the optimum, the last step needs no evaluation to confirm it.
    point = search.point
    is_slight = (status == 0) & ~rough & (jnp.abs(point.gradient @ search.step) <= aim)
    x = jnp.clip(point.x + jnp.where(is_slight, search.step, 0), problem.lower, problem.upper)
    return Solution(x, point.loss, status, on_boundary, search.evaluations)
