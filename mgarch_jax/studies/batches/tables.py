"""The two shapes of a batch's tables: long, by member; and wide, of dates by members."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mgarch_jax.analysis import multiple_tests
from mgarch_jax.analysis.results import TestResult
from mgarch_jax.analysis.risk import regression_slopes
from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError
from mgarch_jax.data.table import Table
from mgarch_jax.fitted import forecasts

T = TypeVar("T")
NO_TEST = TestResult("", np.nan, None, np.nan)


def under(names: pd.Index, positions: np.ndarray, levels: Mapping[str, Any]) -> pd.MultiIndex:
    """The names of the members at `positions`, and then some further `levels`."""
    outer = names[positions]
    arrays = [outer.get_level_values(at) for at in range(outer.nlevels)]
    inner = [pd.Index(level, tupleize_cols=False) for level in levels.values()]
    # With levels in their order of appearance, pandas finds the index sorted, and looks up fast.
    codes, distinct = zip(*(level.factorize() for level in arrays + inner), strict=True)
    return pd.MultiIndex(distinct, codes, names=[*outer.names, *levels])


def long(
    names: pd.Index, positions: Any, levels: Mapping[str, Any], table: pd.DataFrame
) -> pd.DataFrame:
    """The rows of `table`, which are of the members at `positions`, in the members' order."""
    order = np.argsort(positions, kind="stable")
    levels = {name: pd.Index(own, tupleize_cols=False)[order] for name, own in levels.items()}
    return table.iloc[order].set_axis(under(names, np.asarray(positions, int)[order], levels))


def of_tests(results: Sequence[TestResult | None], families: Any = None) -> pd.DataFrame:
    """The corrections are within each of the `families` of tests, or else over them all."""
    rows = [(own or NO_TEST)[1:4] for own in results]
    table = pd.DataFrame(rows, None, ["statistic", "df", "p_value"])
    table = table.astype({"statistic": float, "df": "Int64", "p_value": float})
    grouped = table["p_value"].groupby(np.zeros(len(table)) if families is None else families)
    return table.assign(
        p_holm=grouped.transform(lambda own: multiple_tests.holm(own.to_numpy())),
        p_bh=grouped.transform(lambda own: multiple_tests.benjamini_hochberg(own.to_numpy())),
    )


def by_own_name_or_position(like: Table, resolve: Callable[[Table], T]) -> T:
    """Members whose columns have different names share only the columns' positions."""
    try:
        return resolve(like)
    except InputError as error:
        try:
            return resolve(Table(like.values))
        except InputError:
            raise error from None


class Path(NamedTuple):
    """One member's `values`, for its rows of a `calendar` from the `first` on, and its columns."""

    calendar: pd.Index
    first: int
    like: Table
    values: np.ndarray

    @property
    def columns(self) -> list[Any]:
        return self.like.columns

    def named(self, columns: Iterable[Any], values: np.ndarray) -> "Path":
        return self._replace(like=Table(values, names=tuple(columns)), values=values)


def correlations(path: Path) -> Path:
    """From covariances."""
    if len(path.columns) < 2:
        raise InputError("A correlation needs members of two or more series. See mg.pairs.")
    first, second = np.triu_indices(len(path.columns), 1)
    found = forecasts.correlations(path.values)[:, first, second]
    return path.named(combinations(path.columns, 2), found)


def betas(y: Any, on: Any, path: Path) -> Path:
    """From covariances."""
    target, factors = by_own_name_or_position(
        path.like, lambda like: forecasts.regression(like, y, on)
    )
    slopes = regression_slopes(path.values, target, factors)
    return path.named((path.columns[at] for at in factors), slopes)


def _union(calendars: list[pd.Index]) -> pd.Index:
    if len({(own.inferred_type, getattr(own, "tz", None) is None) for own in calendars}) > 1:
        raise InputError(
            "The members' rows have labels of different kinds, so they make no one table. Label "
            "them alike, or take a slice of the batch."
        )
    return reduce(lambda all, own: all if own.equals(all) else all.union(own), calendars)


def dated(
    names: pd.Index, paths: Sequence[Path], levels: tuple[str, ...] = ("series",)
) -> pd.DataFrame:
    """A column for each member, or for each of its own columns if any has several."""
    if not paths:
        return pd.DataFrame(columns=names)
    calendars = {id(path.calendar): path.calendar for path in paths}
    index = _union(list(calendars.values()))
    places = {
        key: np.arange(len(own)) if own.equals(index) else index.get_indexer(own)
        for key, own in calendars.items()
    }
    widths = np.array([path.values.shape[1] for path in paths])
    limits.check_result("The table", len(index) * widths.sum(), "Take a slice of the batch.")
    values, is_used = np.full((widths.sum(), len(index)), np.nan), np.zeros(len(index), bool)
    for path, end, width in zip(paths, widths.cumsum(), widths, strict=True):
        rows = places[id(path.calendar)][path.first :][: len(path.values)]
        values[end - width : end, rows], is_used[rows] = path.values.T, True
    columns = names
    if widths.max() > 1:
        own = [name if len(levels) > 1 else (name,) for path in paths for name in path.columns]
        inner = dict(zip(levels, map(list, zip(*own, strict=True)), strict=True))
        columns = under(names, np.repeat(np.arange(len(paths)), widths), inner)
    table = pd.DataFrame(values.T, index, columns, copy=False)
    return table if is_used.all() else table[is_used]


def dated_correlations(names: pd.Index, covariances: Sequence[Path]) -> pd.DataFrame:
    return dated(names, list(map(correlations, covariances)), ("first", "second"))


def dated_betas(names: pd.Index, covariances: Sequence[Path], y: Any, on: Any) -> pd.DataFrame:
    return dated(names, [betas(y, on, path) for path in covariances], ("on",))
