"""Volatility impulse responses: `E[H | e] - E[H]` on each row after a shock `e`."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mgarch_jax.core.process import Process, State
from mgarch_jax.core.types import Matrices, Regressors, Tree, Vector

PATHS_AT_ONCE = 500


def by_formula(process: Process, state: Tree, e: Vector, x: Regressors) -> Matrices:
    """`x` has the shock's row, and then a row for each step. Exact where forecasts are."""
    volatility, coefs = process.volatility, process.coefs

    def one_step(pair: list[Tree], x: Array) -> tuple[list[Tree], Array]:
        shocked, usual = (volatility.enter(coefs, state, x) for state in pair)
        gap = volatility.covariance(coefs, shocked) - volatility.covariance(coefs, usual)
        return [volatility.expected_step(coefs, state) for state in (shocked, usual)], gap

    state = volatility.enter(coefs, state, x[0])
    first = [volatility.step(coefs, state, e), volatility.expected_step(coefs, state)]
    return lax.scan(one_step, first, x[1:])[1]


def by_simulation(
    process: Process, state: State, e: Vector, x: Regressors, key: PRNGKeyArray, batches: int
) -> Matrices:
    """Paths with and without the shock share their later draws, so most noise cancels."""
    law, entered = process.law, process.predict(state, x[0])[0].volatility
    shock = process.volatility.innovation_from(process.coefs, entered, e)

    def add_batch(total: Matrices, key: PRNGKeyArray) -> tuple[Matrices, None]:
        z = law.dist.sample(law.params, key, (PATHS_AT_ONCE, len(x), len(e)), e.dtype)
        rows = process.with_noise(jnp.broadcast_to(x, (PATHS_AT_ONCE, *x.shape)), key)
        simulate = jax.vmap(lambda z, x: process.simulate(state, z, x).covariance[1:])
        shocked, usual = lax.map(
            lambda z: simulate(z, rows).mean(0), jnp.stack([z.at[:, 0].set(shock), z])
        )
        return total + (shocked - usual) / batches, None

    zero = jnp.zeros((len(x) - 1, len(e), len(e)), e.dtype)
    return lax.scan(add_batch, zero, jax.random.split(key, batches))[0]
