"""The tables of a batch's estimates."""

from functools import partial

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError, check_probability
from mgarch_jax.core.types import Params
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.estimation.inference.sandwich import Reason
from mgarch_jax.fitted.padding import STACK
from mgarch_jax.fitted.programs import persistence
from mgarch_jax.fitted.record import distinct_values, status_names
from mgarch_jax.fitted.reports.coefficients import NOTES, coefficient_table
from mgarch_jax.fitted.rivals import closest_shortfall
from mgarch_jax.models.model import Model
from mgarch_jax.studies import calls
from mgarch_jax.studies.batches import programs, tables
from mgarch_jax.studies.batches.groups import Group
from mgarch_jax.studies.batches.state import Fitted
from mgarch_jax.studies.scheduling import Job


def _estimates(group: Group, targets: bool) -> np.ndarray:
    values = distinct_values(group.plan, group.estimate.params, targets)
    return np.where(np.asarray(group.estimate.converged)[:, None], values, np.nan)


def coefficients(fitted: Fitted, kind: Kind, targets: bool, level: float) -> pd.DataFrame:
    check_probability("level", level)
    parts = [[np.zeros(0, dtype) for dtype in (int, object, float, float, object)]]
    for group, (covariance, reasons) in zip(
        fitted.groups, fitted.errors(kind, targets), strict=True
    ):
        names, is_good = group.parameters(targets), np.asarray(group.estimate.converged)[:, None]
        errors = np.where(is_good & (reasons == 0), np.sqrt(covariance.diagonal(0, 1, 2)), np.nan)
        failures = "the fit failed: " + status_names(group.estimate.status).to_numpy(object)
        notes = np.array([NOTES[reason] for reason in Reason], object)[reasons]
        columns = np.broadcast_arrays(
            group.positions[:, None],
            np.array(names, object),
            _estimates(group, targets),
            errors,
            np.where(is_good, notes, failures[:, None]),
        )
        parts.append([column.ravel() for column in columns])
    positions, labels, values, errors, notes = map(np.concatenate, zip(*parts, strict=True))
    table = coefficient_table(labels.tolist(), values, errors, level).assign(note=notes.tolist())
    return tables.long(fitted.members.names, positions, {"parameter": table.index}, table)


def _logliks(fitted: Fitted, known: np.ndarray) -> np.ndarray:
    is_unknown = np.isnan(known)
    found = np.where(is_unknown, fitted.numbers("Likelihoods", programs.loglik, is_unknown), known)
    return np.where(fitted.codes == 0, found, np.nan)


def fitted_logliks(fitted: Fitted) -> np.ndarray:
    """Over the rows that were fitted. That of very many series waits until it is asked for."""
    return _logliks(fitted.as_estimated, fitted.gathered(lambda group: group.estimate.loglik))


def criteria(fitted: Fitted) -> dict[str, np.ndarray]:
    members, lags = fitted.members.as_estimated, fitted.lags
    loglik, rows = fitted_logliks(fitted), members.spans.length - lags
    for at in np.flatnonzero(members.has_gaps(np.arange(len(members)))).tolist():
        rows[at] -= np.isnan(members.tables(at)[0].values[lags[at] :]).all(1).sum()
    count = fitted.gathered(lambda group: group.estimate.n_params, int)
    return {
        "loglik": loglik,
        "n_params": count,
        "aic": 2 * count - 2 * loglik,
        "bic": count * np.log(np.maximum(rows, 1)) - 2 * loglik,
    }


def on_boundary(fitted: Fitted) -> np.ndarray:
    return fitted.gathered(lambda group: group.estimate.on_boundary, bool)


def _persistence_each(model: Model, call: calls.Call, params: Params) -> np.ndarray:
    try:
        return call.some(persistence, (model,), (params,))
    except InputError:
        return np.full(call.count, np.nan)


def _persistences(fitted: Fitted) -> np.ndarray:
    good = [group.take(np.asarray(group.estimate.converged)) for group in fitted.groups]
    good, jobs = [group for group in good if len(group.positions)], []
    for group in good:
        task = partial(calls.unfilled, partial(_persistence_each, group.plan.model))
        jobs.append(Job(task, [group.plan], 1, (group.estimate.params,), STACK))
    found = np.full(len(fitted), np.nan)
    for group, own in zip(good, fitted.runner.run("Persistence", jobs), strict=True):
        found[group.positions] = own
    return found


def overview(fitted: Fitted) -> pd.DataFrame:
    (*_, lengths, estimated), codes = fitted.members.spans, fitted.codes
    found, values = criteria(fitted), dict[str, np.ndarray]()
    for group in sorted(fitted.groups, key=lambda group: group.positions[0]):
        for name, column in zip(group.parameters(), _estimates(group, False).T, strict=True):
            values.setdefault(name, np.full(len(fitted), np.nan))[group.positions] = column
    shortfalls = fitted.gathered(lambda group: closest_shortfall(group.surveys))
    columns = {
        "status": status_names(codes).array,
        "converged": codes == 0,
        "nobs": lengths - fitted.lags,
        "loglik": _logliks(fitted, np.where(lengths == estimated, found["loglik"], np.nan)),
        **values,
        "on_boundary": on_boundary(fitted),
        "aic": found["aic"],
        "bic": found["bic"],
        "persistence": _persistences(fitted),
        "rival_shortfall": np.where(codes == 0, shortfalls, np.nan),
    }
    if any(group.name is not None for group in fitted.groups):
        columns = {"model": fitted.gathered(lambda group: group.name, object).tolist(), **columns}
    return pd.DataFrame(columns, fitted.members.names)
