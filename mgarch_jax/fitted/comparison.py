"""Several fits side by side, as papers print them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError, check_count, check_flag
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.fitted.fit import Fit, record_in
from mgarch_jax.fitted.reports.labels import model_name
from mgarch_jax.fitted.reports.printed import PrintedTable

_STARS = (0.1, 0.05, 0.01)


def _cells(fit: Fit, kind: Kind, digits: int, stars: bool) -> dict[str, str]:
    def cell(row: pd.Series) -> str:
        error = row["note"] if np.isnan(row["std_error"]) else f"{row['std_error']:#.{digits}g}"
        marks = "*" * stars * sum(row["p_value"] < level for level in _STARS)
        return f"{row['estimate']:#.{digits}g}{marks} ({error})"

    return {name: cell(row) for name, row in fit.table(kind).iterrows()}


def _facts(fit: Fit) -> dict[str, str]:
    status = fit.status.name.lower().replace("_", " ")
    return {
        "Log-likelihood": f"{fit.loglik:.2f}",
        "AIC": f"{fit.aic:.2f}",
        "BIC": f"{fit.bic:.2f}",
        "Parameters": str(fit.n_params),
        "Observations": str(fit.nobs),
        "Status": status + ", on a boundary" * fit.on_boundary,
    }


def _share_data(fits: list[Fit]) -> bool:
    """Whether their likelihoods are of the same numbers, in any order of the columns."""
    records = map(record_in, fits)
    first, *others = (np.sort(r.data.values[r.plan.model.mean.lags :], axis=1) for r in records)
    return all(np.array_equal(first, other, equal_nan=True) for other in others)


def compare(
    fits: Sequence[Fit] | Mapping[str, Fit],
    kind: Kind = "robust",
    *,
    digits: int = 3,
    stars: bool = True,
) -> PrintedTable:
    """A column for each fit: its estimates with their standard errors, then its likelihood.

    `fits` is a list, or a dict that names the columns. `digits` counts significant digits, and
    `stars` marks two-sided p-values below 0.1, 0.05 and 0.01. AIC and BIC are left out unless all
    the fits are to the same data.
    """
    check_count("digits", digits, 1)
    check_flag("stars", stars)
    fits = getattr(fits, "by_name", fits)
    if not isinstance(fits, Mapping | Sequence) or not len(fits):
        raise InputError("fits must be a list or dict of one or more fits.")
    given = fits.values() if isinstance(fits, Mapping) else fits
    listed = [Fit(record_in(fit).as_estimated) for fit in given]
    names = [model_name(record_in(fit).plan.model) for fit in listed]
    if len(set(names)) < len(names):
        names = [f"({number})" for number in range(1, len(names) + 1)]
    estimates = pd.DataFrame([_cells(fit, kind, digits, stars) for fit in listed])
    table = pd.concat([estimates, pd.DataFrame(map(_facts, listed))], axis=1).fillna("")
    table = table if _share_data(listed) else table.drop(columns=["AIC", "BIC"])
    return PrintedTable(
        table.T.set_axis(list(fits) if isinstance(fits, Mapping) else names, axis=1)
    )
