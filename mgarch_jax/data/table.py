"""Data as people hold it, turned into one labelled table of float64, oldest row first."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
from pandas.api import types

from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError, check_choice, suggestion
from mgarch_jax.data.alerts import DataWarning, warn
from mgarch_jax.data.dates import is_date_name, looks_like_date, parse_dates

Missing = Literal["raise", "drop"]


@dataclass(frozen=True, eq=False)
class Table:
    """Values with the labels that came with them. Labels that are None were never given."""

    values: np.ndarray
    row_labels: pd.Index | None = None
    names: tuple[Any, ...] | None = None
    is_series: bool = False
    was_in_order: bool = True

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def index(self) -> pd.Index:
        return pd.RangeIndex(len(self)) if self.row_labels is None else self.row_labels

    @property
    def columns(self) -> list[Any]:
        return list(range(self.values.shape[1]) if self.names is None else self.names)

    def rows(self, which: slice | np.ndarray) -> "Table":
        return replace(self, values=self.values[which], row_labels=self.index[which])

    def label(self, values: np.ndarray, index: pd.Index) -> Any:
        """A pandas object with this table's columns."""
        if self.is_series:
            return pd.Series(values[:, 0], index, name=self.names and self.names[0])
        return pd.DataFrame(values, index, self.columns)

    def position(self, name: Any, argument: str) -> int:
        if name not in self.columns:
            raise InputError(
                f"{argument}={name!r} is not a column. {suggestion(name, self.columns)}"
            )
        return self.columns.index(name)

    def cell(self, row: int, column: int) -> str:
        return f"column {self.columns[column]!r}, row {row_name(self.index[row])}"


