"""The result of `monte_carlo`."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mgarch_jax.core.errors import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_probability,
    suggestion,
)
from mgarch_jax.estimation.status import Status
from mgarch_jax.fitted.fit import Fit
from mgarch_jax.fitted.record import status_names
from mgarch_jax.studies.monte_carlo import saving
from mgarch_jax.studies.monte_carlo.designs import label_of
from mgarch_jax.studies.monte_carlo.figures import (
    COUNTS,
    FIGURES,
    USUAL,
    Replications,
    share,
    size_adjusted,
)
from mgarch_jax.studies.monte_carlo.journal import StudyTable
from mgarch_jax.studies.monte_carlo.saving import Part

_P_VALUE = ".p_value"


@dataclass(frozen=True, repr=False)
class Study:
    """`estimates`, `std_errors` and `statistics` have a row for each replication, and a column for
    each method and parameter or statistic; `status` and `loglik` a column for each method. `true`
    has the values at which the fitted model is the drawing one, and NaN where there are none.

    Each design variable adds a level to the rows. A fit that failed has NaN for its statistics.
    """

    true: pd.Series
    estimates: pd.DataFrame
    std_errors: pd.DataFrame
    status: pd.DataFrame
    loglik: pd.DataFrame
    statistics: pd.DataFrame
    _parts: list[Part] = field(compare=False)

    @property
    def designs(self) -> pd.DataFrame:
        """A row for each cell, and a column for each design variable."""
        return pd.DataFrame([part.labels for part in self._parts])

    @property
    def failures(self) -> pd.Series:
        """How many replications did not converge, for each cell and method."""
        return self._by_cell(lambda one: (one.status != Status.CONVERGED.name).sum())

    def cell(self, **values: Any) -> "Study":
        """The study that the cells with these `values` of the design variables alone would give."""
        wanted = self._wanted("cell", values)
        parts = [
            part._replace(labels={k: v for k, v in part.labels.items() if k not in wanted})
            for part in self._parts
            if wanted.items() <= part.labels.items()
        ]
        if not parts:
            raise InputError(f"No cell has {wanted}. See study.designs.")
        return study_of([parts[0]._replace(labels={})] if len(parts) == 1 else parts)

    def table(
        self, level: float = 0.95, figures: Sequence[str] | None = None, *, mcse: bool = True
    ) -> StudyTable:
        """Bias, RMSE, mean standard error and coverage, over the replications that converged.

        `failures` counts the others, and `no_std_error` the converged ones that the last two leave
        out because a standard error does not exist. With `mcse`, each figure's Monte Carlo
        standard error follows, as in `bias_mcse`.

        `figures` chooses the columns. It also offers `std`, `median`, `median_bias`,
        `median_abs_error` and `median_std_error`, and as `too_high` and `too_low` how often the
        whole interval lies above or below the truth.
        """
        check_probability("level", level)
        check_flag("mcse", mcse)
        chosen = USUAL if figures is None else [figures] if isinstance(figures, str) else figures
        for name in chosen:
            check_choice("figures", name, ("true", *FIGURES, *COUNTS))
        return StudyTable(self._by_cell(lambda one: one._table(level, chosen, mcse)))

    def rejections(
        self, level: float = 0.05, null: Mapping[str, Any] | None = None, *, mcse: bool = True
    ) -> StudyTable:
        """The `rate` at which each statistic with a `p_value` rejects at this significance `level`.

        `null` gives the design values under which the null is true, such as `{"gamma": 0}`. The
        `adjusted` rate then takes its critical value from the cell that has those, and is
        otherwise the same. `no_test` counts the replications left out for want of a p-value, and
        `mcse` adds Monte Carlo standard errors.
        """
        check_probability("level", level)
        check_flag("mcse", mcse)
        if level > 0.5:
            raise InputError(f"level is the test's, such as 0.05, not {level}.")
        if not any(name.endswith(_P_VALUE) for _, name in self.statistics.columns):
            raise InputError(
                'This study has no test. Run it with statistics={"wald": mg.statistics.wald(...)}, '
                'or a function that returns a dict with a "p_value".'
            )
        wanted = None if null is None else self._wanted("null", null)
        p_values = [_p_values(_one_cell(part)) for part in self._parts]
        labels, tables = [part.labels for part in self._parts], []
        for own, p in zip(labels, p_values, strict=True):
            if wanted is not None and own | wanted not in labels:
                raise InputError(f"The cell {own} has no null cell {own | wanted}. Add it.")
            under_null = None if wanted is None else p_values[labels.index(own | wanted)]
            tables.append(_rejections(p, under_null, level))
        table = StudyTable(_stacked(self._parts, tables))
        return table if mcse else table.loc[:, ~table.columns.str.endswith("_mcse")]

    def replication(self, index: int, method: str | None = None) -> Fit:
        """Replication `index` of a study of one cell, drawn and fitted again by `method`."""
        if len(self._parts) > 1:
            raise InputError("Choose the cell first, as in study.cell(n=500).replication(0).")
        names, recipe = list(self._parts[0].results), self._parts[0].recipe
        method = names[0] if method is None and len(names) == 1 else method
        check_choice("method", method, names)
        check_count("index", index)
        if index >= len(self.status):
            raise InputError(f"index={index} counts from 0, and the study has {len(self.status)}.")
        if recipe is None:
            raise InputError(
                "A saved study cannot hold your own model or draw. Call monte_carlo again, with "
                "its checkpoint if it has one."
            )
        return recipe.fit(index, str(method))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one file for `mg.load`. Only with `overwrite` does it replace another kind."""
        saving.write(self._parts, path, overwrite)

    def __repr__(self) -> str:
        cells = f" in each of {len(self._parts)} cells" * (len(self._parts) > 1)
        table = self.table(mcse=False).round(4).to_string()
        return f"{len(self.status) // len(self._parts)} replications{cells}\n{table}"

    def _wanted(self, argument: str, values: Mapping[str, Any]) -> dict[str, Any]:
        names = list(self._parts[0].labels)
        if not isinstance(values, Mapping) or (names and not values):
            raise InputError(f"{argument} needs values for some design variables: {names}.")
        for name in values.keys() - set(names):
            raise InputError(f"{name!r} is not a design variable. {suggestion(name, names)}")
        return {name: label_of(value) for name, value in values.items()}

    def _by_cell(self, function: Callable[["Study"], Any]) -> Any:
        if not self._parts[0].labels:
            return function(self)
        return _stacked(self._parts, [function(_one_cell(part)) for part in self._parts])

    def _table(self, level: float, chosen: Sequence[str], mcse: bool) -> pd.DataFrame:
        methods = self.estimates.columns.get_level_values("method")
        converged = (self.status == Status.CONVERGED.name)[methods].to_numpy()
        estimates, errors = self.estimates.where(converged), self.std_errors.where(converged)
        misses = estimates - self.true
        found = Replications(estimates, misses, errors, misses / errors, ndtri((1 + level) / 2))
        figures = {name: FIGURES[name](found) for name in chosen if name in FIGURES}
        columns = {name: value for name, (value, _) in figures.items()}
        columns |= {"true": self.true, "failures": (~converged).sum(0)}
        columns["no_std_error"] = (errors.isna() & converged).sum()
        columns = {name: columns[name] for name in chosen}
        columns |= {f"{name}_mcse": error for name, (_, error) in figures.items() if mcse}
        return pd.DataFrame(columns, self.true.index)


