"""Where in a file's rows the table lies, and what its columns are called."""

import re
from collections.abc import Callable
from enum import IntEnum
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from mgarch_jax.core.errors import InputError
from mgarch_jax.data.alerts import DataWarning, warn
from mgarch_jax.data.dates import is_date_name, looks_like_date
from mgarch_jax.data.reading.cells import Column, Sheet, is_gap, is_number, plain
from mgarch_jax.data.reading.date_columns import is_time_name

IDENTIFIERS = {"symbol", "ticker", "tic", "ric", "permno", "gvkey", "isin", "cusip", "id"}
_TOTALS = ("total", "sum", "average")
# How a row opens that may be a comment or a total.
ASIDE = rf"(?i:#|\W?(?:{'|'.join(_TOTALS)}))"
_EVENT = re.compile(r"\b(dividend|splits?|capital gains?)\b", re.IGNORECASE)
_MOST_TITLES = 10_000


class Rows(NamedTuple):
    """The `records` of a text file or a sheet, which are split only when they must be looked at.

    An ordinary one has a plain number and no `ASIDE`. `split` gives one's cells as text, and
    `typed` gives many as so many columns, with their decimal mark.
    """

    records: list[Any]
    lines: np.ndarray
    widths: np.ndarray
    is_ordinary: np.ndarray
    split: Callable[[Any], list[str]]
    typed: Callable[[list[Any], int], tuple[list[np.ndarray], str | None]]

    def cells(self, at: Any) -> list[str]:
        return self.split(self.records[at])


class _Kind(IntEnum):
    DATA, TEXT, ASIDE, EMPTY = range(4)


def _is_value(cell: str) -> bool:
    return is_gap(cell) or is_number(cell) or looks_like_date(cell)


def _is_dated(cells: list[str]) -> bool:
    """Whether a row opens with a date, or with a label and then a date, and holds nothing else."""
    if looks_like_date(cells[0]):
        return True
    return len(cells) > 2 and looks_like_date(cells[1]) and all(map(is_gap, cells[2:]))


def _has_time(cells: list[str], header: list[str]) -> bool:
    """Whether a row has a date, or a number under a heading such as Year."""
    return any(map(looks_like_date, cells)) or any(
        is_time_name(name) and is_number(cell) for name, cell in zip(header, cells, strict=False)
    )


def _opens_table(cells: list[str], header: list[str]) -> bool:
    """Whether a row has a date beside values, or nothing but values."""
    if any(map(is_number, cells)):
        return _has_time(cells, header) or all(map(_is_value, cells))
    return len(cells) > 1 and any(map(looks_like_date, cells)) and all(map(_is_value, cells))


def _kind(cells: list[str], header: list[str]) -> _Kind:
    """A damaged row counts as data, so that its fault is reported."""
    opening, *rest = [cell for cell in cells if cell] or [""]
    if not opening:
        return _Kind.EMPTY
    if opening[0] == "#" and not is_gap(opening):
        is_error = re.fullmatch(r"#[A-Z/0]+[!?]", opening)
        is_label = re.match(r"#\S", opening) and any(map(is_number, rest))
        # A date or a number after the sign is a row that was switched off.
        is_label = is_label and (not _is_value(opening[1:]) or _has_time(rest, []))
        return _Kind.DATA if is_error or is_label else _Kind.ASIDE
    is_total = plain(opening) in _TOTALS and not _has_time(cells, header)
    is_event = len(rest) == 1 and _EVENT.search(rest[0]) and looks_like_date(opening)
    if is_total or (is_event and len(header) > 3):
        return _Kind.ASIDE
    is_data = _is_dated(cells) or any(map(is_number, cells)) or all(map(is_gap, cells))
    return _Kind.DATA if is_data and cells != header else _Kind.TEXT


def _find_start(rows: Rows) -> tuple[list[list[str]], int]:
    """The rows above the data, and where it starts."""
    above: list[list[str]] = []
    places = []
    for at, cells in enumerate(map(rows.split, islice(rows.records, _MOST_TITLES))):
        header = above[-1] if above else []
        if not any(cells) or (_is_dated(cells) and _kind(cells, header) == _Kind.ASIDE):
            continue
        if _opens_table(cells, header) and _kind(cells, header) != _Kind.ASIDE:
            break
        above.append(cells)
        places.append(at)
    else:
        # Every row may have a text, such as a ticker, and no date that shows by its spelling.
        valued = [
            any(map(is_number, row)) and len(over) > 1 and all(over[1:])
            for over, row in pairwise(above)
        ]
        if True not in valued:
            raise InputError("it has no rows of numbers")
        return above[: valued.index(True) + 1], places[valued.index(True) + 1]
    # Numbers just under a row as wide are a damaged first row, not a header.
    is_wide = len(above) > 1 and len(above[-2]) == len(cells) and all(above[-2][1:])
    if is_wide and any(map(is_number, above[-1])) and _kind(above[-1], []) == _Kind.DATA:
        at, _ = places.pop(), above.pop()
    # So is any dated row, even one with no number left in it, and a row of gaps.
    while len(above) > 1 and (
        (len(above[-1]) > 1 and _is_dated(above[-1]))
        or (len(above[-1]) == len(cells) and all(c.strip("-") and is_gap(c) for c in above[-1]))
    ):
        at, _ = places.pop(), above.pop()
    return above, at


