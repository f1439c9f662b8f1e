"""Workbooks and Parquet files as rows of text, so that they are laid out as a CSV file is."""

import datetime
import io
from importlib import import_module
from typing import Any

from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError, suggestion
from mgarch_jax.data.csv_cells import Row, split_cells

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(_WORKBOOK_MARKS)


def is_parquet(raw: bytes) -> bool:
    return raw.startswith(b"PAR1") and raw.endswith(b"PAR1")


def _library(name: str, kind: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f'it is {kind}, which needs pip install "mgarch-jax[files]"') from None


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell).replace("\u00a0", " ").strip()


def workbook_rows(raw: bytes, sheet: str | int | None) -> tuple[list[Row], bool]:
    """The rows of a sheet, and whether it stores fractions as numbers, not as text."""
    calamine = _library("python_calamine", "a workbook")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except calamine.CalamineError as error:
        raise InputError(f"it is a damaged workbook, or an archive to unpack ({error})") from None
    filled = [name for name, found in sheets.items() if found.height]
    if sheet is None and len(filled) > 1:
        raise InputError(f"it has the sheets {filled}. Choose one with sheet=")
    if sheet is None:
        sheet = (filled or list(sheets))[0]
    elif isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if sheet not in sheets:
        raise InputError(f"it has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
    limits.check_shape("it", sheets[sheet].height, sheets[sheet].width - 1)
    cells, top = sheets[sheet].to_python(), (sheets[sheet].start or (0, 0))[0]
    rows = [(line, list(map(_text, row))) for line, row in enumerate(cells, top + 1)]
    is_typed = any(isinstance(c, float) and not c.is_integer() for row in cells for c in row)
    return [(line, row) for line, row in rows if any(row)], is_typed


def parquet_rows(raw: bytes) -> list[Row]:
    parquet = _library("pyarrow.parquet", "a Parquet file")
    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        limits.check_shape("it", file.metadata.num_rows, file.metadata.num_columns - 1)
        frame = file.read().to_pandas()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"it is a damaged Parquet file ({error})") from None
    is_counted = frame.index.names == [None] and frame.index.dtype.kind == "i"
    return split_cells(frame.to_csv(sep="\t", index=not is_counted))
