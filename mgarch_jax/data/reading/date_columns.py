"""Which of a table's columns give its dates: as text, as numbers, or in parts."""

import re
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError, suggestion
from mgarch_jax.data.dates import (
    MONTHS,
    Dates,
    calendar_days,
    is_date_name,
    is_ordered,
    looks_like_date,
    read_dates,
)
from mgarch_jax.data.reading.cells import Column, Options, as_text, is_number, is_text, plain

_PART_NAMES = {
    "year": "year yr yyyy yy jahr année annee año ano anno rok год 年",
    "month": "month mon mm monat mois mes mês mese месяц 月",
    "quarter": "quarter qtr",
    "day": "day dd tag jour día dia giorno день 日",
    "hour": "hour hr",
    "minute": "minute",
    "": "week weekday dow dayofweek dayofyear doy unix epoch",
}
_PARTS = {name: part for part, names in _PART_NAMES.items() for name in names.split()}
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?", re.IGNORECASE)
_DAY = 86_400
# A spreadsheet counts days from 1899-12-30. R, SAS and Stata count from other days, and their
# recent dates are smaller numbers than these, which run from 1975 to 2099.
_SERIALS, _SERIAL_1970 = (27395, 73050), 25569
_CALENDAR_STEPS = (1, 7, 28, 29, 30, 31, 90, 91, 92)
# Fewer rows than this may equal a part of their dates by chance.
_ENOUGH_ROWS = 10


def is_time_name(name: str) -> bool:
    return is_date_name(name) or plain(name) in _PARTS


def _floats(cells: Any) -> np.ndarray:
    if cells.dtype != object:
        return cells
    return pd.to_numeric([as_text(c).replace(",", ".") for c in cells], errors="coerce") * 1.0


def _texts(cells: np.ndarray) -> np.ndarray:
    if cells.dtype == object and pd.api.types.infer_dtype(cells, skipna=False) == "string":
        return cells
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return np.array([as_text(cell) for cell in distinct], object)[codes]


def _is_written(column: Column, is_named: bool) -> bool:
    """Whether a column is typed or spelt as dates. Digits alone need a name that says so."""
    if column.cells.dtype.kind == "M":
        return True
    if column.cells.dtype != object and not is_named:
        return False
    sample = [text for text in map(as_text, column.cells[:25]) if text]
    is_clear = is_named or not (sample and is_number(sample[0]) and is_number(sample[-1]))
    return is_clear and sum(map(looks_like_date, sample)) > len(sample) / 2


def _written(cells: Any, options: Options) -> Dates:
    if cells.dtype.kind != "M":
        return read_dates(_texts(cells), options.dayfirst, options.yearfirst)
    clock = cells.as_unit("us").tz_localize(None)
    return Dates(clock, None if cells.tz is None else cells.as_unit("us").tz_convert(None))


def _counted(values: np.ndarray) -> Dates | None:
    """A spreadsheet's day numbers, or the seconds or finer ticks since 1970."""
    known = values[~np.isnan(values)]
    low, high = (known.min(), known.max()) if len(known) else (0, 0)
    if _SERIALS[0] <= low <= high <= _SERIALS[1]:
        seconds = ((values - _SERIAL_1970) * _DAY).round()
        return Dates(pd.to_datetime(seconds, unit="s").as_unit("us"))
    for ticks in (1, 1e3, 1e6, 1e9):
        if 1e8 * ticks <= low <= high <= 4.1e9 * ticks:
            times = pd.to_datetime((values * (1e6 / ticks)).round(), unit="us").as_unit("us")
            return Dates(times, times)
    return None