def _pages(rows: Rows, data: np.ndarray, texts: np.ndarray, header: list[str]) -> np.ndarray:
    """The first table. It goes on after a repeated header if no date comes again."""
    breaks, starts = np.unique(np.searchsorted(data, texts), return_index=True)
    opening = rows.cells(data[0])
    keys = [
        at
        for at, (name, cell) in enumerate(zip(header, opening, strict=False))
        if is_time_name(name) or plain(name) in IDENTIFIERS or looks_like_date(cell)
        or not _is_value(cell)
    ]  # fmt: skip

    def keyed(page: np.ndarray) -> list[tuple[Any, Any]]:
        return [(tuple((rows.cells(at) + opening)[k] for k in keys), at) for at in page]

    first, *later = np.split(data, breaks)
    kept, seen = [first], {key: rows.records[at] for key, at in keyed(first)}
    for page, between in zip(later, np.split(texts, starts[1:]), strict=True):
        titles, line = [rows.cells(at) for at in between], rows.lines[between[0]]
        if header not in titles:
            text = " ".join(titles[0])[:60]
            raise InputError(f"line {line}: {text!r} is not a row of data. Correct or remove it")
        if keys:
            # Pages may overlap by whole rows.
            new = [(key, at) for key, at in keyed(page) if seen.get(key) != rows.records[at]]
            is_dated = [any(map(looks_like_date, row)) for row in (opening, rows.cells(page[0]))]
            goes_on = is_dated[0] == is_dated[1] and not any(key in seen for key, _ in new)
            page = np.array([at for _, at in new], int)
            seen |= {key: rows.records[at] for key, at in new}
        else:
            goes_on = bool(re.search(r"\b(page|continued)\b", str(titles), re.IGNORECASE))
        if not goes_on and len(titles) > 1:
            warn(f"Only the first table was read; the next starts at line {line}.", DataWarning)
            break
        kept.append(page)
    return np.concatenate(kept)


def _with_row_names(header: list[str], body: list[list[str]], width: int) -> list[str]:
    """R leaves the column of row names out of the header, which is then one cell short."""
    named = max((at + 1 for at, name in enumerate(header) if name), default=0)
    if named != width - 1 or not header[0]:
        return header
    opening = [cells[0] for cells in body]
    are_dates = all(map(looks_like_date, opening))
    if are_dates and is_date_name(header[0]) and not any(map(looks_like_date, body[0][1:2])):
        return header
    are_labels = all(cell.isdigit() or not is_number(cell) for cell in opening)
    if are_dates or (are_labels and len(set(opening)) == len(opening)):
        return ["", *header[:named]]
    raise InputError(f"its header has {named} names for {width} columns. Name each column")


def _column_names(above: list[list[str]], width: int) -> tuple[list[str], list[str]]:
    """The header, and the tickers of a yfinance file."""
    heads = [cells + [""] * (width - len(cells)) for cells in above]
    for upper, lower in pairwise(heads):
        if {plain(upper[0]), plain(lower[0])} == {"price", "ticker"}:
            fields, tickers = (upper, lower) if plain(upper[0]) == "price" else (lower, upper)
            return ["Date", *fields[1:]], tickers
    named = [
        cells
        for cells in heads
        if sum(map(bool, cells)) >= max(width - 1, min(width, 2) - (not cells[0]))
    ]
    if not named:
        raise InputError("it has no header that names each column. Add one")
    # A row of units or of descriptions may lie between the header and the data.
    return ([cells for cells in named if any(map(is_date_name, cells))] or named)[-1], []


def _is_filled(cells: np.ndarray) -> bool:
    return any(cell != "" for cell in cells) if cells.dtype == object else not np.isnan(cells).all()


def find_table(rows: Rows, gaps: frozenset[str]) -> tuple[Sheet, np.ndarray]:
    """The table, and the lines of the empty rows inside it."""
    above, start = _find_start(rows)
    header = above[-1] if above else []
    kinds = np.zeros(len(rows.records), np.int8)
    kinds[:start] = _Kind.ASIDE
    # A header of numbers, such as maturities, looks ordinary when it comes again.
    is_plain = rows.is_ordinary & (not any(map(is_number, header)))
    for at in np.flatnonzero(~is_plain[start:]) + start:
        cells = rows.cells(at)
        are_codes = gaps and cells != header and any(cells) and gaps >= set(filter(None, cells))
        kinds[at] = _Kind.DATA if are_codes else _kind(cells, header)
    data = np.flatnonzero(kinds == _Kind.DATA)
    if not len(data):
        raise InputError("it has no rows of numbers")
    if len(texts := np.flatnonzero(kinds[: data[-1]] == _Kind.TEXT)):
        data = _pages(rows, data, texts, header)
    widths, is_valued = rows.widths[data], rows.is_ordinary[data]
    usual = int(np.bincount(widths[is_valued] if is_valued.any() else widths).argmax())
    columns, mark = rows.typed([rows.records[at] for at in data.tolist()], int(widths.max()))
    width = next((at + 1 for at in reversed(range(len(columns))) if _is_filled(columns[at])), 1)
    for at in data[widths != usual]:
        cells = rows.cells(at)
        # A row that stops after its dates has no value that could be in the wrong column.
        is_short = len(cells) < min(width, usual) and not all(map(looks_like_date, cells))
        if is_short or any(cells[usual:]):
            raise InputError(
                f"line {rows.lines[at]} has {len(cells)} cells, and the others {usual}. Correct "
                "it, quoting any number with a comma"
            )
    names, tickers = _column_names(above, width)
    if not tickers and sum(map(bool, names)) < width:
        names = _with_row_names(names, [rows.cells(at) for at in data[:50]], width)
    if any(names[usual:]):
        raise InputError(f"its header has more names than its rows have cells ({usual})")
    blank = [""] * len(columns)
    found = map(Column, tickers + blank, names + blank, columns)
    sheet = Sheet([c for c in found if c.field or _is_filled(c.cells)], rows.lines[data], mark)
    return sheet, rows.lines[np.flatnonzero(kinds[: data[-1]] == _Kind.EMPTY)]
