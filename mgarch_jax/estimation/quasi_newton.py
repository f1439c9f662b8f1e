"""BFGS in a box, seeded with the outer product of scores (BHHH) and checked against it."""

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
    Problem,
    Solution,
    Tolerances,
    damp,
    newton_step,
    score_statistic,
)
from mgarch_jax.estimation.status import Status

# With so few coordinates, forward mode gives all the scores for the price of a gradient.
_FORWARD_MODE_LIMIT = 3
_ROUNDS = 12
_REJECTIONS = 20
_REMEMBERED = 8
_KINK_RADIUS = 1e-6
_NUDGE = 0.02


class _Point(NamedTuple):
    x: Coordinates
    loss: Scalar
    gradient: Coordinates
    outer_product: Curvature | None


class _Search(NamedTuple):
    point: _Point
    curvature: Curvature
    step: Coordinates
    rejections: Int[Array, ""]
    evaluations: Int[Array, ""]
    settled: Bool[Array, ""]
    recent: Float[Array, "R 2 P"]  # the latest points tried, with their gradients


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


def _bfgs(curvature: Curvature, step: Coordinates, change: Coordinates) -> Curvature:
    """The update, with Powell's damping to keep it positive definite."""
    expected = curvature @ step
    modelled, observed = step @ expected, step @ change
    trust = jnp.where(observed < 0.2 * modelled, 0.8 * modelled / (modelled - observed), 1)
    change = trust * change + (1 - trust) * expected
    return (
        curvature
        + jnp.outer(change, change) / (step @ change)
        - jnp.outer(expected, expected) / modelled
    )


def _noise(loss: Scalar, rows: int) -> Scalar:
    return 16 * jnp.finfo(loss.dtype).eps * (jnp.abs(loss) + rows)


def _try_step(problem: Problem, search: _Search, aim: Scalar, rows: int) -> _Search:
    """One evaluation: the only call site of the gradient, so that it is compiled once."""
    here = search.point
    trial = _evaluate(problem, jnp.clip(here.x + search.step, problem.lower, problem.upper))
    step = trial.x - here.x
    slope, rise = here.gradient @ step, trial.loss - here.loss
    finite = jnp.isfinite(trial.loss) & jnp.isfinite(trial.gradient).all()
    # Close to the optimum the loss is lost in rounding, but its slope is not.
    levelled = (rise <= _noise(trial.loss, rows)) & (jnp.abs(trial.gradient @ step) <= -0.9 * slope)
    accepted = finite & ((rise <= 1e-4 * slope) | levelled)

    updated = _bfgs(search.curvature, step, trial.gradient - here.gradient)
    # A near miss teaches curvature too, which is how a kink is learnt.
    learnt = finite & (rise < 1) & jnp.isfinite(updated).all()
    curvature = jnp.where(learnt, updated, search.curvature)
    point = select(accepted, trial, here)
    proposal = newton_step(problem, point.x, point.gradient, curvature)
    decrement = -(point.gradient @ proposal)

    shrink = jnp.where(finite, jnp.clip(slope / (2 * (slope - rise)), 0.1, 0.5), 0.25)
    allowed = jnp.where(accepted, 1, jnp.minimum(1, -shrink * slope / decrement))
    rejections = jnp.where(accepted, 0, search.rejections + 1)
    settled = ~(decrement > aim) | (rejections >= _REJECTIONS)
    record = jnp.stack([trial.x, trial.gradient])[None]
    recent = jnp.concatenate([record, search.recent[:-1]])
    return _Search(
        point, curvature, allowed * proposal, rejections, search.evaluations + 1, settled, recent
    )


def _is_optimum(problem: Problem, search: _Search, curvature: Curvature) -> Bool[Array, ""]:
    point, tolerances = search.point, Tolerances.of(curvature.dtype)
    offsets, gradients = search.recent[:, 0] - point.x[None], search.recent[:, 1]
    near = ((offsets @ curvature) * offsets).sum(1) < _KINK_RADIUS
    usable = (near & jnp.isfinite(gradients).all(1))[:, None]
    gradients = jnp.concatenate(
        [point.gradient[None], jnp.where(usable, gradients, point.gradient[None])]
    )
    smooth, mixed = score_statistic(problem, point.x, gradients, curvature)
    return (smooth <= tolerances.accept) | (
        (mixed <= tolerances.accept_at_kink) & (mixed < smooth / 2)
    )


def minimise(problem: Problem, start: Coordinates, rough: Bool[Array, ""]) -> Solution:
    """Rounds of BFGS, each followed by the test of an optimum. `rough` asks only to come close."""
    size, dtype = len(start), start.dtype
    rows = len(jax.eval_shape(problem.losses, start))
    aim = jnp.where(rough, 1e-2, Tolerances.of(dtype).aim).astype(dtype)
    budget = 60 + 6 * size

    def unevaluated(x: Coordinates) -> _Point:
        outer_product = jnp.zeros((size, size), dtype) if size <= _FORWARD_MODE_LIMIT else None
        return _Point(x, jnp.array(jnp.inf, dtype), jnp.zeros_like(x), outer_product)

    def one_round(carry: Tree) -> Tree:
        before, number, _, _, _ = carry
        # The opening round only evaluates the start.
        limit = before.evaluations + jnp.where(number == 0, 1, budget)
        search = lax.while_loop(
            lambda search: ~search.settled & (search.evaluations < limit),
            lambda search: _try_step(problem, search, aim, rows),
            before,
        )
        point = search.point
        outer_product = point.outer_product
        outer_product = problem.outer_product(point.x) if outer_product is None else outer_product
        curvature = damp(outer_product)
        flat = (jnp.diagonal(outer_product) < FLAT) & ~problem.held
        finite = jnp.isfinite(point.loss) & jnp.isfinite(curvature).all()
        optimum = finite & _is_optimum(problem, search, curvature)
        stuck = ~(before.point.loss - point.loss > _noise(point.loss, rows))
        done = ~finite | ((number > 0) & (stuck | (search.settled & (optimum | rough))))
        status = jnp.select(
            [optimum, ~jnp.isfinite(point.loss), done],
            [Status.CONVERGED.value, Status.NO_FINITE_START.value, Status.STALLED.value],
            Status.STEP_LIMIT.value,
        )
        # A start with no scores at all, such as a matrix of zeros, may be a saddle.
        nudge = (number == 0) & flat.any() & finite
        nudged = point.x + jnp.where(
            flat, jnp.where(point.x + _NUDGE < problem.upper, _NUDGE, -_NUDGE), 0
        )
        step = newton_step(problem, point.x, point.gradient, curvature)
        search = search._replace(
            point=select(nudge, unevaluated(nudged), point),
            curvature=curvature,
            step=jnp.where(nudge, 0, step),
            rejections=jnp.zeros_like(search.rejections),
            settled=jnp.array(False),
        )
        return search, number + 1, done, status, (flat | problem.on_bound(point.x)).any()

    zero, no = jnp.array(0), jnp.array(False)
    recent = jnp.full((_REMEMBERED, 2, size), jnp.nan, dtype)
    search = _Search(
        unevaluated(start),
        jnp.eye(size, dtype=dtype),
        jnp.zeros_like(start),
        zero,
        zero,
        no,
        recent,
    )
    search, _, _, status, on_boundary = lax.while_loop(
        lambda carry: ~carry[2] & (carry[1] <= _ROUNDS), one_round, (search, zero, no, zero, no)
    )
    return Solution(search.point.x, search.point.loss, status, on_boundary, search.evaluations)
