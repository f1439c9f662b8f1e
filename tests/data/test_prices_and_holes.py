"""Prices and holes in the calendar are refused at every way in, and ordinary data is not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import mgarch_jax as mg
from mgarch_jax.cli import main

MODEL = mg.ConstantCovariance()
PRICES = mg.datasets.ecb_rates()[["USD", "JPY"]].iloc[2000:2501]
RETURNS = 100 * np.log(PRICES).diff().iloc[1:]
WAYS_IN = {
    "fit": lambda data, **insist: mg.fit(MODEL, data, **insist),
    "fit_many": lambda data, **insist: mg.fit_many(MODEL, [RETURNS, data], **insist),
    "fit_many by column": lambda data, **insist: mg.fit_many(MODEL, data, **insist),
    "select": lambda data, **insist: mg.select([MODEL], data, **insist).best,
    "backtest": lambda data, **insist: mg.backtest(MODEL, data, -2, progress=False, **insist),
}
ways_in = pytest.mark.parametrize("call", WAYS_IN.values(), ids=WAYS_IN)


def without(data, start, rows):
    return data.drop(data.index[start : start + rows])


@pytest.fixture(scope="module")
def fit():
    return mg.fit(MODEL, RETURNS.iloc[:450])


@ways_in
def test_prices_are_refused_unless_the_user_insists(call):
    with pytest.raises(mg.InputError, match=r"'USD' wanders.*log_returns.*allow_levels=True"):
        call(PRICES)
    assert np.all(call(PRICES, allow_levels=True).converged)


@ways_in
def test_a_hole_is_refused_unless_the_user_insists(call):
    with pytest.raises(mg.InputError, match=rf"{RETURNS.index[132].date()}.*allow_holes=True"):
        call(without(RETURNS, 100, 32))
    assert np.all(call(without(RETURNS, 100, 32), allow_holes=True).converged)


@pytest.mark.parametrize(
    "data",
    [
        PRICES["JPY"].to_numpy()[:60],
        np.log(PRICES["USD"] / 2),
        RETURNS.cumsum(),
        RETURNS.assign(JPY=PRICES["JPY"]),
        PRICES.mask(np.arange(501)[:, None] == [200, 300], -37.0),
    ],
    ids=["short", "negative logs", "cumulated", "one column", "bad ticks"],
)
def test_other_levels_are_refused(data):
    with pytest.raises(mg.InputError, match="as prices do"):
        mg.fit(MODEL, data)


@pytest.mark.slow
def test_volatilities_and_levels_that_the_mean_follows_still_fit():
    shocks = np.random.default_rng(0).normal(size=(500, 2))
    assert mg.fit(MODEL, np.exp(lfilter([0.25], [1, -0.85], shocks, axis=0))).converged
    assert mg.fit(MODEL, 1 + RETURNS / 100).converged
    assert mg.fit(mg.Model(MODEL, mg.VAR(1)), PRICES).converged
    assert mg.fit(MODEL, PRICES["USD"].iloc[1:], x=PRICES["USD"].shift().iloc[1:]).converged
    with pytest.raises(mg.InputError, match="'JPY' wanders"):
        mg.fit(mg.Model(MODEL, [mg.VAR(1), mg.ConstantMean()]), PRICES)


def test_update_refuses_prices_and_takes_a_crash(fit):
    later = PRICES.iloc[451:]
    for rows in (later.iloc[:1], later.assign(JPY=RETURNS["JPY"])):
        with pytest.raises(mg.InputError, match=r"looks like prices.*allow_levels=True"):
            fit.update(rows)
    assert fit.update(later.iloc[:1], allow_levels=True).nobs == 451
    for move in (-25, 12):
        assert fit.update(0 * later.iloc[:1] + [move, 0.1] * RETURNS.std()).nobs == 451
    with pytest.raises(mg.InputError, match="Divide it by 100"):
        mg.fit(MODEL, RETURNS.iloc[:450] / 100).update(mg.log_returns(PRICES).iloc[450:])


def test_hedges_and_breaches_refuse_prices():
    with pytest.raises(mg.InputError, match="as prices do"):
        mg.risk.tracking_error(RETURNS[["USD"]], PRICES, "JPY")
    with pytest.raises(mg.InputError, match="as prices do"):
        mg.risk.kupiec(PRICES["USD"], np.ones(501))


def test_update_refuses_a_hole_and_takes_a_closure(fit):
    with pytest.raises(mg.InputError, match=rf"between {fit.index[-1].date()} and"):
        fit.update(RETURNS.iloc[482:483])
    assert fit.update(RETURNS.iloc[482:483], allow_holes=True).nobs == 451
    assert fit.update(RETURNS.iloc[460:]).nobs == 490


@pytest.mark.parametrize(
    ("index", "closure", "hole"),
    [
        (pd.bdate_range("2001", periods=500, tz="Asia/Tokyo"), 10, 20),
        (pd.date_range("2001", periods=500, freq="W"), 2, 4),
        (pd.period_range("1950", periods=500, freq="M"), 0, 1),
        (pd.date_range("1900", periods=500, freq="QE"), 0, 1),
        (
            pd.bdate_range("2001", periods=125).repeat(4)
            + pd.to_timedelta([1, 2, 3, 4] * 125, "h"),
            40,
            80,
        ),
        (pd.MultiIndex.from_product([["a"], pd.bdate_range("2001", periods=500)]), 10, 20),
    ],
    ids=["daily", "weekly", "monthly", "quarterly", "intraday", "levels"],
)
def test_a_hole_is_judged_by_the_rows_spacing(index, closure, hole):
    data = RETURNS.set_axis(index)
    assert mg.fit(MODEL, without(data, 100, closure)).nobs == 500 - closure
    with pytest.raises(mg.InputError, match="has a hole"):
        mg.fit(MODEL, without(data, 100, hole))


@pytest.mark.filterwarnings("ignore:Dropped")
def test_rows_dropped_on_request_are_no_hole(fit, tmp_path):
    data = RETURNS.copy()
    data.iloc[100:120, 0] = data.iloc[470:495, 1] = np.nan
    assert mg.select([MODEL], data, missing="drop").best.nobs == 455
    assert mg.backtest(MODEL, data, -2, missing="drop", progress=False).converged
    assert mg.fit_many(MODEL, [data], missing="drop").converged.all()
    assert fit.update(data.iloc[450:], missing="drop").nobs == 475
    assert fit.update(RETURNS.cumsum().iloc[449:].diff(), missing="drop").nobs == 500
    mg.fit(MODEL, data.iloc[:495], missing="drop").save(tmp_path / "fit")
    assert mg.load(tmp_path / "fit").update(data.iloc[495:]).nobs == 455


def test_no_return_spans_a_hole_unless_the_user_insists():
    with pytest.raises(mg.InputError, match="prices has a hole"):
        mg.log_returns(without(PRICES, 100, 30))
    spanning = mg.log_returns(without(PRICES, 100, 30), allow_holes=True)
    assert_allclose(spanning.sum(), RETURNS.sum())
    assert mg.fit(MODEL, spanning / 100).nobs == 470
    halted = PRICES.copy()
    halted.iloc[100:130, 0] = np.nan
    for missing, rows in (("keep", 500), ("drop", 469)):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            found = mg.log_returns(halted, missing=missing)
        assert "allow_holes=True" in str(said[-1].message) and len(found) == rows
        assert_allclose(found.dropna(), without(RETURNS, 99, 31), atol=1e-12)
    assert mg.fit(MODEL, found).nobs == 469


def test_files_and_the_command_line(tmp_path, capsys):
    files = [str(tmp_path / name) for name in ("dollar.csv", "yen.csv")]
    without(PRICES["USD"], 100, 30).to_csv(files[0])
    PRICES["JPY"].to_csv(files[1])
    with pytest.raises(mg.InputError, match=r"'dollar', the files have a hole"):
        mg.read_file(files)
    assert len(mg.read_file(files, join="outer")) == 501
    command = ["fit", "--model", "ConstantCovariance"]
    for given, remedy in (([files[1]], "--allow-levels"), ([*files, "--prices"], "--allow-holes")):
        assert main([*command, *given]) == 2 and remedy in capsys.readouterr().err
        assert main([*command, *given, remedy]) == 0
    assert main([*command, *files, "--prices", "--drop-missing"]) == 0
    assert "469 (" in capsys.readouterr().out
