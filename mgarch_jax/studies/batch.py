"""One model fitted to many data sets."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from tqdm.auto import tqdm

from mgarch_jax.core import device
from mgarch_jax.core.errors import InputError, check_choice, check_flag
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.core.volatility.capabilities import has_moving_betas
from mgarch_jax.data.alerts import ConvergenceWarning, DataWarning, warn
from mgarch_jax.data.arguments import Missing
from mgarch_jax.data.checks import Allowed, check_regressors
from mgarch_jax.data.levels import may_be_levels
from mgarch_jax.data.marks import Returns
from mgarch_jax.estimation.estimate import Estimate
from mgarch_jax.estimation.plan import Plan, plan_for
from mgarch_jax.estimation.search.optima import Survey
from mgarch_jax.estimation.search.starts import Request
from mgarch_jax.estimation.status import Status
from mgarch_jax.fitted import host, programs
from mgarch_jax.fitted.fit import Fit
from mgarch_jax.fitted.fitting import warn_of_exponents
from mgarch_jax.fitted.named_values import given_values
from mgarch_jax.fitted.placement import fills_accelerator
from mgarch_jax.fitted.record import distinct_values, is_usable, names_of, record_of, status_names
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure.arguments import Observations, Search, search_request
from mgarch_jax.studies import scheduling
from mgarch_jax.studies.calls import Call
from mgarch_jax.studies.members import Members, Panel

_PER_CALL = 32


class _Results(NamedTuple):
    """Of one panel, stacked."""

    plan: Plan
    positions: np.ndarray
    lengths: np.ndarray
    fixed: Params
    estimate: Estimate
    surveys: list[Survey]
    exponents: np.ndarray | None


class Fits(Sequence[Fit]):
    """The members' fits, in order. Index them by position, or by name with `by_name`."""

    def __init__(self, members: Members, results: list[_Results]) -> None:
        self._members, self._results, self._fits = members, results, dict[int, Fit]()
        self._order = np.argsort(np.concatenate([part.positions for part in results]))
        self._ends = np.cumsum([len(part.positions) for part in results])
        self._codes = np.concatenate([part.estimate.status for part in results])[self._order]

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, str):
            return self._fit(self._positions[position])
        at = range(len(self))[position]
        return list(map(self._fit, at)) if isinstance(at, range) else self._fit(at)

    def __iter__(self) -> Iterator[Fit]:
        return map(self._fit, range(len(self)))

    def _fit(self, position: int) -> Fit:
        if position not in self._fits:
            at = self._order[position]
            number = self._ends.searchsorted(at, side="right")
            part = self._results[number]
            stacked = part.estimate, part.surveys, part.fixed
            found, surveys, fixed = jax.tree.map(
                itemgetter((at - self._ends[number], ...)), stacked
            )
            y, x = self._members.tables(position)
            self._fits[position] = Fit(record_of(part.plan, found, surveys, fixed, y, x))
        return self._fits[position]

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {name: position for position, name in enumerate(self._members.names)}

    @cached_property
    def by_name(self) -> dict[Any, Fit]:
        """Each member's fit."""
        return dict(zip(self._members.names, self, strict=True))

    @property
    def status(self) -> list[Status]:
        """Each member's status."""
        return np.array(list(Status), object)[self._codes].tolist()

    @property
    def converged(self) -> np.ndarray:
        """Whether each member converged."""
        return self._codes == Status.CONVERGED.value

    def table(self) -> pd.DataFrame:
        """A row for each member: its status, size, log-likelihood, estimates and any boundary."""
        tables = [table for part in self._results for table in self._tables(part)]
        tables.sort(key=lambda table: table.index[0])
        return pd.concat(tables).sort_index().set_axis(list(self._members.names))

    def _tables(self, part: _Results) -> Iterator[pd.DataFrame]:
        """One for each way of naming the parameters, by position."""
        plan, found, loglik = part.plan, part.estimate, part.estimate.loglik.copy()
        # That of very many series waits until it is asked for.
        for at in np.flatnonzero(np.isnan(loglik) & is_usable(found.status)):
            loglik[at] = self._fit(part.positions[at]).loglik
        statuses, values = status_names(found.status), distinct_values(plan, found.params, False)
        models, follows = self._members.labellings(part.positions)
        for number, position in enumerate(models):
            at, names = follows == number, names_of(plan, *self._members.tables(position))
            columns = {
                "status": statuses.array[at],
                "converged": found.status[at] == Status.CONVERGED.value,
                "nobs": part.lengths[at] - plan.model.mean.lags,
                "loglik": loglik[at],
                **dict(zip(names, values[at].T, strict=True)),
                "on_boundary": found.on_boundary[at],
            }
            yield pd.DataFrame(columns, part.positions[at])

    def __repr__(self) -> str:
        return f"<Fits: {self.converged.sum()} of {len(self)} converged>"


