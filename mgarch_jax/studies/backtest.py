"""Out-of-sample forecasts from refits on expanding or rolling windows."""

from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from mgarch_jax.analysis.explosions import can_explode
from mgarch_jax.analysis.forecasting.forecast import Forecast
from mgarch_jax.analysis.profits import Book, target_outcomes, target_tails
from mgarch_jax.analysis.replication import forecast_after
from mgarch_jax.analysis.risk import has_portfolio_law
from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import limits
from mgarch_jax.core.errors import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_probability,
)
from mgarch_jax.core.process import State
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.core.volatility.capabilities import has_moving_betas
from mgarch_jax.data.alerts import ConvergenceWarning, warn
from mgarch_jax.data.arguments import Missing, read_returns
from mgarch_jax.data.checks import Allowed
from mgarch_jax.data.dead import dead_after
from mgarch_jax.data.marks import Returns, kind_of
from mgarch_jax.data.table import Table, row_name
from mgarch_jax.estimation.estimate import Estimate
from mgarch_jax.estimation.plan import Plan, plan_for
from mgarch_jax.estimation.search.optima import Survey
from mgarch_jax.estimation.search.starts import Effort, Request
from mgarch_jax.estimation.status import Status
from mgarch_jax.fitted import forecasts, host, padding, programs, row_risk, value_at_risk
from mgarch_jax.fitted.fitting import checked_plan, warn_of_exponents
from mgarch_jax.fitted.named_values import given_values
from mgarch_jax.fitted.pairs import Quantity, from_matrices, pair_table
from mgarch_jax.fitted.placement import fills_accelerator
from mgarch_jax.fitted.record import distinct_values, names_of
from mgarch_jax.fitted.rivals import warm_starts
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure.arguments import Observations, Search

_ROWS_PER_SEARCH = 250
_IN_TAIL = 400


class _Spell(NamedTuple):
    """The origins that share one refit. Their states are kept only if risk is simulated."""

    params: Params
    origins: int
    states: State | None
    x: Tree


@compiled("model", "horizon", "probability")
def _far_outcomes(
    model: Model, horizon: int, spell: _Spell, book: Book, probability: float
) -> Tree:
    process, states = model.bind(spell.params, spell.x.dtype), spell.states
    assert states is not None
    return target_outcomes(process, states, spell.x, horizon, book, probability, host.fixed_key())


