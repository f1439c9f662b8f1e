"""The values that an estimator should find."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array

from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import trees
from mgarch_jax.core.data import Data
from mgarch_jax.core.types import Params
from mgarch_jax.estimation.inference import sandwich
from mgarch_jax.estimation.plan import Plan, Setting, plan_for
from mgarch_jax.fitted import host
from mgarch_jax.fitted.inference import nested
from mgarch_jax.fitted.record import distinct_values
from mgarch_jax.models.copula import Copula
from mgarch_jax.models.distributions import Normal
from mgarch_jax.studies.monte_carlo.estimators import Estimator
from mgarch_jax.studies.monte_carlo.recipes import Recipe, digest, listed
from mgarch_jax.studies.monte_carlo.samples import Values, one_sample

# Whatever a cell's length, so that all cells share the programs that compare two models.
_ROWS = 1000


@compiled("plan", is_hasty=True)
def _completed(plan: Plan, values: Array, y: Array, x: Array) -> Params:
    """The parameters that have these distinct entries, with the sample's targets."""
    setting = Setting(Data.of(y, x), {})
    return plan.params(plan.locate(sandwich.spread(plan, values, False, 0), setting), setting)


def _matched(recipe: Recipe, estimator: Estimator, estimates: np.ndarray) -> np.ndarray:
    """The entries at which the fitted model is the drawing one; NaN where there are none.

    The `estimates` that converged show where to look, if names do not.
    """
    model, params, plan = recipe.sampler.model, recipe.values.params, estimator.plan
    count, held = estimator.size, nested.held_values(plan, estimator.fixed)
    if params is None:
        return np.full(count, np.nan)
    if plan.model == model:
        values = distinct_values(plan, params, True)
        if (np.isnan(held) | np.isclose(held, values, atol=0)).all():
            return values[:count]
    drawing = plan_for(model, model.volatility.methods[-1], plan.n, plan.k)
    typical = np.median(estimates, axis=0) if len(estimates) else np.full(count, np.nan)
    # Each entry needs a few rows to pin it down.
    rows = max(len(recipe.x) if plan.k else _ROWS, 3 * len(held))
    x = recipe.x.values[np.arange(rows) % len(recipe.x)]
    sampler = replace(recipe.sampler, n=rows, hold_back=0, draw=None, plain=())
    with host.float64():
        y, own_x = one_sample(sampler, recipe.key_data, x, Values(params, {}), np.int64(0))
        y, x = host.to_numpy((y, x if own_x is None else own_x))
        start = host.to_numpy(_completed(plan, typical, y, x))
    rows -= max(plan.model.mean.lags, model.mean.lags)
    # A Gaussian likelihood estimates the two moments under any law. A copula's R is not a moment.
    is_quasi = plan.model.dist == Normal() and not isinstance(model.dist, Copula)
    pair = nested.Pair(
        nested.Likelihood(drawing, params, {}, y, x, rows),
        nested.Likelihood(plan, start, estimator.fixed, y, x, rows),
        bool(is_quasi),
    )
    if (found := pair.match()) is None:
        return np.full(count, np.nan)
    values = np.where(found.is_limit | pair.unidentified(found.values), np.nan, found.values)
    # Where a law is reached only in the limit, a zero is matched a hair away from it.
    is_zero = distinct_values(plan, trees.embed(params, start, np.nan), False) == 0
    is_zero &= np.abs(values[:count]) < 1e-4 * np.abs(estimates).max(0, initial=0)
    return np.where(is_zero, 0, values[:count])


def true_values(
    recipe: Recipe, estimator: Estimator, estimates: np.ndarray, known: dict[Any, np.ndarray]
) -> np.ndarray:
    """Those that the user gave, and else any that match. `known` keeps matches for other cells."""
    given = nested.held_values(estimator.plan, estimator.true)[: estimator.size]
    if not np.isnan(given).any():
        return given
    values = digest([listed(recipe.values.params), listed(estimator.fixed)])
    key = recipe.sampler.model, estimator.plan, values, len(recipe.x) * estimator.plan.k
    if key not in known:
        known[key] = _matched(recipe, estimator, estimates)
    return np.where(np.isnan(given), known[key], given)
