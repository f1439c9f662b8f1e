"""FIGARCH, Realized GARCH and GARCH-MIDAS."""

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from rows import REALIZED
from scipy import optimize

import mgarch_jax as mg
from mgarch_jax import cli
from mgarch_jax.data.arguments import read_returns

slow = pytest.mark.slow
MONTHS = pd.period_range("1998-01", "2003-12", freq="M")
COUNTER = pd.Series(np.arange(len(MONTHS), dtype=float), MONTHS, name="count")


@slow
def test_figarch_matches_arch(ecb):
    y = ecb["JPY"].to_numpy()[:3000]
    theirs = arch_model(y, mean="Zero", vol="FIGARCH").fit(disp="off", tol=1e-10)
    model = mg.Model(mg.FIGARCH(), mg.ZeroMean(), init="backcast")
    assert_allclose(mg.loglik(model, dict(theirs.params), y), theirs.loglikelihood, rtol=1e-11)
    fit = mg.fit(model, y)
    assert_allclose(fit.loglik, theirs.loglikelihood, atol=1e-3, rtol=0)
    assert_allclose(fit.table()["estimate"][theirs.params.index], theirs.params, atol=2e-3)
    assert_allclose(
        fit.forecast(30).volatility ** 2, theirs.forecast(horizon=30).variance.iloc[0], rtol=1e-3
    )


@slow
def test_realized_garch_matches_hansen_huang_and_shek(third_party):
    """They score rows 4 to 1,495, and estimate the first variance."""
    y, x = 100 * third_party("spy_realized_2002_2008").to_numpy()[:1495].T
    model = mg.Model(mg.RealizedGARCH(2, 1), mg.ZeroMean())
    published = {"omega": 0.041246, "gamma": [0.450677, -0.176043], "beta": [0.701210]}
    published |= {"xi": -0.179995, "phi": 1.037492, "tau": [-0.067810, 0.070158], "var_u": 0.145370}
    opening = mg.filter(model, published, y[:3], x=x[:3]).state

    def fitted(first):
        levels = opening.volatility.levels.at[0].set(first)
        state = opening._replace(volatility=opening.volatility._replace(levels=levels))
        return mg.estimate(model, y[3:], x=x[3:], state=state), state

    first = optimize.minimize_scalar(lambda first: -float(fitted(first)[0].loglik), (-1, 1)).x
    found, state = fitted(first)
    assert_allclose(found.loglik, -2388.75, atol=0.01, rtol=0)
    for name, value in published.items():
        assert_allclose(found.params["volatility"][name], value, atol=1e-3)
    h = mg.filter(model, found.params, y[3:], x=x[3:], state=state).covariance
    assert_allclose(oracles.log_densities({}, y[3:, None], h).sum(), -1710.34, atol=0.02, rtol=0)


@slow
def test_garch_midas_matches_an_independent_fit(third_party):
    """That fit starts `g` at the returns' variance."""
    table = third_party("sp500_nfci_1971_2018").iloc[:3000]
    returns = table["return"].set_axis(pd.to_datetime(table.index))
    weekly = table["nfci"].groupby(returns.index.to_period("W-THU")).first()
    fit = mg.fit(mg.GARCHMIDAS(52), returns, x=weekly)
    y, x = fit._record.data.values, fit._record.x.values
    state = fit.state._replace(
        volatility=fit.state.volatility._replace(short_run=returns.var() * np.ones(1))
    )
    found = mg.estimate(fit.model, y, x=x, state=state)
    assert_allclose(found.loglik, -3375.660, atol=0.01, rtol=0)
    published = {"alpha": 0.0280, "beta": 0.9397, "gamma": 0.0355, "m": -0.6476, "theta": 0.3163}
    for name, value in published.items():
        assert_allclose(found.params["volatility"][name], value, atol=5e-4)
    assert_allclose(found.params["volatility"]["w2"], 6.09, atol=0.02)
    parts = mg.filter(fit.model, found.params, y, x=x, state=state)
    both = np.c_[parts.components["long_run"], parts.covariance[:, 0]]
    spreads = np.log(pd.DataFrame(both).groupby(fit.index.to_period("W-THU")).mean()).var()
    assert_allclose(100 * spreads[0] / spreads[1], 53.6, atol=0.5)
    assert fit.loglik >= mg.loglik(fit.model, found.params, y, x=x)
    assert "held at its last" in fit.forecast(5).note


@pytest.mark.parametrize(
    "dates", [MONTHS, MONTHS.to_timestamp(), MONTHS.to_timestamp(how="end").normalize()], ids=str
)
def test_a_row_sees_the_months_that_have_ended(ecb, dates):
    rows, x = read_returns(
        ecb["USD"][:"2004-01"], COUNTER.set_axis(dates), process=mg.GARCHMIDAS(14)
    )
    own = 12 * (rows.index.year - 1998) + rows.index.month - 1
    assert rows.index[0] == pd.Timestamp("1999-03-01")
    assert np.array_equal(x.values, own.to_numpy()[:, None] - np.arange(1, 15))


