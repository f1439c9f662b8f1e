"""The interface of a volatility process."""

from typing import Any

from mgarch_jax.core.passes.fallback import drop_outdated
from mgarch_jax.core.volatility.implications import Implications
from mgarch_jax.core.volatility.staging import Staging
from mgarch_jax.core.volatility.structure import Structure
from mgarch_jax.core.volatility.targeting import Targeting

_STATE = ("step", "enter")
_DENSITY = (*_STATE, "covariance", "log_density")
_EVERYTHING = (*_DENSITY, "prepare", "intercept", "shock", "impulse", "feedback", "exogenous")
_SHORTCUTS = {
    "path_form": (Structure.path_form, _STATE),
    "log_density": (Structure.log_density, ("covariance",)),
    "latent_form": (Structure.latent_form, _DENSITY),
    "quadratic_kind": (None, _EVERYTHING),
    "methods": (Staging.methods, _STATE),
    "methods_with_gaps": ((), ("path_form", "log_density", "run", "loglik")),
    "exchangeable": (False, (*_EVERYTHING, "declare", "start")),
    "has_vec_form": (False, (*_STATE, "shock", "impulse")),
    "linear": (False, ("shock",)),
    "elementwise": (False, ("feedback",)),
}


class Volatility(Targeting, Staging, Implications):
    """A recursion for `H_t`. Its state before row t holds all that `H_t` depends on.

    A subclass writes the six methods of `Essentials`: `declare`, `guesses`, `start`, `step`,
    `covariance`, and `expected_step` for forecasts by formula.

    Everything else has a default, in a base class named for its purpose. Override from
    `Refinements` for constants, regressors and checks; `Structure` for speed and for data with
    gaps; `Targeting` for parameters that are sample moments; `Staging` for other estimators and
    restarts; `Implications` for persistence and the exactness of forecasts; and `Covariates` for
    realized measures and slow variables.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        drop_outdated(cls, _SHORTCUTS)
