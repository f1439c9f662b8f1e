"""Coordinates in which a likelihood is closer to quadratic, so that Newton steps go further.

What matters about a parameter near a bound, such as `omega` or a persistence, is the ratio by which
its distance from the bound changes. So steps are taken in the logarithm of that distance, measured
from a little way outside the box, which leaves the bound itself within reach.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mgarch_jax.estimation.settings import SETTINGS
from mgarch_jax.estimation.solvers.problem import Coordinates, Mask, Problem


class Rescaling(NamedTuple):
    """The identity, for a coordinate with no lower bound or with a kink."""

    low: Coordinates
    high: Coordinates
    has_low: Mask
    has_high: Mask

    @staticmethod
    def of(problem: Problem) -> "Rescaling":
        has_low = jnp.isfinite(problem.lower)
        if problem.kinks is not None:
            has_low &= jnp.isnan(problem.kinks.at)
        has_high = has_low & jnp.isfinite(problem.upper)
        low = jnp.where(has_low, problem.lower - SETTINGS.overhang, 0)
        return Rescaling(
            low, jnp.where(has_high, problem.upper + SETTINGS.overhang, 1), has_low, has_high
        )

    def forward(self, x: Coordinates) -> Coordinates:
        odds = (x - self.low) / jnp.where(self.has_high, self.high - x, 1)
        return jnp.where(self.has_low, jnp.log(odds), x)

    def backward(self, z: Coordinates) -> Coordinates:
        odds = jnp.exp(jnp.where(self.has_low, z, 0))
        share = jnp.where(self.has_high, (self.high - self.low) / (1 + odds), 1)
        return jnp.where(self.has_low, self.low + odds * share, z)

    def slope(self, z: Coordinates) -> Coordinates:
        """The derivative of `backward`."""
        return jax.jvp(self.backward, (z,), (jnp.ones_like(z),))[1]

    def apply(self, problem: Problem) -> Problem:
        kinks = problem.kinks
        return problem._replace(
            objective=problem.objective.after(self.backward),
            lower=self.forward(problem.lower),
            upper=self.forward(problem.upper),
            kinks=kinks and kinks._replace(cost=lambda z: kinks.cost(self.backward(z))),
        )
