"""Under the default options, awkward input gives the right number or a refusal."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgarch_jax as mg
from mgarch_jax import cli
from mgarch_jax.studies import selection

MODEL = mg.ConstantCovariance()
PARAMS = {"mu": 0.0, "omega": 0.1, "alpha": 0.1, "beta": 0.8}


@pytest.fixture(scope="module")
def y(ecb):
    return ecb.iloc[:500, :2]


@pytest.fixture(scope="module")
def fit(y):
    return mg.fit(MODEL, y)


@pytest.mark.parametrize(
    "labels",
    [
        lambda days: days,
        lambda days: days.to_period("D"),
        lambda days: days.strftime("%Y-%m-%d"),
        lambda days: pd.Index(days.date),
        lambda days: pd.MultiIndex.from_product([["spot"], days]),
    ],
    ids=["stamps", "periods", "text", "dates", "levels"],
)
def test_dated_rows_never_run_backwards(y, labels):
    y = y.set_axis(labels(y.index))
    with pytest.raises(mg.InputError, match="sort_index"):
        mg.loglik(mg.GARCH(), PARAMS, y["USD"][::-1])
    assert np.isfinite(mg.loglik(mg.GARCH(), PARAMS, y["USD"]))
    assert_allclose(mg.fit(MODEL, y[::-1]).residuals, y - y.mean(), atol=1e-6)


def test_series_that_are_stacked_under_a_level_are_refused(y):
    with pytest.raises(mg.InputError, match="unstack"):
        mg.fit(MODEL, y.unstack())


def test_two_holdings_of_one_series_add_up(fit):
    lots = pd.Series([0.25, 1.0, 0.5], ["USD", "JPY", "USD"])
    pd.testing.assert_frame_equal(fit.risk(lots), fit.risk([0.75, 1.0]))


def test_names_that_differ_by_a_space_are_told_apart(y):
    y = y.set_axis(["BRK B", "BRKB"], axis=1)
    assert mg.fit(MODEL, y, fixed={"mu[BRK B]": 0.2}).params["mean"]["mu"][0] == 0.2
    with pytest.raises(mg.InputError, match="could be any of"):
        mg.fit(MODEL, y, fixed={"mu[BR KB]": 0.2})


def test_new_rows_take_the_fits_zone(y):
    y = y.tz_localize("America/New_York")
    assert (
        mg.fit(MODEL, y[:-3]).update(y[-3:].tz_convert("Asia/Tokyo")).index.dtype == y.index.dtype
    )


def test_an_arrow_table_keeps_its_names_and_dates(y):
    fit = mg.fit(MODEL, pa.table({"day": y.index, **y}))
    assert fit.columns == list(y) and list(fit.index) == list(y.index)


def test_criteria_from_different_data_are_not_set_side_by_side(y, fit):
    assert "AIC" in mg.compare([fit, mg.fit(MODEL, y[["JPY", "USD"]])]).index
    for other in (y[1:], 2 * y):
        assert not {"AIC", "BIC"} & set(mg.compare([fit, mg.fit(MODEL, other)]).index)


def test_rows_from_update_count_as_fitted_nowhere(y):
    fit = mg.fit(MODEL, y[:-20])
    later = fit.update(y[-20:])
    expected = (
        -2 * stats.multivariate_normal(y[:-20].mean(), y[:-20].cov(ddof=0)).logpdf(y[:-20]).sum()
    )
    assert_allclose([later.aic, later.bic], expected + 5 * np.array([2, np.log(480)]))
    assert "480 (" in str(later) and f"{fit.loglik:.3f}" in str(later) and later.nobs == 500
    assert mg.compare([later]).equals(mg.compare([fit]))


def test_a_failed_fit_says_nothing_of_the_future_unless_forced(fit, tmp_path, capsys):
    failed = mg.Fit(replace(fit._record, status=mg.Status.COLLAPSED))
    calls = (
        failed.forecast,
        partial(failed.risk, [1, 1]),
        partial(failed.simulate, 0, 2),
        partial(mg.risk.long_run_mes, failed, "USD", given="JPY"),
    )
    for call in calls:
        with pytest.raises(mg.InputError, match="force=True"):
            call()
    assert_allclose(failed.forecast(force=True).covariance[0], fit.params["volatility"]["H"])
    failed.save(path := str(tmp_path / "failed.fit"))
    for flags in ([], ["--force"]):
        assert cli.main(["forecast", path, "--json", *flags]) == 1
        assert ('"forecast"' in capsys.readouterr().out) == bool(flags)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mgarch_jax.ConvergenceWarning")
def test_a_collapse_is_neither_back_tested_nor_selected(y):
    stale, model = y["USD"].copy(), mg.Model(mg.GARCH(), dist=mg.StudentT())
    stale[np.arange(500) % 100 >= 20] = 0.0
    with pytest.raises(mg.InputError, match=r"first fit.*collapses"):
        mg.backtest(model, stale, 480, refit_every=None, progress=False)
    assert not mg.backtest(model, stale, 480, None, None, progress=False, force=True).converged
    with pytest.raises(mg.InputError, match="No candidate converged"):
        print(mg.select([model], stale).best)


def test_a_value_at_risk_that_is_no_number_is_not_counted_as_no_breach(y):
    test = mg.backtest(MODEL, y, 490, refit_every=None, progress=False)
    test.error_covariance[3] = np.nan
    with pytest.raises(mg.InputError, match="cannot be counted"):
        test.risk([1, 1])


def test_connectedness_refuses_a_vast_horizon(fit):
    with pytest.raises(mg.InputError, match="horizon"):
        mg.risk.connectedness(fit, 10**9)


def test_select_leaves_other_threads_their_warnings(y, monkeypatch):
    filters = []

    def watched(*arguments, **options):
        filters.append(list(warnings.filters))
        return mg.fit(*arguments, **options)

    monkeypatch.setattr(selection, "fit", watched)
    before = list(warnings.filters)
    mg.select([MODEL], y, progress=False)
    assert filters == [before]


def test_a_feedback_that_mixes_entries_is_the_same_in_parallel(y):
    memory, shock = np.array([[0.9, 0.1], [-0.1, 0.8]]), 0.3

    class Mixing(mg.extend.Recursion):
        def declare(self, space, scale, law):
            space.above("c")

        def guesses(self, sample):
            return [mg.extend.Guess({"c": 0.1})]

        def intercept(self, coefs):
            return coefs["c"] * np.eye(2)

        def impulse(self, coefs, e):
            return shock * (e[:, None] * e[None])[None]

        def expected_impulse(self, coefs, level):
            return shock * level[None]

        def feedback(self, coefs, level):
            return (memory @ level @ memory.T)[None]

    e = y.to_numpy()[:40]
    path = [e.T @ e / len(e)]
    for row in e[:-1]:
        path.append(0.1 * np.eye(2) + shock * np.outer(row, row) + memory @ path[-1] @ memory.T)
    model = mg.Model(Mixing(), mg.ZeroMean(), init="first", scan="parallel")
    assert_allclose(mg.filter(model, {"c": 0.1}, e).covariance, path, rtol=1e-10)


@pytest.mark.slow
def test_a_checkpoint_notices_an_edit_to_the_users_model(tmp_path):
    def study(power):
        class Own(mg.GARCH):
            def impulse(self, coefs, shock):
                return coefs["alpha"] * abs(shock) ** power

        options = {"kind": None, "search": "local", "progress": False}
        return mg.monte_carlo(Own(), PARAMS, 200, 4, 0, checkpoint=tmp_path / "study", **options)

    pd.testing.assert_frame_equal(study(2).estimates, study(2).estimates)
    with pytest.raises(mg.InputError, match="has changed"):
        study(1.5)
