"""Tests on residuals, against statsmodels."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats import diagnostic

import mgarch_jax as mg


@pytest.fixture(scope="module")
def fit(ecb):
    return mg.fit(mg.Model(mg.CCC(), mg.VAR(1), mg.StudentT()), ecb.iloc[:1000, :2])


def test_statistics_agree_with_statsmodels(ecb):
    y = ecb.iloc[:1000, :3]
    e = y["JPY"] - y["JPY"].mean()

    def ours(table):
        return table.xs("JPY", level="series").iloc[0][["statistic", "p_value"]].astype(float)

    assert_allclose(ours(mg.diagnostics.arch_lm(y, 5)), diagnostic.het_arch(e, 5)[:2], rtol=1e-8)
    assert_allclose(
        ours(mg.diagnostics.ljung_box(y, 7, robust=False)),
        diagnostic.acorr_ljungbox(e, [7]).iloc[0],
    )
    assert_allclose(
        ours(mg.diagnostics.ljung_box(y, 7, squares=True)),
        diagnostic.acorr_ljungbox(e**2, [7]).iloc[0],
    )
    assert_allclose(ours(mg.diagnostics.normality(y)), sm.stats.jarque_bera(e)[:2])
    assert_allclose(
        mg.diagnostics.cross_correlogram(y, 4)["USD", "JPY"],
        sm.tsa.ccf(y["USD"], y["JPY"], adjusted=False)[:5],
    )
    var = sm.tsa.VAR(y.to_numpy()).fit(1)
    assert_allclose(
        mg.diagnostics.portmanteau(var.resid, 6, robust=False)["statistic"],
        var.test_whiteness(6, adjusted=True).test_statistic,
    )
    hac = sm.OLS(y["JPY"].to_numpy(), np.ones(1000)).fit(cov_type="HAC", cov_kwds={"maxlags": 6})
    assert_allclose(mg.evaluate.mean_test(y["JPY"]).statistic, hac.tvalues[0])
    assert_allclose(
        mg.evaluate.diebold_mariano(y["JPY"] + y["USD"], y["USD"]).p_value, hac.pvalues[0]
    )


def test_a_fits_diagnostics_and_sign_bias_with_scores(fit):
    table, u = fit.diagnostics(), (fit.residuals / fit.volatility)["USD"]
    assert (
        table.loc[("Portmanteau", "all"), "df"] == 36
        and ("Constant correlation", "all") in table.index
    )
    assert_allclose(
        fit.diagnostics(robust=False).loc[("Ljung-Box", "USD"), "p_value"],
        diagnostic.acorr_ljungbox(u, [10], model_df=1)["lb_pvalue"],
    )
    falls = (fit.residuals["USD"] < 0).to_numpy(float)[:-1]
    alone = sm.OLS(u.to_numpy()[1:] ** 2, sm.add_constant(falls)).fit().tvalues[1]
    textbook = mg.diagnostics.sign_bias(fit, jointly=False, scores=False)
    assert_allclose(textbook["statistic"].iloc[0], alone)
    corrected = mg.diagnostics.sign_bias(fit, jointly=False, scores=True)["statistic"].iloc[0]
    assert corrected != alone and abs(corrected - alone) < 1


def test_no_test_depends_on_the_order_or_the_units_of_the_columns(fit, ecb):
    other = mg.fit(fit.model, ecb.iloc[:1000, [1, 0]] * [0.01, 1])
    table = fit.diagnostics()
    assert_allclose(
        other.diagnostics().loc[table.index, "statistic"], table["statistic"], atol=2e-3
    )


@pytest.mark.slow
def test_tests_on_squares_keep_their_size_under_fat_tails():
    """benchmarks/rejection_rates.py measures every test, more finely."""
    truth, correlation = mg.Model(mg.CCC(), dist=mg.StudentT()), np.array([[1, 0.6], [0.6, 1]])
    params = {"mu": 0, "omega": [0.05] * 2, "alpha": 0.08, "beta": 0.87, "R": correlation, "nu": 5}
    samples = [
        mg.simulate(truth, params, jax.random.key(seed), 1000).returns for seed in range(500)
    ]
    tables = pd.concat([fit.diagnostics() for fit in mg.fit_many(mg.CCC(), samples)])
    sizes = (tables["p_value"] < 0.05).groupby("test").mean().drop("Jarque-Bera")
    assert sizes.between(0.025, 0.085).all(), sizes


def test_a_variance_that_was_missed_is_found(ecb):
    table = mg.fit(mg.ConstantCovariance(), ecb.iloc[2000:3000, :2]).diagnostics()
    found = table.loc[["ARCH-LM", "Lee-King", "Ljung-Box on squares", "Portmanteau on squares"]]
    assert found["p_value"].max() < 1e-6