def row_name(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")


def read_table(name: str, data: Any) -> Table:
    """Numbers and labels, in time order. Gaps are still NaN."""
    if isinstance(data, Table):
        return data
    if isinstance(data, jax.core.Tracer):
        raise InputError(f"{name} is traced by JAX. Inside jit, vmap or grad, use mg.estimate.")
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise InputError(f"{name} is text or a path. Read a file with mg.read_csv first.")
    shape: tuple[int, ...] = getattr(data, "shape", ())
    if len(shape) in (1, 2):
        limits.check_shape(name, shape[0], shape[1] if len(shape) == 2 else 1)
    if type(data).__module__.startswith("polars"):
        data = _from_polars(data)
    if isinstance(data, pd.Series | pd.DataFrame):
        return _from_pandas(name, data)
    try:
        if isinstance(data, Mapping):
            return _from_pandas(name, pd.DataFrame(data))
        array = (
            np.ma.filled(data.astype(float), np.nan)
            if np.ma.isMaskedArray(data)
            else np.asarray(data)
        )
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a table with rows of one length ({error}).") from None
    if array.dtype.names:
        return _from_pandas(name, pd.DataFrame(array))
    if array.ndim not in (1, 2):
        raise InputError(
            f"{name} has shape {array.shape}; it must be (T,) or (T, N). For a batch, use "
            "mg.fit_many."
        )
    table = array[:, None] if array.ndim == 1 else array
    limits.check_shape(name, *table.shape)
    if array.dtype.kind not in "fiub":
        found = _from_pandas(name, pd.DataFrame(table).infer_objects())
        labels = found.row_labels if isinstance(found.row_labels, pd.DatetimeIndex) else None
        return replace(found, row_labels=labels, names=None, is_series=array.ndim == 1)
    return Table(table.astype(np.float64), is_series=array.ndim == 1)


def _from_polars(data: Any) -> pd.Series | pd.DataFrame:
    data = data.collect() if hasattr(data, "collect") else data
    if not hasattr(data, "columns"):
        return pd.Series(data.to_numpy(), name=data.name or None)
    return pd.DataFrame({column: data[column].to_numpy() for column in data.columns})


def _holds_dates(values: pd.Series | pd.Index, name: Any) -> bool:
    if types.is_datetime64_any_dtype(values.dtype) or isinstance(values.dtype, pd.PeriodDtype):
        return True
    if not len(values) or types.is_float_dtype(values.dtype) or isinstance(values, pd.RangeIndex):
        return False
    if types.is_integer_dtype(values.dtype) and not is_date_name(name):
        return False
    return looks_like_date(str(values.array[0]).strip())


def _from_pandas(name: str, data: pd.Series | pd.DataFrame) -> Table:
    is_series = isinstance(data, pd.Series)
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{name} has two columns named {repeated!r}. Rename or drop one.")
    if not all(types.is_float_dtype(dtype) for dtype in frame.dtypes):
        dated = [column for column in frame if _holds_dates(frame[column], column)]
        if len(dated) > 1:
            raise InputError(f"{name} has several date columns, {dated}. Keep one.")
        frame = frame.set_index(dated[0]) if dated else frame
        frame = pd.DataFrame(
            {c: _numbers(name, frame[c]) for c in frame}, frame.index, frame.columns
        )
    was_in_order = True
    index, values = frame.index, frame.to_numpy(np.float64, na_value=np.nan, copy=True)
    if not isinstance(index, pd.MultiIndex) and _holds_dates(index, index.name):
        if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            index = parse_dates(index, f"The dates of {name}").rename(index.name)
        if index.hasnans:
            raise InputError(
                f"{name} has no date in row {index.isna().argmax()}. Fill it, or drop the row."
            )
        was_in_order = index.is_monotonic_increasing
        if not was_in_order:
            order = index.argsort()
            index, values = index[order], values[order]
    if index.has_duplicates:
        repeated = row_name(index[index.duplicated()][0])
        raise InputError(f"{name} has two rows labelled {repeated}. Keep one, or reset the index.")
    is_unnamed = is_series and data.name is None
    return Table(
        values, index, None if is_unnamed else tuple(frame.columns), is_series, was_in_order
    )


def _numbers(name: str, column: pd.Series) -> np.ndarray:
    if types.is_complex_dtype(column.dtype) or types.is_timedelta64_dtype(column.dtype):
        raise InputError(f"{name} column {column.name!r} holds {column.dtype}, not real numbers.")
    numbers = pd.to_numeric(column, errors="coerce")
    is_text = (numbers.isna() & column.notna()).to_numpy()
    if is_text.any():
        row = is_text.argmax()
        raise InputError(
            f"{name} has the text {column.iloc[row]!r} in column {column.name!r}, row "
            f"{row_name(column.index[row])}. Convert the column to numbers, or drop it."
        )
    return numbers.to_numpy(np.float64, na_value=np.nan)


def without_empty_opening(table: Table) -> Table:
    """Drop the opening rows that are wholly NaN, such as the one that differencing leaves."""
    if not table.values.size or not np.isnan(table.values[0]).all():
        return table
    return table.rows(slice(np.argmin(np.isnan(table.values).all(1)), None))


def check_finite(name: str, table: Table, allow_gaps: bool = False) -> None:
    bad = np.isinf(table.values) if allow_gaps else ~np.isfinite(table.values)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        remedy = 'Fill the gaps, or pass missing="drop".'
        if np.isinf(table.values[row, column]):
            remedy = "Correct it; a price of zero gives an infinite return."
        raise InputError(
            f"{name} has {table.values[row, column]} in {table.cell(row, column)} ({bad.sum()} "
            f"such values in all). {remedy}"
        )


def align_rows(name: str, table: Table, target: Table, original: Table) -> Table:
    """The rows of `table` that go with `target`, which is some of the rows of `original`."""
    if table.row_labels is None or original.row_labels is None:
        if len(table) != len(original):
            raise InputError(
                f"{name} has {len(table)} rows and the data has {len(original)}. Give both the "
                "same rows."
            )
        if original.row_labels is not None and not original.was_in_order:
            raise InputError(
                f"The data's rows were sorted by date, and {name} has no dates to follow. Give "
                "it the same index."
            )
        table = replace(table, row_labels=original.index)
    positions = table.index.get_indexer(target.index)
    if (positions < 0).any():
        raise InputError(
            f"{name} has no row labelled {row_name(target.index[positions.argmin()])}. Rows are "
            "matched by label: give it the data's index, or pass a plain array."
        )
    return table.rows(positions)


def align_columns(name: str, table: Table, like: Table) -> Table:
    """The columns of `table` in the order of `like`: by name where both have names."""
    wanted = like.values.shape[1]
    if table.names is not None and like.names is not None:
        if set(table.names) != set(like.names):
            raise InputError(f"{name} has the columns {table.columns}; it needs {like.columns}.")
        values = table.values[:, [table.names.index(column) for column in like.names]]
    elif table.values.shape[1] == wanted:
        values = table.values
    else:
        raise InputError(
            f"{name} has {table.values.shape[1]} columns; it needs {wanted}, with a row for "
            "each date."
        )
    return replace(like, values=values, row_labels=table.row_labels)


def read_returns(
    data: Any, x: Any = None, missing: Missing = "raise", name: str = "data"
) -> tuple[Table, Table]:
    """Finite returns, and the regressors of the same rows (perhaps with no columns)."""
    check_choice("missing", missing, ("raise", "drop"))
    original = read_table(name, data)
    if not original.values.size:
        raise InputError(f"{name} is empty: its shape is {original.values.shape}.")
    table = without_empty_opening(original)
    regressors = Table(np.zeros((len(table), 0)))
    if x is not None:
        regressors = align_rows("x", read_table("x", x), table, original)
    for argument, part in ((name, table), ("x", regressors)):
        check_finite(argument, part, allow_gaps=missing == "drop")
    if missing == "drop":
        gaps = np.isnan(table.values).any(1) | np.isnan(regressors.values).any(1)
        if gaps.any():
            shown = ", ".join(map(row_name, table.index[gaps][:5]))
            shown += ", ..." if gaps.sum() > 5 else ""
            warn(f"Dropped {gaps.sum()} of {len(table)} rows with gaps: {shown}.", DataWarning)
            table, regressors = table.rows(~gaps), regressors.rows(~gaps)
    return table, regressors


def finite_table(name: str, values: Any, like: Table | None = None) -> Table:
    """With `like`, the same rows as it has, matched by label."""
    table = read_table(name, values)
    if like is not None:
        if len(table) != len(like):
            raise InputError(f"{name} has {len(table)} rows, where {len(like)} are needed.")
        table = align_rows(name, table, like, like)
    check_finite(name, table)
    if len(table) < 2:
        raise InputError(f"{name} needs two or more rows.")
    return table


def one_series(name: str, values: Any, like: Table | None = None) -> Table:
    table = finite_table(name, values, like)
    if table.values.shape[1] != 1:
        raise InputError(f"{name} must be one series, not {table.values.shape[1]}.")
    return table


def by_column(name: str, values: Any, like: Table) -> np.ndarray:
    """A number for each series, from a sequence, or by label with zero for any left out."""
    if isinstance(values, Mapping | pd.Series):
        vector = np.zeros(len(like.columns))
        for column, value in values.items():
            vector[like.position(column, name)] = value
    else:
        vector = np.atleast_1d(np.asarray(values, np.float64))
    if vector.shape != (len(like.columns),) or not np.isfinite(vector).all():
        raise InputError(f"{name} needs a finite number for each of {like.columns}.")
    return vector
