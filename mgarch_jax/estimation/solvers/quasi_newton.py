"""BFGS in a box, seeded with the outer product of scores (BHHH) and checked against it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from mgarch_jax.core.kernels.linalg import small_product
from mgarch_jax.core.types import Scalar, Tree
from mgarch_jax.estimation.solvers.lanes import if_any
from mgarch_jax.estimation.solvers.objectives import FEW_COORDINATES
from mgarch_jax.estimation.solvers.problem import (
    DAMPING,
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
from mgarch_jax.estimation.solvers.warp import Warp
from mgarch_jax.estimation.status import Status

_ROUNDS = 12
_REJECTIONS = 20
_REMEMBERED = 8
_KINK_RADIUS = 1e-6
_NUDGE = 0.02
_RESCALED_STEPS = 3
_PACE_MEMORY = 0.7
_GROWTH = 1.5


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


class Round(NamedTuple):
    search: _Search
    opening_loss: Scalar
    limit: Int[Array, ""]  # of evaluations
    number: Int[Array, ""]
    done: Bool[Array, ""]
    status: Int[Array, ""]
    on_boundary: Bool[Array, ""]


def select(condition: Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _unevaluated(problem: Problem, x: Coordinates) -> _Point:
    is_carried = problem.objective.has_outer_product(len(x))
    outer_product = jnp.zeros((len(x),) * 2, x.dtype) if is_carried else None
    return _Point(x, jnp.array(jnp.inf, x.dtype), jnp.zeros_like(x), outer_product)


def _evaluate(problem: Problem, x: Coordinates) -> _Point:
    return _Point(x, *problem.objective.sums(x))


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


def _drift(here: _Point, there: _Point) -> Curvature | float:
    """By what factors the curvature changes over half a step, if the scores tell."""
    # With more coordinates only some passes tell, and the steps must not depend on the pass.
    if here.outer_product is None or there.outer_product is None or len(here.x) > FEW_COORDINATES:
        return 1.0
    before, after = (jnp.diagonal(g) + DAMPING for g in (here.outer_product, there.outer_product))
    factors = jnp.sqrt(jnp.sqrt(jnp.clip(after / before, 0.25, 4)))
    return jnp.outer(factors, factors)


def _noise(loss: Scalar, rows: int) -> Scalar:
    return 16 * jnp.finfo(loss.dtype).eps * (jnp.abs(loss) + rows)


def _wary_ambition(ambition: Scalar, slope: Scalar, rise: Scalar) -> Scalar:
    """As in a trust region, a step that was cut short is followed by one only a little bolder."""
    was_cut_short = -slope > 0.99 * ambition
    return jnp.where(was_cut_short, -slope * jnp.where(rise < slope / 2, _GROWTH, 1), jnp.inf)


def _after_trial(rows: int, is_wary: Array, search: _Search, trial: _Point) -> _Search:
    here = search.point
    step = trial.x - here.x
    slope, rise = here.gradient @ step, trial.loss - here.loss
    finite = jnp.isfinite(trial.loss) & jnp.isfinite(trial.gradient).all()
    # Close to the optimum the loss is lost in rounding, but its slope is not.
    levelled = (rise <= _noise(trial.loss, rows)) & (jnp.abs(trial.gradient @ step) <= -0.9 * slope)
    accepted = finite & ((rise <= 1e-4 * slope) | levelled)

    is_early = search.evaluations <= _RESCALED_STEPS
    # The update measures the curvature halfway along the step.
    drift, change = jnp.where(accepted, _drift(here, trial), 1), trial.gradient - here.gradient
    updated = drift * _bfgs(drift * search.curvature, step, change, is_early)
    # A near miss teaches curvature too, which is how a kink is learnt.
    learnt = finite & ((rise < 1) | is_wary) & jnp.isfinite(updated).all()
    curvature = jnp.where(learnt, updated, search.curvature)
    shrink = jnp.where(finite, jnp.clip(slope / (2 * (slope - rise)), 0.1, 0.5), 0.25)
    rejections = jnp.where(accepted, 0, search.rejections + 1)
    gain = jnp.where(accepted, jnp.where(jnp.isinf(here.loss), 0, -rise), search.pace)
    ambition = jnp.where(is_wary, _wary_ambition(search.ambition, slope, rise), jnp.inf)
    return search._replace(
        point=select(accepted, trial, here),
        curvature=curvature,
        ambition=jnp.where(accepted, ambition, -shrink * slope),
        pace=_PACE_MEMORY * search.pace + (1 - _PACE_MEMORY) * gain,
        rejections=rejections,
        evaluations=search.evaluations + 1,
        settled=rejections >= _REJECTIONS,
        recent=jnp.concatenate([jnp.stack([trial.x, trial.gradient])[None], search.recent[:-1]]),
    )


def _iterate(problem: Problem, rows: int, aim: Scalar, errand: Errand, search: _Search) -> _Search:
    point = search.point
    step = newton_step(problem, point.x, point.gradient, search.curvature)
    decrement = -(point.gradient @ step)
    search = search._replace(
        step=step * jnp.where(search.ambition < decrement, search.ambition / decrement, 1)
    )
    x = jnp.clip(point.x + search.step, problem.lower, problem.upper)
    # Just off a bound there is nothing left to gain, yet the gradient fails the test of an optimum.
    lands = (problem.on_bound(x) & ~problem.on_bound(point.x)).any() & ~errand.rough
    is_wanted = (decrement > aim) | (jnp.isinf(point.loss) | lands) & (search.rejections == 0)
    # The only call site of the gradient, so that it is compiled once.
    trial = lax.cond(is_wanted, partial(_evaluate, problem), partial(_unevaluated, problem), x)
    settled = search._replace(settled=jnp.array(True))
    return select(is_wanted, _after_trial(rows, errand.is_wary, search, trial), settled)


def _is_optimum(
    problem: Problem, search: _Search, curvature: Curvature, is_asked: Array
) -> Bool[Array, ""]:
    point, tolerances = search.point, Tolerances.of(curvature.dtype)
    offsets, gradients = search.recent[:, 0] - point.x[None], search.recent[:, 1]
    near = (small_product(offsets, curvature) * offsets).sum(1) < _KINK_RADIUS
    usable = (near & jnp.isfinite(gradients).all(1))[:, None]
    gradients = jnp.concatenate(
        [point.gradient[None], jnp.where(usable, gradients, point.gradient[None])]
    )
    # In a batch, one member that seeks a mixture keeps all the others waiting.
    enough = jnp.where(is_asked, tolerances.accept, jnp.inf)
    smooth, mixed = score_statistic(problem, point.x, gradients, curvature, enough)
    is_kink = (mixed <= tolerances.accept_at_kink) & (mixed < smooth / 2)
    return (smooth <= tolerances.accept) | is_kink


def minimise(problem: Problem, start: Coordinates, errand: Errand, *, screens: bool) -> Solution:
    """If it `screens`, a start above the opening bar costs no gradient. That compiles a pass."""
    descent = Descent(problem, start, errand)
    opening = descent.screened(descent.opening()) if screens else descent.opening()

    def one_round(state: Round) -> Round:
        return descent.pause(lax.while_loop(descent.is_busy, descent.step, state))

    return descent.result(lax.while_loop(descent.is_unfinished, one_round, opening))


class Descent:
    """One run of the solver, in rounds of BFGS. After each it pauses to test for an optimum."""

    def __init__(self, problem: Problem, start: Coordinates, errand: Errand) -> None:
        self._box, self._start, self._errand = problem, start, errand
        self._warp = Warp.of(problem)
        self._problem = self._warp.apply(problem)
        self._aim = jnp.where(errand.rough, 1e-2, Tolerances.of(start.dtype).aim).astype(
            start.dtype
        )

    @property
    def pauses_cheaply(self) -> bool:
        return self._box.objective.has_outer_product(len(self._start))

    def opening(self) -> Round:
        """The first round only evaluates the start."""
        start, zero, no = self._warp.forward(self._start), jnp.array(0), jnp.array(False)
        size, infinity = len(start), jnp.array(jnp.inf, start.dtype)
        recent = jnp.full((_REMEMBERED, 2, size), jnp.nan, start.dtype)
        curvature, pace = jnp.eye(size, dtype=start.dtype), jnp.zeros((), start.dtype)
        search = _Search(
            _unevaluated(self._box, start),
            curvature,
            0 * start,
            infinity,
            pace,
            zero,
            zero,
            no,
            recent,
        )
        return Round(search, infinity, zero + 1, zero, no, zero, no)

    def screened(self, state: Round) -> Round:
        search, bar = state.search, self._errand.opening_bar
        loss = lax.cond(bar < jnp.inf, lambda: self._box.objective.loss(self._start), lambda: -bar)
        is_dropped = ~(loss < bar)
        point = search.point._replace(loss=jnp.where(loss >= bar, loss, jnp.inf))
        search = search._replace(point=point, evaluations=search.evaluations + is_dropped)
        return state._replace(search=search, done=is_dropped)

    def is_unfinished(self, state: Round) -> Array:
        return ~state.done & (state.number <= _ROUNDS)

    def is_busy(self, state: Round) -> Array:
        search, size = state.search, len(self._start)
        # BFGS makes most of its gain in about as many steps as there are coordinates.
        prospect = search.point.loss - self._errand.patience * (size + 4) * search.pace
        is_hopeless = (search.evaluations > 2 + size // 2) & (prospect > self._errand.bar)
        return ~search.settled & (search.evaluations < state.limit) & ~is_hopeless

    def step(self, state: Round) -> Round:
        search = _iterate(
            self._problem, self._box.objective.rows, self._aim, self._errand, state.search
        )
        return state._replace(search=search)

    def pause(self, state: Round, is_due: Array | bool = True) -> Round:
        """In a batch it runs for all the members, and counts for those where it `is_due`."""
        # A start with no likelihood meets even an infinite bar, and so needs no curvature.
        is_over = (state.number > 0) | (state.search.point.loss >= self._errand.opening_bar)
        needs_review = is_due & ~(self._errand.rough & is_over)
        review = partial(self._review, state, needs_review)
        return if_any(needs_review, review, lambda: state._replace(done=jnp.array(True)))

    def _review(self, state: Round, is_due: Array) -> Round:
        problem, search = self._problem, state.search
        point, is_opening = search.point, state.number == 0
        outer_product = point.outer_product
        outer_product = (
            problem.objective.outer_product(point.x) if outer_product is None else outer_product
        )
        # What counts as flat is set in the box's own coordinates.
        unit = self._warp.slope(point.x) ** 2
        curvature = damp(outer_product, unit)
        flat = (jnp.diagonal(outer_product) < FLAT * unit) & ~problem.held
        finite = jnp.isfinite(point.loss) & jnp.isfinite(curvature).all()
        is_asked = is_due & finite & ~is_opening
        test = partial(_is_optimum, problem, search, curvature, is_asked)
        optimum = if_any(is_asked, test, lambda: jnp.array(False))
        stuck = ~(state.opening_loss - point.loss > _noise(point.loss, self._box.objective.rows))
        done = ~finite | (~is_opening & (stuck | (search.settled & optimum)))
        failure = jnp.where(done, Status.STALLED.value, Status.STEP_LIMIT.value)
        failure = jnp.where(jnp.isfinite(point.loss), failure, Status.NO_FINITE_START.value)
        # A start with no scores at all, such as a matrix of zeros, may be a saddle.
        nudge = jnp.where(flat, jnp.where(point.x + _NUDGE < problem.upper, _NUDGE, -_NUDGE), 0)
        point = select(
            is_opening & flat.any() & finite, _unevaluated(problem, point.x + nudge), point
        )
        search = search._replace(
            point=point,
            curvature=curvature,
            ambition=jnp.full_like(point.loss, jnp.inf),
            rejections=jnp.array(0),
            settled=jnp.array(False),
        )
        limit, status = search.evaluations + 60 + 6 * len(point.x), jnp.where(optimum, 0, failure)
        on_boundary = (flat | problem.on_bound(point.x)).any()
        return Round(search, point.loss, limit, state.number + 1, done, status, on_boundary)

    def result(self, state: Round) -> Solution:
        box, problem, search, point = self._box, self._problem, state.search, state.search.point
        # So close to the optimum, the last step needs no evaluation to confirm it.
        is_slight = jnp.abs(point.gradient @ search.step) <= self._aim
        is_slight &= (state.status == 0) & ~self._errand.rough
        z = jnp.clip(point.x + jnp.where(is_slight, search.step, 0), problem.lower, problem.upper)
        # Rounding in the warp must neither move what is held nor miss a bound.
        x = jnp.where(z <= problem.lower, box.lower, self._warp.backward(z))
        x = jnp.where(box.held, self._start, jnp.where(z >= problem.upper, box.upper, x))
        return Solution(x, point.loss, state.status, state.on_boundary, search.evaluations)
