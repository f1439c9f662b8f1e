"""Read downloaded files of prices or returns."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Literal

import pandas as pd

from mgarch_jax.core.errors import InputError, check_choice, suggestion
from mgarch_jax.data import csv_cells
from mgarch_jax.data.alerts import DataWarning, warn
from mgarch_jax.data.csv_cells import is_gap, is_number
from mgarch_jax.data.dates import is_date_name, looks_like_date, parse_dates
from mgarch_jax.data.table import row_name

Row = tuple[int, list[str]]
PathLike = str | os.PathLike[str]

# In a file of quotes for one asset, the first of these that it has is the price.
_PRICES = ("adjclose", "adjustedclose", "close", "closelast", "price", "last")
_QUOTES = {"open", "high", "low", "volume", "vol"}
_TOTALS = {"total", "sum", "average"}
_COUNTERS = {"", "obs", "index", "unnamed0"}


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _is_data(cells: list[str]) -> bool:
    """Whether a row has a date beside values, or nothing but values."""
    dates, numbers = sum(map(looks_like_date, cells)), sum(map(is_number, cells))
    has_text = not all(is_gap(cell) or is_number(cell) or looks_like_date(cell) for cell in cells)
    if dates:
        return len(cells) > 1 and (numbers > 0 or not has_text)
    return numbers > 0 and not has_text


def _find_table(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows above the data, and the data, which ends at a footer or at a second table."""
    first = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError("it has no rows of numbers")
    # Numbers just under a row as wide are a damaged first row, not a header.
    if first > 1 and any(map(is_number, rows[first - 1][1])) and all(rows[first - 2][1][1:]):
        first -= len(rows[first - 2][1]) == len(rows[first][1])
    # So is any dated row, even one with no number left in it.
    while first > 1 and len(rows[first - 1][1]) > 1 and looks_like_date(rows[first - 1][1][0]):
        first -= 1
    above, body = rows[:first], []
    header = above[-1][1] if above else None
    for at, (line, cells) in enumerate(rows[first:], first):
        if cells == header or cells[0].startswith("#") or _plain(cells[0]) in _TOTALS:
            continue
        # A damaged row counts as data, so that its fault is reported.
        if looks_like_date(cells[0]) or any(map(is_number, cells)) or all(map(is_gap, cells)):
            body.append((line, cells))
        elif at + 1 < len(rows) and rows[at + 1][1] == header:
            warn(f"Only the first table was read; the next starts at line {line}.", DataWarning)
            break
        elif any(_is_data(later) for _, later in rows[at:]):
            raise InputError(
                f"line {line}: {' '.join(cells)[:60]!r} is not a row of data. Correct or remove it"
            )
    return above, body


def _column_names(above: list[Row], width: int) -> tuple[list[str], list[str] | None]:
    """The header, and the tickers of a yfinance file."""
    heads = [cells + [""] * (width - len(cells)) for _, cells in above]
    for upper, lower in pairwise(heads):
        if {_plain(upper[0]), _plain(lower[0])} == {"price", "ticker"}:
            fields, tickers = (upper, lower) if _plain(upper[0]) == "price" else (lower, upper)
            return ["Date", *fields[1:width]], tickers[:width]
    named = [
        cells
        for cells in heads
        if sum(map(bool, cells)) >= max(width - 1, min(width, 2) - (not cells[0]))
    ]
    if not named:
        raise InputError("it has no header that names each column. Add one")
    # A row of units or of descriptions may lie between the header and the data.
    return ([cells for cells in named if any(map(is_date_name, cells))] or named)[-1], None


def _cells(path: Path, encoding: str | None) -> tuple[pd.DataFrame, list[str] | None]:
    """The table as text, indexed by line number."""
    text = csv_cells.read_text(path, encoding)
    above, body = _find_table(csv_cells.split_cells(text))
    width = max(max(at for at, cell in enumerate(cells) if cell) + 1 for _, cells in body)
    usual = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    for line, cells in body:
        if len(cells) < min(width, usual) or any(cells[usual:]):
            raise InputError(
                f"line {line} has {len(cells)} cells, and the others {usual}. Correct it, "
                "quoting any number with a comma"
            )
    names, tickers = _column_names(above, width)
    if any(names[usual:]):
        raise InputError(f"its header has more names than its rows have cells ({usual})")
    width = max(width, max(at for at, name in enumerate(names) if name) + 1)
    rows = [(cells + [""] * width)[:width] for _, cells in body]
    return pd.DataFrame(rows, [line for line, _ in body], names[:width], dtype=object), tickers


def _choose(names: list[str], tickers: list[str] | None, stem: str) -> dict[int, str] | None:
    """For a file of quotes, the positions of the prices, with their names."""
    plain = list(map(_plain, names))
    price = next((name for name in _PRICES if name in plain), None)
    if price is None or not (tickers or _QUOTES & set(plain)):
        return None
    return {at: tickers[at] if tickers else stem for at, name in enumerate(plain) if name == price}


