"""An Equinox network drives the variance intercept, and optax trains it through the likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import mgarch_jax as mg

returns = mg.log_returns(mg.datasets.ecb_rates())
y = jnp.asarray(returns["GBP"].to_numpy()[1:])
yesterday = jnp.asarray(returns.to_numpy()[:-1])
train, test = slice(5000), slice(5000, None)

# The network's output is the one regressor of the variance, with its coefficient held at one.
model = mg.Model(mg.GARCH(regressors=(0,)), mg.ZeroMean(regressors=()))
plain = mg.Model(mg.GARCH(), mg.ZeroMean())
baseline = mg.estimate(plain, y[train]).params


def row_losses(weights, rows):
    network, free = weights
    params = {**mg.constrain(plain, free, y[train])["volatility"], "xi": 1.0}
    intercept = 0.01 * jax.nn.softplus(jax.vmap(network)(yesterday[rows]) - 3)
    return -mg.filter(model, params, y[rows], x=intercept).loglik


@eqx.filter_jit
def step(weights, state):
    gradient = eqx.filter_grad(lambda weights: row_losses(weights, train).mean())(weights)
    updates, state = optimiser.update(gradient, state)
    return eqx.apply_updates(weights, updates), state


weights = eqx.nn.MLP(5, 1, 8, 1, key=jax.random.key(0)), mg.unconstrain(plain, baseline, y[train])
optimiser = optax.adam(0.02)
state = optimiser.init(eqx.filter(weights, eqx.is_array))
for _ in range(300):
    weights, state = step(weights, state)
for name, rows in (("training", train), ("test", test)):
    gain = -row_losses(weights, rows).sum() - mg.loglik(plain, baseline, y[rows])
    print(f"Log-likelihood gained over plain GARCH on the {name} rows: {gain:.1f}")
