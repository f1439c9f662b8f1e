"""The covariance to which forecasts tend."""

import jax.numpy as jnp
from jax import lax

from mgarch_jax.analysis.forecasting.mean_covariances import mean_covariances, whitened_draws
from mgarch_jax.analysis.forecasting.mean_variances import have_means, needs_quadrature
from mgarch_jax.core.kernels.linalg import diagonal, outer
from mgarch_jax.core.process import Process
from mgarch_jax.core.types import Matrix, Regressors

# Paths start from the plug-in long run, and the second half of these steps is averaged.
_STEPS = 1000
# An estimate on the stationarity bound stops short of one, at a distance that means nothing.
_BOUND = 1 - 1e-6


def long_run_covariance(process: Process, x: Regressors) -> Matrix:
    """`E[H]` amid the regressors `x`; infinite if the process is not stationary."""
    volatility, state = process.volatility, process.long_run_state(x)
    found = process.predict(state, x.mean(0))[2]
    reach = volatility.formula_reach(process.coefs, state.volatility, process.law)
    reach = "nothing" if needs_quadrature(process, state) or volatility.measure_columns else reach
    if reach != "all":
        draws = whitened_draws(process, len(found), _STEPS, for_variances=False)
        laps = x[jnp.arange(_STEPS) % len(x)]
        drawn = mean_covariances(process, state, laps, draws)[_STEPS // 2 :].mean(0)
        to_exact = outer(jnp.sqrt(diagonal(found) / diagonal(drawn)))
        found = drawn * to_exact if reach == "variances" else drawn
    exists = (volatility.persistence(lax.stop_gradient(process.coefs)) < _BOUND) & have_means(
        process
    )
    return jnp.where(exists, found, jnp.inf)
