"""BFGS in a box, seeded with the outer product of scores (BHHH) and checked against it."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from mgarch_jax.core.kernels.linalg import small_product
from mgarch_jax.core.types import Scalar
from mgarch_jax.estimation.settings import SETTINGS
from mgarch_jax.estimation.solvers.interface import Solution, StoppingRule, select
from mgarch_jax.estimation.solvers.lanes import if_any
from mgarch_jax.estimation.solvers.objectives import FEW_COORDINATES
from mgarch_jax.estimation.solvers.problem import (
    Coordinates,
    Curvature,
    Problem,
    Tolerances,
    damp,
    newton_step,
    score_statistic,
)
from mgarch_jax.estimation.solvers.rescaling import Rescaling
from mgarch_jax.estimation.status import Status


class _Point(NamedTuple):
    x: Coordinates
    loss: Scalar
    gradient: Coordinates
    outer_product: Curvature | None
    pull: Coordinates | None  # the part of the gradient that jumps at kinks


class _Descent(NamedTuple):
    point: _Point
    curvature: Curvature
    step: Coordinates  # the latest proposal
    radius: Scalar  # the most that the next step may expect to gain
    mean_gain: Scalar  # a moving average of each evaluation's
    rejections: Int[Array, ""]
    evaluations: Int[Array, ""]
    settled: Bool[Array, ""]
    recent: Float[Array, "R 2 P"]  # the latest points tried, with their gradients


class _Round(NamedTuple):
    descent: _Descent
    opening_loss: Scalar
    limit: Int[Array, ""]  # of evaluations
    number: Int[Array, ""]
    done: Bool[Array, ""]
    status: Int[Array, ""]
    on_boundary: Bool[Array, ""]


def _unevaluated(problem: Problem, x: Coordinates) -> _Point:
    is_carried = problem.objective.has_outer_product(len(x))
    outer_product = jnp.zeros((len(x),) * 2, x.dtype) if is_carried else None
    pull = None if problem.kinks is None else jnp.zeros_like(x)
    return _Point(x, jnp.array(jnp.inf, x.dtype), jnp.zeros_like(x), outer_product, pull)


def _evaluate(problem: Problem, x: Coordinates) -> _Point:
    loss, gradient, outer_product = problem.objective.sums(x)
    if problem.kinks is None:
        return _Point(x, loss, gradient, outer_product, None)
    gradient, pull = problem.kinks.steepest(x, gradient)
    return _Point(x, loss, gradient, outer_product, pull)


def _bfgs(curvature: Curvature, step: Coordinates, change: Coordinates, early: Array) -> Curvature:
    """The update, with Powell's damping to keep it positive definite."""
    expected = (curvature * step[None]).sum(1)
    modelled, observed = (step * expected).sum(), (step * change).sum()
    ratio, least = (
        jnp.clip(observed / modelled, SETTINGS.least_rescaling, 1),
        SETTINGS.powell_damping,
    )
    shrink = jnp.where(early & (observed > 0), ratio, 1)
    curvature, expected, modelled = shrink * curvature, shrink * expected, shrink * modelled
    share = jnp.where(
        observed < least * modelled, (1 - least) * modelled / (modelled - observed), 1
    )
    change = share * change + (1 - share) * expected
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
    before, after = (
        jnp.diagonal(g) + SETTINGS.damping for g in (here.outer_product, there.outer_product)
    )
    factors = jnp.sqrt(
        jnp.sqrt(jnp.clip(after / before, 1 / SETTINGS.most_drift, SETTINGS.most_drift))
    )
    return jnp.outer(factors, factors)


def _noise(loss: Scalar, rows: int) -> Scalar:
    return 16 * jnp.finfo(loss.dtype).eps * (jnp.abs(loss) + rows)


def _next_radius(radius: Scalar, slope: Scalar, rise: Scalar) -> Scalar:
    """A step that reached the edge of the trust region, and gained as predicted, widens it."""
    was_cut_short = -slope > 0.99 * radius
    return jnp.where(
        was_cut_short, -slope * jnp.where(rise < slope / 2, SETTINGS.trust_growth, 1), jnp.inf
    )


