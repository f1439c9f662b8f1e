"""Whether a process has a finite moment of a given order."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarch_jax.analysis import stability
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.recursion import Recursion
from mgarch_jax.core.types import Params
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.models.distributions import GED, Normal
from mgarch_jax.models.multivariate.margins import Variances
from mgarch_jax.models.univariate.egarch import EGARCH
from mgarch_jax.models.univariate.realized import RealizedGARCH


def variance_has_mean(process: Volatility, coefs: Params, law: Law) -> Array:
    """Whether a one-series variance has a finite mean beyond the next row."""
    if isinstance(process, RealizedGARCH):
        return jnp.array(isinstance(law.dist, Normal))
    if not isinstance(process, EGARCH):
        return jnp.array(True)
    # A moment of exp(c |z|^power) needs thinner tails than that has (Nelson 1991).
    tails = law.params["nu"] if isinstance(law.dist, GED) else 2.0 * isinstance(law.dist, Normal)
    if process.news == "nelson":
        return (coefs["alpha"] + abs(coefs["gamma"]) <= 0).all() | (tails > 1)
    by_size = (coefs["gamma2"] > 0) | (coefs["alpha"] <= 0).all() | (tails > coefs["rho"])
    return by_size & ((coefs["theta2"] > 0) | (coefs["gamma"] == 0).all() | (tails > 1))


def has_moment(process: Volatility, coefs: Params, law: Law, n: int, order: float) -> bool:
    if not all(np.isfinite(law.component(i).partial_moments(order)).all() for i in range(n)):
        return False
    if isinstance(process, RealizedGARCH) and not variance_has_mean(process, coefs, law):
        return False
    if isinstance(process, EGARCH) and process.news == "nelson":
        return bool(process.persistence(coefs) < 1 and variance_has_mean(process, coefs, law))
    if (
        not isinstance(process, Recursion)
        or isinstance(process, EGARCH)
        or (n > 1 and not isinstance(process, Variances))
    ):
        raise InputError(
            f"No condition for moments of order {order} of {type(process).__name__} is built in."
        )
    power = order / round(float(stability.level_power(process, coefs)), 9)
    size = jax.eval_shape(process.long_run_state, coefs).size
    if size > 1 and (power != round(power) or size**power > 1024):
        raise InputError(
            "With several lags or series, only the first few whole moments of the recursion's "
            "level have a condition."
        )
    return bool(stability.moment_radius(process, coefs, law, n, power, jax.random.key(0)) < 1)
