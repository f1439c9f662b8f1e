"""Tell the author of a model what in it is inconsistent."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mgarch_jax.core import trees
from mgarch_jax.core.errors import InputError, check_choice
from mgarch_jax.core.types import Params
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.estimation.plan import plan_for
from mgarch_jax.extend.laws import law_faults
from mgarch_jax.extend.twins import pass_faults
from mgarch_jax.fitted import host
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure import arguments, fitting, passes

_PARTS = ("passes", "forecasts", "law", "constraints")
_ROWS, _STEPS, _PATHS = 130, 20, 100_000
_FORECAST_ERROR = 0.03


def check(
    model: Model | Volatility, params: Any, *, x: Any = None, only: str | None = None
) -> list[str]:
    """What is inconsistent in a model at `params`, in a sentence each. An empty list is a pass.

    It compares `"passes"`, every way of running over the rows, with a plain loop over `step`;
    `"forecasts"` after a crash with simulations; the `"law"`'s mass, moments, `cdf` and sampler
    with each other; and `params` with their round trip through the `"constraints"`. `only` names
    one of those. A model with regressors needs 150 rows of them as `x`.
    """
    check_choice("only", only, (None, *_PARTS))
    model = as_model(model)
    with host.float64():
        x = None if x is None else np.asarray(x, float)[: _ROWS + _STEPS]
        x = arguments.rows_ahead("x", model, x, _ROWS + _STEPS, np.float64)
        n = arguments.infer_series(model, params, x.shape[1])[0]
        params = jax.device_put(arguments.parameters(model, params, n, x.shape[1], np.float64))
        y, past = _sample(model, params, x[:_ROWS], n)
        parts = {
            "passes": lambda: pass_faults(model, params, y, past),
            "forecasts": lambda: _forecast_faults(model, params, y, past, x[_ROWS:]),
            "law": lambda: law_faults(model.law(params["dist"], np.float64), n),
            "constraints": lambda: _constraint_faults(model, params, y, past),
        }
        return [fault for name in _PARTS if only in (None, name) for fault in parts[name]()]


def _sample(model: Model, params: Params, x: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    rng, x = np.random.default_rng(0), np.array(x)
    for lags in model.volatility.period_columns:
        x[:, lags] = np.where(
            np.isnan(x[:, lags]), rng.normal(size=(len(x), len(lags))), x[:, lags]
        )
    try:
        path = passes.simulate(model, params, host.fixed_key(), len(x), x=x)
    except InputError:
        # It has no long-run state.
        state = passes.filter(model, params, rng.normal(size=(len(x), n)), x=x).state
        path = passes.simulate(model, params, host.fixed_key(), len(x), x=x, state=state)
    if not np.isfinite(path.returns).all():
        raise InputError("A simulation at these params is not finite. Choose others.")
    return np.array(path.returns), np.array(getattr(path, "x", x))


def _forecast_faults(model: Model, params: Params, y: Any, x: Any, future: Any) -> Iterator[str]:
    y, future = np.vstack([y[:-4], np.tile(-3 * y.std(0), (4, 1))]), np.array(future)
    future[:, list(model.volatility.measure_columns)] = np.nan
    given: Any = {"x": x, "x_future": future}
    try:
        found = passes.forecast(model, params, y, _STEPS, **given).covariance
    except InputError:
        return
    drawn: Any = {"method": "simulation", "key": jax.random.key(1), "paths": _PATHS}

    # Under `jit` the intervals, whose sorting would take most of the time, are never made.
    @jax.jit
    def mean_of_paths(params: Params, y: Any) -> Any:
        return passes.forecast(model, params, y, _STEPS, **given, **drawn).covariance

    simulated = np.array(mean_of_paths(params, y))
    spread = np.sqrt(np.einsum("tii->ti", simulated))
    errors = (np.abs(found - simulated) / (spread[:, :, None] * spread[:, None])).max((1, 2))
    if not (errors < _FORECAST_ERROR).all():
        yield (
            f"The forecast of step {errors.argmax() + 1} is {errors.max():.1%} from the mean of "
            "simulations. Is expected_step, or expected_impulse, the mean of its step?"
        )


def _constraint_faults(model: Model, params: Params, y: Any, x: Any) -> Iterator[str]:
    @jax.jit
    def round_trips(params: Params, y: Any) -> Any:
        free = fitting.unconstrain(model, params, y, x=x)
        return free, fitting.constrain(model, free, y, x=x)

    free, back = round_trips(params, y)
    if jnp.isnan(free).any():
        yield (
            "The params do not come back from the constraints: they break one of those in declare, "
            "or a map there and its inverse disagree."
        )
        return
    given, back = (trees.leaves_by_path(host.to_numpy(tree)) for tree in (params, back))
    for path, layout in plan_for(model, None, y.shape[1], x.shape[1]).layouts.items():
        if not (np.isclose(abs(back[path]), abs(given[path]), atol=1e-7) | (layout < 0)).all():
            yield f"{trees.describe('params', path)} does not come back from the constraints."
