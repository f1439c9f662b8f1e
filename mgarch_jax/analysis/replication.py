"""One replication of a Monte Carlo study, and the forecasts after one refit of a back-test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mgarch_jax.analysis.forecast import Forecast, by_formula
from mgarch_jax.analysis.risk import mixture_tail
from mgarch_jax.core import trees
from mgarch_jax.core.data import Data
from mgarch_jax.core.gaps import Presence
from mgarch_jax.core.process import Process, State
from mgarch_jax.core.types import Panel, Params, Regressors, Tree, Vector
from mgarch_jax.estimation import estimate, sandwich
from mgarch_jax.estimation.attempts import Request
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.estimation.sandwich import Kind
from mgarch_jax.models.model import Model

_PATHS = 20_000


class Outcome(NamedTuple):
    """For the distinct entries of one estimate."""

    estimates: Float[Array, " D"]
    std_errors: Float[Array, " D"]
    loglik: Float[Array, ""]
    status: Int[Array, ""]


def estimate_and_infer(
    plan: Plan, y: Panel, x: Regressors, request: Request, fixed: Params, kind: Kind | None
) -> Outcome:
    data = Data.of(y, x)
    found, _ = estimate.run(plan, data, request, fixed, None)
    values = sandwich.distinct(sandwich.reported(plan, False), trees.leaves_by_path(found.params))
    errors = jnp.full_like(values, jnp.nan)
    if kind is not None:
        errors = sandwich.infer(plan, found.params, data, fixed, kind, False).std_errors
    return Outcome(values, errors, found.loglik, found.status)


def forecast_after(
    model: Model, params: Params, window: Data, y: Panel, x: Regressors
) -> tuple[State, Forecast]:
    """Before each of the rows `y` that follow the window: the state, and a forecast's last step.

    `x` runs on beyond `y` to the last forecast's target. If the window has gaps, `y` may hold NaN.
    """
    process, horizon = model.bind(params, y.dtype), len(x) - len(y) + 1
    state, rows = process.start(window)

    def one_origin(state: State, t: Array) -> tuple[State, Tree]:
        forecast = by_formula(process, state, lax.dynamic_slice_in_dim(x, t, horizon))
        seen = window.presence and Presence(~jnp.isnan(y[t]), jnp.ones(y.shape[1], bool))
        furthest = jax.tree.map(lambda steps: steps[-1], forecast)
        return process.after_row(state, y[t], x[t], seen), (state, furthest)

    state = process.advance(state, rows, (rows.weights > 0).sum())
    return lax.scan(one_origin, state, jnp.arange(len(y)))[1]


def target_tails(
    process: Process,
    states: State,
    x: Regressors,
    horizon: int,
    weights: Vector,
    probability: float,
    key: PRNGKeyArray,
) -> tuple[Array, Array]:
    """For each origin of `forecast_after`, a portfolio's quantile and tail mean on the target row.

    The rows before the target are simulated, and its own shock is integrated out.
    """
    law, origins = process.law, len(x) - horizon + 1
    sign = jnp.where(weights[0] < 0, -1, 1).astype(x.dtype)
    tail = mixture_tail(law.component(0), jnp.asarray(probability, x.dtype), sign)
    z = law.dist.sample(law.params, key, (_PATHS // 500, 500, horizon, len(weights)), x.dtype)

    def one_origin(origin: tuple[State, Array]) -> tuple[Array, Array]:
        def last_row(z: Panel) -> tuple[Array, Array]:
            path = process.simulate(origin[0], z, lax.dynamic_slice_in_dim(x, origin[1], horizon))
            return path.mean[-1] @ weights, jnp.sqrt(weights @ path.covariance[-1] @ weights)

        mean, spread = lax.map(jax.vmap(last_row), z)
        return tail(mean.ravel(), spread.ravel())

    return lax.map(one_origin, (states, jnp.arange(origins)))
