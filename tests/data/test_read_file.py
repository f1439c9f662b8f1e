"""Small files of our own, in the layouts that people download and save."""

import numpy as np
import pandas as pd
import pytest

import mgarch_jax as mg

DATES = pd.to_datetime(["2024-01-02", "2024-01-03", "2024-01-15"])
PRICES = [1234.5, 1240.25, 1229.0]
CLEAN = "date,close €\n2024-01-02,1234.5\n2024-01-03,1240.25\n2024-01-15,1229\n"

LAYOUTS = {
    "plain": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page, old line ends": CLEAN.replace("\n", "\r").encode("cp1252"),
    "title, empty rows, footer": (
        "My prices,\n,\n" + CLEAN.replace("25\n", "25\n\n,\n") + "\nSource: me\n"
    ).encode(),
    "semicolons": b"sep=;\nDatum;Kurs\n02.01.2024;1.234,5\n03.01.2024;1.240,25\n15.01.2024;1.229\n",
    "month first": b"Date,A\n1/2/24,1234.5\n1/3/24,1240.25\n1/15/24,1229\n",
    "time zones": (
        b"Date,A\n2024-01-02 00:00:00-05:00,1234.5\n2024-01-03 00:00:00-05:00,1240.25\n"
        b"2024-01-15 00:00:00-04:00,1229\n"
    ),
    "yahoo": (
        b"Date,Open,Close,Adj Close,Volume\n2024-01-02,1,2,1234.5,9\n2024-01-03,1,2,1240.25,9\n"
        b"2024-01-15,1,2,1229,9\n"
    ),
    "yfinance": (
        b"Price,Close,High\nTicker,XYZ,XYZ\nDate,,\n2024-01-02,1234.5,1\n2024-01-03,1240.25,1\n"
        b"2024-01-15,1229,1\n"
    ),
    "investing": (
        b'"Date","Price","Open","Vol.","Change %"\n"Jan 15, 2024","1,229.00","1.0","-","-0.9%"\n'
        b'"Jan 03, 2024","1,240.25","1.0","6.1M","0.5%"\n'
        b'"Jan 02, 2024","1,234.50","1.0","7M","0.1%"\n'
    ),
    "a row of units": CLEAN.replace("€\n", "€\n,EUR\n").encode(),
    "french": (
        b"A title, with a comma\n\n,Mkt\n20240102,  1234.50\n20240103,  1240.25\n"
        b"20240115,  1229.00\n\nCopyright 2024\n"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_clean_table(write, layout):
    table = mg.read_file(write(LAYOUTS[layout]))
    assert list(table.index) == list(DATES) and table.to_numpy().tolist() == [
        [price] for price in PRICES
    ]
    names = {
        "a row of units": "close €",
        "yahoo": "asset",
        "yfinance": "XYZ",
        "investing": "asset",
        "code page, old line ends": "close €",
    }
    assert table.columns[0] == names.get(layout, table.columns[0])


def test_gaps_and_missing_value_codes_become_nan(write):
    table = mg.read_file(
        write("DATE,a,b\n2024-01-02,.,-99.99\n2024-01-03,null,\n2024-01-04,1.5,-0.5\n")
    )
    np.testing.assert_array_equal(table, [[np.nan, np.nan], [np.nan, np.nan], [1.5, -0.5]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,a\n01/02/2024,1.5\n03/02/2024,2.5\n", "day-first or month-first"),
        ("date,a\n13/02/2024,1.5\n02/14/2024,2.5\n", "mixes"),
        ("date,a\n2024-01-02,1.5\n2024-13-01,2.5\n", "'2024-13-01' is not a date"),
        ("date;a\n2024-01-02;1,234\n2024-01-03;1,250\n", "decimal or for thousands"),
        ("date,a\n2024-01-02,1.5\n2024-01-03,oops\n", "line 3, column 'a': 'oops'"),
        ("date,a\n2024-01-02,1.5\n2024-01-03,2.5\n2024-01-04,1,234.5\n", "line 4 has 3 cells"),
        ("date,a\n2024-01-02,1.5\n2024-01-02,2.5\n", "repeats the date"),
        ("date,a\n19724,1.5\n19725,2.5\n", "not a date"),
        ("2024-01-02,1.5\n2024-01-03,2.5\n", "no header"),
        ("date,a\nsoon,1.5\n2024-01-03,2.5\n2024-01-04,2.5\n", "'soon' is not a date"),
        ("date,a\n,1.5\n,2.5\n", "not a date"),
        pytest.param("1.5," * 2000 + "1.5\n", "the limit is 1,000", id="too wide"),
        ("", "no rows"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_an_unclear_file_is_refused_with_its_cause(write, content, message):
    with pytest.raises(mg.InputError, match=message):
        mg.read_file(write(content))


def test_options_settle_what_a_file_leaves_open(write):
    table = mg.read_file(
        write("date;a\n01/02/2024;1,234\n03/02/2024;1,250\n"), dayfirst=True, decimal=","
    )
    assert list(table.index.month) == [2, 2] and list(table["a"]) == [1.234, 1.25]


def test_files_are_joined_on_their_dates(write):
    paths = [write(CLEAN, "x.csv"), write(CLEAN.replace("01-15", "01-16"), "y.csv")]
    with pytest.warns(mg.DataWarning, match="Kept the 2 dates"):
        assert mg.read_file(paths).to_dict("list") == {"x": PRICES[:2], "y": PRICES[:2]}
    assert mg.read_file(paths, join="outer").isna().to_numpy().sum() == 2


@pytest.mark.parametrize(
    ("name", "day", "column", "value"),
    [
        ("fred_DEXUSEU", "2015-06-02", "DEXUSEU", 1.113),
        ("french_factors_daily", "1926-07-01", "SMB", -0.24),
        ("investing_DAX", "2019-06-14", "investing_DAX", 12084.3),
        ("yahoo_GDAXI", "2019-10-02", "yahoo_GDAXI", 11925.25),
        ("yfinance_multiheader_AAPL", "2024-01-03", "AAPL", 182.35562133789062),
    ],
)
def test_real_downloads(data_folder, name, day, column, value):
    table = mg.read_file(data_folder / "raw" / f"{name}.csv")
    assert table.loc[day, column] == value and table.index.is_monotonic_increasing


@pytest.mark.parametrize("rows", [1, 2])
def test_damaged_opening_rows_are_not_taken_for_a_header(tmp_path, rows):
    path = tmp_path / "prices.csv"
    damaged = "".join(f"2024-01-0{day},about 12\n" for day in range(1, rows + 1))
    path.write_text(f"date,A\n{damaged}2024-01-08,12.5\n2024-01-09,13.5\n")
    with pytest.raises(mg.InputError, match=r"line 2.*about 12"):
        mg.read_file(path)
