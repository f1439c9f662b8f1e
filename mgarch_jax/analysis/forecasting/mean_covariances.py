"""`E[H]` from paths under a fixed key, for a model whose formula does not reach it.

Each step's draws are whitened across the paths. That takes out the part of the noise that is linear
in `z z'`, which under fat tails is nearly all of it.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from mgarch_jax.analysis.forecasting.mean_variances import LARGEST_SEEN, have_means
from mgarch_jax.core.kernels.linalg import cholesky, diagonal
from mgarch_jax.core.process import Process, State
from mgarch_jax.core.types import Matrices, RegressorRow, Regressors, Tree
from mgarch_jax.core.varying import Schedule, now_and_next

Blocks = Float[Array, "B P N"]

# A path costs the cube of the number of series. Beyond this many, the formula has to do.
MOST_SERIES = 60
# Correlations settle on few paths. Variances, whose tails are fat, need more.
_PATHS, _MANY_PATHS, _FEW_SERIES = 2**11, 2**14, 8
# Later steps take the same draws again, dealt to other paths.
_DRAWS_OF_FEW, _DRAWS_OF_MANY = 12 * _PATHS, 4 * _MANY_PATHS


def _key(number: Array) -> Array:
    return jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), number)


def whitened_draws(
    process: Process, n: int, horizon: int, *, for_variances: bool, schedule: Schedule | None = None
) -> Blocks:
    is_many = for_variances and n <= _FEW_SERIES
    paths, total = (_MANY_PATHS, _DRAWS_OF_MANY) if is_many else (_PATHS, _DRAWS_OF_FEW)
    has_means = have_means(process)
    # A law that varies cannot take an earlier step's draws again.
    schedule = schedule if schedule and jax.tree.leaves(schedule.values["dist"]) else None

    def block(number: Array) -> Array:
        law = now_and_next(process, schedule, number)[0].law
        z = law.dist.sample(law.params, _key(number), (paths, n), law.dtype)
        z = jnp.where(has_means, z, z.clip(-LARGEST_SEEN, LARGEST_SEEN))
        z -= z.mean(0, keepdims=True)
        return solve_triangular(cholesky(z.T @ z / paths), z.T, lower=True).T

    return lax.map(block, jnp.arange(horizon if schedule else min(horizon, total // paths)))


def mean_covariances(
    process: Process, state: State, x: Regressors, draws: Blocks, schedule: Schedule | None = None
) -> Matrices:
    blocks, paths, _ = draws.shape

    def one_step(states: State, row: tuple[Array, RegressorRow]) -> tuple[State, Tree]:
        step, x = row
        # An odd stride visits every path once.
        dealt = jnp.arange(paths) * (2 * (step // blocks % paths) + 1) % paths
        z = jnp.roll(draws[step % blocks][dealt], step // blocks, axis=0)
        x = process.with_noise(jnp.broadcast_to(x, (paths, 1, len(x))), _key(step))
        now, following = now_and_next(process, schedule, step)
        if paths == _MANY_PATHS:
            # A few paths can hold most of a variance, and then their draws matter most.
            sizes = diagonal(jax.vmap(now.predict)(states, x[:, 0])[2])
            z *= jnp.sqrt(sizes.sum(0) / (sizes * z**2).sum(0))[None]
        found = jax.vmap(partial(now.simulate, following=following))(states, z[:, None], x)
        return found.state, found.covariance[:, 0].mean(0)

    states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (paths, *jnp.shape(leaf))), state)
    return lax.scan(one_step, states, (jnp.arange(len(x)), x))[1]
