"""Tests and losses as pure functions `f(model, params, y)`, for `monte_carlo(statistics=...)`.

Each name here makes such a function, which also runs under `jit` and `vmap`. Beside the estimate
`params`, pass it whichever of `x`, `weights`, `observed`, `method` and `fixed` the estimate had.
A test gives its `statistic`, `df` and `p_value`, as the `Fit`'s own test does, and NaN where that
one explains why there is no test.
"""

from mgarch_jax.statistics.betas import constant_betas
from mgarch_jax.statistics.losses import forecast_loss
from mgarch_jax.statistics.residuals import constant_correlation, portmanteau
from mgarch_jax.statistics.restrictions import likelihood_ratio, lm, wald

__all__ = [
    "constant_betas",
    "constant_correlation",
    "forecast_loss",
    "likelihood_ratio",
    "lm",
    "portmanteau",
    "wald",
]
