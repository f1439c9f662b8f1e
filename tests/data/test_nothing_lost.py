"""Every row, name and unit of a file arrives as the file holds it."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mgarch_jax as mg

pytestmark = pytest.mark.filterwarnings("error")
CASES = Path(__file__).parent / "cases"
DAYS = pd.bdate_range("2021-03-01", periods=60, name="date")
WALKS = (50 + np.random.default_rng(0).normal(0, 0.5, (60, 2)).cumsum(0)).round(2)
PRICES = pd.DataFrame(WALKS, DAYS, ["tin", "zinc"])


def assert_same(table, expected):
    assert list(table) == list(expected) and list(table.index) == list(expected.index)
    assert_array_equal(table, expected)


def test_two_pages():
    table = mg.read_file(CASES / "two_pages.csv")
    assert list(table["tin"]) == [24.1, 24.6, 24.3, 23.9, 24.4, 24.8]


@pytest.mark.parametrize("overlap", [0, 1])
def test_pages_with_titles_and_footers(write, overlap):
    pages = [PRICES.iloc[at : at + 20 + overlap] for at in (40, 0, 20)]
    text = "".join(f"Prices from {p.index[0]:%B}\n{p.to_csv()}Printed for me\n\n" for p in pages)
    assert_same(mg.read_file(write(text)), PRICES)


def test_a_second_table_of_the_same_dates_is_no_page(write):
    path = write(f"Bids\n{PRICES.to_csv()}\nAsks\n{(PRICES + 1).to_csv()}")
    with pytest.warns(mg.DataWarning, match="first table"):
        assert_same(mg.read_file(path), PRICES)


def test_an_undated_gap_keeps_its_row(write, tmp_path):
    assert_array_equal(
        mg.read_file(CASES / "undated_gap.csv")["stocks"], [0.41, -0.87, np.nan, 1.13, 0.26]
    )
    lone = pd.DataFrame({"a": [np.nan, 1.5, np.nan, 2.5]})
    lone.to_parquet(tmp_path / "file")
    assert_same(mg.read_file(tmp_path / "file"), lone)
    assert_same(mg.read_file(write(lone.to_csv(index=False))), lone)
    lone.to_excel(tmp_path / "book.xlsx", index=False, na_rep="#N/A")
    assert_same(mg.read_file(tmp_path / "book.xlsx"), lone)
    with pytest.warns(mg.DataWarning, match="Empty rows, from line 3"):
        mg.read_file(write("a\n1.5\n\n2.5\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1.5,2.5\n#VALUE!,3.5\n1.5,2.5\n", "line 3, column 'a'.*gaps='#VALUE!'"),
        ('date,a,note\n2021-01-04,1.5,"big\n2021-01-05,2.5,\n', "line 2 opens a quotation"),
        ("date,a\n2021-01-04,$1.5\n2021-01-05,€2.5\n", "currencies"),
        ('date,a\n"2021-01-04","1.5"\n"2021-01-05","2.', "cut short"),
        ("who,r\nx,1.5\ny,2.5\n", "dates=False"),
        ("date,a\n" + "".join(f"{d},1.5\n" for d in DAYS[:-1]) + "2022-01-03,inf\n", "line 61"),
    ],
)
def test_a_doubtful_cell_is_named(write, text, message):
    with pytest.raises(mg.InputError, match=message):
        mg.read_file(write(text))


def test_mixed_percentages_need_an_argument():
    path = CASES / "mixed_percent.csv"
    with pytest.raises(mg.InputError, match=r"line 5.*'0\.44%' and '-0\.0035'.*percent="):
        mg.read_file(path)
    table = mg.read_file(path, percent="divide")
    assert_allclose(table["fund"], [0.0044, -0.011, 0.0072, -0.0035, 0.0081], rtol=1e-15)


def test_a_join_has_one_unit(write):
    signed = write("date,a\n2021-03-01,0.44%\n2021-03-02,0\n", "a.csv")
    fractions = write("date,b\n2021-03-01,0.0044\n2021-03-02,0.01\n", "b.csv")
    with pytest.raises(mg.InputError, match="percent="):
        mg.read_file([signed, fractions])
    assert_allclose(mg.read_file([signed, fractions], percent="divide").iloc[0], 0.0044)
    prices = write(PRICES.iloc[:2].to_csv())
    assert list(mg.read_file([signed, prices])["a"]) == [0.44, 0]


@pytest.mark.parametrize("names", [("SUM", "AAA"), ("Total", "NA"), ("#1", "TRUE"), ("007", "08")])
def test_any_ticker_of_a_long_file(write, names):
    wide = PRICES.set_axis(names, axis=1)
    long = wide.reset_index().melt("date", var_name="ticker")[["ticker", "date", "value"]]
    assert_same(mg.read_file(write(long.to_csv(index=False))), wide)


@pytest.mark.parametrize("name", ["Index", "obs", "ID", "RIC"])
@pytest.mark.parametrize("digits", [0, 2])
def test_any_name_of_a_series(write, name, digits):
    table = PRICES.round(digits).set_axis([name, "zinc"], axis=1)
    assert_same(mg.read_file(write(table.to_csv(float_format="%g"))), table)


def test_row_numbers_and_totals_are_left_out(write):
    text = PRICES.reset_index().to_csv(index_label="index") + "Total,,1.5,2.5\n# checked, 2021\n"
    assert_same(mg.read_file(write(text)), PRICES)


@pytest.mark.parametrize("name", ["close_first_quotes", "wide_foreign_quotes"])
def test_the_close_is_found_where_it_comes_first(name):
    with pytest.warns(mg.DataWarning) as caught:
        table = mg.read_file(CASES / f"{name}.csv")
    assert list(table) == [name] and table.iloc[0, 0] == 25.35
    assert "收盘价" in str(caught[-1].message)


def quotes(opens):
    inner = np.stack([opens, WALKS[:, 0]])
    fields = {"o": opens, "h": inner.max(0) + 0.1, "l": inner.min(0) - 0.1, "c": WALKS[:, 0]}
    return pd.DataFrame(fields, DAYS).round(2)


@pytest.mark.parametrize("order", ["ohlc", "chlo", "cohl", "hloc"])
def test_the_open_is_the_one_that_follows_overnight(write, order):
    table = quotes(np.append(50, WALKS[:-1, 0] + 0.03))[list(order)]
    with pytest.warns(mg.DataWarning, match="its close, 'c'"):
        assert_array_equal(mg.read_file(write(table.to_csv()))["asset"], WALKS[:, 0])


def test_quotes_that_do_not_settle_it_need_an_argument(write):
    path = write(quotes(WALKS[:, 0] + np.random.default_rng(1).normal(0, 0.1, 60)).to_csv())
    with pytest.raises(mg.InputError, match="columns="):
        mg.read_file(path)


def test_several_sheets_are_joined():
    table = mg.read_file(CASES / "one_asset_per_sheet.xlsx", sheet=["ENERGY", "GOLD"])
    assert table.iloc[0].to_dict() == {"ENERGY": 101.02, "GOLD": 204.54}


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Notes": ["From my broker"]}).to_excel(book, sheet_name="a", index=False)
        PRICES.to_excel(book, sheet_name="b")
    assert_same(mg.read_file(tmp_path / "book.xlsx"), PRICES)


def test_codes_for_gaps(write):
    path = CASES / "letter_codes_in_returns.csv"
    with pytest.raises(mg.InputError, match="gaps='C'"):
        mg.read_file(path, columns="RET")
    table = mg.read_file(path, columns="RET", gaps="C")
    assert table.shape == (8, 2) and np.argwhere(table.isna()).tolist() == [[0, 1]]
    table = mg.read_file(write("C,b\n1.5,-66\nC,C\n2.5,-66.0\n"), gaps=["C", -66])
    assert_array_equal(table, [[1.5, np.nan], [np.nan, np.nan], [2.5, np.nan]])


@pytest.mark.parametrize("rows", [3, 60])
@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Газпром", "Сбербанк"]),
        ("gbk", ["上证指数", "深证成指"]),
        ("cp1252", ["Nestlé", "close €"]),
        ("utf-8", ["美元", "€"]),
        ("utf-16-be", ["é", "b"]),
    ],
)
def test_names_in_each_encoding(write, encoding, names, rows):
    table = PRICES.iloc[:rows].set_axis(names, axis=1)
    assert_same(mg.read_file(write(table.to_csv().encode(encoding))), table)


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zip"])
def test_a_compressed_file(tmp_path, ending):
    path = tmp_path / f"tin.csv.{ending}"
    PRICES.set_axis(["Open", "Close"], axis=1).to_csv(path)
    assert_same(mg.read_file(path), PRICES[["zinc"]].set_axis(["tin"], axis=1))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(mg.InputError, match="cannot be unpacked"):
        mg.read_file(path)


def test_an_archive_of_two_files_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        for name in ("a.csv", "b.csv"):
            archive.writestr(name, PRICES.to_csv())
    with pytest.raises(mg.InputError, match=r"a\.csv.*b\.csv"):
        mg.read_file(tmp_path / "both.zip")


def test_every_digit_is_kept(tmp_path):
    table = PRICES / 7
    table.to_csv(tmp_path / "text")
    table.to_parquet(tmp_path / "typed")
    for name in ("text", "typed"):
        assert_same(mg.read_file(tmp_path / name), table)


def test_parquet_with_fields_and_tickers(tmp_path):
    table = pd.concat({"Open": PRICES + 1, "Close": PRICES}, axis=1)
    for layout in (table, table.swaplevel(axis=1)):
        layout.to_parquet(tmp_path / "file")
        assert_same(mg.read_file(tmp_path / "file"), PRICES)