def _after_trial(rows: int, is_far: Array, descent: _Descent, trial: _Point) -> _Descent:
    here = descent.point
    step = trial.x - here.x
    slope, rise = here.gradient @ step, trial.loss - here.loss
    finite = jnp.isfinite(trial.loss) & jnp.isfinite(trial.gradient).all()
    # Close to the optimum the loss is lost in rounding, but its slope is not.
    is_flatter = jnp.abs(trial.gradient @ step) <= -SETTINGS.wolfe * slope
    levelled = (rise <= _noise(trial.loss, rows)) & is_flatter
    accepted = finite & ((rise <= SETTINGS.armijo * slope) | levelled)

    is_early = descent.evaluations <= SETTINGS.rescaled_steps
    # The update measures the curvature halfway along the step.
    drift, change = jnp.where(accepted, _drift(here, trial), 1), trial.gradient - here.gradient
    if trial.pull is not None and here.pull is not None:
        change -= trial.pull - here.pull
    updated = drift * _bfgs(drift * descent.curvature, step, change, is_early)
    # A near miss teaches curvature too, which is how a kink is learnt.
    learnt = finite & ((rise < 1) | is_far) & jnp.isfinite(updated).all()
    curvature = jnp.where(learnt, updated, descent.curvature)
    least, most, blind = SETTINGS.backtracking
    shrink = jnp.where(finite, jnp.clip(slope / (2 * (slope - rise)), least, most), blind)
    rejections = jnp.where(accepted, 0, descent.rejections + 1)
    gain = jnp.where(accepted, jnp.where(jnp.isinf(here.loss), 0, -rise), descent.mean_gain)
    radius = jnp.where(is_far, _next_radius(descent.radius, slope, rise), jnp.inf)
    return descent._replace(
        point=select(accepted, trial, here),
        curvature=curvature,
        radius=jnp.where(accepted, radius, -shrink * slope),
        mean_gain=SETTINGS.gain_memory * descent.mean_gain + (1 - SETTINGS.gain_memory) * gain,
        rejections=rejections,
        evaluations=descent.evaluations + 1,
        settled=rejections >= SETTINGS.most_rejections,
        recent=jnp.concatenate([jnp.stack([trial.x, trial.gradient])[None], descent.recent[:-1]]),
    )


def _iterate(
    problem: Problem, rows: int, aim: Scalar, rule: StoppingRule, descent: _Descent
) -> _Descent:
    point = descent.point
    step = newton_step(problem, point.x, point.gradient, descent.curvature)
    decrement = -(point.gradient @ step)
    descent = descent._replace(
        step=step * jnp.where(descent.radius < decrement, descent.radius / decrement, 1)
    )
    x = problem.after(point.x, descent.step)
    # Just off a bound there is nothing left to gain, yet the gradient fails the test of an optimum.
    lands = problem.lands(point.x, x) & ~rule.is_coarse
    is_wanted = (decrement > aim) | (jnp.isinf(point.loss) | lands) & (descent.rejections == 0)
    # The only call site of the gradient, so that it is compiled once.
    trial = lax.cond(is_wanted, partial(_evaluate, problem), partial(_unevaluated, problem), x)
    settled = descent._replace(settled=jnp.array(True))
    return select(is_wanted, _after_trial(rows, rule.is_far, descent, trial), settled)


def _is_optimum(
    problem: Problem, descent: _Descent, curvature: Curvature, is_asked: Array
) -> Bool[Array, ""]:
    point, tolerances = descent.point, Tolerances.of(curvature.dtype)
    offsets, gradients = descent.recent[:, 0] - point.x[None], descent.recent[:, 1]
    near = (small_product(offsets, curvature) * offsets).sum(1) < SETTINGS.kink_radius
    usable = (near & jnp.isfinite(gradients).all(1))[:, None]
    gradients = jnp.concatenate(
        [point.gradient[None], jnp.where(usable, gradients, point.gradient[None])]
    )
    # In a batch, one member that seeks a mixture keeps all the others waiting.
    enough = jnp.where(is_asked, tolerances.accept, jnp.inf)
    smooth, mixed = score_statistic(problem, point.x, gradients, curvature, enough)
    is_kink = (mixed <= tolerances.accept_at_kink) & (mixed < smooth / 2)
    return (smooth <= tolerances.accept) | is_kink


