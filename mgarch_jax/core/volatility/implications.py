"""What a process can say about its forecasts, its persistence and its filter."""

from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.types import (
    Params,
    Scalar,
    Tree,
)
from mgarch_jax.core.volatility.refinements import Refinements

if TYPE_CHECKING:
    from mgarch_jax.core.volatility import Volatility


class Implications(Refinements):
    """Read by summaries, properties and forecasts; never by the likelihood."""

    @property
    def exact_forecasts(self) -> bool:
        """Whether `expected_step` gives `E[H]` exactly."""
        return False

    def under_law(self, coefs: Params, params: Params, law: Law) -> Params:
        """The coefs of the same recursion, for expectations when its shocks follow another law.

        Override it if `prepare` takes from the law a constant that `step` reads.
        """
        return self.prepare(params, law)

    def plug_in_step(self, coefs: Params, state: Tree) -> Tree:
        """`expected_step`, or a cruder form of it that other packages use."""
        return self.expected_step(coefs, state)

    def scale_state(self, state: Tree) -> Tree:
        """The part of the state that belongs to `scale_process`."""
        return state

    def scale_process(self, coefs: Params) -> tuple["Volatility", Params]:
        """The part that sets the size of the shocks, and so decides stationarity and moments."""
        return cast("Volatility", self), coefs

    def persistence(self, coefs: Params) -> Scalar:
        """The slowest rate at which a shock fades from the forecasts."""
        process, own = self.scale_process(coefs)
        if process is not self:
            return process.persistence(own)
        state, unravel = ravel_pytree(self.long_run_state(coefs))
        if not state.size:
            return jnp.zeros(())
        slope = jax.jacfwd(lambda s: ravel_pytree(self.expected_step(coefs, unravel(s)))[0])(state)
        return jnp.abs(jnp.linalg.eigvals(slope)).max()

    @property
    def may_be_noninvertible(self) -> bool:
        """Whether `invertibility` has anything to report."""
        return False

    def invertibility(self, coefs: Params, state: Tree, sample: Sample) -> Array | None:
        """A Lyapunov exponent along the data, negative if the filter forgets its start."""
        return None
