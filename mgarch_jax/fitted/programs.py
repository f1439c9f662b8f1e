"""The compiled programs behind a fit: its estimate, paths and states."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from mgarch_jax.analysis import forecast
from mgarch_jax.core.compilation import compiled
from mgarch_jax.core.linalg import cholesky, diagonal, solve_lower
from mgarch_jax.core.process import State
from mgarch_jax.core.scan import blockwise
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.estimation import estimate as estimation
from mgarch_jax.estimation.attempts import Request
from mgarch_jax.estimation.estimate import Estimate
from mgarch_jax.estimation.optima import Survey
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.estimation.stages import Solver
from mgarch_jax.fitted.padding import WIDE
from mgarch_jax.models.model import Model
from mgarch_jax.pure.arguments import Observations


@compiled("plan", "solver")
def estimate(
    plan: Plan, seen: Observations, request: Request, fixed: Params, solver: Solver
) -> tuple[Estimate, list[Survey]]:
    found, surveys = estimation.run(plan, seen.data, request, fixed, solver)
    return found._replace(loglik=jnp.full((), jnp.nan)) if plan.n > WIDE else found, surveys


@compiled("model")
def binding_limits(model: Model, params: Params, seen: Observations) -> dict[str, Array]:
    process = model.bind(params, seen.y.dtype)
    return estimation.binding_limits(process, *process.start(seen.data))


@compiled("model", "field")
def path(model: Model, params: Params, seen: Observations, field: str) -> Tree:
    """One quantity for each row, through blocks that never hold more than it."""
    process = model.bind(params, seen.y.dtype)
    state, data = process.start(seen.data)
    if field == "loglik":
        return process.loglik(state, data)

    def one_block(state: State, rows: tuple[Array, Array, Array]) -> tuple[State, Tree]:
        found = process.filter(state, replace(data, y=rows[0], x=rows[1], weights=rows[2]))
        derived = {
            "variance": lambda: diagonal(found.covariance),
            "std_residuals": lambda: solve_lower(cholesky(found.covariance), found.residuals),
        }
        return found.state, derived[field]() if field in derived else getattr(found, field)

    return blockwise(one_block, state, (data.y, data.x, data.weights), seen.y.shape[1] ** 2)


@compiled("model")
def state_after(model: Model, params: Params, seen: Observations, count: Array | int) -> State:
    """The state after `count` rows of the likelihood."""
    process = model.bind(params, seen.y.dtype)
    return process.advance(*process.start(seen.data), count)


@compiled("model")
def invertibility(model: Model, params: Params, seen: Observations) -> Array | None:
    process = model.bind(params, seen.y.dtype)
    state, data = process.start(seen.data)
    return model.volatility.invertibility(
        process.coefs, state.volatility, process.sample(state, data)
    )


@compiled("model")
def innovations(model: Model, params: Params, seen: Observations) -> Array:
    process = model.bind(params, seen.y.dtype)
    return forecast.innovations(process, *process.start(seen.data))
