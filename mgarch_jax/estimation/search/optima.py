"""A ledger of the distinct optima that a search has reached."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mgarch_jax.core.types import Scalar
from mgarch_jax.estimation.settings import SETTINGS
from mgarch_jax.estimation.solvers.problem import Coordinates


class Optima(NamedTuple):
    """The lowest losses found, in no order. An empty place has an infinite loss."""

    x: Float[Array, "K P"]
    loss: Float[Array, " K"]
    hits: Int[Array, " K"]

    @staticmethod
    def none(like: Coordinates) -> "Optima":
        loss = jnp.full(SETTINGS.kept_optima, jnp.inf, like.dtype)
        return Optima(jnp.tile(like, (len(loss), 1)), loss, jnp.zeros(len(loss), int))

    def matches(self, loss: Scalar) -> Bool[Array, " K"]:
        return jnp.abs(self.loss - loss) < SETTINGS.same_height

    def after(self, x: Coordinates, loss: Scalar, counts: Bool[Array, ""]) -> "Optima":
        """With one more arrival, if it `counts`. A new optimum displaces the worst."""
        matches = self.matches(loss)
        at = jnp.where(matches.any(), jnp.argmax(matches), jnp.argmax(self.loss))
        place = jnp.arange(len(matches)) == at
        is_hit = place & counts & matches
        is_new = place & counts & ~matches & (loss < self.loss)
        return Optima(
            jnp.where(is_new[:, None], x[None], self.x),
            jnp.where(is_new, loss, self.loss),
            jnp.where(is_new, 1, jnp.where(is_hit, self.hits + 1, self.hits)),
        )


class Survey(NamedTuple):
    """What the search of one stage found, with a row for each member.

    `values` holds each optimum's own parameters, in the order of the stage's positions.
    `shortfall` is how far it lies below the estimate, and infinite for an empty place.
    `unverified` is how far above the estimate any start ended without reaching an optimum.
    """

    values: Float[Array, "M K L"]
    shortfall: Float[Array, "M K"]
    hits: Int[Array, "M K"]
    starts: Int[Array, " M"]
    unverified: Float[Array, " M"]