@dataclass(frozen=True, repr=False)
class Backtest:
    """A forecast for each origin, of the row `horizon` later. Tables are labelled by that target.

    `refits` has each refit's status and log-likelihood, and `estimates` its parameters, both by the
    last row of its window. After a failed refit, forecasts keep the last good parameters. A
    filter that explodes between two refits fails too, and its forecasts are NaN until the next.
    """

    model: Model
    horizon: int
    origins: pd.Index
    covariance: np.ndarray
    error_covariance: np.ndarray
    refits: pd.DataFrame
    estimates: pd.DataFrame
    _mean: np.ndarray
    _realised: Table
    _spells: list[_Spell]
    # For each origin, the series that had stopped trading by then.
    _is_dead: np.ndarray

    @property
    def targets(self) -> pd.Index:
        """The labels of the rows that were forecast."""
        return self._realised.index

    index = targets

    @property
    def columns(self) -> list[Any]:
        """The names of the series."""
        return self._realised.columns

    @property
    def converged(self) -> bool:
        """Whether every refit converged."""
        return bool(self.refits["converged"].all())

    @property
    def mean(self) -> Any:
        """The forecast of each series' mean on each target row."""
        return self._realised.label(self._mean, self.targets)

    @property
    def realised(self) -> Any:
        """The data on the target rows."""
        return self._realised.label(self._realised.values, self.targets)

    @property
    def residuals(self) -> Any:
        """The data less the forecast of its mean."""
        return self.realised - self.mean

    @property
    def volatility(self) -> Any:
        """The forecast standard deviations."""
        return self._realised.label(forecasts.volatilities(self.covariance), self.targets)

    @property
    def correlation(self) -> np.ndarray:
        """The forecast correlations, as an array with a matrix for each target row."""
        return forecasts.correlations(self.covariance)

    def pairs(self, *pairs: Any, of: Quantity = "correlation") -> pd.DataFrame:
        """With `pairs` and `of` as in `Fit.pairs`, for each target row."""
        return pair_table(from_matrices(self.covariance), self._realised, self.targets, pairs, of)

    def betas(self, y: Any = None, on: Any = None) -> pd.DataFrame:
        """The hedge ratios of column `y` (the last) on the columns `on` (those before it)."""
        return forecasts.labelled_betas(self.covariance, self._realised, self.targets, y, on)

    def risk(
        self,
        weights: Any = None,
        level: float = 0.99,
        *,
        method: Literal["auto", "formula"] = "auto",
        returns: Returns | None = None,
    ) -> pd.DataFrame:
        """A portfolio's return on each target row, with the risk that was forecast for that row.

        With `weights` that is the profit and loss of those positions over the row. It is their
        weighted sum, unless the data are known to be log `returns`.

        Beyond one step the row's variance is itself uncertain, which fattens its tails.
        `method="auto"` simulates that under a fixed key, and `"formula"` ignores it. A row is left
        out if a series that the portfolio holds has a gap in it.
        """
        check_probability("level", level)
        check_choice("method", method, ("auto", "formula"))
        if method == "formula":
            value_at_risk.check_formula(self.model, len(self.columns))
        book = value_at_risk.book_of(weights, self._realised, returns)
        with host.float64():
            is_far = self._spells[0].states is not None and method == "auto"
            tails = (self._simulated_tails if is_far else self._scaled_tails)(book, 1 - level)
        held, part = row_risk.held_part(book)
        gains, (at_risk, shortfall) = part.over_one_row(self._realised.values[:, held]), -tails
        if (is_unknown := np.isnan(at_risk) & ~np.isnan(gains)).any():
            raise InputError(
                f"The forecast for {row_name(self.targets[is_unknown.argmax()])} has no value at "
                "risk, so breaches cannot be counted. See .refits and .covariance for the cause."
            )
        columns = {"return": gains, "value_at_risk": at_risk, "expected_shortfall": shortfall}
        table = pd.DataFrame({**columns, "breach": gains < -at_risk}, self.targets)
        table.attrs["of"] = value_at_risk.subject(weights, self._realised, returns)
        return table[~np.isnan(gains)]

    def _scaled_tails(self, book: Book, probability: float) -> np.ndarray:
        held, part = row_risk.held_part(book)
        starts, tails = np.cumsum([0, *(spell.origins for spell in self._spells)]), []
        for spell, (start, stop) in zip(self._spells, pairwise(starts), strict=True):
            mean = self._mean[start:stop, held]
            covariance = self.error_covariance[start:stop, held[:, None], held]
            dist = spell.params["dist"]
            tails.append(
                row_risk.row_tails(self.model, dist, part, mean, covariance, probability, _IN_TAIL)
            )
        return np.hstack(tails)

    def _simulated_tails(self, book: Book, probability: float) -> np.ndarray:
        def of_spell(spell: _Spell) -> np.ndarray:
            found = host.to_numpy(_far_outcomes(self.model, self.horizon, spell, book, probability))
            return target_tails(book, found[0], found[1], probability)[:, : spell.origins]

        tails = np.hstack([of_spell(spell) for spell in self._spells])
        return np.where(np.isnan(self._mean).all(1), np.nan, tails)

    def __repr__(self) -> str:
        return (
            f"<Backtest: {len(self.origins)} forecasts, {self.refits['converged'].sum()} of "
            f"{len(self.refits)} refits converged>"
        )


@compiled("model")
def _forecasts(model: Model, params: Params, seen: Observations, y: Tree, x: Tree) -> Tree:
    return forecast_after(model, params, seen.data, y, x)


