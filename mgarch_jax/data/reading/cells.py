"""A column's cells, and the spelling of its numbers and gaps."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError

_GAPS = {"", ".", "-", "--", "na", "n/a", "nan", "null", "none", "nd", "<na>", "#nv", "#n/d"}
_GAP_CODES = (-99.99, -999.0)
_CURRENCIES = "$\u20ac\u00a3\u00a5"
_SPACES = re.compile(f"[ \u00a0\u202f'\u2019{_CURRENCIES}]")
# Each with optional separators of thousands, which never follow a leading zero.
_SPELLINGS = {
    ".": re.compile(r"[+-]?(?:[1-9]\d{0,2}(?:,\d{3})+|\d*)(?:\.\d*)?(?:(?<=[\d.])[eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(?:[1-9]\d{0,2}(?:\.\d{3})+|\d*)(?:,\d*)?(?:(?<=[\d,])[eE][+-]?\d+)?"),
}
BLANKS = " \t\n\u00a0\u200b"
PERCENT_REMEDY = (
    'Give percent="divide" if those without one are fractions, or percent="drop" if they are '
    "percentages too"
)


class Options(NamedTuple):
    """The arguments of `read_file` that settle what a file leaves open."""

    columns: list[str] | None
    dates: str | bool | None
    dayfirst: bool | None
    yearfirst: bool | None
    decimal: str | None
    percent: str | None
    gaps: frozenset[str]


@dataclass(frozen=True, eq=False)
class Column:
    """One `field` of one `asset`, which is empty where the file names none.

    `cells` are floats, a `DatetimeIndex`, or objects: text, among which may be floats. In a long
    file they are the whole field's, and `rows` are the asset's.
    """

    asset: str
    field: str
    cells: Any
    rows: Any = ...


class Sheet(NamedTuple):
    """A file's table, the line of each row, and the decimal mark if it is known already."""

    columns: list[Column]
    lines: np.ndarray
    mark: str | None


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if cell != cell else str(int(cell) if cell.is_integer() else cell)
    return str(cell)


def _bare(cell: str) -> str:
    cell = _SPACES.sub("", cell).replace("\u2212", "-").removesuffix("%")
    return f"-{cell[1:-1].removesuffix('%')}" if cell[:1] + cell[-1:] == "()" else cell


def is_gap(cell: str) -> bool:
    return cell.lower() in _GAPS or cell.startswith("#N/A")


def _marks(cell: str) -> list[str]:
    """The decimal marks with which the cell is a number."""
    bare = _bare(cell)
    has_digit = any(map(str.isdigit, bare))
    return [mark for mark, form in _SPELLINGS.items() if has_digit and form.fullmatch(bare)]


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def is_empty(cells: Any) -> bool:
    if cells.dtype != object:
        return bool(pd.isna(cells[0]) and pd.isna(cells).all())
    return is_gap(as_text(cells[0])) and all(is_gap(as_text(cell)) for cell in set(cells))


def is_text(cells: Any) -> bool:
    if cells.dtype != object or is_number(as_text(cells[0])):
        return False
    return not any(is_number(as_text(cell)) for cell in set(cells)) and not is_empty(cells)


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The mark of the first cell whose spelling rules out the other."""
    allowed = (_marks(cell) for cell in cells if isinstance(cell, str))
    return next((marks[0] for marks in allowed if len(marks) == 1), None)


def _number(cell: Any, mark: str | None, options: Options) -> float:
    if isinstance(cell, float):
        return cell
    if is_gap(cell) or cell in options.gaps:
        return np.nan
    marks, bare = _marks(cell), _bare(cell)
    if not marks:
        raise InputError(
            f"{cell!r} is not a number. Correct it, choose other columns, or if it marks a gap "
            f"give gaps={cell!r}"
        )
    if mark is None and re.search("[.,]", bare):
        raise InputError(
            f"the mark in {cell!r} could be decimal or for thousands. Give decimal='.' or ','"
        )
    if (mark or ".") not in marks:
        raise InputError(f"{cell!r} is not a number in the spelling of the others. Correct it")
    value = float(bare.replace("." if mark == "," else ",", "").replace(",", "."))
    return value / 100 if options.percent == "divide" and "%" in cell else value


def gap_codes(gaps: Iterable[str]) -> list[float]:
    """The numbers that mark a gap, also as a file of 32-bit floats holds them."""
    codes = [*_GAP_CODES, *(float(gap) for gap in gaps if re.fullmatch(r"-?\d+(\.\d+)?", gap))]
    return list({*codes, *(float(np.float32(code)) for code in codes)})


def to_numbers(
    column: Column, lines: np.ndarray, mark: str | None, options: Options
) -> tuple[np.ndarray, bool]:
    """The values, and whether they were written with a percent sign."""
    cells = column.cells[column.rows]
    if cells.dtype != object:
        return cells, False
    codes, spelt = pd.factorize(cells, use_na_sentinel=False)
    values = np.empty(len(spelt))

    def where(at: int) -> str:
        return f"line {lines[column.rows][np.argmax(codes == at)]}, column {column.field!r}"

    for at, cell in enumerate(spelt):
        try:
            values[at] = _number(cell, mark, options)
        except InputError as error:
            raise InputError(f"{where(at)}: {error}") from None
    # Zero is the same in every unit.
    counted = np.flatnonzero((np.abs(values) > 0) & ~np.isin(values, gap_codes(options.gaps)))
    texts = [str(spelt[at]) for at in counted]
    is_percent = np.array(["%" in text for text in texts], bool)
    if options.percent is None and is_percent.any() and not is_percent.all():
        other = np.argmax(is_percent != is_percent[0])
        raise InputError(
            f"{where(counted[other])} mixes numbers with and without a percent sign, "
            f"{texts[0]!r} and {texts[other]!r}. {PERCENT_REMEDY}"
        )
    if len(signs := set("".join(texts)) & set(_CURRENCIES)) > 1:
        raise InputError(f"column {column.field!r} mixes the currencies {sorted(signs)}. Use one")
    return values[codes], bool(is_percent.any())
