"""From a file's table to its series: wide or long form, and which columns to keep."""

from collections import Counter
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError, suggestion
from mgarch_jax.data.alerts import DataWarning, warn
from mgarch_jax.data.dates import Dates, is_ordered
from mgarch_jax.data.reading import cells, quotes
from mgarch_jax.data.reading.cells import (
    Column,
    Options,
    Sheet,
    as_text,
    is_empty,
    is_gap,
    is_text,
    plain,
)
from mgarch_jax.data.reading.date_columns import repeats_dates, take_dates
from mgarch_jax.data.reading.layout import IDENTIFIERS
from mgarch_jax.data.table import row_name


class Found(NamedTuple):
    """A file's series, their rows' dates, those in percent, and the names that they answer to."""

    table: pd.DataFrame
    dates: Dates | None
    in_percent: set[str]
    known: frozenset[str] = frozenset()


def _is_counter(column: Column) -> bool:
    """Whether a column numbers the rows. One with a name must count, or it is a series."""
    name = plain(column.field)
    if name not in ("", "unnamed0", "obs", "index", "id") or is_text(column.cells):
        return False
    values = pd.to_numeric(column.cells, errors="coerce")
    if not (values % 1 == 0).all():
        return False
    counts = is_ordered(values) and 2 * np.sum(np.abs(np.diff(values)) == 1) >= len(values) - 1
    return counts or name in ("", "unnamed0")


def _from_long_form(columns: list[Column], days: np.ndarray) -> list[Column]:
    """With a row for each asset and date, a column for each asset and field."""
    dates_repeat = days.max() + 1 < len(days)
    for label in columns:
        is_named = plain(label.field) in IDENTIFIERS
        if not is_named and not (dates_repeat and is_text(label.cells)):
            continue
        codes, distinct = pd.factorize(label.cells, use_na_sentinel=False)
        assets = [as_text(asset) for asset in distinct.tolist()]
        if not all(assets) or not pd.Index(days * len(assets) + codes).is_unique:
            continue
        rest = [column for column in columns if column is not label]
        if len(assets) == 1:
            return rest
        # Numbers under such a name as ID are a series, unless each heads a block of rows.
        in_blocks = is_ordered(codes) and 2 * len(assets) <= len(days)
        if len(assets) < len(days) and (dates_repeat or in_blocks or is_text(label.cells)):
            rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
            rest = [column for column in rest if not is_text(column.cells)] or rest
            pairs = list(zip(assets, rows, strict=True))
            return [Column(asset, c.field, c.cells, own) for c in rest for asset, own in pairs]
    return columns


def _by_prefix(columns: list[Column]) -> list[Column]:
    """Quotes named as `AAA.Close` are, by asset and field."""
    parts = [column.field.rpartition(".") for column in columns]
    if not all(asset for asset, _, _ in parts) or not quotes.prices_by_name([p[2] for p in parts]):
        return columns
    return [Column(p[0], p[2], c.cells) for p, c in zip(parts, columns, strict=True)]


def _is_empty(column: Column) -> bool:
    return is_empty(column.cells[column.rows])


def _one_field_each(columns: list[Column], are_quotes: bool) -> dict[str, Column] | None:
    """For a file of several assets, the price of each; None if no field is the price."""
    fields = list(dict.fromkeys(column.field for column in columns))
    filled = [column for column in columns if not _is_empty(column)]
    assets = dict.fromkeys(column.asset for column in filled)
    for field in quotes.prices_by_name(fields, are_quotes) or fields[: len(fields) == 1]:
        found = {column.asset: column for column in filled if column.field == field}
        if found.keys() == assets.keys():
            if absent := sorted({column.asset for column in columns} - set(assets)):
                warn(f"The file has no values for {absent}, which were left out.", DataWarning)
            return found
    return None


def _named(chosen: list[tuple[str, Column]]) -> dict[str, Column]:
    names = [name for name, _ in chosen]
    if not names or "" in names or len(set(names)) < len(names):
        raise InputError(f"each series needs a name of its own, but they are {names}")
    return dict(chosen)


def _asked_for(
    wanted: list[str], columns: list[Column], usual: dict[str, Column]
) -> dict[str, Column]:
    """By field, by asset, or as `asset.field`."""
    counts = Counter(column.field for column in columns)
    fields = [name for name in wanted if name in counts]
    available: dict[str, list[tuple[str, Column]]] = {}
    for column in columns:
        full = f"{column.asset}.{column.field}"
        if counts[column.field] == 1 or not column.asset:
            available.setdefault(column.field, []).append((column.field, column))
        elif not _is_empty(column):
            name = column.asset if len(fields) == 1 else full
            available.setdefault(column.field, []).append((name, column))
        if column.asset:
            available[full] = [(full, column)]
    available |= {name: [(name, column)] for name, column in usual.items()}
    chosen = [entry for name in wanted for entry in available.get(name, [])]
    if not chosen:
        hint = suggestion(wanted[0], list(available)[: limits.MOST_SERIES])
        raise InputError(f"it has none of the columns {wanted}. {hint}")
    return _named(chosen)


