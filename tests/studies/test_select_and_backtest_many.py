"""A model and a back-test for each member, beside a loop over `select` and `backtest`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mgarch_jax as mg

MODELS = {"plain": mg.GARCH(), "lagged": mg.Model(mg.GJR(), mg.VAR(1), mg.StudentT())}
GOOD = ["USD", "JPY", "GBP"]
OPTIONS = {"start": "2009-03-16", "refit_every": "ME"}
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def panel(ecb):
    found = ecb.loc["2007-06":, GOOD].iloc[:510].copy()
    found.iloc[:30, 1] = found.iloc[-25:, 2] = np.nan
    return found.assign(flat=0.0, late=found["USD"][-20:])


@pytest.fixture(scope="module")
def selection(panel):
    with pytest.warns(mg.ConvergenceWarning, match="1 of 4 members without a winner"):
        return mg.select_many(MODELS, panel.drop(columns="late"))


@pytest.fixture(scope="module")
def tests(panel):
    with pytest.warns(mg.ConvergenceWarning, match="2 of 5 back-tests"):
        return mg.backtest_many(mg.GARCH(), panel, **OPTIONS)


@pytest.fixture(scope="module")
def alone(panel):
    return {n: mg.backtest(mg.GARCH(), panel[n].dropna(), progress=False, **OPTIONS) for n in GOOD}


def test_each_member_is_ranked_as_select_ranks_it(selection, panel):
    best = selection.best.table()
    for name in GOOD:
        expected = mg.select(MODELS, panel[name].dropna())
        assert_frame_equal(selection.table.loc[name].drop(columns="rank"), expected.table)
        assert_allclose(selection.criteria.loc[name], expected.table.loc[[*MODELS], "bic"])
        assert best.loc[name, "model"] == expected.table.index[0]
        assert_allclose(selection.best.volatility[name].dropna(), expected.best.volatility)
    assert best.loc[GOOD, "model"].nunique() == 2
    assert selection.criteria.loc["flat"].isna().all() and not best.loc["flat", "converged"]


def test_a_model_that_ends_below_one_that_it_nests_starts_again():
    noise = np.random.default_rng(0).standard_t(4, (40, 510))
    models = {"small": mg.GARCH(), "large": mg.GJR()}
    small, large = (
        mg.fit_many(m, noise, search="local").table()["loglik"] for m in models.values()
    )
    assert (large < small - 0.01).any()
    found = mg.select_many(models, noise, search="local").fits["large"].table()["loglik"]
    assert (found >= np.maximum(small, large) - 1e-3).all()


def test_the_winners_are_refitted_saved_and_back_tested_by_their_own_models(
    selection, panel, tmp_path
):
    selection.best[GOOD].save(tmp_path / "best")
    best, options = mg.load(tmp_path / "best"), {"window": 460, "refit_every": 10}
    assert_frame_equal(best.coefficients(), selection.best.coefficients().loc[GOOD])
    again = mg.fit_many(best, panel[GOOD], start=best)
    assert [fit.model for fit in again] == [fit.model for fit in best]
    tests = mg.backtest_many(best, panel[GOOD], **options)
    risk = tests.risk([-1.0], returns="additive")
    for name in GOOD:
        expected = mg.backtest(best[name].model, panel[name].dropna(), progress=False, **options)
        assert_allclose(tests.volatility[name].dropna(), expected.volatility, rtol=1e-9)
        own = expected.risk([-1.0], returns="additive").astype(float)
        assert_allclose(risk.xs(name, axis=1, level=1).dropna(), own, rtol=1e-9)
    with pytest.raises(mg.InputError, match="nothing for the member 'flat'"):
        mg.backtest_many(best, panel, **options)


def test_a_calendar_rule_refits_on_each_periods_last_row(alone, panel):
    expected = ["2009-03-13", "2009-03-31", "2009-04-30", "2009-05-29"]
    assert alone["USD"].refits.index.tolist() == list(map(pd.Timestamp, expected))
    fit = mg.fit(mg.GARCH(), panel["USD"][:"2009-03-31"]).update(
        panel["USD"]["2009-04-01":"2009-04-29"]
    )
    assert_allclose(alone["USD"].volatility["2009-04-30"], fit.forecast().volatility[1], rtol=1e-4)


def test_back_tests_are_tables_of_dates_by_members(tests, alone):
    assert [status.name for status in tests.status[3:]] == ["CONSTANT_SERIES", "TOO_FEW_ROWS"]
    for name in "volatility", "residuals":
        expected = pd.concat({key: getattr(own, name) for key, own in alone.items()}, axis=1)
        assert_frame_equal(getattr(tests, name)[GOOD], expected, check_names=False, rtol=1e-9)
        assert getattr(tests, name)[["flat", "late"]].isna().all(axis=None)
    for name in "refits", "estimates":
        expected = pd.concat({key: getattr(own, name) for key, own in alone.items()})
        assert_frame_equal(getattr(tests, name), expected, check_names=False, rtol=1e-9)
    assert tests.table()["refits"].tolist() == [4, 4, 2, 0, 0]
    assert list(tests[tests.converged].volatility) == GOOD


def test_evaluate_and_risk_give_a_column_for_each_member(tests, alone):
    losses, others = mg.evaluate.loss(tests), mg.evaluate.loss(tests, "mae")
    risk = tests.risk(level=0.9)
    given = risk["return"], risk["value_at_risk"], 0.9
    found = mg.evaluate.diebold_mariano(losses, others), mg.risk.kupiec(*given)
    found += mg.risk.christoffersen(*given)
    for name, test in alone.items():
        own, other, table = (
            mg.evaluate.loss(test),
            mg.evaluate.loss(test, "mae"),
            test.risk(level=0.9),
        )
        assert_allclose(losses[name].dropna(), own, rtol=1e-9)
        assert risk["breach", name].sum() == table["breach"].sum()
        given = table["return"], table["value_at_risk"], 0.9
        expected = mg.evaluate.diebold_mariano(own, other), mg.risk.kupiec(*given)
        for ours, theirs in zip(found, expected + mg.risk.christoffersen(*given), strict=True):
            assert_allclose(ours[name][["statistic", "p_value"]], theirs[1:4:2], rtol=1e-7)
    assert losses["flat"].isna().all() and found[1]["flat"].isna().all()
    assert_allclose(
        mg.evaluate.loss_by_element(tests)["USD"], mg.evaluate.loss_by_element(alone["USD"]).iloc[0]
    )
    others.iloc[3, 0] = np.nan
    with pytest.warns(mg.MGARCHWarning, match="'USD': A row"):
        assert mg.evaluate.diebold_mariano(losses, others)["USD"].isna().all()


def test_a_gap_that_is_refused_is_only_a_status(panel, tests):
    spoilt = panel[GOOD].copy()
    spoilt.iloc[-5, 0] = np.nan
    with pytest.warns(mg.ConvergenceWarning, match="NaN"):
        found = mg.backtest_many(mg.GARCH(), spoilt, **OPTIONS).volatility
    assert found["USD"].isna().all()
    assert_frame_equal(found[GOOD[1:]], tests.volatility[GOOD[1:]])