def _by_value(column: Column, options: Options) -> Dates | None:
    """The dates in a column of numbers whose name says nothing."""
    if not _floats(column.cells[:1])[0] >= _SERIALS[0]:
        return None
    values = _floats(column.cells)
    distinct = pd.unique(values[~np.isnan(values)])
    is_steady, is_long = (
        len(distinct) > 2 and is_ordered(distinct[:20]),
        len(distinct) >= _ENOUGH_ROWS,
    )
    sample = [as_text(value) for value in distinct[:50].tolist()]
    if np.mean([*map(looks_like_date, sample)]) > 0.9 and (
        is_steady or is_long or len(sample[0]) > 6
    ):
        return _written(values, options)
    if len(distinct) < 3 or (dates := _counted(values)) is None:
        return None
    steps = np.diff(np.unique(dates.clock.dropna().asi8)) / 1e6
    if dates.instants is None:
        is_regular = is_steady and np.isin(steps / _DAY, _CALENDAR_STEPS).mean() > 0.6
    else:
        is_regular = (is_steady or is_long) and np.mean((steps % 60 == 0) | (steps < 60)) > 0.9
    if is_regular:
        return dates
    if is_ordered(distinct):
        raise InputError(
            f"it could hold times, from {dates.clock[0]}, or a series. Give dates="
            f"{column.field!r} or dates=False"
        )
    return None


def _part_values(cells: Any) -> np.ndarray:
    """A part of the dates, as numbers: from 10, October or M10, and from Q4 its first month."""

    def number(text: str) -> float:
        if match := re.fullmatch(r"([MQ]?)(\d{1,4})", text):
            return 3 * int(match[2]) - 2 if match[1] == "Q" else int(match[2])
        return MONTHS.get(text.lower().rstrip("."), -1)

    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return np.array([number(as_text(cell)) for cell in distinct])[codes]


def _in_parts(columns: list[Column]) -> tuple[Dates, list[Column]] | None:
    """A year and any finer parts: by their names, or by their values in the opening columns."""
    named = (column for column in columns[::-1] if _PARTS.get(plain(column.field)))
    parts = {_PARTS[plain(c.field)]: c for c in named if _part_values(c.cells[:1])[0] >= 0}
    for column in columns[:4]:
        if column in parts.values() or _part_values(column.cells[:9]).min() < 1:
            continue
        values = _part_values(column.cells)
        low, high = values.min(), values.max()
        is_year = 1800 <= low <= high < 2200 and is_ordered(values)
        if is_year and (is_date_name(column.field) or len(values) >= 4 * (high - low + 1) > 4):
            parts.setdefault("year", column)
        elif low >= 1 and high <= 12 and (high - low == 11 or is_text(column.cells)):
            parts.setdefault("month", column)
        elif low <= 3 and 28 <= high <= 31 and low >= 1:
            parts.setdefault("day", column)
    if "year" not in parts:
        return None
    n: dict[str, Any] = {part: _part_values(column.cells) for part, column in parts.items()}
    if n["year"].max() > 2200 or (n["year"].max() < 1000 and len(parts) == 1):
        return None
    if "quarter" in n and "month" not in n:
        n["month"] = n["quarter"] if is_text(parts["quarter"].cells) else 3 * n["quarter"] - 2
    days = calendar_days(n["year"], n.get("month", 1), n.get("day", 1))
    minutes = np.zeros(len(days), int) + 60 * n.get("hour", 0) + n.get("minute", 0)
    is_false = np.isnat(days) | (n["year"] < 1000) | (minutes < 0)
    if is_false.any():
        row = {column.field: as_text(column.cells[is_false.argmax()]) for column in parts.values()}
        raise InputError(f"{row} is not a date. Correct that row, with four digits for a year")
    return Dates(pd.DatetimeIndex(days + minutes.astype("m8[m]"))), list(parts.values())


def _own(column: Column, is_named: bool, options: Options) -> Dates | None:
    """The dates of one column. If its name promises them, anything else is an error."""
    try:
        if _is_written(column, is_named):
            dates: Dates | None = _written(column.cells, options)
        else:
            dates = _counted(_floats(column.cells)) if is_named else _by_value(column, options)
        if is_named and dates is None:
            raise InputError(
                f"{as_text(column.cells[0])!r} is not a date. Save dates as YYYY-MM-DD, or if "
                "there are none give dates=False"
            )
        if dates is not None and dates.clock.hasnans:
            text = as_text(column.cells[dates.clock.isna().argmax()])
            raise InputError(f"{text!r} is not a date. Correct or remove that row")
    except InputError as error:
        raise InputError(f"column {column.field!r}: {error}") from None
    return dates


