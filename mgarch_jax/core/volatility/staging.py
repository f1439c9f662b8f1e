"""Estimators other than one joint likelihood from the guesses."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
from jaxtyping import Array

from mgarch_jax.core.data import Sample
from mgarch_jax.core.stage import Stage
from mgarch_jax.core.types import (
    Params,
)

if TYPE_CHECKING:
    from mgarch_jax.core.volatility import Volatility


class Staging(eqx.Module):
    """A staged estimator overrides `methods` and `stages`, and a warm-up fit `pilot`."""

    @property
    def methods(self) -> tuple[str, ...]:
        """The estimators that it offers. The first is the default."""
        return ("qmle",)

    @property
    def needs_full_rank(self) -> bool:
        """Whether estimation needs an invertible sample covariance."""
        return True

    @property
    def exchangeable(self) -> bool:
        """Whether `reordered` works, which lets the search ignore the order of the columns."""
        return False

    def reordered(self, params: Params, order: Array) -> Params:
        """The same process, for the series taken in `order`."""
        raise NotImplementedError

    def restarts(self, sample: Sample) -> Params | None:
        """Starts for the global search, stacked on a leading axis, the most promising first.

        Any parameter that is left out, or NaN in a start, begins at the best optimum so far. With
        None, the search has only the guesses, and its hops from the optima that it finds.
        """
        return None

    @property
    def restart_patience(self) -> float:
        """In a short sample, how many times more slowly than usual a restart may climb."""
        return 1.0

    def stages(self, model: Any, method: str, n: int, k: int) -> tuple[Stage, ...] | None:
        """The stages of a method for `n` series and `k` regressors; None for one joint stage."""
        return None

    def pilot(self, model: Any, method: str, n: int, k: int) -> tuple["Volatility", str] | None:
        """An easier process and method, whose fit is the start of this one."""
        return None

    def from_pilot(self, params: Params) -> Params:
        return params
