"""Which past returns move tomorrow's minimum-variance risk? Differentiate through the fit."""

import jax
import jax.numpy as jnp
import pandas as pd

import mgarch_jax as mg

jax.config.update("jax_enable_x64", True)
returns = mg.log_returns(mg.datasets.ecb_rates())[["USD", "JPY", "GBP"]].iloc[-2000:]


def least_risk(y):
    covariance = mg.forecast(mg.DCC(), mg.estimate(mg.DCC(), y).params, y, 1).covariance[0]
    return jnp.linalg.solve(covariance, jnp.ones(3)).sum() ** -0.5


risk_and_gradient = jax.jit(jax.value_and_grad(least_risk), compiler_options=mg.compiler_options())
risk, gradient = risk_and_gradient(returns.to_numpy())
gradient = pd.DataFrame(gradient, returns.index, returns.columns)
print(f"Daily volatility of the minimum-variance portfolio: {risk:.4f}%")
print(gradient.loc[gradient.abs().max(axis=1).nlargest(5).index])
