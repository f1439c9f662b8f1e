"""Estimation, standard errors and the unconstrained parameters."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import trees
from mgarch_jax.core.constraints.transforms import margin, squash, unsquash
from mgarch_jax.core.data import Scale
from mgarch_jax.core.errors import InputError, check_choice, check_flag
from mgarch_jax.core.process import State
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.estimation import estimate as estimation
from mgarch_jax.estimation.estimate import Estimate
from mgarch_jax.estimation.inference import sandwich
from mgarch_jax.estimation.inference.influence import KINDS, Kind
from mgarch_jax.estimation.inference.sandwich import Inference, distinct
from mgarch_jax.estimation.plan import Plan, Setting, flatten, plan_for
from mgarch_jax.estimation.search.starts import Request
from mgarch_jax.estimation.solvers.first_order import Optax
from mgarch_jax.estimation.stages import Solver
from mgarch_jax.models.copula import Copula
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure import arguments
from mgarch_jax.pure.arguments import Observations, Search


def _plan(
    model: Model | Volatility,
    y: Tree,
    method: str | None,
    x: Tree,
    weights: Tree,
    state: State | None,
    observed: Tree = None,
) -> tuple[Plan, Observations]:
    model = as_model(model)
    seen = Observations.of(model, y, x, weights, state, observed)
    plan = plan_for(model, method, *seen.sizes, observed is not None)
    if state is not None and plan.method != "qmle":
        raise InputError(
            f'The stages of {plan.method!r} start up from the data. With state=, use method="qmle".'
        )
    return plan, seen


def as_solver(optimiser: Any) -> Solver:
    return None if optimiser is None else Optax.of(optimiser)


def check_kind(plan: Plan, kind: Kind, targets: bool) -> None:
    check_choice("kind", kind, KINDS)
    check_flag("targets", targets)
    has_no_formula = isinstance(plan.model.dist, Copula) or plan.model.volatility.measure_columns
    if kind == "expected" and has_no_formula:
        raise InputError(
            'A copula or a realized measure has no expected information. Use kind="robust", or in '
            "a score test robust=False."
        )
    if kind in ("hessian", "opg") and not all(block.stage.is_likelihood for block in plan.blocks):
        raise InputError(
            f'kind={kind!r} is not valid for a composite likelihood. Use kind="robust".'
        )


@compiled("plan", "solver")
def _estimate(
    plan: Plan, seen: Observations, request: Request, fixed: Params, solver: Solver
) -> Estimate:
    return estimation.run(plan, seen.data, request, fixed, solver)[0]


def estimate(
    model: Model | Volatility,
    y: Tree,
    method: str | None = None,
    *,
    x: Tree = None,
    state: State | None = None,
    weights: Tree = None,
    start: Tree = None,
    fixed: Tree = None,
    solver: Any = None,
    search: Search | None = None,
    observed: Tree = None,
) -> Estimate:
    """Estimate a model. The result is differentiable in `y`, `x`, `weights` and `fixed`.

    `start` and `fixed` name some of the parameters, with NaN for any entries left out. `solver`
    replaces the built-in quasi-Newton method by an optax optimiser. Failure is a `.status`.
    `search` is `"global"` or `"local"`; by default it is global unless there is a `start`.
    `observed` is as in `loglik`.
    """
    solver = as_solver(solver)
    plan, seen = _plan(model, y, method, x, weights, state, observed)
    start = arguments.partial_parameters("start", plan, start, seen.y.dtype)
    fixed = arguments.partial_parameters("fixed", plan, fixed, seen.y.dtype)
    request = arguments.search_request(plan, start, search, seen.y.dtype)
    return _estimate(plan, seen, request, fixed, solver)


@compiled("plan", "kind", "targets")
def compiled_inference(
    plan: Plan, params: Params, seen: Observations, fixed: Params, kind: Kind, targets: bool
) -> Inference:
    return sandwich.infer(plan, params, seen.data, fixed, kind, targets)


def std_errors(
    model: Model | Volatility,
    params: Tree,
    y: Tree,
    kind: Kind = "robust",
    *,
    method: str | None = None,
    x: Tree = None,
    state: State | None = None,
    weights: Tree = None,
    fixed: Tree = None,
    targets: bool = False,
    observed: Tree = None,
) -> Params:
    """Standard errors of the estimate `params`, in its shape. Pass what `estimate` was given.

    An entry that is fixed, structurally zero, on a boundary or not identified gets NaN.
    """
    plan, seen = _plan(model, y, method, x, weights, state, observed)
    check_kind(plan, kind, targets)
    params = arguments.parameters(plan.model, params, *seen.sizes, seen.y.dtype)
    fixed = arguments.partial_parameters("fixed", plan, fixed, seen.y.dtype)
    return sandwich.spread(
        plan, compiled_inference(plan, params, seen, fixed, kind, targets).std_errors, targets
    )


def _box(plan: Plan, seen: Observations) -> tuple[Setting, Array, Array, Tree]:
    data = seen.data
    # Here, unlike in a fit, the result does depend on the units.
    scale = Scale.of(data.y, data.x, data.weights, data.presence and data.presence.seen)
    setting = Setting(replace(data, scale=scale), {})
    point = plan.locate({}, setting)
    lower, upper, _ = plan.box(point, setting)
    return setting, lower, upper, ravel_pytree(point)[1]


def unconstrain(
    model: Model | Volatility, params: Tree, y: Tree, *, x: Tree = None, observed: Tree = None
) -> Float[Array, " P"]:
    """The parameters as one unconstrained vector, free of the units of `y`. It has no targets.

    It is NaN if `params` break the model's constraints, since no vector then leads back to them.
    """
    plan, seen = _plan(model, y, None, x, None, None, observed)
    setting, lower, upper, unravel = _box(plan, seen)
    params = arguments.parameters(plan.model, params, *seen.sizes, seen.y.dtype)
    point = plan.locate(params, setting)
    inside = unravel(squash(jnp.full_like(lower, 0.5), lower, upper))
    # Sizes alone, since some matrices' signs are arbitrary.
    given, kept, usual = (
        jnp.abs(distinct(plan.layouts, trees.leaves_by_path(tree)))
        for tree in (params, plan.given(point, setting), plan.given(inside, setting))
    )
    is_kept = (jnp.abs(given - kept) <= 100 * margin(lower.dtype) * (given + usual)).all()
    return jnp.where(is_kept, unsquash(flatten(point), lower, upper), jnp.nan)


def constrain(
    model: Model | Volatility, free: Tree, y: Tree, *, x: Tree = None, observed: Tree = None
) -> Params:
    """The parameters at the vector `free` of `unconstrain`, with the targets taken from `y`."""
    plan, seen = _plan(model, y, None, x, None, None, observed)
    setting, lower, upper, unravel = _box(plan, seen)
    free = jnp.asarray(free, seen.y.dtype)
    if free.shape != lower.shape:
        raise InputError(f"free has shape {free.shape}; this model needs {lower.shape}.")
    return plan.params(unravel(squash(free, lower, upper)), setting)
