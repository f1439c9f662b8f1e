"""The result of `fit_many`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from mgarch_jax.data.arguments import Missing
from mgarch_jax.data.checks import Allowed
from mgarch_jax.data.marks import Returns
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.fitted.fit import Fit
from mgarch_jax.pure.passes import ForecastMethod
from mgarch_jax.studies.batches import ahead, archive, estimates, hypotheses, tables, updating
from mgarch_jax.studies.batches.ahead import Forecasts
from mgarch_jax.studies.batches.base import Batch
from mgarch_jax.studies.batches.groups import Runner
from mgarch_jax.studies.batches.state import Fitted


class Fits(Batch[Fit]):
    """Many fits, with the verbs of one. A member that failed has NaN in every table.

    A position or a name gives a member's `Fit`; a slice, a mask or a list gives a `Fits`. It also
    has `names`, `status`, `converged` and `by_name`. Paths are tables of dates by members, with a
    further level of columns where a member has several.
    """

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted.members.names, fitted.codes)
        self._fitted, self._fits = fitted, dict[int, Fit]()
        self._known = dict[str, list[tables.Path]]()

    def _member(self, position: int) -> Fit:
        if position not in self._fits:
            self._fits[position] = Fit(self._fitted.record(position))
        return self._fits[position]

    def _take(self, positions: np.ndarray) -> Self:
        return type(self)(self._fitted.take(positions))

    def using(
        self, executor: Any = None, *, chunk_size: int | None = None, progress: bool | None = None
    ) -> "Fits":
        """The same fits, whose verbs run on that `executor`."""
        return Fits(replace(self._fitted, runner=Runner.of(executor, chunk_size, progress)))

    def table(self) -> pd.DataFrame:
        """A row for each member: its status, size, log-likelihood, estimates and criteria.

        `rival_shortfall` is how far its next best optimum lies below, or NaN if none was found.
        Where the members' columns have different names, parameters go by the columns' positions.
        """
        return estimates.overview(self._fitted)

    def coefficients(
        self, kind: Kind = "robust", *, targets: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """Each member's `Fit.table`, with a row for each member and parameter."""
        return estimates.coefficients(self._fitted, kind, targets, level)

    def _paths(self, name: str) -> list[tables.Path]:
        if name not in self._known:
            self._known[name] = self._fitted.paths(name)
        return self._known[name]

    @property
    def mean(self) -> pd.DataFrame:
        """The conditional means."""
        return tables.dated(self._names, self._paths("mean"))

    @property
    def residuals(self) -> pd.DataFrame:
        """The data less its conditional mean."""
        return tables.dated(self._names, self._paths("residuals"))

    @property
    def std_residuals(self) -> pd.DataFrame:
        """`L_t^-1 e_t`, for the Cholesky factor `L_t`."""
        return tables.dated(self._names, self._paths("std_residuals"))

    @property
    def volatility(self) -> pd.DataFrame:
        """The conditional standard deviations."""
        return tables.dated(self._names, self._paths("variance")) ** 0.5

    @property
    def correlation(self) -> pd.DataFrame:
        """The conditional correlation of each pair."""
        return tables.dated_correlations(self._names, self._paths("covariance"))

    def betas(self, y: Any = None, on: Any = None) -> pd.DataFrame:
        """The conditional betas of column `y` (the last) on the columns `on` (those before it).

        A column goes by its name, or by its position.
        """
        return tables.dated_betas(self._names, self._paths("covariance"), y, on)

    def forecast(
        self,
        horizon: int = 1,
        *,
        x_future: Any = None,
        method: ForecastMethod = "auto",
        key: Any = None,
        paths: int | None = None,
        level: float | None = None,
        force: bool = False,
    ) -> Forecasts:
        """Each member's `Fit.forecast`, from its own last row, by the same `method` and `key`.

        `x_future` is one table for them all, or a dict by member.
        """
        return ahead.forecast(self._fitted, horizon, x_future, method, key, paths, level, force)

    def risk(
        self,
        weights: Any = None,
        *,
        horizon: int = 1,
        level: float = 0.99,
        method: ForecastMethod = "auto",
        key: Any = None,
        paths: int | None = None,
        x_future: Any = None,
        force: bool = False,
        returns: Returns | None = None,
    ) -> pd.DataFrame:
        """For each member, the last row of its `Fit.risk`, and the `method` that gave it.

        Any `weights` are for the columns within each member.
        """
        options = horizon, level, method, key, paths, x_future, force, returns
        return ahead.risk(self._fitted, weights, *options)

    def update(
        self,
        new_rows: Any,
        *,
        x: Any = None,
        missing: Missing | None = None,
        allow_levels: bool = False,
        allow_holes: bool = False,
    ) -> "Fits":
        """The same parameters and standard errors, filtered through `new_rows`.

        Those are one or more rows of the whole panel, or else a dict, list or array by member. A
        member whose new values are NaN stays where it is. `missing` is for one that then resumes,
        and is by default as it was for the fits.
        """
        allowed = Allowed(allow_levels, allow_holes)
        return Fits(updating.updated(self._fitted, new_rows, x, missing, allowed))

    def diagnostics(self, lags: int = 10, *, robust: bool = True) -> pd.DataFrame:
        """Each member's `Fit.diagnostics`. `p_holm` and `p_bh` are corrected within each test."""
        return hypotheses.diagnostics(self._fitted, lags, robust)

    def wald_test(self, restriction: Any, kind: Kind = "robust") -> pd.DataFrame:
        """Each member's `Fit.wald_test` of a `restriction`, with names from `coefficients`.

        `p_holm` and `p_bh` are the p-values after Holm's and Benjamini and Hochberg's corrections
        for the number of tests. Where there is no test, the member's own says why.
        """
        return hypotheses.wald(self._fitted, restriction, kind)

    def spillover_test(
        self,
        source: Any = None,
        target: Any = None,
        kind: Kind = "robust",
        *,
        method: Literal["score", "wald"] = "score",
    ) -> pd.DataFrame:
        """Each member's `Fit.spillover_test` by that `method`, with corrections over the table.

        It is in every direction, unless you name the `source`, the `target` or both.
        """
        return hypotheses.spillovers(self._fitted, source, target, kind, method)

    def statistics(self, statistics: Mapping[str, Callable[..., Any]]) -> pd.DataFrame:
        """A row for each member, of `statistics`: pure functions `f(model, params, y)` by name.

        They are those of `monte_carlo`, and see the rows that were fitted. One that takes no
        `weights` is compiled for each length of sample.
        """
        return hypotheses.statistics(self._fitted, statistics)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fits, their data and their errors as one file, for `mg.load`.

        Without `overwrite` it replaces only a saved batch, and only if some member converged.
        """
        archive.write(self._fitted, path, overwrite)
