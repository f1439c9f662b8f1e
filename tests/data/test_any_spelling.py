"""One table, saved in many ways, comes back as itself or is refused with a remedy that works."""

import numpy as np
import pandas as pd
import pytest

import mgarch_jax as mg

CLEAR = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%b %d, %Y", "%d %B %Y", "%d%b%Y", "%Y-%m-%d 00:00:00"]
UNCLEAR = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y/%m/%d", "%d-%b-%y", "%y-%b-%d"]
NAMES = {
    "utf-8": ["美元", "Nestlé"],
    "utf-8-sig": ["SUM", "Index"],
    "utf-16": ["ID", "Цена"],
    "cp1252": ["Société Générale", "Zürich"],
    "cp1251": ["Газпром", "Сбербанк"],
    "gbk": ["上证指数", "深证成指"],
}


def saved(rng):
    """A table, its file, and the arguments that settle the file's dates."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    encoding, form, rows = pick(*NAMES), pick(*CLEAR, *UNCLEAR), pick(3, 8, 40, 90)
    start = pd.Timestamp("1969-01-01") + pd.Timedelta(days=int(rng.integers(20_000)))
    dates = pd.date_range(start, periods=rows, freq=pick("B", "D", "W", "MS", "ME"))
    table = pd.DataFrame(rng.normal(0, 900, (rows, 2)).round(2), dates, NAMES[encoding])
    table.iloc[rng.integers(rows), 1] = np.nan
    heading = pick("date", "Datum", "datadate", "when", "")
    cells = table.set_axis(dates.strftime(form)).rename_axis(heading)
    is_shuffled = form in CLEAR and rng.random() < 0.3
    cells = cells.iloc[rng.permutation(rows) if is_shuffled else slice(None, None, pick(1, -1))]
    if rng.random() < 0.25:
        cells = cells.melt(var_name="ticker", ignore_index=False)
    separator, decimal = pick((",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", "."))
    text = cells.to_csv(sep=separator, decimal=decimal, na_rep=pick("", "NA", "#N/A", "."))
    text = pick("", "My prices\n\n") + text + pick("", "\nSource: me\n")
    remedy = {"yearfirst": form.startswith("%y")}
    if "%m" in form and not remedy["yearfirst"]:
        remedy["dayfirst"] = form.startswith("%d")
    content = text.replace("\n", pick("\n", "\r\n")).encode(encoding)
    return table, content, remedy if form in UNCLEAR else {}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_a_table_comes_back_or_is_refused(write, seed):
    rng, refusals = np.random.default_rng(seed), 0
    for _ in range(100):
        table, content, remedy = saved(rng)
        try:
            found = mg.read_file(write(content))
        except mg.InputError as error:
            assert any(f"{name}=" in str(error) for name in remedy), (error, content[:200])
            found, refusals = mg.read_file(write(content), **remedy), refusals + 1
        assert list(found) == list(table) and list(found.index) == list(table.index), content[:200]
        np.testing.assert_array_equal(found, table)
    assert refusals < 30