def _check_data(plan: Plan, members: Members, panel: Panel, allowed: Allowed) -> None:
    """What `fit` would say of a member's data, where no status says it."""
    is_suspect = may_be_levels(panel.y, panel.lengths).any(1) & (not allowed.levels)
    for at in panel.positions[is_suspect | (not allowed.holes)]:
        y, x = members.tables(at)
        allowed.check(f"datasets[{members.names[at]!r}]", y, plan.model.mean, x)
    for at in panel.positions if plan.k else ():
        try:
            if np.isfinite((x := members.tables(at)[1]).values).all():
                check_regressors(plan, x)
        except InputError as error:
            warn(f"For datasets[{members.names[at]!r}], {error}", DataWarning)
            return


def _requests(
    plan: Plan, members: Members, panel: Panel, start: Any, fixed: Any, search: Search | None
) -> tuple[Request, Params]:
    """Stacked. An entry's name may hold a column's, so other columns mean a fresh reading."""
    models, follows = members.labellings(panel.positions)
    found = []
    for tables in map(members.tables, models):
        first = given_values("start", plan, start, *tables)
        request = search_request(plan, first, search, np.float64)
        found.append((request, given_values("fixed", plan, fixed, *tables)))
    return jax.tree.map(lambda *leaves: np.array(leaves)[follows], *found)


def _observed(has_gaps: bool, y: Array, x: Array, length: Array) -> Observations:
    """Padded as one fit's data is."""
    row = jnp.arange(len(y))
    y, x, weights = y[row % length], x[row % length], (row < length).astype(y.dtype)
    return Observations(y, x, weights, None, ~jnp.isnan(y) if has_gaps else None, aligned=True)


def _estimate(plan: Plan, has_gaps: bool, rows: Tree, request: Request, fixed: Params) -> Tree:
    seen, model = _observed(has_gaps, *rows), plan.model
    found, surveys = programs.search(plan, seen, request, fixed, None, True)
    is_watched = has_moving_betas(model.volatility)
    return found, surveys, programs.invertibility(model, found.params, seen) if is_watched else None


def _estimate_each(plan: Plan, has_gaps: bool, call: Call, stacked: Tree) -> Tree:
    return call.each(_estimate, (plan, has_gaps), (), stacked)


def fit_many(
    model: Model | Volatility,
    datasets: Any,
    method: str | None = None,
    *,
    x: Any = None,
    fixed: Any = None,
    start: Any = None,
    chunk_size: int | None = None,
    executor: Any = None,
    progress: bool = False,
    search: Search | None = None,
    missing: Missing = "raise",
    returns: Returns | None = None,
    allow_levels: bool = False,
    allow_holes: bool = False,
) -> Fits:
    """Fit one model to each data set, on every core or device. Lengths may differ.

    `datasets` is a list or dict, an array whose first axis counts them, or a DataFrame with a
    series in each column; `x` is one table for them all, or a list or dict to match. A member with
    bad values gets a status, and leaves the others as they would be alone.
    `search` and `missing` are as in `fit`, but a gap that is refused is only a status. Prices
    and holes in the calendar, in any member, are refused before the first fit.
    """
    model, workers = as_model(model), scheduling.Workers.of(executor, chunk_size)
    check_choice("missing", missing, ("raise", "drop", "keep"))
    check_flag("allow_holes", allow_holes)
    members, jobs, results = Members(datasets, x, missing, model.volatility, returns), [], []
    allowed = Allowed(allow_levels, allow_holes or not members.may_have_holes())
    with host.float64(fills_accelerator(1, members=len(members.names))):
        for panel in members.panels(few_lengths=device.is_accelerator()):
            plan = plan_for(model, method, panel.y.shape[2], panel.x.shape[2], panel.has_gaps)
            _check_data(plan, members, panel, allowed)
            jobs.append((plan, panel, *_requests(plan, members, panel, start, fixed, search)))
    with tqdm(total=len(members.names), desc="Fits", disable=not progress) as bar:
        for plan, (positions, *rows, has_gaps), request, held in jobs:
            task, stacked = partial(_estimate_each, plan, has_gaps), (rows, request, held)
            found = workers.gather(bar, task, [plan], rows[0].shape[1], stacked, _PER_CALL)
            results.append(_Results(plan, positions, rows[2], held, *found))
    fits = Fits(members, results)
    if len(failed := np.flatnonzero(~fits.converged)):
        warn(
            f"{len(failed)} of {len(fits)} fits failed, first {members.names[failed[0]]!r}: "
            f"{fits[failed[0]].status.message}.",
            ConvergenceWarning,
        )
    warn_of_exponents(
        exponent
        for part in results
        if part.exponents is not None
        for exponent in part.exponents[is_usable(part.estimate.status)].tolist()
    )
    return fits
