"""The data sets of a batch, read into arrays of one shape."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isnan
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.data.arguments import Missing, with_regressors, without_gaps
from mgarch_jax.data.conversion import read_table
from mgarch_jax.data.holes import find_holes
from mgarch_jax.data.marks import Returns, kind_of
from mgarch_jax.data.table import Table
from mgarch_jax.fitted.padding import padded_length


class _Stack(Mapping[Any, Any]):
    """The members of an array or a table, each of which is made only when it is asked for."""

    def __init__(self, values: np.ndarray, table: Table | None = None) -> None:
        self.array, self.table = values, table
        self.names: Sequence[Any] = range(len(values)) if table is None else table.columns

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Any:
        return iter(self.names)

    def __getitem__(self, name: Any) -> Any:
        values, table = self.array[self.names.index(name)], self.table
        if table is None:
            return values
        return replace(table, values=values[:, None], names=(name,), is_series=True)


def _members(name: str, datasets: Any) -> Mapping[Any, Any]:
    if isinstance(datasets, Mapping):
        return dict(datasets)
    if isinstance(datasets, pd.DataFrame) or type(datasets).__module__.startswith("polars"):
        table = read_table(name, datasets)
        return _Stack(table.values.T, table)
    if isinstance(datasets, list | tuple):
        return dict(enumerate(datasets))
    if getattr(datasets, "ndim", 0) not in (2, 3):
        raise InputError(
            f"{name} must be a list or dict of data sets, an array of them, or a DataFrame of "
            "series."
        )
    if datasets.ndim == 2 and datasets.shape[1] < 50 < datasets.shape[0]:
        raise InputError(
            f"{name} has shape {datasets.shape}, and an array's first axis counts the "
            "members. Transpose it, or pass a DataFrame."
        )
    if np.ma.isMaskedArray(datasets):
        return _Stack(np.ma.filled(datasets.astype(float), np.nan))
    return _Stack(np.array(datasets))


def _regressors(x: Any, members: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Each member's own `x`, or else one table for them all."""
    if isinstance(x, Mapping) or (isinstance(x, list | tuple) and x and np.ndim(x[0])):
        own = _members("x", x)
    elif isinstance(x, np.ndarray | jax.Array):
        own = _members("x", list(x)) if x.ndim > 1 and len(x) == len(members) else {}
    else:
        own = _members("x", x) if set(getattr(x, "columns", ())) == set(members) else {}
    if set(own) == set(members):
        return own
    if isinstance(x, Mapping) or (own and len(own) != len(next(iter(members.values())))):
        raise InputError(
            f"x has the members {list(own)[:5]}, and datasets {list(members)[:5]}. Give one x for "
            "each member, or one table that they all share."
        )
    return dict.fromkeys(members, read_table("x", x))


def _read_member(
    name: Any, data: Any, x: Any, missing: Missing, process: Volatility
) -> tuple[Table, Table]:
    """A member without the empty rows at its ends. Bad values are left for its status to name."""
    table = original = read_table(f"datasets[{name!r}]", data)
    if not table.values.size:
        raise InputError(f"datasets[{name!r}] is empty.")
    if isnan(table.values[0, 0]) or isnan(table.values[-1, 0]):
        filled = np.flatnonzero(~np.isnan(table.values).all(1))
        table = table.rows(slice(filled[0], filled[-1] + 1)) if len(filled) else table
    own_x = Table(np.zeros((len(table), 0)))
    if x is not None:
        label = f"x[{name!r}]"
        table, own_x = with_regressors(label, read_table(label, x), table, original, process)
    if missing == "drop" and not np.isnan(table.values).any(1).all():
        return without_gaps(table, own_x)
    return table, own_x


class Panel(NamedTuple):
    """Members of one shape, at these `positions`. Rows beyond a length mean nothing."""

    positions: np.ndarray
    y: np.ndarray
    x: np.ndarray
    lengths: np.ndarray
    has_gaps: bool


