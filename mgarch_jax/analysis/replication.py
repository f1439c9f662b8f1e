"""One replication of a Monte Carlo study, and one refit of a back-test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from mgarch_jax.analysis.forecast import Forecast, by_formula
from mgarch_jax.core import trees
from mgarch_jax.core.data import Data
from mgarch_jax.core.process import State
from mgarch_jax.core.types import Panel, Params, Regressors, Tree
from mgarch_jax.estimation import estimate, sandwich
from mgarch_jax.estimation.estimate import Estimate
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.estimation.sandwich import Kind


class Outcome(NamedTuple):
    """For the distinct entries of one estimate."""

    estimates: Float[Array, " D"]
    std_errors: Float[Array, " D"]
    loglik: Float[Array, ""]
    status: Int[Array, ""]


def estimate_and_infer(
    plan: Plan, y: Panel, x: Regressors, fixed: Params, kind: Kind | None
) -> Outcome:
    data = Data.of(y, x)
    found = estimate.run(plan, data, {}, fixed, None)
    values = sandwich.distinct(sandwich.reported(plan, False), trees.leaves_by_path(found.params))
    errors = jnp.full_like(values, jnp.nan)
    if kind is not None:
        errors = sandwich.infer(plan, found.params, data, fixed, kind, False).std_errors
    return Outcome(values, errors, found.loglik, found.status)


def refit_and_forecast(
    plan: Plan, window: Data, previous: Params, fixed: Params, y: Panel, x: Regressors
) -> tuple[Estimate, Params, Forecast]:
    """Fit the window from `previous`, then forecast before each of the rows `y` that follow it.

    `x` runs on beyond `y` to the last forecast's target. After a failed fit the forecasts use
    `previous`, unless that is NaN. Returns the fit, the parameters used, and the last steps.
    """
    found = estimate.run(plan, window, previous, fixed, None)
    params = jax.tree.map(
        lambda new, old: jnp.where(found.converged | jnp.isnan(old), new, old),
        found.params,
        previous,
    )
    process, horizon = plan.model.bind(params, y.dtype), len(x) - len(y) + 1
    state, rows = process.start(window)

    def one_origin(state: State, t: Array) -> tuple[State, Tree]:
        forecast = by_formula(process, state, lax.dynamic_slice_in_dim(x, t, horizon))
        state, mean, _ = process.predict(state, x[t])
        furthest = jax.tree.map(lambda steps: steps[-1], forecast)
        return process.step(state, y[t], y[t] - mean), furthest

    state = process.advance(state, rows, (rows.weights > 0).sum())
    return found, params, lax.scan(one_origin, state, jnp.arange(len(y)))[1]
