"""Where in a file's rows the table lies, and what its columns are called."""

import re
from collections import Counter
from itertools import pairwise, takewhile

import pandas as pd

from mgarch_jax.core.errors import InputError
from mgarch_jax.data.alerts import DataWarning, warn
from mgarch_jax.data.csv_cells import Row, is_gap, is_number
from mgarch_jax.data.dates import is_date_name, looks_like_date

_TOTALS = {"total", "sum", "average"}
_EVENT = re.compile(r"\b(dividend|splits?|capital gains?)\b", re.IGNORECASE)


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _is_data(cells: list[str]) -> bool:
    """Whether a row has a date beside values, or nothing but values."""
    dates, numbers = sum(map(looks_like_date, cells)), sum(map(is_number, cells))
    has_text = not all(is_gap(cell) or is_number(cell) or looks_like_date(cell) for cell in cells)
    if dates:
        return len(cells) > 1 and (numbers > 0 or not has_text)
    return numbers > 0 and not has_text


def _is_event(cells: list[str]) -> bool:
    """A dated note among quotes, such as "0.25 Dividend"."""
    filled = [cell for cell in cells if cell]
    return len(filled) == 2 and looks_like_date(filled[0]) and bool(_EVENT.search(filled[1]))


def _find_table(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows above the data, and the data, which ends at a footer or at a second table."""
    first = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError("it has no rows of numbers")
    # Numbers just under a row as wide are a damaged first row, not a header.
    if first > 1 and any(map(is_number, rows[first - 1][1])) and all(rows[first - 2][1][1:]):
        first -= len(rows[first - 2][1]) == len(rows[first][1])
    # So is any dated row, even one with no number left in it.
    while first > 1 and len(rows[first - 1][1]) > 1 and _is_dated(rows[first - 1][1]):
        first -= 1
    above, body = rows[:first], []
    header = above[-1][1] if above else None
    for at, (line, cells) in enumerate(rows[first:], first):
        if cells == header or cells[0].startswith("#") or plain(cells[0]) in _TOTALS:
            continue
        # A damaged row counts as data, so that its fault is reported.
        if _is_dated(cells) or any(map(is_number, cells)) or all(map(is_gap, cells)):
            body.append((line, cells))
            continue
        titles = list(takewhile(lambda row: not _is_data(row[1]), rows[at:]))
        if at + len(titles) == len(rows):
            continue
        if any(title == header for _, title in titles):
            warn(f"Only the first table was read; the next starts at line {line}.", DataWarning)
            break
        raise InputError(
            f"line {line}: {' '.join(cells)[:60]!r} is not a row of data. Correct or remove it"
        )
    return above, body


def _is_dated(cells: list[str]) -> bool:
    """Whether a row opens with a date, or with a label and then a date, and holds nothing else."""
    if looks_like_date(cells[0]):
        return True
    return len(cells) > 2 and looks_like_date(cells[1]) and all(map(is_gap, cells[2:]))


def _with_row_names(header: list[str], body: list[Row], width: int) -> list[str]:
    """R leaves the column of row names out of the header, which is then one cell short."""
    named = max((at + 1 for at, name in enumerate(header) if name), default=0)
    if named != width - 1 or not header[0]:
        return header
    opening = [cells[0] for _, cells in body]
    are_dates = all(map(looks_like_date, opening[:50]))
    if are_dates and is_date_name(header[0]) and not looks_like_date(body[0][1][1]):
        return header
    are_labels = all(cell.isdigit() or not is_number(cell) for cell in opening)
    if are_dates or (are_labels and len(set(opening)) == len(opening)):
        return ["", *header[:named]]
    raise InputError(f"its header has {named} names for {width} columns. Name each column")


def _column_names(
    above: list[Row], body: list[Row], width: int
) -> tuple[list[str], list[str] | None]:
    """The header, and the tickers of a yfinance file."""
    heads = [cells + [""] * (width - len(cells)) for _, cells in above]
    for upper, lower in pairwise(heads):
        if {plain(upper[0]), plain(lower[0])} == {"price", "ticker"}:
            fields, tickers = (upper, lower) if plain(upper[0]) == "price" else (lower, upper)
            return ["Date", *fields[1:width]], tickers[:width]
    named = [
        cells
        for cells in heads
        if sum(map(bool, cells)) >= max(width - 1, min(width, 2) - (not cells[0]))
    ]
    if not named:
        raise InputError("it has no header that names each column. Add one")
    # A row of units or of descriptions may lie between the header and the data.
    header = ([cells for cells in named if any(map(is_date_name, cells))] or named)[-1]
    return _with_row_names(header, body, width), None


def text_table(rows: list[Row]) -> tuple[pd.DataFrame, list[str] | None]:
    """The table as text, indexed by line number, and the tickers of a yfinance file."""
    if max((len(cells) for _, cells in rows), default=0) > 3:
        rows = [row for row in rows if not _is_event(row[1])]
    above, body = _find_table(rows)
    width = max(max(at for at, cell in enumerate(cells) if cell) + 1 for _, cells in body)
    # A row that stops after its dates has no value that could be in the wrong column.
    valued = [(line, cells) for line, cells in body if not all(map(looks_like_date, cells))] or body
    usual = Counter(len(cells) for _, cells in valued).most_common(1)[0][0]
    for line, cells in valued:
        if len(cells) < min(width, usual) or any(cells[usual:]):
            raise InputError(
                f"line {line} has {len(cells)} cells, and the others {usual}. Correct it, "
                "quoting any number with a comma"
            )
    names, tickers = _column_names(above, body, width)
    if any(names[usual:]):
        raise InputError(f"its header has more names than its rows have cells ({usual})")
    width = max(width, max(at for at, name in enumerate(names) if name) + 1)

    def fitted(row: list[str]) -> list[str]:
        return (row + [""] * width)[:width]

    lines, table = [line for line, _ in body], [fitted(row) for _, row in body]
    return pd.DataFrame(table, lines, fitted(names), dtype=object), tickers and fitted(tickers)
