"""Whether a process has a finite moment of a given order."""

import jax
import numpy as np

from mgarch_jax.analysis import stability
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.recursion import Recursion
from mgarch_jax.core.types import Params
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.models.distributions import GED, Normal
from mgarch_jax.models.multivariate.margins import Variances
from mgarch_jax.models.univariate.egarch import EGARCH


def has_moment(process: Volatility, coefs: Params, law: Law, n: int, order: float) -> bool:
    if not all(np.isfinite(law.component(i).partial_moments(order)).all() for i in range(n)):
        return False
    if isinstance(process, EGARCH) and process.news == "nelson":
        # A moment of exp(c |z|) needs tails thinner than exponential (Nelson 1991).
        is_ged = isinstance(law.dist, GED)
        is_thin = law.params["nu"] > 1 if is_ged else isinstance(law.dist, Normal)
        never_rises = (coefs["alpha"] + abs(coefs["gamma"]) <= 0).all()
        return bool(process.persistence(coefs) < 1 and (is_thin or never_rises))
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
