"""A portfolio's profit and loss, which is not the weighted sum of its series' returns."""

from dataclasses import dataclass, field
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mgarch_jax.analysis.replication import _known_at
from mgarch_jax.analysis.risk import has_portfolio_law, mixture_tail
from mgarch_jax.core.process import Process, State
from mgarch_jax.core.types import Panel, Regressors, Tree

Returns = Literal["log percent", "log", "simple percent", "simple", "additive"]
KINDS: tuple[Returns, ...] = get_args(Returns)
# Under fat tails in logs a price has no mean, so a short position has no mean loss. This share of
# the tail, its worst, counts as the loss that it starts at.
CAPPED_SHARE = 1e-3
# Keeps exp finite, far beyond any outcome that counts.
_LARGEST_LOG = 60.0
_PATHS, _WHOLE_PATHS = 20_000, 100_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Book:
    """Positions that are bought and held, in series of one `kind` of returns."""

    weights: np.ndarray
    kind: str = field(metadata={"static": True})

    @property
    def whole(self) -> float:
        """A return of a hundred percent, in the data's units."""
        return 100.0 if self.kind.endswith("percent") else 1.0

    @property
    def is_log(self) -> bool:
        return self.kind.startswith("log")

    @property
    def compounds(self) -> bool:
        return self.kind != "additive"

    @property
    def is_unbounded(self) -> bool:
        """Whether its loss grows as the exponential of a sum of returns."""
        return self.compounds and bool((self.weights < 0).any())

    def over_one_row(self, returns: Tree) -> Tree:
        """With the series on the last axis, in NumPy or JAX."""
        if self.is_log:
            arrays = returns.__array_namespace__()
            returns = self.whole * arrays.expm1(arrays.minimum(returns / self.whole, _LARGEST_LOG))
        return returns @ self.weights

    def to_each_step(self, returns: Array) -> Array:
        """With the steps on the first axis too."""
        if self.is_log or not self.compounds:
            return self.over_one_row(returns.cumsum(0))
        # A price that reaches zero stays there.
        logs = jnp.log1p(jnp.maximum(returns / self.whole, -1)).cumsum(0)
        return self.whole * jnp.expm1(jnp.minimum(logs, _LARGEST_LOG)) @ self.weights


def capped(lowest: np.ndarray, tail: int) -> np.ndarray:
    """Sorted outcomes, on the last axis, without the extremes of the first `tail`."""
    at = min(int(np.ceil(CAPPED_SHARE * tail)), tail - 1)
    return np.maximum(lowest, lowest[..., at, None])


def kept_for(tail: int, draws: int) -> int:
    """How many of the lowest outcomes `tail_gaps` reads."""
    return min(tail + tail // 4, draws)


def tail_gaps(book: Book, profits: np.ndarray, sums: np.ndarray, tail: int) -> np.ndarray:
    """By how much the profit's quantile and tail mean exceed those of the weighted sum.

    Both are the lowest outcomes of the same draws, sorted, so nearly all their noise cancels. The
    sum's own figures are exact.
    """
    if book.is_unbounded:
        profits, sums = capped(profits, tail), capped(sums, tail)
    gaps, reach = profits - sums, profits.shape[-1] - tail
    near = gaps[..., max(tail - 1 - reach, 0) :]
    return np.stack([near.mean(-1), gaps[..., :tail].mean(-1)])


def drawn_rows(mean: np.ndarray, covariance: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Returns from a spherical law's draws `z`. The covariance may be singular."""
    sizes, directions = np.linalg.eigh(covariance)
    return mean + z @ ((directions * np.sqrt(np.maximum(sizes, 0))) @ directions.T)


def drawn_gaps(book: Book, returns: np.ndarray, probability: float) -> np.ndarray:
    """`tail_gaps` of one row's drawn `returns`."""
    tail = max(round(probability * len(returns)), 1)
    kept = kept_for(tail, len(returns))
    profits, sums = (
        np.sort(np.partition(outcomes, kept - 1)[:kept])
        for outcomes in (book.over_one_row(returns), returns @ book.weights)
    )
    return tail_gaps(book, profits, sums, tail)


def target_outcomes(
    process: Process,
    states: State,
    x: Regressors,
    horizon: int,
    book: Book,
    probability: float,
    key: PRNGKeyArray,
) -> tuple[Tree, Tree]:
    """For each origin of `forecast_after`, what `target_tails` needs of the target row.

    The rows before the target are simulated. Its own shock is too, unless the law has a formula.
    """
    law, origins, weights = process.law, len(x) - horizon + 1, jnp.asarray(book.weights)
    is_formula = has_portfolio_law(law.dist, len(weights))
    paths = _PATHS if is_formula else _WHOLE_PATHS
    shape = (paths // 500, 500, horizon)
    z = law.dist.sample(law.params, key, (*shape, len(weights)), x.dtype)
    sign = jnp.where(weights[0] < 0, -1, 1).astype(x.dtype)
    tail = mixture_tail(law.component(0), jnp.asarray(probability, x.dtype), sign)
    kept = kept_for(max(round(probability * paths), 1), paths)

    def lowest(outcomes: Array) -> Array:
        return -lax.top_k(-outcomes.ravel(), kept)[0]

    def one_origin(origin: tuple[State, Array]) -> tuple[Tree, Tree]:
        def last_row(z: Panel, x: Regressors) -> tuple[Array, ...]:
            path = process.simulate(origin[0], z, x)
            spread, returns = jnp.sqrt(weights @ path.covariance[-1] @ weights), path.returns[-1]
            return path.mean[-1] @ weights, spread, book.over_one_row(returns), returns @ weights

        ahead = _known_at(process, x, origin[1], horizon)
        ahead = process.with_noise(jnp.broadcast_to(ahead, (*shape, x.shape[1])), key)
        mean, spread, profits, sums = lax.map(lambda rows: jax.vmap(last_row)(*rows), (z, ahead))
        if not is_formula:
            return None, lowest(profits)
        drawn = (lowest(profits), lowest(sums)) if book.is_log else None
        return tail(mean.ravel(), spread.ravel()), drawn

    return lax.map(one_origin, (states, jnp.arange(origins)))


def target_tails(book: Book, of_sum: Tree, drawn: Tree, probability: float) -> np.ndarray:
    """The profit's quantile and tail mean for each origin, from `target_outcomes`."""
    tail = max(round(probability * (_WHOLE_PATHS if of_sum is None else _PATHS)), 1)
    if of_sum is None:
        drawn = capped(drawn, tail) if book.is_log and book.is_unbounded else drawn
        return np.stack([drawn[:, tail - 1], drawn[:, :tail].mean(1)])
    return np.array(of_sum) + (0 if drawn is None else tail_gaps(book, drawn[0], drawn[1], tail))