class _Refit(NamedTuple):
    estimate: Estimate
    params: Params  # those of the last good fit, if this one failed
    surveys: list[Survey] | None


def _refit(
    plan: Plan, seen: Observations, fixed: Params, last: _Refit | None, search: Search, afresh: bool
) -> _Refit:
    """Start from the last good fit and, under a global search, from its rivals too."""
    rivals = last.surveys if last and search == "global" else None
    starts = warm_starts(plan, last.params if last else {}, rivals)
    effort = np.int32(Effort.GLOBAL if afresh and search == "global" else Effort.LOCAL)
    request = Request(starts, effort)  # type: ignore[arg-type]
    found, surveys = host.to_numpy(programs.estimate(plan, seen, request, fixed, None))
    if found.converged or last is None or np.isnan(starts[0]).any():
        return _Refit(found, found.params, surveys)
    return last._replace(estimate=found)


def _unless_exploded(
    plan: Plan, refit: _Refit, block: Forecast, seen: Observations, origins: int
) -> tuple[_Refit, Forecast]:
    """A filter that explodes on the rows after its window gives no forecast from there on."""
    last = int(np.sum(np.asarray(seen.weights))) - plan.model.mean.lags - 1
    is_lost = np.asarray(programs.has_exploded(plan.model, refit.params, seen))
    is_lost = is_lost[last : last + len(block.mean)]
    if not is_lost[:origins].any():
        return refit, block
    block = jax.tree.map(lambda rows: np.where(is_lost, np.nan, rows.T).T, block)
    failed = refit.estimate._replace(status=np.int32(Status.EXPLODED))  # type: ignore[arg-type]
    return refit._replace(estimate=failed), block


def _first_unseen(table: Table, start: Any) -> int:
    if isinstance(start, Integral) and not isinstance(start, bool):
        return int(start) + len(table) * (start < 0)
    try:
        return int(table.index.slice_locs(start)[0])
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"start={start!r} is neither a position nor a label of the data's rows."
        ) from None