def _check_shared(
    columns: list[Column], written: list[Column], dates: Dates, options: Options
) -> None:
    """Tables side by side each have their dates, which must then agree."""
    first = written[0]
    for before, at in pairwise(map(columns.index, written)):
        other = columns[at]
        is_own = first.field in other.field or pd.Index(other.cells).is_unique
        if is_own and before + 1 < at < len(columns) - 1:
            with suppress(InputError):
                if _written(other.cells, options).clock.equals(dates.clock):
                    continue
            raise InputError(
                f"the series after column {other.field!r} seem to have dates of their own. Save "
                "them apart, or choose one column for all with dates="
            )


def _find(columns: list[Column], options: Options) -> tuple[Dates | None, list[Column]]:
    """The dates, and the columns that they used up."""
    named = [c for c in columns if is_date_name(c.field)]
    written = [
        c for c in columns if _is_written(c, c in named or (c is columns[0] and not c.field))
    ]
    if options.dates:
        chosen = [c for c in columns if c.field == options.dates]
        if not chosen:
            fields = suggestion(options.dates, [c.field for c in columns])
            raise InputError(f"it has no column {options.dates!r} for dates=. {fields}")
        return _own(chosen[0], True, options), chosen[:1] + written
    if written and (dates := _own(written[0], True, options)):
        _check_shared(columns, written, dates, options)
        return dates, written
    if found := _in_parts(columns):
        return found
    unnamed = [c for c in columns if c.field not in (options.columns or ())] * (len(columns) > 1)
    for column in named or unnamed:
        if (dates := _own(column, bool(named), options)) is not None:
            return dates, [column]
    return None, []


def take_dates(columns: list[Column], options: Options) -> tuple[Dates | None, list[Column]]:
    """Each row's date, and the other columns."""
    dates, used = (None, []) if options.dates is False else _find(columns, options)
    if dates is None:
        return None, [column for column in columns if column.cells.dtype.kind != "M"]
    rest = [column for column in columns if column not in used]
    for column in rest:
        texts = map(as_text, column.cells if column.cells.dtype == object else [""])
        if all(map(_CLOCK.fullmatch, texts)):
            since = read_dates("1970-01-01 " + column.cells).clock - pd.Timestamp(0).as_unit("us")
        elif _PARTS.get(plain(column.field)) == "hour" and _part_values(column.cells).min() >= 0:
            since = _part_values(column.cells).astype("m8[h]")
        else:
            continue
        if dates.are_days:
            return Dates(dates.clock + since), [other for other in rest if other is not column]
    return dates, rest


def repeats_dates(column: Column, dates: Dates) -> bool:
    """Whether a column only gives the dates again, or a part of them, such as the month."""
    if not (_floats(column.cells[:1])[0] % 1 == 0 and _floats(column.cells[-1:])[0] % 1 == 0):
        return False
    if len(dates.clock) < _ENOUGH_ROWS and not is_time_name(column.field):
        return False
    every = slice(None, None, len(dates.clock) // 200 + 1)
    values, at = _floats(column.cells[every]), dates.clock[every]
    if (again := _counted(values)) is not None:
        return bool((abs(again.clock - at) < pd.Timedelta(days=1)).all())
    if not (values % 1 == 0).all() or values.max() > 3e7:
        return False
    month = 100 * at.year + at.month
    parts = [at.year, at.year % 100, at.quarter, at.month, at.day, at.day_of_year, month]
    parts += [100 * month + at.day, at.isocalendar().week]
    parts += [] if dates.are_days else [at.hour, at.minute]
    parts += [(at.day_of_week + first) % 7 + base for first in (0, 1) for base in (0, 1)]
    return any(np.array_equal(values, np.asarray(part, float)) for part in parts)