@pytest.mark.parametrize("day", ["W-MON", "W-FRI"])
def test_a_week_waits_for_the_next_date(ecb, day):
    weeks = pd.date_range("1998-10-01", "2000-01-15", freq=day)
    rows, x = read_returns(
        ecb["USD"][:"1999"], pd.Series(range(len(weeks)), weeks), process=mg.GARCHMIDAS(4)
    )
    age = (rows.index - weeks[x.values[:, 0].astype(int)]).days
    assert age.min() == 7 and age.max() <= 13


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (COUNTER[:"2002-12"], "does not cover the data from 2003-02-03 on"),
        (COUNTER["2001-01":], "does not cover the data from 1999-01-05 with 12 periods"),
        (COUNTER.drop(MONTHS[30]), "skips a period after 2000-06"),
        (COUNTER.mask(COUNTER == 30), "nan in column 'count', row 2000-07"),
        (COUNTER.resample("D").ffill(), "repeats its values from day to day"),
        (COUNTER.to_numpy(), "both need dates"),
        (None, "slow variable as x="),
    ],
)
def test_a_slow_variable_that_will_not_serve_is_refused(ecb, x, message):
    with pytest.raises(mg.InputError, match=message):
        mg.fit(mg.GARCHMIDAS(), ecb["USD"][:"2003"], x=x)


def test_a_measure_that_will_not_serve_is_refused(ecb):
    y = ecb.iloc[:300, :2]
    x = y.abs() + 0.1
    with pytest.raises(
        mg.InputError, match=r"column 'USD', row 1999-01-12, and a realized measure must"
    ):
        mg.fit(mg.RealizedGARCH(), y["USD"], x=x["USD"].mask(x.index == "1999-01-12", 0))
    with pytest.raises(mg.InputError, match="The mean reads column 0"):
        mg.fit(mg.Model(mg.RealizedGARCH(), mg.ConstantMean(regressors=(0,))), y["USD"], x=x["USD"])
    with pytest.raises(mg.InputError, match="a realized measure of its own"):
        mg.fit(mg.DCC(mg.RealizedGARCH()), y, x=x["USD"])
    with pytest.raises(mg.InputError, match="cannot be ranked"):
        mg.select([mg.GARCH(), mg.RealizedGARCH()], y["USD"], x=x["USD"])


@slow
def test_realized_margins_go_through_the_front_door(tmp_path):
    model = mg.Model(mg.DCC([mg.RealizedGARCH(2, measure=i) for i in (0, 1)]))
    truth = {
        "mu": 0,
        "margins": (REALIZED, REALIZED),
        "a": 0.05,
        "b": 0.9,
        "S": [[1, 0.5], [0.5, 1]],
    }
    path = mg.simulate(model, truth, jax.random.key(0), 2010)
    y, x = np.asarray(path.returns), np.asarray(path.x)
    fit = mg.fit(model, y[:2000], x=x[:2000])
    table = fit.table().loc[["0.phi", "1.var_u", "a[1]"]]
    assert (abs(table["estimate"] - [1, 0.15, 0.05]) < 3 * table["std_error"]).all()
    fit.save(tmp_path / "fit")
    later = mg.load(tmp_path / "fit").update(y[2000:], x=x[2000:])
    assert_allclose(later.covariance[2000], fit.forecast(1).covariance[0])
    simulated = fit.forecast(20, method="simulation", key=0, paths=40_000)
    assert_allclose(simulated.volatility, fit.forecast(20).volatility, rtol=0.01)


@slow
def test_a_study_of_realized_garch_draws_its_measures():
    study = mg.monte_carlo(mg.RealizedGARCH(2), {"mu": 0, **REALIZED}, 1500, 40, 0, progress=False)
    table = study.table()
    assert (abs(table["bias"]) < 0.6 * table["rmse"]).all() and table["coverage"].mean() > 0.9


@slow
def test_a_back_test_never_sees_a_period_before_it_ends(ecb, tmp_path, capsys):
    y, model = ecb["USD"][:"2003"], mg.GARCHMIDAS(6)
    x = (y.groupby(y.index.to_period("M")).std() ** 2).reindex(MONTHS).bfill()
    changed = x.mask(x.index >= "2003-10", 9.0)
    first, second = (
        mg.backtest(model, y, "2003-09", None, None, 30, x=own, progress=False)
        for own in (x, changed)
    )
    is_before = first.origins < "2003-10-31"
    assert np.array_equal(first.covariance[is_before], second.covariance[is_before])
    assert not np.isclose(first.covariance[~is_before], second.covariance[~is_before]).any()

    fit = mg.fit(model, y[:"2003-06"], x=x)
    assert_allclose(fit.update(y["2003-07":], x=x).covariance[fit.nobs - 1], fit.covariance[-1])
    ranking = mg.select([mg.GJR(), model], y[:"2003-06"], x=x["1999":])
    assert len({found.nobs for found in ranking.fits.values()}) == 1
    y[:"2003-06"].to_csv(tmp_path / "y.csv")
    x.set_axis(MONTHS.to_timestamp().rename("date")).to_csv(tmp_path / "x.csv")
    arguments = ["fit", str(tmp_path / "y.csv"), "--x", str(tmp_path / "x.csv"), "--horizon", "2"]
    assert cli.main([*arguments, "--model", "GARCHMIDAS(6)"]) == 0
    assert f"{fit.loglik:.3f}" in capsys.readouterr().out
