"""A hedge stays sane through 2008, and a filter that explodes there gives no number."""

import numpy as np
import pandas as pd
import pytest

import mgarch_jax as mg

OPTIONS = {"window": 1000, "refit_every": 250, "progress": False}
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def y(third_party):
    stock = third_party("us_stocks_250_daily_logret_2002_2012")["ADM"]
    french = third_party("french_3_factors_daily_1994_2016").loc[stock.index]
    market = 100 * np.log1p((french["Mkt-RF"] + french["RF"]) / 100)
    return pd.DataFrame({"market": market, "ADM": stock}).iloc[500:1750]


def test_the_default_hedges_as_well_as_rolling_least_squares(y):
    betas = mg.backtest(mg.CholeskyGARCH(), y, **OPTIONS).betas()["market"].to_numpy()
    rolling = (y["ADM"].rolling(252).cov(y["market"]) / y["market"].rolling(252).var()).shift()
    later = y.iloc[1000:]
    ours, theirs = ((later["ADM"] - b * later["market"]).var() for b in (betas, rolling[1000:]))
    assert abs(betas).max() < 3 and ours < 1.1 * theirs


def test_the_papers_driver_fails_where_it_explodes(y):
    model = mg.CholeskyGARCH("product")
    with pytest.warns(mg.ConvergenceWarning, match="explodes"):
        found = mg.backtest(model, y, **OPTIONS)
    betas = found.betas()["market"]
    assert list(found.refits["status"]) == ["EXPLODED"]
    assert betas.abs().max() < 8 and betas.notna().iloc[0] and betas.isna().iloc[-1]
    with pytest.raises(mg.InputError, match="explodes"):
        mg.fit(model, y.iloc[:1000]).update(y.iloc[1000:])
