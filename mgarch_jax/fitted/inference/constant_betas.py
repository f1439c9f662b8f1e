"""A test of constant betas that fits only the null, under which their memory `c` has no value."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarch_jax.analysis.diagnostics import largest_lm
from mgarch_jax.analysis.results import TestResult
from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import trees
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.forms import Linear
from mgarch_jax.core.passes import choose
from mgarch_jax.core.types import Params
from mgarch_jax.estimation.plan import plan_for
from mgarch_jax.fitted import host, programs
from mgarch_jax.fitted.inference.hypotheses import unless_failed
from mgarch_jax.fitted.inference.restrictions import check_moving_betas
from mgarch_jax.fitted.record import Record, record_of
from mgarch_jax.models.multivariate.cholesky.betas import Betas
from mgarch_jax.pure.arguments import search_request

_MEMORIES = (0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99)


def _under_the_null(record: Record) -> Record:
    model, record = record.plan.model, record.as_estimated
    constant = replace(model.volatility, beta="constant", beta_lags=(1, 1))  # type: ignore[call-arg]
    null = replace(model, volatility=constant)
    plan = plan_for(null, record.plan.method, record.plan.n, record.plan.k)
    kept = trees.leaves_by_path(plan.template)
    fixed = {at: leaf for at, leaf in trees.leaves_by_path(record.fixed).items() if at in kept}
    held = trees.rebuild(plan.template, fixed)
    request = search_request(plan, {}, None, np.float64)
    found, surveys = programs.estimate(plan, record.estimation_sample, request, held, None)
    return record_of(plan, host.to_numpy(found), surveys, held, record.data, record.x)


@compiled("betas")
def _remembered(betas: Betas, v: Array, g: Array, beta: Array, memory: Array) -> Params:
    """Each driver's past, discounted by `memory`."""

    def discounted(driver: Array) -> Array:
        return choose.path(Linear(jnp.multiply, memory, jnp.zeros_like(driver[0]), driver), False)[
            1
        ]

    return jax.tree.map(discounted, jax.vmap(betas.all_drivers)(v, g, beta))


def _tested(record: Record, name: str, row: int) -> np.ndarray:
    """Which of an equation's entries of a response were estimated."""
    path = ("volatility", name)
    held = trees.leaves_by_path(record.fixed).get(path, np.nan)
    return ((record.plan.layouts[path] >= 0) & np.isnan(held))[0, row]


def constant_betas(record: Record, y: Any) -> TestResult:
    check_moving_betas(record)
    rows = range(1, record.plan.n) if y is None else [record.data.position(y, "y")]
    names = [name for name in ("tau", "s_plus", "s_minus") if name in record.params["volatility"]]
    if not any(_tested(record, name, row).any() for name in names for row in rows):
        raise InputError("No estimated beta is tested: the first column has none.")
    with record.computing():
        null = _under_the_null(record)
    e, parts = null.path("residuals"), null.path("components")
    g, beta = parts["factor_variance"], parts["beta"]
    v, spread = e - (beta @ e[..., None])[..., 0], np.sqrt(g)

    def scores(memory: float) -> np.ndarray:
        with host.float64():
            betas = record.plan.model.volatility.betas  # type: ignore[attr-defined]
            past = host.to_numpy(_remembered(betas, v, g, beta, memory))
        columns = []
        for row in rows:
            x = e / spread[:, [row]]
            moves = [(past[k][:, row].T * x.T).T[:, _tested(record, k, row)] for k in names]
            regressors = np.hstack(moves)
            regressors -= x[:, :row] @ np.linalg.lstsq(x[:, :row], regressors, rcond=None)[0]
            columns.append(regressors * (v / spread)[:, [row]])
        return np.hstack(columns)

    return unless_failed(largest_lm("Constant betas", map(scores, _MEMORIES)), null)
