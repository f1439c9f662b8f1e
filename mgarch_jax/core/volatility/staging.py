"""Estimators other than one joint likelihood from the guesses."""

from typing import Any

import equinox as eqx

from mgarch_jax.core.data import Sample
from mgarch_jax.core.stage import Stage
from mgarch_jax.core.types import (
    Params,
)


class Staging(eqx.Module):
    """A staged estimator overrides `methods` and `stages`."""

    @property
    def methods(self) -> tuple[str, ...]:
        """The estimators that it offers. The first is the default."""
        return ("qmle",)

    @property
    def needs_full_rank(self) -> bool:
        """Whether estimation needs an invertible sample covariance."""
        return True

    def restarts(self, sample: Sample) -> Params | None:
        """Starts for the global search, stacked on a leading axis, the most promising first.

        Any parameter that is left out, or NaN in a start, begins at the best optimum so far. With
        None, the search has only the guesses, and its hops from the optima that it finds.
        """
        return None

    @property
    def restart_patience(self) -> float:
        """In a short sample, how many times lower a restart may open, and more slowly climb."""
        return 1.0

    def stages(self, model: Any, method: str, n: int, k: int) -> tuple[Stage, ...] | None:
        """The stages of a method for `n` series and `k` regressors; None for one joint stage."""
        return None
