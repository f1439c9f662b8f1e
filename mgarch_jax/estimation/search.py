"""The search for one stage's highest optimum: its planned attempts, then exploration.

All runs share one loop, so that the solver is compiled once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from mgarch_jax.core.types import Scalar
from mgarch_jax.estimation.attempts import Attempts
from mgarch_jax.estimation.exploration import Explorer, Tally
from mgarch_jax.estimation.optima import Optima
from mgarch_jax.estimation.problem import Coordinates, Errand, Mask, Solution
from mgarch_jax.estimation.quasi_newton import select
from mgarch_jax.estimation.status import Status

# A failed attempt displaces a verified optimum only if it is clearly higher.
_FAILURE_HANDICAP = 0.01


class Run(NamedTuple):
    start: Coordinates
    ease: Scalar
    held: Mask
    errand: Errand


class Findings(NamedTuple):
    """`unverified` is the lowest loss at which a start ended without reaching an optimum."""

    best: Solution
    optima: Optima
    starts: Int[Array, ""]
    unverified: Scalar


class _Progress(NamedTuple):
    findings: Findings
    row: Int[Array, ""]  # the next planned attempt, or their number once all are done
    latest: Coordinates
    is_promising: Bool[Array, ""]  # whether the latest rough exploration is worth finishing
    tally: Tally


def _rank(solution: Solution) -> Scalar:
    return solution.loss + jnp.where(solution.status != 0, _FAILURE_HANDICAP, 0)


def search(
    solve: Callable[[Run], Solution],
    attempts: Attempts,
    is_doubtful: Callable[[Solution], Array],
    explorer: Explorer,
) -> Findings:
    count = len(attempts.start)
    rows = jnp.arange(count)

    def next_row(done: Array, best: Solution) -> Array:
        in_doubt = (best.status != Status.CONVERGED.value) | is_doubtful(best)
        wanted = attempts.required | (attempts.fallback & in_doubt)
        wanted |= attempts.resumes & (rows == done + 1)
        return jnp.where(wanted & (rows > done), rows, count).min()

    def unfinished(progress: _Progress) -> Bool[Array, ""]:
        wants_more = explorer.wants_more(progress.tally, progress.findings.best)
        return (progress.row < count) | progress.is_promising | wants_more

    def one_run(progress: _Progress) -> _Progress:
        (best, optima, starts, unverified), row, latest, is_finishing, tally = progress
        is_planned = row < count
        is_scouting = ~is_planned & ~is_finishing
        # The last planned attempt is a plain one, as the finish of an exploration is.
        planned = jax.tree.map(lambda column: column[jnp.minimum(row, count - 1)], attempts)
        resumes = planned.resumes & is_planned | is_finishing
        start = jnp.where(resumes, latest, planned.start)
        plain = Run(start, planned.ease, planned.held, Errand(~planned.is_final, never, never))
        start, errand = explorer.propose(tally, best, optima)
        found = solve(select(is_scouting, Run(start, explorer.ease, planned.held, errand), plain))

        has_ended = planned.is_final & ~is_scouting
        is_verified = has_ended & (found.status == Status.CONVERGED.value)
        is_known = is_scouting & (explorer.ease == 0) & optima.matches(found.loss).any()
        is_new = is_verified & ~optima.matches(found.loss).any()
        # Ties go to the earlier start, so that rounding does not choose between them.
        is_better = (is_verified | has_ended & is_planned) & (_rank(found) < _rank(best) - 1e-7)
        evaluations = best.evaluations + found.evaluations
        best = select(is_better, found, best)._replace(evaluations=evaluations)
        findings = Findings(
            best,
            optima.after(found.x, found.loss, is_verified | is_known),
            starts + ~resumes,
            jnp.where(has_ended & ~is_verified, jnp.fmin(unverified, found.loss), unverified),
        )
        return _Progress(
            findings,
            next_row(row, best),
            found.x,
            is_scouting & ~is_known & explorer.is_promising(found, best, optima),
            tally.after(is_scouting, is_new, found.loss - best.loss),
        )

    first, zero, no = attempts.start[0], jnp.array(0), jnp.array(False)
    never = jnp.array(jnp.inf, first.dtype)
    nothing = Solution(first, never, jnp.array(Status.NO_FINITE_START.value), no, zero)
    opening = _Progress(
        Findings(nothing, Optima.none(first), zero, never),
        jnp.argmax(attempts.required),
        first,
        no,
        Tally(zero, zero),
    )
    return lax.while_loop(unfinished, one_run, opening).findings
