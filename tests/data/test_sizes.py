"""Large and lopsided files take work in proportion, or are refused before it."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import mgarch_jax as mg
from mgarch_jax.data.reading import layout

TABLE = "date,a\n2021-01-04,1.5\n2021-01-05,2.5\n"


def test_each_line_of_a_footer_is_looked_at_once(write, monkeypatch):
    seen, is_number = [], layout.is_number
    monkeypatch.setattr(layout, "is_number", lambda cell: seen.append(cell) or is_number(cell))
    table = mg.read_file(write(TABLE + "Past returns say nothing; see our terms\n" * 300))
    assert list(table["a"]) == [1.5, 2.5] and 300 <= len(seen) < 1000


def test_a_long_file_of_too_many_tickers(write):
    rows = (f"T{n},2021-01-0{day},{n}.5\n" for n in range(9000) for day in (4, 5))
    path = write("ticker,date,close\n" + "".join(rows))
    with pytest.raises(mg.InputError, match=r"9,000 series.*columns="):
        mg.read_file(path)
    assert list(mg.read_file(path, columns="T8999")["T8999"]) == [8999.5, 8999.5]


def test_one_column_of_too_many_values(write, monkeypatch):
    monkeypatch.setattr("mgarch_jax.core.limits.MOST_VALUES", 1000)
    with pytest.raises(mg.InputError, match="the limit is 1,000"):
        mg.read_file(write("a\n" + "1\n" * 2000))


@pytest.mark.parametrize("cell", ["Z1048576", "XFD1048576"])
def test_a_stray_cell(tmp_path, cell):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("stray")):
        for row in (["date", "a"], ["2021-01-04", 1.5], ["2021-01-05", 2.5]):
            sheet.append(row)
    book["stray"][cell] = "x"
    book.save(tmp_path / "book.xlsx")
    assert list(mg.read_file(tmp_path / "book.xlsx", sheet=0)["a"]) == [1.5, 2.5]
    with pytest.raises(mg.InputError, match=f"row 1,048,576 and column {cell[:-7]}"):
        mg.read_file(tmp_path / "book.xlsx", sheet="stray")


def workbook(path):
    pd.DataFrame({"a": [1.5, 2.5]}).to_excel(path.with_suffix(".xlsx"))
    with (
        zipfile.ZipFile(path.with_suffix(".xlsx")) as small,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as large,
    ):
        for name in small.namelist():
            large.writestr(name, small.read(name) + b" " * 70_000_000 * ("sheet1" in name))


FILES = {
    "book": workbook,
    "text.gz": lambda path: path.write_bytes(gzip.compress(b" " * 70_000_000, 1)),
    "zeros": lambda path: parquet.write_table(pa.table({"a": np.zeros(9_000_000, "i1")}), path),
    "words": lambda path: parquet.write_table(
        pa.table({"a": [1.5], "b": [" " * 70_000_000]}), path, compression="zstd"
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_small_on_disk_and_huge_unpacked(tmp_path, name):
    FILES[name](tmp_path / name)
    with pytest.raises(mg.InputError, match="unpacks to more than"):
        mg.read_file(tmp_path / name)
