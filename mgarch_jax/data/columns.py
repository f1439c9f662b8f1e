"""From a file's table of text to its series: dates, wide or long form, and which to keep."""

import re
from collections import Counter
from typing import NamedTuple

import pandas as pd

from mgarch_jax.core.errors import InputError, suggestion
from mgarch_jax.data import csv_cells, quotes
from mgarch_jax.data.alerts import DataWarning, warn
from mgarch_jax.data.csv_cells import is_gap, is_number
from mgarch_jax.data.dates import from_serials, is_date_name, looks_like_date, parse_dates
from mgarch_jax.data.layout import plain
from mgarch_jax.data.table import row_name

_COUNTERS = {"", "obs", "index", "unnamed0"}
_IDENTIFIERS = {"symbol", "ticker", "tic", "ric", "permno", "gvkey", "isin", "cusip", "id"}
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d)?")


class Column(NamedTuple):
    """One `field` of one `asset`, which is empty where the file names none."""

    asset: str
    field: str
    cells: pd.Series


class Options(NamedTuple):
    columns: list[str] | None
    dayfirst: bool | None
    decimal: str | None


def _is_dates(column: Column, is_first: bool) -> bool:
    sample = [cell for cell in column.cells.iloc[:50] if cell]
    is_unmistakable = (
        not any(map(is_number, sample))
        or is_date_name(column.field)
        or (is_first and not column.field)
    )
    return bool(sample) and is_unmistakable and sum(map(looks_like_date, sample)) > len(sample) / 2


def _is_text(column: Column) -> bool:
    return not any(map(is_number, column.cells)) and not all(map(is_gap, column.cells))


def _take_dates(
    columns: list[Column], dayfirst: bool | None
) -> tuple[pd.Series | None, list[Column]]:
    """Each line's date, and the other columns."""
    dated = [column for column in columns if _is_dates(column, column is columns[0])]
    named = [column for column in columns if is_date_name(column.field)]
    if not dated and not named:
        return None, columns
    first = (dated or named)[0]
    texts = list(first.cells) if dated else from_serials(first.cells)
    if texts is None:
        raise InputError(
            f"column {first.field!r} holds {first.cells.iloc[0]!r}, which is not a date. Save "
            "dates as YYYY-MM-DD"
        )
    clocks = [column for column in columns if all(map(_CLOCK.fullmatch, column.cells))][:1]
    if clocks:
        texts = [f"{day} {clock}" for day, clock in zip(texts, clocks[0].cells, strict=True)]
    dates = parse_dates(texts, f"column {first.field!r}", dayfirst).as_unit("us")
    taken = {id(column) for column in (first, *dated, *clocks)}
    return pd.Series(dates, first.cells.index), [c for c in columns if id(c) not in taken]


def _from_long_form(columns: list[Column], dates: pd.Series | None) -> list[Column]:
    """With a row for each asset and date, a column for each asset and field."""
    if dates is None:
        return columns
    for label in columns:
        is_named = plain(label.field) in _IDENTIFIERS
        if not is_named and not (dates.duplicated().any() and _is_text(label)):
            continue
        if pd.concat([dates, label.cells], axis=1).duplicated().any() or not all(label.cells):
            continue
        rest, assets = [column for column in columns if column is not label], label.cells.unique()
        if len(assets) == 1:
            return rest
        if len(assets) < len(dates):
            lines = label.cells.groupby(label.cells, sort=False).groups
            return [Column(a, c.field, c.cells[lines[a]]) for c in rest for a in assets]
    return columns


def _by_prefix(columns: list[Column]) -> list[Column]:
    """Quotes named as `AAA.Close` are, by asset and field."""
    parts = [column.field.rpartition(".") for column in columns]
    if not all(asset for asset, _, _ in parts) or not quotes.prices_by_name([p[2] for p in parts]):
        return columns
    return [Column(p[0], p[2], c.cells) for p, c in zip(parts, columns, strict=True)]


def _is_empty(column: Column) -> bool:
    return all(map(is_gap, column.cells))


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
        raise InputError(f"it has none of the columns {wanted}. {suggestion(wanted[0], available)}")
    return _named(chosen)


def _numbers(
    chosen: dict[str, Column], columns: list[Column], dates: pd.Series | None, decimal: str | None
) -> pd.DataFrame:
    def mark_of(some: list[Column]) -> str | None:
        return next(filter(None, (csv_cells.decimal_mark(c.cells) for c in some)), None)

    mark, series = decimal or mark_of(list(chosen.values())) or mark_of(columns), {}
    for name, column in chosen.items():
        values = csv_cells.to_numbers(column.cells, mark)
        if dates is None:
            series[name] = pd.Series(values)
            continue
        own = dates[column.cells.index]
        if own.duplicated().any():
            line = own.duplicated().idxmax()
            raise InputError(
                f"line {line} repeats the date {row_name(own[line])}. Keep one row for each date"
            )
        series[name] = pd.Series(values, pd.DatetimeIndex(own, name="date"))
    return pd.DataFrame(series).sort_index()


def read_series(
    cells: pd.DataFrame, tickers: list[str] | None, stem: str, options: Options
) -> tuple[pd.DataFrame, set[str]]:
    """The series, and which of the columns that were asked for the file has."""
    columns = [
        Column(tickers[at] if tickers else "", name, cells.iloc[:, at])
        for at, name in enumerate(cells.columns)
        if name or any(cells.iloc[:, at])
    ]
    dates, columns = _take_dates(columns, options.dayfirst)
    if columns and plain(columns[0].field) in _COUNTERS and all(map(str.isdigit, columns[0].cells)):
        columns = columns[1:]
    columns = _from_long_form(columns, dates)
    numeric = [column for column in columns if not _is_text(column)] or columns
    numeric = numeric if any(column.asset for column in numeric) else _by_prefix(numeric)
    fields = list(dict.fromkeys(column.field for column in numeric))
    has_assets = any(column.asset for column in numeric)
    if has_assets:
        usual = _one_field_each(numeric, tickers is not None) or {}
    else:
        prices = [
            c for field in quotes.prices_by_name(fields)[:1] for c in numeric if c.field == field
        ]
        usual = _named([(stem, column) for column in prices]) if prices else {}

    if options.columns is not None:
        chosen = _asked_for(options.columns, numeric if has_assets else columns, usual)
        known = {*chosen, *(column.field for column in chosen.values())}
        return _numbers(chosen, numeric, dates, options.decimal), known
    if usual:
        return _numbers(usual, numeric, dates, options.decimal), set()
    if has_assets:
        raise InputError(f"each asset has the fields {fields}. Choose one with columns=")
    table = _numbers(_named([(c.field, c) for c in numeric]), numeric, dates, options.decimal)
    if text := [column.field for column in columns if column.field not in fields]:
        warn(f"The text columns {text} were left out.", DataWarning)
    if dates is not None and (price := quotes.price_by_value(table)):
        warn(
            f"The columns are one asset's quotes, so only its close, {price!r}, was read. Choose "
            "others with columns=.",
            DataWarning,
        )
        table = table[[price]].set_axis([stem], axis=1)
    return table, set()
