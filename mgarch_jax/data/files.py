"""Read downloaded files of prices or returns."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from mgarch_jax.core.errors import InputError, check_choice
from mgarch_jax.data import csv_cells, typed_files
from mgarch_jax.data.alerts import DataWarning, warn
from mgarch_jax.data.columns import Options, read_series
from mgarch_jax.data.layout import text_table

PathLike = str | os.PathLike[str]


def _read_one(
    path: Path, options: Options, encoding: str | None, sheet: str | int | None
) -> tuple[pd.DataFrame, set[str]]:
    raw = csv_cells.read_bytes(path)
    if typed_files.is_workbook(raw):
        rows, is_typed = typed_files.workbook_rows(raw, sheet)
    elif sheet is not None:
        raise InputError("sheet= is for workbooks")
    elif is_typed := typed_files.is_parquet(raw):
        rows = typed_files.parquet_rows(raw)
    else:
        rows = csv_cells.split_cells(csv_cells.decode(raw, encoding))
    options = options._replace(decimal=".") if is_typed else options
    return read_series(*text_table(rows), path.stem, options)


def read_file(
    paths: PathLike | Sequence[PathLike],
    *,
    columns: str | Sequence[str] | None = None,
    join: Literal["inner", "outer"] = "inner",
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """One wide file, or one file for each asset joined on their dates; oldest first, gaps as NaN.

    `paths` names them.

    A file is delimited text, a workbook or Parquet. One of quotes gives its adjusted or closing
    price, named after its ticker or the file; `columns` picks by name instead. `dayfirst`,
    `decimal`, `encoding` and `sheet` settle what a file leaves open.
    `join="inner"` keeps the dates that all files share, and warns of any that it drops.
    """
    check_choice("join", join, ("inner", "outer"))
    check_choice("dayfirst", dayfirst, (None, True, False))
    check_choice("decimal", decimal, (None, ".", ","))
    files = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    wanted = [columns] if isinstance(columns, str) else None if columns is None else list(columns)
    if not files or wanted == []:
        raise InputError("Give one or more paths, and one or more columns if any.")
    tables, found = [], set[str]()
    for path in files:
        try:
            table, known = _read_one(path, Options(wanted, dayfirst, decimal), encoding, sheet)
        except InputError as error:
            raise InputError(f"Cannot read {str(path)!r}: {str(error).rstrip('.')}.") from None
        tables.append(table)
        found |= known
    if absent := [name for name in wanted or [] if name not in found]:
        raise InputError(f"No file has the columns {absent}.")
    return tables[0] if len(tables) == 1 else _join(files, tables, join)


read_csv = read_file


def _join(
    files: list[Path], tables: list[pd.DataFrame], join: Literal["inner", "outer"]
) -> pd.DataFrame:
    if not all(isinstance(table.index, pd.DatetimeIndex) for table in tables):
        raise InputError("Files are joined on their dates, so each needs a date column.")
    if len({table.index.tz is None for table in tables}) > 1:
        raise InputError("Some files have times in UTC and others local ones. Read them apart.")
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