def _numbers(
    chosen: dict[str, Column], sheet: Sheet, dates: Dates | None, days: np.ndarray, options: Options
) -> Found:
    """`days` has each row's place among the sorted dates."""

    if len(chosen) > limits.MOST_SERIES:
        raise InputError(
            f"it has {len(chosen):,} series; the limit is {limits.MOST_SERIES:,}. Choose some "
            "with columns="
        )
    row_of = np.full(days.max() + 1, -1)
    for rows in {id(column.rows): column.rows for column in chosen.values()}.values():
        own = np.arange(len(days)) if rows is ... else rows
        row_of[days[own]] = own
        if dates is not None and (row_of[days[own]] != own).any():
            row = own[pd.Index(days[own]).duplicated().argmax()]
            raise InputError(
                f"line {sheet.lines[row]} repeats the date {row_name(dates.clock[row])}. Keep one "
                "row for each date, or choose another column with dates="
            )
    places, kept = (np.cumsum(row_of >= 0) - 1)[days], row_of[row_of >= 0]
    limits.check_shape("it", len(kept), len(chosen))
    mark = options.decimal or sheet.mark
    if mark is None and any(column.cells.dtype == object for column in chosen.values()):
        texts = (
            c.cells[c.rows] for c in (*chosen.values(), *sheet.columns) if c.cells.dtype == object
        )
        mark = cells.decimal_mark(chain.from_iterable(map(pd.unique, texts)))
    values, in_percent = np.full((len(chosen), len(kept)), np.nan), set()
    codes = cells.gap_codes(options.gaps)
    for series, (name, column) in zip(values, chosen.items(), strict=True):
        series[places[column.rows]], is_percent = cells.to_numbers(
            column, sheet.lines, mark, options
        )
        in_percent |= {name} if is_percent else set()
        for code in codes:
            series[series == code] = np.nan
        if np.isinf(series).any():
            line = sheet.lines[column.rows][np.isinf(series[places[column.rows]]).argmax()]
            raise InputError(f"line {line}, column {column.field!r} is infinite. Correct it")
    if dates is None:
        return Found(pd.DataFrame(values.T, columns=list(chosen), copy=False), None, in_percent)
    dates = Dates(dates.clock[kept], None if dates.instants is None else dates.instants[kept])
    index = dates.labels().rename("date")
    return Found(pd.DataFrame(values.T, index, list(chosen), copy=False), dates, in_percent)


def read_series(sheet: Sheet, stem: str, options: Options) -> Found:
    dates, columns = take_dates(sheet.columns, options)
    are_quotes, spare = any(column.asset for column in columns), []
    if len(columns) > 1 and _is_counter(columns[0]):
        spare, columns = columns[:1], columns[1:]
    days = np.arange(len(sheet.lines))
    if dates is not None:
        if not (np.diff(ticks := dates.labels().asi8) > 0).all():
            days = pd.factorize(ticks, sort=True)[0]
        again = [
            c for c in columns if plain(c.field) not in IDENTIFIERS and repeats_dates(c, dates)
        ]
        if 0 < len(again) < len(columns):
            spare, columns = spare + again, [column for column in columns if column not in again]
        columns = _from_long_form(columns, days)
    elif options.dates is None and (
        label := next((c for c in columns if is_text(c.cells) and not is_gap(c.cells[0])), None)
    ):
        raise InputError(
            f"column {label.field!r} holds {label.cells[0][:40]!r}, which is not a date or a "
            "number. If the file has no dates, and a column for each series, give dates=False"
        )
    is_long = any(column.rows is not ... for column in columns)
    numeric = [column for column in columns if is_long or not is_text(column.cells)] or columns
    numeric = numeric if any(column.asset for column in numeric) else _by_prefix(numeric)
    fields = dict.fromkeys(column.field for column in numeric)
    has_assets = any(column.asset for column in numeric)
    if has_assets:
        usual = _one_field_each(numeric, are_quotes) or {}
    else:
        price = quotes.prices_by_name(list(fields))[:1]
        usual = _named([(stem, c) for c in numeric if c.field in price]) if price else {}

    if options.columns is not None:
        chosen = _asked_for(options.columns, numeric if has_assets else columns + spare, usual)
        known = frozenset({*chosen, *(column.field for column in chosen.values())})
        return _numbers(chosen, sheet, dates, days, options)._replace(known=known)
    if usual:
        return _numbers(usual, sheet, dates, days, options)
    if has_assets:
        raise InputError(f"each asset has the fields {list(fields)}. Choose one with columns=")
    found = _numbers(_named([(c.field, c) for c in numeric]), sheet, dates, days, options)
    if text := [column.field for column in columns if column.field not in fields]:
        warn(f"The text columns {text} were left out.", DataWarning)
    if dates is not None and (close := quotes.price_by_value(found.table)):
        warn(
            f"The columns are one asset's quotes, so only its close, {close!r}, was read. Choose "
            "others with columns=.",
            DataWarning,
        )
        return Found(found.table[[close]].set_axis([stem], axis=1), found.dates, set())
    return found
