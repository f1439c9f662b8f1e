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

model = mg.Model(mg.GARCH(), mg.ZeroMean())
baseline, bijector = mg.estimate(model, y[train]).params, mg.bijector(model, y[train])


def row_losses(weights, rows):
    network, free = weights
    params = bijector.forward(free)
    extra = 0.01 * jax.nn.softplus(jax.vmap(network)(yesterday[rows])[:, 0] - 3)
    omega = params["volatility"]["omega"] + extra
    return -mg.filter(model, params, y[rows], varying={"omega": omega}).loglik


@eqx.filter_jit
def step(weights, state):
    gradient = eqx.filter_grad(lambda weights: row_losses(weights, train).mean())(weights)
    updates, state = optimiser.update(gradient, state)
    return eqx.apply_updates(weights, updates), state


weights = eqx.nn.MLP(5, 1, 8, 1, key=jax.random.key(0)), bijector.inverse(baseline)
optimiser = optax.adam(0.02)
state = optimiser.init(eqx.filter(weights, eqx.is_array))
for _ in range(300):
    weights, state = step(weights, state)
for name, rows in (("training", train), ("test", test)):
    gain = -row_losses(weights, rows).sum() - mg.loglik(model, baseline, y[rows])
    print(f"Log-likelihood gained over plain GARCH on the {name} rows: {gain:.1f}")
