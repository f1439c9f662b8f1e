"""Where the global search starts next, and when it has seen enough.

It takes the model's restarts in turn, with hops from the optima found so far among and after them.
Every new rival earns it more starts, so it spends little where the first optima agree.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mgarch_jax.core.types import Scalar
from mgarch_jax.estimation.search.optima import Optima
from mgarch_jax.estimation.solvers.problem import Coordinates, Errand, Problem, Solution
from mgarch_jax.estimation.solvers.warp import Warp

# An optimum no further below the best than this is worth finishing, and is a sign of others.
_RIVAL = 10.0
# Rivals thin out as rows are added. A sample of this many rows takes this many restarts even if
# they all agree, and a longer one fewer, as the inverse square.
_SHORT_SAMPLE, _RESTARTS_IF_SHORT, _FEWEST_RESTARTS = 1000, 120, 5
# With many parameters a longer sample is still short, up to this many rows.
_SHORT_PER_PARAMETER, _LONGEST_SHORT = 90, 2400
_MOST_STARTS_PER_PARAMETER = 16
# With more parameters, half of a restart's full steps overshoot. In a short sample, the way to the
# highest optimum also often crosses a plateau.
_FEW_PARAMETERS, _PATIENCE_PER_PARAMETER = 16, 0.5
_HOP_EVERY = 5
# Beyond this many rows the hops that every model gets thin out too.
_HOPPING_ROWS = 2500
# In numbers passed over. A problem too large for it still gets a few starts.
_BUDGET = 6e8
_STARTS_BEYOND_BUDGET = 6
# NumPy keeps this generator's stream the same in every release. The length is prime.
_NOISE = np.random.RandomState(0).normal(size=2039)


class Tally(NamedTuple):
    tries: Int[Array, ""]
    rivals: Int[Array, ""]

    def after(self, has_tried: Array, is_new: Array, shortfall: Scalar) -> "Tally":
        return Tally(self.tries + has_tried, self.rivals + (is_new & (shortfall < _RIVAL)))


class Explorer(NamedTuple):
    """A restart is NaN wherever it takes the best optimum's value."""

    is_active: Bool[Array, ""]
    box: Problem
    restarts: Float[Array, "R P"]
    patience: float
    ease: Scalar
    rows: Scalar
    numbers_per_row: int

    @property
    def _free(self) -> Int[Array, ""]:
        return (~self.box.held).sum()

    @property
    def _shortness(self) -> Scalar:
        """One or more for a short sample, and close to zero for a long one."""
        ratio = jnp.minimum(_SHORT_PER_PARAMETER * self._free, _LONGEST_SHORT) / self.rows
        return jnp.maximum((_SHORT_SAMPLE / self.rows) ** 2, jnp.minimum(ratio, 1) ** 4)

    def wants_more(self, tally: Tally, best: Solution) -> Bool[Array, ""]:
        free, count = self._free, len(self.restarts)
        restarts = jnp.minimum(count, _FEWEST_RESTARTS + _RESTARTS_IF_SHORT * self._shortness)
        hops = jnp.clip(
            (free - 4).clip(max=6) * jnp.minimum(1, _HOPPING_ROWS / self.rows), 0 if count else 4
        )
        doubts = jnp.maximum(tally.rivals - 1, 0) + (best.status != 0)
        wanted = jnp.minimum(restarts + hops + free * doubts, _MOST_STARTS_PER_PARAMETER * free)
        spent = best.evaluations * self.rows * self.numbers_per_row
        can_afford = (spent < _BUDGET) | (tally.tries < _STARTS_BEYOND_BUDGET)
        has_footing = jnp.isfinite(best.loss) & (free > 0)
        return self.is_active & has_footing & (tally.tries < wanted) & can_afford

    def propose(self, tally: Tally, best: Solution, optima: Optima) -> tuple[Coordinates, Errand]:
        start, opening_bar = self._hop(tally.tries, best, optima), jnp.full_like(best.loss, jnp.inf)
        if len(self.restarts):
            number = tally.tries - jnp.maximum(tally.tries - 1, 0) // _HOP_EVERY
            is_hop = (tally.tries % _HOP_EVERY == 0) & (tally.tries > 0)
            is_restart = ~is_hop & (number < len(self.restarts))
            restart = self.restarts[jnp.minimum(number, len(self.restarts) - 1)]
            start = jnp.where(is_restart, jnp.where(jnp.isnan(restart), best.x, restart), start)
            # With few parameters a restart opens close to any optimum that it leads to.
            reach = 2 * _RIVAL * max(len(start) / 4, 1) ** 3
            opening_bar = jnp.where(is_restart, best.loss + reach, opening_bar)
        surplus = jnp.clip(self._free - _FEW_PARAMETERS, 0, _FEW_PARAMETERS)
        extra = jnp.maximum(_PATIENCE_PER_PARAMETER * surplus, self.patience - 1)
        patience = 1 + extra * jnp.minimum(self._shortness, 1)
        errand = Errand(jnp.array(True), best.loss + _RIVAL, opening_bar, patience, surplus > 0)
        return jnp.where(self.box.held, best.x, start), errand

    def is_promising(self, found: Solution, best: Solution, optima: Optima) -> Bool[Array, ""]:
        # A run that was dropped at its start has not moved towards anything.
        return (found.loss < jnp.minimum(best.loss + _RIVAL, optima.loss.max())) & (
            found.evaluations > 1
        )

    def _hop(self, number: Array, best: Solution, optima: Optima) -> Coordinates:
        """A point around an optimum: near or far, and perhaps with some signs changed."""
        box, size = self.box, len(best.x)
        at = (number * (2 * size + 1) + jnp.arange(2 * size)) % len(_NOISE)
        noise, coins = jnp.asarray(_NOISE, best.x.dtype)[at].reshape(2, size)
        other = number // 3 % len(optima.loss)
        is_other = (number % 3 == 2) & jnp.isfinite(optima.loss[other])
        origin = jnp.where(is_other, optima.x[other], best.x)
        is_signed = (box.lower < 0) & (box.upper > 0)
        origin = jnp.where(is_signed & (coins > 0.8) & (number % 2 == 1), -origin, origin)
        spread = jnp.where(jnp.isfinite(box.lower), 1.5, 0.08) * jnp.where(number % 4 < 2, 1, 0.4)
        warp = Warp.of(box)
        inside = jnp.clip(origin, box.lower, box.upper)
        moved = warp.backward(warp.forward(inside) + spread.astype(noise.dtype) * noise)
        return jnp.clip(moved, box.lower, box.upper)
