"""The bootstrap of a whole fit: draw samples from it, and fit each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from tqdm.auto import tqdm

from mgarch_jax.analysis.diagnostics import whitened_by
from mgarch_jax.analysis.forecasting.forecast import Draws, simulate_ahead
from mgarch_jax.analysis.replication import information_gap, resampled
from mgarch_jax.analysis.results import TestResult
from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError, check_choice, check_count, check_probability
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.data.alerts import ConvergenceWarning, warn
from mgarch_jax.estimation import estimate
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.fitted import forecasts, host
from mgarch_jax.fitted.fit import Fit, record_in
from mgarch_jax.fitted.inference.delta import value_names
from mgarch_jax.fitted.record import Record, distinct_values, status_names
from mgarch_jax.models.distributions import Normal
from mgarch_jax.models.model import Model
from mgarch_jax.pure.arguments import Observations, Search, search_request
from mgarch_jax.studies import scheduling
from mgarch_jax.studies.calls import Call

Method = Literal["residual", "parametric"]
_PATHS_EACH = 200
_PER_CALL = 512


class _Design(NamedTuple):
    params: Params
    seen: Observations
    request: Tree
    fixed: Params
    key_data: Tree
    pool: Tree
    chances: Tree


def _key(key_data: Array, index: Array) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=scheduling.THREEFRY), index)


def _refit(plan: Plan, with_gap: bool, design: _Design, index: Array) -> Tree:
    draws = Draws(_key(design.key_data, index), design.pool, design.chances)
    y, x = resampled(plan.model.bind(design.params, jnp.float64), design.seen.data, draws)
    data = replace(design.seen, y=y, x=x).data
    needs = estimate.Needs(collapse_check=True, derivatives=False, last_pass=False)
    found, _ = estimate.run(plan, data, design.request, design.fixed, None, needs)
    gap = information_gap(plan, found.params, data, design.fixed) if with_gap else None
    return found.params, found.status, gap


def _pool(record: Record, method: Method) -> tuple[Tree, Tree]:
    if method == "parametric":
        return None, None
    _, pool, chances = forecasts.draws_for(
        record, "bootstrap", 0, record.estimated_rows - record.plan.model.mean.lags
    )
    z = np.nan_to_num(np.asarray(pool))
    if record.plan.model.dist == Normal():
        # With exactly these two moments, the estimate is the truth of the samples that are drawn.
        z = z - chances @ z
        z = whitened_by(z.T * chances @ z, z)
    return z, chances


def _design(record: Record, method: Method, key: Any, search: Search) -> _Design:
    if record.status:
        raise InputError(f"A bootstrap needs a fit that converged, and {record.status.message}.")
    with host.float64():
        request = search_request(record.plan, record.params, search, np.float64)
        key_data = np.asarray(jax.random.bits(host.as_key(key), (2,), jnp.uint32))
        seen = record.estimation_sample
        pool, chances = _pool(record, method)
    return _Design(record.params, seen, request, record.fixed, key_data, pool, chances)


def _refit_each(plan: Plan, with_gap: bool, design: _Design, call: Call, indices: Array) -> Tree:
    numbers = call.footprint.errors if with_gap else 1
    return call.each(_refit, (plan, with_gap), (design,), (indices,), numbers)


def _replicate(
    plan: Plan, with_gap: bool, design: _Design, count: int, executor: Any, progress: bool
) -> Tree:
    """The stacked results of `_refit`."""
    task, workers = partial(_refit_each, plan, with_gap, design), scheduling.Workers.of(executor)
    with tqdm(total=count, desc="Replications", disable=not progress) as bar:
        found = workers.gather(bar, task, [plan], len(design.seen.y), np.arange(count), _PER_CALL)
    if failed := np.count_nonzero(found[1]):
        warn(f"{failed} of {count} replications failed, and are left out.", ConvergenceWarning)
    return found


@compiled("model")
def _paths_ahead(
    model: Model,
    params: Params,
    seen: Observations,
    rows: Array,
    x: Array,
    design: _Design,
    index: Array,
) -> Tree:
    process = model.bind(params, jnp.float64)
    state = process.advance(*process.start(seen.data), rows)
    draws = Draws(_key(~design.key_data, index), design.pool, design.chances)
    return simulate_ahead(process, state, x, draws, _PATHS_EACH)[:2]


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """`status` has every replication, and `estimates` a row for each one that converged."""

    status: pd.Series
    estimates: pd.DataFrame
    _params: Params  # stacked
    _record: Record
    _design: _Design

    @property
    def failures(self) -> int:
        """How many replications did not converge."""
        return len(self.status) - len(self.estimates)

    def _each(self) -> Iterator[Params]:
        return (
            jax.tree.map(itemgetter((at, ...)), self._params) for at in range(len(self.estimates))
        )

    def _check(self, level: float) -> list[float]:
        check_probability("level", level)
        if len(self.estimates) * (1 - level) < 2 - 1e-9:
            raise InputError(
                f"{len(self.estimates)} converged replications are too few for level={level}."
            )
        return [(1 - level) / 2, (1 + level) / 2]

    def intervals(
        self, function: Callable[[Params], Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The estimate, bootstrap standard error and percentile interval of `function(params)`.

        The function may be any Python, and return a number, an array or a dict of them. By default
        the rows are the parameters.
        """
        tails, record = self._check(level), self._record
        names, own, drawn = (
            self.estimates.columns,
            record.estimates(False),
            self.estimates.to_numpy(),
        )
        if function is not None:
            values = [jax.tree.map(np.asarray, function(p)) for p in (record.params, *self._each())]
            flat = np.array(
                [np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(v)]) for v in values], float
            )
            names, own, drawn = value_names(values[0]), flat[0], flat[1:]
        # A half-life may be infinite, and an order statistic can say so.
        lower = np.quantile(drawn, tails[0], 0, method="lower")
        upper = np.quantile(drawn, tails[1], 0, method="higher")
        with np.errstate(invalid="ignore"):
            columns = {
                "estimate": own,
                "std_error": drawn.std(0, ddof=1),
                "lower": lower,
                "upper": upper,
            }
        return pd.DataFrame(columns, pd.Index(names, name="parameter"))

    def forecast(
        self,
        horizon: int = 1,
        *,
        of: Literal["volatility", "returns"] = "volatility",
        level: float = 0.95,
        x_future: Any = None,
    ) -> pd.DataFrame:
        """Bands on future volatilities or returns that also carry the error of the estimates.

        Each replication's parameters filter the real data, and then draw paths from its end
        (Pascual, Romo and Ruiz 2006). Each series has the columns `lower`, `median` and `upper`.
        `of` is `"volatility"` or `"returns"`.
        """
        (low, high), record = self._check(level), self._record
        check_count("horizon", horizon, 1)
        check_choice("of", of, ("volatility", "returns"))
        size = 2 * _PATHS_EACH * len(self.estimates) * horizon * record.plan.n
        limits.check_result("The paths", size, "Ask for fewer steps.")
        x = forecasts.future_rows(record, "x_future", x_future, horizon)
        with host.float64():
            given = record.seen, record.nobs, x, self._design
            paths = [
                np.asarray(
                    _paths_ahead(record.plan.model, params, *given, index)[of == "volatility"]
                )
                for index, params in enumerate(self._each())
            ]
        bands = np.quantile(np.concatenate(paths, axis=1), [low, 0.5, high], axis=1)
        columns = pd.MultiIndex.from_product([record.data.columns, ["lower", "median", "upper"]])
        steps = pd.RangeIndex(1, horizon + 1, name="step")
        return pd.DataFrame(np.moveaxis(bands, 0, -1).reshape(horizon, -1), steps, columns)

    def __repr__(self) -> str:
        return f"<Bootstrap: {len(self.estimates)} of {len(self.status)} replications converged>"


