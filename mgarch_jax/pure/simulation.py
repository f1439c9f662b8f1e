"""Simulation at given parameters."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import trees
from mgarch_jax.core.errors import InputError, check_count
from mgarch_jax.core.process import Simulation, State
from mgarch_jax.core.types import Panel, Params, Regressors, Tree
from mgarch_jax.core.varying import finished
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure import arguments


def _one_path(
    model: Model,
    params: Params,
    x: Regressors,
    state: State | None,
    varying: Params | None,
    n: int,
    burn: int,
    key: PRNGKeyArray | None,
    z: Panel | None,
) -> Simulation:
    schedule = varying and model.schedule(params, _after_burn(params, varying, burn), x.dtype)
    process = schedule.at(0) if schedule else model.bind(params, x.dtype)
    arguments.check_state(process, state, n, x.shape[1])
    key = jax.random.key(0) if key is None else key
    state = process.opening_state(x, n, key) if state is None else finished(process, state)
    if z is None and schedule and jax.tree.leaves(schedule.values["dist"]):
        laws = jax.vmap(partial(trees.merge, params["dist"]))(schedule.values["dist"])
        draw = jax.vmap(lambda law, key: model.dist.sample(law, key, (1, n), x.dtype)[0])
        z = draw(laws, jax.random.split(key, burn + len(x)))
    elif z is None:
        z = model.dist.sample(params["dist"], key, (burn + len(x), n), x.dtype)
    x = process.with_noise(x[jnp.arange(-burn, len(x)) % len(x)], key)
    if burn and schedule:
        reached = schedule.rows(slice(burn)).simulate(state, z[:burn], x[:burn]).state
        state = finished(schedule.at(burn), reached)
    elif burn:
        state = process.simulate(state, z[:burn], x[:burn]).state
    run = schedule.rows(slice(burn, None)) if schedule else process
    return run.simulate(state, z[burn:], x[burn:])


def _after_burn(params: Params, varying: Params, burn: int) -> Params:
    usual = trees.leaves_by_path(params)
    rows = {
        path: jnp.concatenate([jnp.broadcast_to(usual[path], (burn, *own.shape[1:])), own])
        for path, own in trees.leaves_by_path(varying).items()
    }
    return trees.rebuild(varying, rows)


@compiled("model", "n", "burn", "paths")
def _simulate(
    model: Model,
    params: Params,
    key: PRNGKeyArray | None,
    z: Array | None,
    x: Regressors,
    state: State | None,
    varying: Params | None,
    n: int,
    burn: int,
    paths: int | None,
) -> Simulation:
    one_path = partial(_one_path, model, params, x, state, varying, n, burn)
    if paths is None:
        return one_path(key, z)
    return jax.vmap(one_path)(None if key is None else jax.random.split(key, paths), z)


def _innovations(z: Tree, rows: int, n: int, paths: int | None, dtype: DTypeLike) -> Array:
    shape = (rows, n) if paths is None else (paths, rows, n)
    try:
        z = (jnp if isinstance(z, jax.Array) else np).asarray(z, dtype)
    except (TypeError, ValueError):
        raise InputError(f"innovations must be an array of numbers, of shape {shape}.") from None
    if z.shape != shape and not (n == 1 and z.shape == shape[:-1]):
        raise InputError(
            f"innovations has shape {z.shape}; it needs {shape}, with a row for each of burn + n. "
            "With paths=, the first axis counts them."
        )
    return z.reshape(shape)


def simulate(
    model: Model | Volatility,
    params: Tree,
    key: PRNGKeyArray | None,
    n: int,
    *,
    x: Tree = None,
    state: State | None = None,
    burn: int = 0,
    innovations: Tree = None,
    paths: int | None = None,
    varying: Tree = None,
) -> Simulation:
    """`n` rows from `state`, or from the model's long-run values, after `burn` discarded rows.

    `innovations` are your own `z_t`, of unit covariance, in the place of draws; `key` is then None.
    With `paths`, they and the result have a leading axis of that length. `varying` is as in
    `loglik`, for the `n` rows.

    A path is NaN from the row at which a model without that guarantee leaves the positive cone.
    Realized measures are drawn too, which always takes a key, and the result has them in `.x`.
    """
    check_count("n", n, 1)
    check_count("burn", burn)
    check_count("paths", 1 if paths is None else paths, 1)
    model = as_model(model)
    if key is None and (innovations is None or model.volatility.measure_columns):
        raise InputError("These draws need a key, such as jax.random.key(0).")
    if key is not None and innovations is not None and not model.volatility.measure_columns:
        raise InputError("With innovations, nothing is drawn. Pass None for key.")
    k = arguments.rows_ahead("x", model, x, n, float).shape[1]
    series, dtype = arguments.infer_series(model, params, k)
    size = (paths or 1) * (n + burn) * (series**2 + 4)
    arguments.check_size("The simulation", size, "Ask for fewer rows or paths.")
    params = arguments.parameters(model, params, series, k, dtype)
    x, state = arguments.rows_ahead("x", model, x, n, dtype), arguments.as_state(state, dtype)
    z = None if innovations is None else _innovations(innovations, burn + n, series, paths, dtype)
    varying = arguments.varying_rows(model, varying, n, series, k, dtype)
    return _simulate(model, params, key, z, x, state, varying, series, burn, paths)
