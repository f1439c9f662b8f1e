"""The interface of a volatility process."""

from typing import Any

from mgarch_jax.core.passes import choose
from mgarch_jax.core.volatility.implications import Implications
from mgarch_jax.core.volatility.staging import Staging
from mgarch_jax.core.volatility.targeting import Targeting

# The parts of the recursion that a faster pass or a staged estimator may spell out for itself.
_BUILT_ON = {
    "run": ("step", "enter"),
    "log_density": ("covariance",),
    "loglik": ("step", "enter", "covariance"),
    "methods": ("step", "enter"),
}


class Volatility(Targeting, Staging, Implications):
    """A recursion for `H_t`. Its state before row t holds all that `H_t` depends on.

    A subclass writes the six methods of `Essentials`: `declare`, `guesses`, `start`, `step`,
    `covariance`, and `expected_step` for forecasts beyond one row.

    Everything else has a default, in a base class named for its purpose. Override from
    `Refinements` for constants, regressors and checks; `FastPaths` for speed; `PartialRows` for
    data with gaps; `Targeting` for parameters that are sample moments; `Staging` for other
    estimators and restarts; `Implications` for persistence and the exactness of forecasts; and
    `Covariates` for realized measures and slow variables.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        choose.keep_twins(cls, Volatility, _BUILT_ON)