def bootstrap(
    fit: Fit,
    replications: int,
    key: Any,
    *,
    method: Method = "residual",
    search: Search = "local",
    executor: Any = None,
    progress: bool = True,
) -> Bootstrap:
    """Draw `replications` samples like the data from a fit, and fit its model to each.

    `method="residual"` resamples whole rows of the fitted innovations, and `"parametric"` draws
    them from the fitted law.

    Each sample keeps the data's start, regressors and gaps. Each refit starts from
    the estimate, and `search="global"` also looks beyond it. `executor` is as in `monte_carlo`.
    """
    record = record_in(fit)
    check_count("replications", replications, 2)
    check_choice("method", method, ("residual", "parametric"))
    check_choice("search", search, ("global", "local"))
    size = sum(leaf.size for leaf in jax.tree.leaves(record.params))
    limits.check_result("The bootstrap", 2 * replications * size, "Use fewer replications.")
    design = _design(record, method, key, search)
    params, status, _ = _replicate(record.plan, False, design, replications, executor, progress)
    kept, names = np.flatnonzero(status == 0), [name for _, name in record.labels(False)]
    params = jax.tree.map(itemgetter(kept), params)
    estimates = pd.DataFrame(distinct_values(record.plan, params, False), kept, names)
    return Bootstrap(status_names(status).rename("status"), estimates, params, record, design)


@compiled("plan")
def _information_gap(plan: Plan, params: Params, seen: Observations, fixed: Params) -> Array:
    return information_gap(plan, params, seen.data, fixed)


def information_matrix(
    fit: Fit, replications: int = 199, key: Any = 0, *, progress: bool = False
) -> TestResult:
    """White's (1982) test that the mean Hessian equals the outer product of the scores.

    They differ if the law or either moment is wrong. The statistic is half the number of rows times
    the summed squares of `H^-1 OPG`'s eigenvalues less one. Its chi-squared law is far off in
    samples of any usual size, so the p-value comes from a parametric bootstrap (Horowitz 1994).

    That bootstrap draws `replications` samples.
    """
    record = record_in(fit)
    check_count("replications", replications, 19)
    if fit.method != "qmle":
        raise InputError('The information matrix test needs one likelihood. Fit by method="qmle".')
    design = _design(record, "parametric", key, "local")
    with host.float64():
        own = float(_information_gap(record.plan, record.params, design.seen, record.fixed))
    _, status, gaps = _replicate(record.plan, True, design, replications, None, progress)
    gaps = gaps[(status == 0) & np.isfinite(gaps)]
    size = sum(block.size for block in record.plan.blocks)
    p_value = (1 + (gaps >= own).sum()) / (1 + len(gaps)) if np.isfinite(own) else np.nan
    note = f"The p-value is not from that law, but from {len(gaps)} bootstrap samples."
    return TestResult("Information matrix", own, size * (size + 1) // 2, float(p_value), note)
