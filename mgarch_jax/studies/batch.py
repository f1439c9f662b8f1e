"""One model fitted to many data sets, or to the windows of one."""

from dataclasses import replace
from typing import Any

import numpy as np

from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError, check_count
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.data.arguments import Missing, read_returns
from mgarch_jax.data.checks import Allowed
from mgarch_jax.data.marks import Returns, kind_of
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure.arguments import Search
from mgarch_jax.pure.fitting import as_solver
from mgarch_jax.studies.batches import fitting
from mgarch_jax.studies.batches.base import warn_of_failures
from mgarch_jax.studies.batches.fits import Fits
from mgarch_jax.studies.batches.groups import Runner
from mgarch_jax.studies.batches.state import Fitted
from mgarch_jax.studies.members import Members, Source, Spans
from mgarch_jax.studies.refits import period_ends


def _fits(members: Members, orders: Any, solver: Any, runner: Runner) -> Fits:
    fitted = Fitted(members, fitting.estimated(list(orders), solver, runner), runner)
    warn_of_failures("fits", members.names, fitted.codes)
    return fitting.finished(fitted)


def fit_many(
    model: Any,
    datasets: Any,
    method: str | None = None,
    *,
    x: Any = None,
    fixed: Any = None,
    start: Any = None,
    solver: Any = None,
    chunk_size: int | None = None,
    executor: Any = None,
    progress: bool = False,
    search: Search | None = None,
    missing: Missing = "raise",
    returns: Returns | None = None,
    allow_levels: bool = False,
    allow_holes: bool = False,
    penalty: Any = None,
    loss: Any = None,
) -> Fits:
    """Fit a model to each data set, on every core or device. Lengths may differ.

    `datasets` is a list or dict, an array whose first axis counts them, or a DataFrame with a
    series in each column; `x` is one table for them all, or a list or dict to match. A member with
    bad values gets a status, and leaves the others as they would be alone.
    `search`, `solver` and `missing` are as in `fit`, but a gap that is refused is only a status.
    Prices and holes in the calendar, in any member, are refused before the first fit.

    `model` is one for them all, a dict by member, or a `Fits` whose members' models are wanted.
    `start` may be an earlier `Fits`: each member of the same name starts from its estimate and its
    rivals there, and by default searches no further. The others are searched afresh.
    """
    runner, allowed = Runner.of(executor, chunk_size, progress), Allowed(allow_levels, allow_holes)
    members, chosen = fitting.assigned(model, method, datasets, x, missing, returns)
    solver = as_solver(solver)
    options = {"fixed": fixed, "start": start, "search": search, "solver": solver}
    orders = fitting.orders(members, chosen, allowed, penalty=penalty, loss=loss, **options)
    return _fits(members, orders, solver, runner)


def rolling(
    model: Model | Volatility,
    data: Any,
    window: int,
    step: int | str = 1,
    *,
    method: str | None = None,
    x: Any = None,
    fixed: Any = None,
    start: Any = None,
    solver: Any = None,
    chunk_size: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    search: Search | None = None,
    missing: Missing = "raise",
    returns: Returns | None = None,
    allow_levels: bool = False,
    allow_holes: bool = False,
    penalty: Any = None,
    loss: Any = None,
) -> Fits:
    """Fit a model to each `window` of so many rows. A member is named by its window's last date.

    `step` is the number of rows from one window to the next, or a calendar rule such as `"ME"` for
    the last row of each month. Each window has a search of its own. `solver` is as in `fit`.
    """
    model, runner = as_model(model), Runner.of(executor, chunk_size, progress)
    check_count("window", window, 1)
    check_count("step", 1 if isinstance(step, str) else step, 1)
    table, regressors = read_returns(data, x, missing, process=model.volatility)
    table = replace(table, returns=kind_of(table, returns))
    Allowed(allow_levels, allow_holes).check("data", table, model.mean, regressors)
    if window > len(table):
        raise InputError(f"window={window} is more than the data's {len(table)} rows.")
    if isinstance(step, str):
        ends = (ends := period_ends("step", step, table.index))[ends >= window]
    else:
        ends = np.arange(window, len(table) + 1, step)
    size = 2 * len(ends) * window * (len(table.columns) + len(regressors.columns))
    limits.check_result("The windows", size, "Take a longer step.")
    zeros, lengths = np.zeros(len(ends), int), np.full(len(ends), window)
    spans, names = Spans(zeros, zeros, ends - window, lengths, lengths), table.index[ends - 1]
    names = names.rename("end") if names.nlevels == 1 else names
    members = Members(names, [Source.of(table, regressors)], spans, missing, overlap=True)
    chosen = [(fitting.Choice(model, method), np.arange(len(ends)))]
    solver, checked = as_solver(solver), Allowed(True, True)
    options = {"fixed": fixed, "start": start, "search": search, "solver": solver}
    orders = fitting.orders(members, chosen, checked, penalty=penalty, loss=loss, **options)
    return _fits(members, orders, solver, runner)