def _p_values(study: Study) -> pd.DataFrame:
    is_p = [name.endswith(_P_VALUE) for _, name in study.statistics.columns]
    return study.statistics.loc[:, is_p].rename(
        columns=lambda name: name.removesuffix(_P_VALUE), level="statistic"
    )


def _rejections(p: pd.DataFrame, null: pd.DataFrame | None, level: float) -> pd.DataFrame:
    rate, error = share(p < level, p)
    if null is None:
        return pd.DataFrame({"rate": rate, "no_test": p.isna().sum(), "rate_mcse": error})
    pairs = zip(p.to_numpy().T, null.reindex(columns=p.columns).to_numpy().T, strict=True)
    adjusted, spread = np.reshape([size_adjusted(*pair, level) for pair in pairs], (-1, 2)).T
    columns = {"rate": rate, "adjusted": adjusted, "no_test": p.isna().sum()}
    return pd.DataFrame(columns | {"rate_mcse": error, "adjusted_mcse": spread})


def _stacked(parts: list[Part], each: list[Any]) -> Any:
    """The cells' tables in one, with a level for each design variable."""
    if not parts[0].labels:
        return each[0]
    whole, sizes = pd.concat(each), list(map(len, each))
    levels = [pd.Index([p.labels[name] for p in parts], name=name) for name in parts[0].labels]
    inner = map(whole.index.get_level_values, range(whole.index.nlevels))
    own = [level.rename(level.name or "replication") for level in inner]
    return whole.set_axis(pd.MultiIndex.from_arrays([*(at.repeat(sizes) for at in levels), *own]))


def _one_cell(part: Part) -> Study:
    def side_by_side(level: str, names: list[Any], values: list[np.ndarray]) -> pd.DataFrame:
        methods = np.repeat(list(part.results), list(map(len, names))).tolist()
        labels = [methods, [name for own in names for name in own]]
        return pd.DataFrame(
            np.hstack(values), None, pd.MultiIndex.from_arrays(labels, names=["method", level])
        )

    parameters, labels, true, outcomes = map(list, zip(*part.results.values(), strict=True))
    pieces = [
        np.split(rows, np.cumsum([len(names), len(names), 1, 1]), axis=1)
        for names, rows in zip(parameters, outcomes, strict=True)
    ]
    estimates, errors, loglik, codes, statistics = map(list, zip(*pieces, strict=True))
    methods = pd.Index(list(part.results), name="method")
    status = [status_names(own[:, 0].astype(int)) for own in codes]
    kept = [
        np.where(c == Status.CONVERGED, s, np.nan) for c, s in zip(codes, statistics, strict=True)
    ]
    table = side_by_side("parameter", parameters, estimates)
    return Study(
        true=pd.Series(np.concatenate(true), table.columns),
        estimates=table,
        std_errors=side_by_side("parameter", parameters, errors),
        status=pd.concat(status, axis=1, keys=methods),
        loglik=pd.DataFrame(np.hstack(loglik), columns=methods),
        statistics=side_by_side("statistic", labels, kept),
        _parts=[part._replace(labels={})],
    )


def study_of(parts: list[Part]) -> Study:
    cells = list(map(_one_cell, parts))
    names = "true", "estimates", "std_errors", "status", "loglik", "statistics"
    tables = {name: _stacked(parts, [getattr(cell, name) for cell in cells]) for name in names}
    return Study(**tables, _parts=parts)
