"""Holes in the calendar: stretches without rows that are too long to be a market's closure."""

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError
from mgarch_jax.data.table import Span, Table, row_name

_DAY = 86_400
# Two weeks' closure, with the weekends and a holiday at its ends.
_CLOSURE = 20 * _DAY


def seconds(index: pd.Index | None) -> np.ndarray | None:
    """Each row's time since 1970. None unless the rows are dated."""
    if isinstance(index, pd.MultiIndex):
        levels = (seconds(index.get_level_values(at)) for at in range(index.nlevels))
        return next((times for times in levels if times is not None), None)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex):
        return None
    return index.to_numpy(f"M8[{index.unit}]").astype("M8[s]").astype(np.int64)


def longest_step(times: np.ndarray) -> float:
    """The most that a closure can put between two of these rows."""
    steps = np.diff(times)
    if not len(steps):
        return np.inf
    rank = 3 * (len(steps) - 1) // 4
    usual = np.partition(steps, rank)[rank]
    return float(max(_CLOSURE, usual + 15 * _DAY, 1.5 * usual))


def find_holes(table: Table, first: int = 0) -> np.ndarray:
    """The rows from `first` on that follow a hole. Any before `first` set the usual spacing."""
    times = seconds(table.row_labels)
    if times is None or np.diff(times).max(initial=0) <= _CLOSURE:
        return np.zeros(0, int)
    limit = longest_step(times[:first] if first > 1 else times)
    rows = np.flatnonzero(np.diff(times) > limit) + 1
    rows, (starts, ends) = rows[rows >= first], np.reshape(table.excused, (-1, 2)).T
    before, after = times[rows - 1, None], times[rows, None]
    excused = np.maximum(np.minimum(after, ends) - np.maximum(before, starts), 0).sum(1)
    return rows[(after - before)[:, 0] - excused > limit]


def spans_of_holes(table: Table) -> tuple[Span, ...]:
    times = seconds(table.row_labels)
    rows = find_holes(table)
    return () if times is None else tuple((int(times[at - 1]), int(times[at])) for at in rows)


def describe_hole(index: pd.Index, row: int) -> str:
    return f"no rows between {row_name(index[row - 1])} and {row_name(index[row])}"


def check_no_holes(name: str, table: Table, first: int = 0) -> None:
    if len(rows := find_holes(table, first)):
        raise InputError(
            f"{name} has a hole: {describe_hole(table.index, rows[0])}, which would count as one "
            'row. Supply those rows, if only as gaps under missing="keep". If the market was '
            "closed, pass allow_holes=True."
        )


def dropped_spans(index: pd.Index | None, is_dropped: np.ndarray) -> tuple[Span, ...]:
    """The time that each run of dropped rows stood for, unless it is too short to matter."""
    if (times := seconds(index)) is None:
        return ()
    edges = np.flatnonzero(np.diff(is_dropped, prepend=False, append=False)).reshape(-1, 2)
    # A run reaches to the next row or, at the end of the data, back to the one before it.
    spans = times[np.maximum(edges - (edges[:, 1:] == len(times)), 0)]
    return tuple((start, end) for start, end in spans.tolist() if end - start > 3 * _DAY)