def _read_one(
    path: Path,
    columns: list[str] | None,
    dayfirst: bool | None,
    decimal: str | None,
    encoding: str | None,
) -> pd.DataFrame:
    cells, tickers = _cells(path, encoding)
    names = list(cells.columns)
    filled = [at for at in range(len(names)) if any(cells.iloc[:, at])]

    def is_dates(at: int) -> bool:
        sample = [cell for cell in cells.iloc[:50, at] if cell]
        is_unmistakable = (
            not any(map(is_number, sample))
            or is_date_name(names[at])
            or (at == filled[0] and not names[at])
        )
        return (
            bool(sample) and is_unmistakable and sum(map(looks_like_date, sample)) > len(sample) / 2
        )

    dated = next(filter(is_dates, filled), None)
    if dated is None and (named := [at for at, name in enumerate(names) if is_date_name(name)]):
        raise InputError(
            f"column {names[named[0]]!r} holds {cells.iloc[0, named[0]]!r}, which is not a "
            "date. Save dates as YYYY-MM-DD"
        )
    first = cells.iloc[:, filled[0]]
    is_counter = _plain(names[filled[0]]) in _COUNTERS and all(cell.isdigit() for cell in first)
    series = [
        at
        for at, name in enumerate(names)
        if at != dated and not (is_counter and at == filled[0]) and (name or at in filled)
    ]
    chosen = _choose(names, tickers, path.stem) or {at: names[at] for at in series}
    if columns is not None:
        available = {
            name: at for at, name in [*((at, names[at]) for at in series), *chosen.items()]
        }
        chosen = {available[name]: name for name in columns if name in available}
        if not chosen:
            raise InputError(
                f"it has none of the columns {columns}. {suggestion(columns[0], available)}"
            )
    if not chosen or "" in chosen.values() or len(set(chosen.values())) < len(chosen):
        raise InputError(
            f"each series needs a name of its own, but they are {list(chosen.values())}"
        )

    mark = (
        decimal
        or csv_cells.decimal_mark(cells.iloc[:, list(chosen)])
        or csv_cells.decimal_mark(cells.iloc[:, series])
    )
    table = pd.DataFrame(
        {name: csv_cells.to_numbers(cells.iloc[:, at], mark) for at, name in chosen.items()}
    )
    if dated is None:
        return table
    table.index = (
        parse_dates(cells.iloc[:, dated], f"column {names[dated]!r}", dayfirst)
        .as_unit("us")
        .rename("date")
    )
    if table.index.has_duplicates:
        at = table.index.duplicated().argmax()
        raise InputError(
            f"line {cells.index[at]} repeats the date {row_name(table.index[at])}. Keep one row "
            "for each date"
        )
    return table.sort_index()


def read_csv(
    paths: PathLike | Sequence[PathLike],
    *,
    columns: str | Sequence[str] | None = None,
    join: Literal["inner", "outer"] = "inner",
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """One wide file, or one file for each asset joined on their dates; oldest first, gaps as NaN.

    A file of quotes gives its adjusted or closing price, named after its ticker or the file.
    `columns` picks by name instead. `dayfirst`, `decimal` and `encoding` settle what a file leaves
    open. `join="inner"` keeps the dates that all files share, and warns of any that it drops.
    """
    check_choice("join", join, ("inner", "outer"))
    check_choice("dayfirst", dayfirst, (None, True, False))
    check_choice("decimal", decimal, (None, ".", ","))
    files = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    wanted = [columns] if isinstance(columns, str) else None if columns is None else list(columns)
    if not files or wanted == []:
        raise InputError("Give one or more paths, and one or more columns if any.")
    tables = []
    for path in files:
        try:
            tables.append(_read_one(path, wanted, dayfirst, decimal, encoding))
        except InputError as error:
            raise InputError(f"Cannot read {str(path)!r}: {str(error).rstrip('.')}.") from None
    if absent := [name for name in wanted or [] if not any(name in table for table in tables)]:
        raise InputError(f"No file has the columns {absent}.")
    return tables[0] if len(tables) == 1 else _join(files, tables, join)


def _join(
    files: list[Path], tables: list[pd.DataFrame], join: Literal["inner", "outer"]
) -> pd.DataFrame:
    if not all(isinstance(table.index, pd.DatetimeIndex) for table in tables):
        raise InputError("Files are joined on their dates, so each needs a date column.")
    counts = Counter(name for table in tables for name in table)
    renamed = [
        table.rename(
            columns={
                name: path.stem if table.shape[1] == 1 else f"{path.stem}.{name}"
                for name in table
                if counts[name] > 1
            }
        )
        for path, table in zip(files, tables, strict=True)
    ]
    joined = pd.concat(renamed, axis=1, join=join, sort=True)
    if joined.columns.has_duplicates:
        raise InputError(
            f"Two files give a series named {joined.columns[joined.columns.duplicated()][0]!r}. "
            "Rename one."
        )
    if joined.empty:
        raise InputError("The files have no date in common.")
    if len(joined) < max(map(len, tables)):
        warn(
            f"Kept the {len(joined)} dates that all files share; they have "
            f"{[len(table) for table in tables]}.",
            DataWarning,
        )
    return joined
