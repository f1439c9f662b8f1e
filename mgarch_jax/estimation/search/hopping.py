"""Where the global search starts next, and when it has seen enough."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mgarch_jax.core.types import Scalar
from mgarch_jax.estimation.search.optima import Optima
from mgarch_jax.estimation.settings import SETTINGS
from mgarch_jax.estimation.solvers.interface import Solution, StoppingRule
from mgarch_jax.estimation.solvers.problem import Coordinates, Problem
from mgarch_jax.estimation.solvers.rescaling import Rescaling

# NumPy keeps this generator's stream the same in every release. The length is prime.
_NOISE = np.random.RandomState(0).normal(size=2039)


class Tally(NamedTuple):
    tries: Int[Array, ""]
    rivals: Int[Array, ""]

    def after(self, has_tried: Array, is_new: Array, shortfall: Scalar) -> "Tally":
        is_rival = is_new & (shortfall < SETTINGS.rival_within)
        return Tally(
            self.tries + jnp.where(has_tried, 1, 0), self.rivals + jnp.where(is_rival, 1, 0)
        )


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
    def _free(self) -> Scalar:
        return (~self.box.held).sum(dtype=self.rows.dtype)

    @property
    def _shortness(self) -> Scalar:
        """One or more for a short sample, and close to zero for a long one."""
        ratio = (
            jnp.minimum(SETTINGS.short_rows_per_parameter * self._free, SETTINGS.longest_short)
            / self.rows
        )
        return jnp.maximum((SETTINGS.short_rows / self.rows) ** 2, jnp.minimum(ratio, 1) ** 4)

    def wants_more(self, tally: Tally, best: Solution) -> Bool[Array, ""]:
        free, count = self._free, len(self.restarts)
        restarts = jnp.minimum(
            count, SETTINGS.fewest_restarts + SETTINGS.restarts_if_short * self._shortness
        )
        hops = jnp.minimum(free - SETTINGS.usual_parameters, SETTINGS.most_hops)
        hops *= jnp.minimum(1, SETTINGS.hopping_rows / self.rows)
        hops = jnp.maximum(hops, 0 if count else SETTINGS.hops_without_restarts)
        tries, rivals = (number.astype(free.dtype) for number in tally)
        doubts = jnp.maximum(rivals - 1, 0) + jnp.where(best.status != 0, 1, 0)
        wanted = jnp.minimum(
            restarts + hops + free * doubts, SETTINGS.most_starts_per_parameter * free
        )
        spent = best.evaluations.astype(free.dtype) * self.rows * self.numbers_per_row
        can_afford = (spent < SETTINGS.budget) | (tally.tries < SETTINGS.starts_beyond_budget)
        has_footing = jnp.isfinite(best.loss) & (free > 0)
        return self.is_active & has_footing & (tries < wanted) & can_afford

    def propose(
        self, tally: Tally, best: Solution, optima: Optima
    ) -> tuple[Coordinates, StoppingRule]:
        start, start_cutoff = (
            self._hop(tally.tries, best, optima),
            jnp.full_like(best.loss, jnp.inf),
        )
        surplus = jnp.clip(self._free - SETTINGS.few_parameters, 0, SETTINGS.few_parameters)
        extra = jnp.maximum(SETTINGS.patience_per_parameter * surplus, self.patience - 1)
        patience = 1 + extra * jnp.minimum(self._shortness, 1)
        if len(self.restarts):
            number = tally.tries - jnp.maximum(tally.tries - 1, 0) // SETTINGS.hop_every
            is_hop = (tally.tries % SETTINGS.hop_every == 0) & (tally.tries > 0)
            is_restart = ~is_hop & (number < len(self.restarts))
            restart = self.restarts[jnp.minimum(number, len(self.restarts) - 1)]
            start = jnp.where(is_restart, jnp.where(jnp.isnan(restart), best.x, restart), start)
            # With few parameters a restart opens close to any optimum that it leads to.
            reach = 2 * SETTINGS.rival_within * max(len(start) / SETTINGS.usual_parameters, 1) ** 3
            start_cutoff = jnp.where(is_restart, best.loss + reach * patience, start_cutoff)
        rule = StoppingRule(
            jnp.array(True), best.loss + SETTINGS.rival_within, start_cutoff, patience, surplus > 0
        )
        return jnp.where(self.box.held, best.x, start), rule

    def is_promising(self, found: Solution, best: Solution, optima: Optima) -> Bool[Array, ""]:
        # A run that was dropped at its start has not moved towards anything.
        return (found.loss < jnp.minimum(best.loss + SETTINGS.rival_within, optima.loss.max())) & (
            found.evaluations > 1
        )

    def _hop(self, number: Array, best: Solution, optima: Optima) -> Coordinates:
        """A point around an optimum: a rival one time in three, and otherwise the best.

        Two hops in four are short, and every other one changes some signs.
        """
        box, size = self.box, len(best.x)
        at = (number * (2 * size + 1) + jnp.arange(2 * size)) % len(_NOISE)
        noise, coins = jnp.asarray(_NOISE, best.x.dtype)[at].reshape(2, size)
        other = number // 3 % len(optima.loss)
        is_other = (number % 3 == 2) & jnp.isfinite(optima.loss[other])
        origin = jnp.where(is_other, optima.x[other], best.x)
        is_signed = (box.lower < 0) & (box.upper > 0)
        origin = jnp.where(
            is_signed & (coins > SETTINGS.flip_above) & (number % 2 == 1), -origin, origin
        )
        spread = jnp.where(jnp.isfinite(box.lower), SETTINGS.bounded_spread, SETTINGS.free_spread)
        spread *= jnp.where(number % 4 < 2, 1, SETTINGS.short_hop)
        rescaling = Rescaling.of(box)
        inside = jnp.clip(origin, box.lower, box.upper)
        moved = rescaling.backward(rescaling.forward(inside) + spread.astype(noise.dtype) * noise)
        return jnp.clip(moved, box.lower, box.upper)
