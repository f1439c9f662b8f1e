"""The text of a CSV file: its encoding, its separator, and the spelling of its numbers."""

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError

Row = tuple[int, list[str]]

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GAPS = {"", ".", "-", "--", "na", "n/a", "#n/a", "#n/a n/a", "nan", "null", "none", "nd", "<na>"}
_MISSING_CODES = (-99.99, -999.0)
_SPACES = re.compile("[ \u00a0\u202f'\u2019$\u20ac\u00a3\u00a5]")
# Each with optional separators of thousands, which never follow a leading zero.
_SPELLINGS = {
    ".": re.compile(r"[+-]?(?:[1-9]\d{0,2}(?:,\d{3})+|\d*)(?:\.\d*)?(?:[eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(?:[1-9]\d{0,2}(?:\.\d{3})+|\d*)(?:,\d*)?(?:[eE][+-]?\d+)?"),
}


def read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise InputError("there is no such file")
    if path.stat().st_size > limits.LARGEST_CSV_BYTES:
        raise InputError(f"it is larger than the limit of {limits.LARGEST_CSV_BYTES:,} bytes")
    return path.read_bytes()


def decode(raw: bytes, encoding: str | None) -> str:
    if raw.startswith(b"\x1f\x8b"):
        raise InputError("it is an archive. Unpack it")
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if marked is None and b"\x00" in raw[:200]:
        marked = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    for name in [encoding or marked] if encoding or marked else ["utf-8", "cp1252"]:
        try:
            return raw.decode(str(name)).replace("\ufeff", "").rstrip("\x1a")
        except (UnicodeDecodeError, LookupError):
            continue
    raise InputError("its encoding is unknown. Save it as UTF-8, or give encoding=")


def _is_spaced(lines: list[str], otherwise: int) -> bool:
    """Whether spaces separate the cells, as R writes them, and no other separator does better."""
    split = [line.split() for line in lines if not is_number(line.strip())]
    spaced = sum(len(cells) > 1 and (is_number(cells[-1]) or is_gap(cells[-1])) for cells in split)
    return spaced > max(2 * otherwise, len(lines) / 2)


def split_cells(text: str) -> list[Row]:
    """The rows that are not empty, with their line numbers."""

    def rows(text: str, separator: str) -> list[Row]:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=separator != "\t"
        )
        cleaned = (
            (reader.line_num, [cell.replace("\u00a0", " ").strip().strip("\u200b") for cell in row])
            for row in reader
        )
        return [(line, cells) for line, cells in cleaned if any(cells)]

    def agreement(separator: str) -> int:
        widths = Counter(len(cells) for _, cells in rows(text[:200_000], separator))
        return max((count for width, count in widths.items() if width > 1), default=0)

    try:
        # A comma comes last, since it may also be the decimal mark.
        scores = {separator: agreement(separator) for separator in "\t;|,"}
        separator = next(s for s, score in scores.items() if score >= 0.8 * max(scores.values()))
        if _is_spaced(text[:200_000].splitlines()[1:], max(scores.values())):
            separator = " "
        # Judge the size by the opening rows, before the slow work of splitting them all.
        width = max((len(cells) for _, cells in rows(text[:200_000], separator)), default=0)
        limits.check_shape("it", max(text.count("\n"), text.count("\r")), width - 1)
        return rows(text, separator)
    except csv.Error as error:
        raise InputError(f"it is not a CSV file ({error})") from None


def _bare(cell: str) -> str:
    cell = _SPACES.sub("", cell).replace("\u2212", "-").removesuffix("%")
    return f"-{cell[1:-1]}" if cell.startswith("(") and cell.endswith(")") else cell


def is_gap(cell: str) -> bool:
    return cell.lower() in _GAPS


def is_number(cell: str) -> bool:
    bare = _bare(cell)
    return any(map(str.isdigit, bare)) and any(form.fullmatch(bare) for form in _SPELLINGS.values())


def decimal_mark(cells: pd.Series) -> str | None:
    """The mark that the cells' spelling allows, if they rule out the other."""
    for cell in cells:
        allowed = [mark for mark, form in _SPELLINGS.items() if form.fullmatch(_bare(cell))]
        if len(allowed) == 1 and is_number(cell):
            return allowed[0]
    return None


def to_numbers(column: pd.Series, mark: str | None) -> np.ndarray:
    """A column whose index holds line numbers. Gaps and French's missing-value codes become NaN."""
    if mark != ",":
        plain = pd.to_numeric(column, errors="coerce")
        if mark == "." and np.isfinite(plain).all():
            return np.where(
                plain.isin(_MISSING_CODES), np.nan, column.to_numpy(str).astype(np.float64)
            )
    values = np.full(len(column), np.nan)
    for row, (line, cell) in enumerate(column.items()):
        if is_gap(cell):
            continue
        bare, where = _bare(cell), f"line {line}, column {column.name!r}"
        if not is_number(cell) or not _SPELLINGS[mark or "."].fullmatch(bare):
            wanted = "a number in the spelling of the others" if is_number(cell) else "a number"
            raise InputError(
                f"{where}: {cell!r} is not {wanted}. Correct it, or choose other columns"
            )
        if mark is None and re.search("[.,]", bare):
            raise InputError(
                f"{where}: the mark in {cell!r} could be decimal or for thousands. Give "
                "decimal='.' or ','"
            )
        values[row] = float(bare.replace("." if mark == "," else ",", "").replace(",", "."))
    return np.where(np.isin(values, _MISSING_CODES), np.nan, values)