class BFGS:
    """A `Minimiser`. Each round starts afresh from the outer product of scores."""

    def __init__(self, problem: Problem, start: Coordinates, rule: StoppingRule) -> None:
        self._box, self._start, self._rule = problem, start, rule
        self._rescaling = Rescaling.of(problem)
        self._problem = self._rescaling.apply(problem)
        aims = SETTINGS.coarse_tolerance, Tolerances.of(start.dtype).aim
        self._aim = jnp.where(rule.is_coarse, *aims).astype(start.dtype)

    @property
    def tests_cheaply(self) -> bool:
        return self._box.objective.has_outer_product(len(self._start))

    def init(self) -> _Round:
        """The first round only evaluates the start."""
        start, zero, no = self._rescaling.forward(self._start), jnp.array(0), jnp.array(False)
        size, infinity = len(start), jnp.array(jnp.inf, start.dtype)
        recent = jnp.full((SETTINGS.bundle_size, 2, size), jnp.nan, start.dtype)
        curvature, mean_gain = jnp.eye(size, dtype=start.dtype), jnp.zeros((), start.dtype)
        descent = _Descent(
            _unevaluated(self._box, start),
            curvature,
            0 * start,
            infinity,
            mean_gain,
            zero,
            zero,
            no,
            recent,
        )
        return _Round(descent, infinity, zero + 1, zero, no, zero, no)

    def is_unfinished(self, state: _Round) -> Array:
        return ~state.done & (state.number <= SETTINGS.rounds)

    def is_stepping(self, state: _Round) -> Array:
        descent, size = state.descent, len(self._start)
        steps_left = self._rule.patience * (size + SETTINGS.steps_beyond_size)
        prospect = descent.point.loss - steps_left * descent.mean_gain
        is_hopeless = (descent.evaluations > 2 + size // 2) & (prospect > self._rule.cutoff)
        return ~descent.settled & (descent.evaluations < state.limit) & ~is_hopeless

    def step(self, state: _Round) -> _Round:
        descent = _iterate(
            self._problem, self._box.objective.rows, self._aim, self._rule, state.descent
        )
        return state._replace(descent=descent)

    def test(self, state: _Round, is_due: Array | bool = True) -> _Round:
        # A start with no likelihood meets even an infinite cutoff, and so needs no curvature.
        is_over = (state.number > 0) | (state.descent.point.loss >= self._rule.start_cutoff)
        needs_review = is_due & ~(self._rule.is_coarse & is_over)
        review = partial(self._review, state, needs_review)
        return if_any(needs_review, review, lambda: state._replace(done=jnp.array(True)))

    def _review(self, state: _Round, is_due: Array) -> _Round:
        problem, descent = self._problem, state.descent
        point, is_opening = descent.point, state.number == 0
        outer_product = point.outer_product
        outer_product = (
            problem.objective.outer_product(point.x) if outer_product is None else outer_product
        )
        # What counts as flat is set in the box's own coordinates.
        unit = self._rescaling.slope(point.x) ** 2
        curvature = damp(outer_product, unit)
        flat = (jnp.diagonal(outer_product) < SETTINGS.flat * unit) & ~problem.held
        finite = jnp.isfinite(point.loss) & jnp.isfinite(curvature).all()
        is_asked = is_due & finite & ~is_opening
        test = partial(_is_optimum, problem, descent, curvature, is_asked)
        optimum = if_any(is_asked, test, lambda: jnp.array(False))
        stuck = ~(state.opening_loss - point.loss > _noise(point.loss, self._box.objective.rows))
        done = ~finite | (~is_opening & (stuck | (descent.settled & optimum)))
        failure = jnp.where(done, Status.STALLED.value, Status.STEP_LIMIT.value)
        failure = jnp.where(jnp.isfinite(point.loss), failure, Status.NO_FINITE_START.value)
        far = SETTINGS.nudge
        nudge = jnp.where(flat, jnp.where(point.x + far < problem.upper, far, -far), 0)
        point = select(
            is_opening & flat.any() & finite, _unevaluated(problem, point.x + nudge), point
        )
        descent = descent._replace(
            point=point,
            curvature=curvature,
            radius=jnp.full_like(point.loss, jnp.inf),
            rejections=jnp.array(0),
            settled=jnp.array(False),
        )
        steps = SETTINGS.steps_per_round + SETTINGS.steps_per_parameter * len(point.x)
        limit, status = descent.evaluations + steps, jnp.where(optimum, 0, failure)
        on_boundary = (flat | problem.on_bound(point.x)).any()
        return _Round(descent, point.loss, limit, state.number + 1, done, status, on_boundary)

    def result(self, state: _Round) -> Solution:
        box, problem, descent, point = self._box, self._problem, state.descent, state.descent.point
        # So close to the optimum, the last step needs no evaluation to confirm it.
        is_slight = jnp.abs(point.gradient @ descent.step) <= self._aim
        is_slight &= (state.status == 0) & ~self._rule.is_coarse
        z = problem.after(point.x, jnp.where(is_slight, descent.step, 0))
        # Rounding in the rescaling must neither move what is held nor miss a bound.
        x = jnp.where(z <= problem.lower, box.lower, self._rescaling.backward(z))
        x = jnp.where(box.held, self._start, jnp.where(z >= problem.upper, box.upper, x))
        return Solution(x, point.loss, state.status, state.on_boundary, descent.evaluations)