def _windows(rows: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    spare = np.zeros((length, rows.shape[1]))
    return sliding_window_view(np.concatenate([rows, spare]), length, axis=0).mT[starts]


class Members:
    """An array or a DataFrame is read whole, unless its rows must be matched or dropped."""

    def __init__(
        self,
        datasets: Any,
        x: Any,
        missing: Missing,
        process: Volatility,
        returns: Returns | None = None,
    ) -> None:
        self._returns = returns
        self._given, self._missing, self._process = _members("datasets", datasets), missing, process
        if not self._given:
            raise InputError("datasets needs one or more members.")
        self._read: list[tuple[Table, Table]] | None = None
        given = self._given
        if isinstance(given, _Stack) and x is None and missing != "drop" and _is_plain(given.array):
            self.names = given.names
            kind_of(given.table or Table(given.array.reshape(len(given), -1).T), returns)
            return
        regressors = dict.fromkeys(given) if x is None else _regressors(x, given)
        self.names = list(given)
        self._read = [
            _read_member(name, data, regressors[name], missing, process)
            for name, data in given.items()
        ]
        for table, _ in self._read:
            kind_of(table, returns)

    def tables(self, position: int) -> tuple[Table, Table]:
        """One member's data and regressors."""
        if self._read is not None:
            y, x = self._read[position]
        else:
            name = self.names[position]
            y, x = _read_member(name, self._given[name], None, self._missing, self._process)
        return (replace(y, returns=self._returns) if self._returns else y), x

    def may_have_holes(self) -> bool:
        """Members that share their dates are cleared together."""
        if self._read is not None:
            return any(len(find_holes(table)) for table, _ in self._read)
        shared = self._given.table  # type: ignore[attr-defined]
        return shared is not None and len(find_holes(shared)) > 0

    def labellings(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A member for each way of naming the parameters, and which of those each follows."""
        if self._read is None:
            return positions[:1], np.zeros(len(positions), int)
        first: dict[Any, int] = {}
        models = [
            first.setdefault((y.names if y.values.shape[1] > 1 else None, x.names), position)
            for position in positions
            for y, x in [self._read[position]]
        ]
        return np.unique(models, return_inverse=True)

    def panels(self, *, few_lengths: bool) -> list[Panel]:
        """With `few_lengths`, members share a length if that at most doubles their rows."""
        found = []
        for positions, y, x, starts, lengths, has_gaps in self._concatenated():
            distinct, which = np.unique(lengths, return_inverse=True)
            padded = np.array([padded_length(int(length), y.shape[1]) for length in distinct])
            for at in range(len(padded) - 2, -1, -1) if few_lengths else ():
                padded[at] = padded[at + 1] if padded[at + 1] <= 2 * distinct[at] else padded[at]
            kinds = 2 * padded[which] + (has_gaps & (self._missing == "keep"))
            for kind in np.unique(kinds):
                own, (length, keeps_gaps) = kinds == kind, divmod(int(kind), 2)
                own_y, own_x = (_windows(part, starts[own], length) for part in (y, x))
                found.append(Panel(positions[own], own_y, own_x, lengths[own], bool(keeps_gaps)))
        return sorted(found, key=lambda panel: panel.positions[0])

    def _concatenated(self) -> Any:
        """For each number of columns: who has it, all their rows, and where each one's lie."""
        if self._read is None:
            array = self._given.array  # type: ignore[attr-defined]
            count, rows = array.shape[:2]
            y = array.reshape(count * rows, -1).astype(np.float64, copy=False)
            is_gap = np.isnan(y).reshape(count, rows, -1)
            is_filled = ~is_gap.all(2)
            first, last = is_filled.argmax(1), is_filled[:, ::-1].argmax(1)
            starts, has_gaps = rows * np.arange(count) + first, is_gap.any(2).sum(1) > first + last
            yield np.arange(count), y, y[:, :0], starts, rows - first - last, has_gaps
            return
        shapes = defaultdict(list)
        for position, read in enumerate(self._read):
            shapes[tuple(table.values.shape[1] for table in read)].append((position, *read))
        for members in shapes.values():
            positions, *tables = zip(*members, strict=True)
            y, x = (np.concatenate([table.values for table in part]) for part in tables)
            lengths, has_gaps = np.array([(len(t), t.has_gaps) for t in tables[0]]).T
            yield np.array(positions), y, x, lengths.cumsum() - lengths, lengths, has_gaps > 0


def _is_plain(array: np.ndarray) -> bool:
    limits.check_shape("Each of datasets", *(*array.shape, 1)[1:3])
    return array.dtype.kind in "fiub" and array.size > 0
