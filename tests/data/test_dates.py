"""A file's dates, however they are written, or a refusal that names the remedy."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mgarch_jax as mg

pytestmark = pytest.mark.filterwarnings("error")
CASES = Path(__file__).parent / "cases"
DAYS = pd.bdate_range("2018-03-27", periods=40)
VALUES = 50 + np.arange(40) % 7 + 0.25


def dated(texts, heading="date"):
    return f"{heading},a\n" + "".join(f"{text},{at}.5\n" for at, text in enumerate(texts))


def assert_in_file_order(table, dates):
    assert list(table.index) == list(pd.DatetimeIndex(dates))
    assert table.to_dict("list") == {"a": [at + 0.5 for at in range(len(dates))]}


def test_a_month_with_a_short_year():
    table = mg.read_file(CASES / "short_years.csv")
    assert list(table.index) == list(pd.date_range("2015-01", "2016-10", freq="3MS"))
    assert list(table["wheat"][:2]) == [201.5, 206.5]


@pytest.mark.parametrize(
    ("dates", "form"),
    [
        (DAYS, "%y/%m/%d"),
        (DAYS, "%d/%m/%y"),
        (DAYS, "%y-%b-%d"),
        (DAYS[:3], "%d-%b-%y"),
        (pd.bdate_range("1970-01-02", periods=40), "%d-%b-%y"),
        (pd.date_range("1926-01", "2020-01", freq="MS"), "%b-%y"),
        (pd.date_range("1968-12-20", periods=30), "%m/%d/%y"),
        (pd.date_range("2015-01", periods=30, freq="MS"), "%y-%b"),
        (pd.DatetimeIndex(["2021-01-11", "2021-01-12", "2021-02-01"]), "%m/%d/%Y"),
        (DAYS, "%A, %B %d, %Y"),
        (DAYS, "%Y年%m月%d日"),
        (pd.date_range("2021-01-14 11:30", periods=30, freq="h"), "%m/%d/%Y %I:%M %p"),
        (pd.date_range("2021-01-14", periods=3, freq="250ms"), "%Y-%m-%dT%H:%M:%S.%f"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_reading_in_order_is_taken(write, dates, form):
    assert_in_file_order(mg.read_file(write(dated(f'"{day:{form}}"' for day in dates))), dates)


@pytest.mark.parametrize(
    ("texts", "remedy", "dates"),
    [
        (["18/03/27", "18/03/28"], {"yearfirst": True}, ["2018-03-27", "2018-03-28"]),
        (["18/03/27", "18/03/28"], {"yearfirst": False}, ["2027-03-18", "2028-03-18"]),
        (["13/01/21", "14/01/21"], {"dayfirst": True}, ["2021-01-13", "2021-01-14"]),
        (["Dec-15", "Dec-16"], {"yearfirst": False}, ["2015-12-01", "2016-12-01"]),
    ],
)
def test_several_readings_in_order_need_an_argument(write, texts, remedy, dates):
    with pytest.raises(mg.InputError, match=f"{next(iter(remedy))}="):
        mg.read_file(write(dated(texts)))
    assert_in_file_order(mg.read_file(write(dated(texts)), **remedy), dates)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (dated(["Jan-30", "Jan-31", "Feb-01"]), "without a year"),
        (dated(["2021-11-01", "2021-12-01", "13/01/2021"]), "swapped"),
        (dated([*DAYS[:20].strftime("%Y%m%d"), "20180431"], "stamp"), "'20180431' is not a date"),
        ("Year,Month,Day,a\n2021,2,28,1.5\n2021,2,30,2.5\n", "'Day': '30'.* is not a date"),
        ("Date,a,Date,b\n2021-01-04,1.5,2021-01-05,1\n2021-01-05,2.5,2021-01-06,2\n", "own"),
    ],
)
def test_doubtful_dates_are_refused(write, text, message):
    with pytest.raises(mg.InputError, match=message):
        mg.read_file(write(text))


SECONDS = (DAYS - pd.Timestamp(0)) // pd.Timedelta(seconds=1)
NUMBERS = {
    "compact": DAYS.strftime("%Y%m%d"),
    "seconds": SECONDS,
    "milliseconds": 1000 * SECONDS,
    "nanoseconds": 10**9 * SECONDS,
    "spreadsheet": (DAYS - pd.Timestamp("1899-12-30")).days,
}


@pytest.mark.parametrize("heading", ["datadate", "t", "timestamp"])
@pytest.mark.parametrize("kind", NUMBERS)
def test_numbers_are_dates_under_any_heading(write, kind, heading):
    assert_in_file_order(mg.read_file(write(dated(NUMBERS[kind], heading))), DAYS)
    long = pd.DataFrame({"name": ["x"] * 40 + ["y"] * 40, heading: [*NUMBERS[kind]] * 2})
    table = mg.read_file(write(long.assign(r=[*VALUES, *-VALUES]).to_csv(index=False)))
    assert list(table.index) == list(DAYS) and list(table["y"]) == list(-VALUES)


def test_large_whole_numbers_stay_a_series(write):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"dow": rng.integers(30_000, 40_000, 40), "a": VALUES})
    table["cap"] = rng.integers(10**9, 2 * 10**9, 40)
    np.testing.assert_array_equal(mg.read_file(write(table.to_csv(index=False))), table)
    path = write(table.assign(cap=np.sort(table["cap"])).to_csv(index=False))
    with pytest.raises(mg.InputError, match="dates='cap' or dates=False"):
        mg.read_file(path)
    assert list(mg.read_file(path, dates=False)) == ["dow", "a", "cap"]
    assert list(mg.read_file(path, dates="cap")) == ["dow", "a"]


def test_a_frame_has_its_dates_as_numbers_too():
    prices = pd.DataFrame({"datadate": DAYS.strftime("%Y%m%d").astype(int), "a": VALUES})
    assert list(mg.log_returns(prices).index) == list(DAYS[1:])


def test_a_part_of_the_date_is_no_series(write):
    assert list(mg.read_file(CASES / "calendar_columns.csv")) == ["fuel", "metal"]
    assert mg.read_file(CASES / "calendar_columns.csv", columns="DAY")["DAY"].iloc[3] == 6
    parts = {"u": SECONDS, "w": DAYS.day_of_week + 1, "q": DAYS.quarter, "j": DAYS.year}
    table = pd.DataFrame({**parts, "a": VALUES, "monday": 1 * (DAYS.day_of_week == 0)}, DAYS)
    assert list(mg.read_file(write(table.to_csv()))) == ["a", "monday"]


def test_a_year_and_a_month():
    table = mg.read_file(CASES / "year_and_month_columns.csv")
    assert list(table) == ["ratio_a", "ratio_b"] and table.iloc[1, 1] == 29.11
    assert list(table.index) == list(pd.date_range("2011-10", "2012-03", freq="MS"))


@pytest.mark.parametrize(
    ("heading", "form", "step"),
    [
        ("YEAR,MONTH,DAY", "%Y,%m,%d", "B"),
        ("Tag,Monat,Jahr", "%d,%m,%Y", "B"),
        ("vuosi,kuukausi", "%Y,%m", "MS"),
        ("Year,Period", "%Y,M%m", "MS"),
        ("Year", "%Y", "YS"),
        ("year,month,day,hour", "%Y,%m,%d,%H", "h"),
        ("Date,Hour", "%Y-%m-%d,%H", "h"),
    ],
)
def test_a_date_in_several_columns(write, heading, form, step):
    dates = pd.date_range("1990-01-01", periods=30, freq=step)
    assert_in_file_order(mg.read_file(write(dated(dates.strftime(form), heading))), dates)


def test_a_period_index_in_a_fresh_process(tmp_path):
    pd.DataFrame({"a": VALUES}, pd.period_range("2015-01", periods=40, freq="M")).to_parquet(
        tmp_path / "file"
    )
    code = "import sys, mgarch_jax as mg; print(mg.read_file(sys.argv[1]).to_csv())"
    said = subprocess.check_output([sys.executable, "-c", code, tmp_path / "file"], text=True)
    assert said.split()[:2] == ["date,a", "2015-01-01,50.25"]


def test_a_join_matches_instants():
    table = mg.read_file([CASES / "hours_new_york.csv", CASES / "hours_london.csv"])
    assert list(table.index) == list(pd.date_range("2024-01-08 10:00Z", periods=8, freq="h"))
    assert list(table.iloc[0]) == [101.5, 51.25]


def test_a_join_keeps_days_and_a_shared_clock(write):
    def join(*endings):
        texts = (dated(f"{day:%Y-%m-%d} {ending}" for day in DAYS) for ending in endings)
        return mg.read_file([write(text, f"{at}.csv") for at, text in enumerate(texts)]).index

    assert list(join("00:00-05:00", "00:00+09:00", "")) == list(DAYS)
    assert list(join("16:00-05:00", "16:00-05:00")) == list(DAYS + pd.Timedelta(hours=16))
    with pytest.raises(mg.InputError, match="offset from UTC"):
        join("16:00-05:00", "16:00")
