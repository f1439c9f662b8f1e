"""Workbooks and Parquet files, whose numbers and dates are taken as they are stored."""

import datetime
import io
import re
import zipfile
import zlib
from decimal import Decimal
from importlib import import_module
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError, suggestion
from mgarch_jax.data import sizes
from mgarch_jax.data.reading import quotes
from mgarch_jax.data.reading.cells import BLANKS, Column, Sheet, as_text, is_number
from mgarch_jax.data.reading.layout import ASIDE, Rows

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+\d+)"[^>]*(?<!/)>')
_MOST_EMPTY_CELLS = 5_000_000


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(_WORKBOOK_MARKS)


def is_parquet(raw: bytes) -> bool:
    return raw.startswith(b"PAR1")


def _library(name: str, kind: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f'it is {kind}, which needs pip install "mgarch-jax[files]"') from None


def _cell(cell: Any) -> float | str:
    if isinstance(cell, int | float | Decimal) and not isinstance(cell, bool):
        return float(cell)
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return "#N/A" if type(cell).__name__ == "CellError" else str(cell).strip(BLANKS)


def _stray_cell(archive: zipfile.ZipFile | None, name: str) -> str | None:
    """A cell far from the rest of its sheet. calamine would allocate all that lie between."""
    if archive is None or "xl/workbook.xml" not in archive.namelist():
        return None
    book, links = (
        ElementTree.fromstring(archive.read(f"xl/{part}"))
        for part in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    sheet = next(node for node in book.iterfind(".//{*}sheet") if node.get("name") == name)
    target = next(
        link.attrib["Target"] for link in links if link.get("Id") in sheet.attrib.values()
    )
    found = _FILLED_CELL.findall(archive.read(target[1:] if target[0] == "/" else f"xl/{target}"))
    if not found:
        return None
    letters = max({cell.rstrip(b"0123456789") for cell in found}, key=lambda at: (len(at), at))
    width = sum((letter - 64) * 26**at for at, letter in enumerate(letters[::-1]))
    height = int(re.sub(rb"\D", b"", found[-1]))
    is_sparse = height * width > _MOST_EMPTY_CELLS + 10 * len(found)
    return f"row {height:,} and column {letters.decode()}" if is_sparse else None


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows() if sheet.height else []
    return any(is_number(str(cell)) for row in rows for cell in row if cell != "")


def _sheet_cells(raw: bytes, sheet: str | int | None) -> tuple[str, list[list[Any]], int]:
    archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(b"PK") else None
    sizes.check_unpacked(len(raw), sum(m.file_size for m in archive.infolist()) if archive else 0)
    book = import_module("python_calamine").CalamineWorkbook.from_filelike(io.BytesIO(raw))
    names = book.sheet_names

    def load(name: str) -> Any:
        return book.get_sheet_by_name(name, load_merged_cells=False)

    if sheet is None and len(names) > 1:
        filled = [name for name in names if _stray_cell(archive, name) or _has_numbers(load(name))]
        if len(filled) > 1:
            raise InputError(f"it has the sheets {filled}. Choose one or several with sheet=")
        names = filled or names
    if sheet is None or (isinstance(sheet, int) and 0 <= sheet < len(names)):
        sheet = names[sheet or 0]
    if not isinstance(sheet, str) or sheet not in names:
        raise InputError(f"it has no sheet {sheet!r}. {suggestion(sheet, names)}")
    if stray := _stray_cell(archive, sheet):
        raise InputError(
            f"sheet {sheet!r} reaches {stray}, and is mostly empty. Delete stray cells"
        )
    found = load(sheet)
    sizes.check_table(found.height, found.width)
    return sheet, found.to_python(preserve_errors=True), (found.start or (0, 0))[0]


def _typed(records: list[list[Any]], _: int) -> tuple[list[np.ndarray], str | None]:
    columns, mark = [], None
    for cells in zip(*records, strict=True):
        if set(map(type, cells)) <= {int, float}:
            columns.append(np.array(cells, float))
        else:
            columns.append(np.array([*map(_cell, cells)], object))
        if mark is None and any(isinstance(cell, float) and cell % 1 for cell in cells):
            mark = "."
    return columns, mark


def workbook_rows(raw: bytes, sheet: str | int | None) -> tuple[str, Rows]:
    """A sheet's name and rows."""
    calamine = _library("python_calamine", "a workbook")
    damage = (zipfile.BadZipFile, ElementTree.ParseError, KeyError, StopIteration, zlib.error)
    try:
        name, cells, top = _sheet_cells(raw, sheet)
    except (calamine.CalamineError, *damage) as error:
        raise InputError(f"it is a damaged workbook, or an archive to unpack ({error})") from None
    lines = [at for at, row in enumerate(cells) if row.count("") < len(row)]
    records, is_aside = [cells[at] for at in lines], re.compile(ASIDE).match
    is_ordinary = [
        float in map(type, row) and not is_aside(str(next(filter(None, row), "")))
        for row in records
    ]
    return name, Rows(
        records,
        np.array(lines, int) + top + 1,
        np.array([*map(len, records)], int),
        np.array(is_ordinary, bool),
        lambda row: [as_text(_cell(cell)) for cell in row],
        _typed,
    )


def _parquet_frame(raw: bytes) -> pd.DataFrame:
    facts = _library("pyarrow.parquet", "a Parquet file").read_metadata(io.BytesIO(raw))
    sizes.check_table(facts.num_rows, facts.num_columns)
    unpacked, repeated = 0, set()
    for group in map(facts.row_group, range(facts.num_row_groups)):
        unpacked += group.total_byte_size
        for at, chunk in enumerate(map(group.column, range(group.num_columns))):
            kind = chunk.physical_type
            size = facts.schema.column(at).length if kind == "FIXED_LEN_BYTE_ARRAY" else 8
            unpacked += chunk.num_values * size
            # Read as categories, a text is held once however many rows have it.
            if kind == "BYTE_ARRAY" and chunk.has_dictionary_page:
                repeated.add(chunk.path_in_schema)
    sizes.check_unpacked(len(raw), unpacked)
    return pd.read_parquet(io.BytesIO(raw), engine="pyarrow", read_dictionary=sorted(repeated))


def _values(series: Any) -> Any:
    if isinstance(series.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(series).to_timestamp()
    if series.dtype.kind == "M":
        return pd.DatetimeIndex(series)
    if series.dtype.kind in "fiu":
        return series.to_numpy(float, na_value=np.nan)
    if isinstance(next(iter(series.array[:100].dropna()), None), np.ndarray | dict | list):
        return np.full(len(series), "nested", object)
    codes, distinct = pd.factorize(series)
    return np.array([*map(_cell, distinct), ""], object)[codes]


def parquet_sheet(raw: bytes) -> Sheet:
    try:
        frame = _parquet_frame(raw)
        index = [frame.index.get_level_values(at) for at in range(frame.index.nlevels)]
        columns = [
            Column("", as_text(level.name or ""), _values(level))
            for level in index
            if not isinstance(level, pd.RangeIndex)
        ]
        names = [("", str(name)) for name in frame.columns]
        if frame.columns.nlevels == 2:
            # As from yfinance, with the tickers above the fields or below them.
            is_field_first = quotes.prices_by_name([str(a) for a, _ in frame.columns], True)
            names = [(str(b), str(a)) if is_field_first else (str(a), str(b)) for a, b in frame]
        for (asset, field), (_, series) in zip(names, frame.items(), strict=True):
            columns.append(Column(asset, field.strip(BLANKS), _values(series)))
    except InputError:
        raise
    except (OSError, ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"it is a damaged Parquet file, or not a flat table ({error})") from None
    if frame.empty:
        raise InputError("it has no rows of numbers")
    return Sheet(columns, np.arange(len(frame)) + 1, ".")
