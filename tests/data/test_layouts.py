"""Layouts met in public projects, with invented values, as text, workbooks and Parquet."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mgarch_jax as mg

CASES = Path(__file__).parent / "cases"
ZINC = [10.01, 10.0, 10.06, 10.07, 10.02, 10.06]
COCOA = [202.42, 203.71, 204.86, 197.27, 197.79, 197.74]
DAYS = pd.bdate_range("2021-01-04", periods=6)
RISING = np.arange(4) / 4

# The file, its series, and what any warning names.
EXPECTED = {
    "adjusted_column.csv": ({"adjusted_column": ZINC}, None),
    "yfinance_two_tickers.csv": ({"AAA": 103 + RISING, "BBB": 303 + RISING}, None),
    "yfinance_failed_ticker.csv": ({"AAA": 103 + RISING, "BBB": 303 + RISING}, "ZZZ"),
    "polish_quotes.csv": ({"polish_quotes": COCOA}, "Zamkniecie"),
    "long_format.csv": ({"AAA": ZINC[:5], "BBB": COCOA[:5]}, None),
    "ticker_first_gap_row.csv": ({"ticker_first_gap_row": [*ZINC[:3], np.nan, *ZINC[4:]]}, None),
    "two_date_columns.csv": ({"Rate": [1.2101, 1.2134, np.nan, 1.2088]}, None),
    "two_line_section_title.csv": ({"Mom": [1.25, -0.4, 2.1]}, "first table"),
    "hourly_clock_change.csv": ({"hourly_clock_change": [1.5, 2.5, 3.5, 4.5, 5.5]}, None),
    "year_month_dates.csv": ({"rate": [4.1, 4.3, 4.2, 4.6, 4.4]}, None),
    "spreadsheet_serial_dates.csv": ({"zinc": ZINC[:3], "cocoa": COCOA[:3]}, None),
    "remarks_column.csv": ({"zinc": ZINC[:3], "cocoa": COCOA[:3]}, "Remarks"),
    "pasted_quotes_with_dividend.tsv": ({"pasted_quotes_with_dividend": [82.84, 86.06]}, None),
}
INDEXES = {
    "two_line_section_title.csv": pd.date_range("2021-03", periods=3, freq="MS"),
    "hourly_clock_change.csv": pd.date_range("2024-11-03 03:00", periods=5, freq="h", tz="UTC"),
    "year_month_dates.csv": pd.date_range("2001-01", periods=5, freq="MS"),
    "pasted_quotes_with_dividend.tsv": pd.date_range("2021-05-12", periods=2),
}


def read(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return mg.read_file(path, **options), " ".join(str(w.message) for w in caught)


def assert_holds(table, series):
    assert list(table) == list(series)
    np.testing.assert_array_equal(table.T, list(series.values()))


@pytest.mark.parametrize("name", EXPECTED)
def test_each_case_gives_its_series(name):
    (series, warning), (table, said) = EXPECTED[name], read(CASES / name)
    assert_holds(table, series)
    assert list(table.index) == list(INDEXES.get(name, DAYS[: len(table)]))
    assert warning in said if warning else not said


@pytest.mark.parametrize("separator", ["\t", " ", ","])
def test_r_leaves_its_row_names_out_of_the_header(separator, tmp_path):
    text = (CASES / "r_rownames.txt").read_text().replace("\t", separator)
    (tmp_path / "r").write_text(text)
    assert list(mg.read_file(tmp_path / "r")) == ["zinc", "cocoa", "timber"]
    assert_holds(mg.read_file(tmp_path / "r", columns=["cocoa"]), {"cocoa": COCOA})
    (tmp_path / "r").write_text('"a" "b"\n"1" 1.5 2.5\n"2" 3.5 NA\n'.replace(" ", separator))
    assert_holds(mg.read_file(tmp_path / "r"), {"a": [1.5, 3.5], "b": [2.5, np.nan]})


def test_columns_picks_a_field_an_asset_or_both():
    path = CASES / "yfinance_two_tickers.csv"
    assert_holds(mg.read_file(path, columns="Open"), {"AAA": 100 + RISING, "BBB": 300 + RISING})
    assert_holds(mg.read_file(path, columns="BBB"), {"BBB": 303 + RISING})
    assert_holds(mg.read_file(path, columns="AAA.Low"), {"AAA.Low": 102 + RISING})
    assert mg.read_file(path, columns=["Open", "Low"]).shape == (4, 4)


@pytest.mark.parametrize(
    ("text", "series"),
    [
        (",X.Open,X.Close,X.Adjusted\n2021-01-04,1,2,3.5\n2021-01-05,1,2,4.5\n", {"X": [3.5, 4.5]}),
        (
            "permno,date,ret\n7,20210104,.5\n8,20210104,1.5\n7,20210105,2.5\n",
            {"7": [0.5, 2.5], "8": [1.5, np.nan]},
        ),
        ("date,time,a\n2021-01-04,09:30,1.5\n2021-01-04,09:35,2.5\n", {"a": [1.5, 2.5]}),
        ("period,a\n2021M01,1.5\n2021M02,2.5\n", {"a": [1.5, 2.5]}),
        ("my returns\n1 234.5\n1 240.5\n", {"my returns": [1234.5, 1240.5]}),
    ],
)
def test_relatives_of_the_cases(text, series, tmp_path):
    (tmp_path / "file").write_text(text)
    assert_holds(mg.read_file(tmp_path / "file"), series)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1.5,2.5,3.5\n1.6,2.6,3.6\n", "2 names for 3 columns"),
        ("who,date,x,y\nA,2021-01-04,1,2\nB,2021-01-04,1,2\nA,2021-01-05,1,2\n", "columns="),
    ],
)
def test_an_ambiguous_layout_names_its_remedy(text, message, tmp_path):
    (tmp_path / "file").write_text(text)
    with pytest.raises(mg.InputError, match=message):
        mg.read_file(tmp_path / "file")


def test_ordered_prices_are_not_taken_for_quotes(tmp_path):
    rates = mg.datasets.ecb_rates()
    curve = pd.DataFrame({f"y{n}": rates["USD"] + n / 1000 for n in range(4)})
    for table in (rates, rates.iloc[:10], curve):
        table.to_csv(tmp_path / "file")
        assert mg.read_file(tmp_path / "file").shape == table.shape


@pytest.fixture
def prices():
    return pd.DataFrame({"zinc": ZINC, "cocoa": COCOA}, DAYS.rename("Date"))


def test_a_workbook_is_read_as_its_text_would_be(prices, tmp_path):
    path, series = tmp_path / "book.xlsx", {"zinc": ZINC, "cocoa": COCOA}
    with pd.ExcelWriter(path) as book:
        prices.to_excel(book, sheet_name="prices", startrow=3, startcol=1)
        book.sheets["prices"]["A1"] = "Prices of two goods"
        quotes = prices.set_axis(["Open", "Close"], axis=1).iloc[::-1]
        quotes.to_excel(book, sheet_name="quotes")
    table = mg.read_file(path, sheet="prices")
    assert_holds(table, series)
    assert list(table.index) == list(DAYS)
    assert_holds(mg.read_file(path, sheet=1), {"book": COCOA})
    with pytest.raises(mg.InputError, match=r"\['prices', 'quotes'\].*sheet="):
        mg.read_file(path)


def test_parquet_is_read_wide_or_long(prices, tmp_path):
    long = prices.reset_index().melt("Date", var_name="good", value_name="price")
    for frame in (prices, prices.reset_index(), long):
        frame.to_parquet(tmp_path / "file")
        table = mg.read_file(tmp_path / "file")
        assert_holds(table, {"zinc": ZINC, "cocoa": COCOA})
        assert list(table.index) == list(DAYS)