def backtest(
    model: Model | Volatility,
    data: Any,
    start: Any = None,
    window: int | None = None,
    refit_every: int | None = 1,
    horizon: int = 1,
    *,
    method: str | None = None,
    x: Any = None,
    fixed: Any = None,
    missing: Missing = "raise",
    progress: bool = True,
    search: Search = "global",
    force: bool = False,
    returns: Returns | None = None,
    allow_levels: bool = False,
    allow_holes: bool = False,
) -> Backtest:
    """Forecast out of sample, refitting every `refit_every` rows (None: only once).

    `start` is the first row that the first fit does not see: a date, or a position, which may count
    from the end. By default it follows the first `window`. With a `window` each fit sees that many
    rows, and otherwise all so far. Regressors count as known up to each target; realized measures
    and slow variables only up to the origin.

    Each refit starts from the last. A global `search` also follows that fit's rivals, and searches
    afresh once in 250 rows. The first fit must converge, unless you `force` its use.
    """
    check_choice("search", search, ("global", "local"))
    check_flag("force", force)
    for name, value in (("window", window), ("refit_every", refit_every), ("horizon", horizon)):
        check_count(name, 1 if value is None and name != "horizon" else value, 1)
    table, regressors = read_returns(data, x, missing, process=as_model(model).volatility)
    table = replace(table, returns=kind_of(table, returns))
    if start is None and window is None:
        raise InputError("Give start=, the first row out of sample, or window=.")
    first, stop = _first_unseen(table, window if start is None else start), len(table) - horizon + 1
    if not (window or 1) <= first < stop:
        raise InputError(
            f"start is row {first} of {len(table)}: it must leave a window before it and "
            f"{horizon} rows from it on."
        )
    limits.check_result(
        "The back-test", 2 * (stop - first + horizon) * len(table.columns) ** 2, "Start later."
    )
    step = min(refit_every or stop, stop - first)
    ends = range(first, stop, step)

    def rows(end: int) -> slice:
        return slice(0 if window is None else end - window, end)

    with host.float64(fills_accelerator(len(table.columns))):
        plan = checked_plan(model, method, table.rows(rows(first)), regressors.rows(rows(first)))
        used = slice(rows(first).start, None)
        Allowed(allow_levels, allow_holes).check(
            "data", table.rows(used), plan.model.mean, regressors.rows(used)
        )
        if table.has_gaps:
            plan = plan_for(plan.model, method, plan.n, plan.k, has_gaps=True)
        fixed = given_values("fixed", plan, fixed, table, regressors)
        length, searched_at = window or padding.padded_length(ends[-1], plan.n), -_ROWS_PER_SEARCH
        runs: list[_Refit] = []
        blocks, spells, exponents = [], [], []
        for end in tqdm(ends, "Refits", disable=not progress):
            sample = table.values[rows(end)], regressors.values[rows(end)]
            seen = padding.observe(*sample, length=length, has_gaps=table.has_gaps)
            afresh = end - searched_at >= _ROWS_PER_SEARCH
            searched_at = end if afresh else searched_at
            runs.append(_refit(plan, seen, fixed, runs[-1] if runs else None, search, afresh))
            if end == first and (status := Status(int(runs[0].estimate.status))) and not force:
                raise InputError(
                    f"The first fit, up to {row_name(table.index[end - 1])}, did not converge: "
                    f"{status.message}. Start later, or pass force=True to use it anyway."
                )
            if has_moving_betas(plan.model.volatility) and runs[-1].estimate.converged:
                exponents.append(float(programs.invertibility(plan.model, runs[-1].params, seen)))
            at = np.minimum(np.arange(end, end + step + horizon - 1), len(table) - 1)
            later = table.values[at[:step]], regressors.values[at]
            states, block = host.to_numpy(_forecasts(plan.model, runs[-1].params, seen, *later))
            if can_explode(plan.model.volatility) and step > 1:
                span = slice(rows(end).start, min(end + step, stop))
                sample, fitted = (table.values[span], regressors.values[span]), end - span.start
                seen = padding.observe(*sample, fitted, length + step, has_gaps=table.has_gaps)
                runs[-1], block = _unless_exploded(plan, runs[-1], block, seen, span.stop - end)
            blocks.append(block)
            kept = states if horizon > 1 or not has_portfolio_law(plan.model.dist, plan.n) else None
            spells.append(_Spell(runs[-1].params, min(step, stop - end), kept, later[1]))

    warn_of_exponents(exponents)
    refitted = table.index[np.array(ends) - 1].rename("origin")
    statuses = [Status(int(run.estimate.status)) for run in runs]
    refits = pd.DataFrame(
        {
            "status": [s.name for s in statuses],
            "converged": [not s for s in statuses],
            "loglik": [float(run.estimate.loglik) for run in runs],
        },
        refitted,
    )
    if failed := [
        (origin, status) for origin, status in zip(refitted, statuses, strict=True) if status
    ]:
        warn(
            f"{len(failed)} of {len(runs)} refits failed, first at {row_name(failed[0][0])}: "
            f"{failed[0][1].message}.",
            ConvergenceWarning,
        )
    ahead = jax.tree.map(lambda *parts: np.concatenate(parts)[: stop - first], *blocks)
    forecasts.warn_if_indefinite("forecast", ahead.covariance[~np.isnan(ahead.mean).all(1)])
    return Backtest(
        model=plan.model,
        horizon=horizon,
        origins=table.index[first - 1 : stop - 1],
        covariance=ahead.covariance,
        error_covariance=ahead.error_covariance,
        refits=refits,
        estimates=pd.DataFrame(
            [distinct_values(plan, run.estimate.params, False) for run in runs],
            refitted,
            names_of(plan, table, regressors),
        ),
        _mean=ahead.mean,
        _realised=table.rows(slice(first + horizon - 1, None)),
        _spells=spells,
        _is_dead=dead_after(table.values)[first - 1 : stop - 1],
    )
