"""Several files' series as one table, on one clock and in one unit."""

from collections import Counter
from typing import Literal

import numpy as np
import pandas as pd

from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError
from mgarch_jax.data import holes
from mgarch_jax.data.alerts import DataWarning, warn
from mgarch_jax.data.dates import Dates
from mgarch_jax.data.reading.cells import PERCENT_REMEDY
from mgarch_jax.data.reading.columns import Found
from mgarch_jax.data.table import Table


def check_units(parts: list[tuple[str, Found]]) -> None:
    """Beside percentages, small numbers without the sign may be fractions."""
    signed = [(stem, name) for stem, found in parts for name in sorted(found.in_percent)]
    for stem, found in parts if signed else []:
        for name, size in found.table.abs().where(found.table != 0).median().items():
            if name not in found.in_percent and size < 1:
                raise InputError(
                    f"The series mix numbers with a percent sign, {signed[0][1]!r} of "
                    f"{signed[0][0]!r}, and without, {name!r} of {stem!r}. {PERCENT_REMEDY}."
                )


def _on_one_clock(parts: list[Found]) -> list[pd.DataFrame]:
    """Days are matched by the calendar, and times with an offset from UTC by the instant."""
    dates = [found.dates for found in parts if found.dates is not None]
    if len(dates) < len(parts):
        raise InputError("Files are joined on their dates, so each needs a date column.")
    if all(own.instants is None or own.are_days for own in dates):
        return [found.table for found in parts]
    instants = [own.instants for own in dates if own.instants is not None]
    if len(instants) < len(parts):
        raise InputError(
            "Some files give their times' offset from UTC and others do not. Add it, or read "
            "them apart."
        )
    clocks = [own.clock for own in dates]
    pooled = Dates(clocks[0].append(clocks[1:]), instants[0].append(instants[1:]))
    if pooled.labels().tz is None:
        return [found.table for found in parts]
    return [
        found.table.set_axis(own.tz_localize("UTC").rename("date"))
        for found, own in zip(parts, instants, strict=True)
    ]


def _check_no_new_hole(dates: pd.Index, names: list[str], tables: list[pd.DataFrame]) -> None:
    """A hole that every file has is no fault of the join."""
    for row in holes.find_holes(Table(np.zeros((len(dates), 0)), dates)):
        counts = [((t.index > dates[row - 1]) & (t.index < dates[row])).sum() for t in tables]
        if max(counts):
            raise InputError(
                f"Joined to {names[np.argmin(counts)]!r}, the files have a hole: "
                f"{holes.describe_hole(dates, row)}, which would count as one row. Pass "
                'join="outer" to keep those dates as gaps, or allow_holes=True.'
            )


def join_series(
    parts: list[tuple[str, Found]], join: Literal["inner", "outer"], allow_holes: bool
) -> pd.DataFrame:
    """Each part comes with the name of its file or sheet."""
    tables = _on_one_clock([found for _, found in parts])
    counts = Counter(name for table in tables for name in table)
    renamed = [
        table.rename(
            columns={
                name: stem if table.shape[1] == 1 else f"{stem}.{name}"
                for name in table
                if counts[name] > 1
            }
        )
        for (stem, _), table in zip(parts, tables, strict=True)
    ]
    if join == "outer":
        rows = tables[0].index.append([table.index for table in tables[1:]]).nunique()
        limits.check_shape("The joined table", rows, counts.total())
    joined = pd.concat(renamed, axis=1, join=join, sort=True)
    if joined.columns.has_duplicates:
        raise InputError(
            f"Two files give a series named {joined.columns[joined.columns.duplicated()][0]!r}. "
            "Rename one."
        )
    if joined.empty:
        raise InputError("The files have no date in common.")
    if join == "inner" and not allow_holes:
        _check_no_new_hole(joined.index, [name for name, _ in parts], tables)
    if len(joined) < max(map(len, tables)):
        warn(
            f"Kept the {len(joined)} dates that all files share; they have "
            f"{[len(table) for table in tables]}.",
            DataWarning,
        )
    return joined
