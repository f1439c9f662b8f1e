"""Tests on residuals, against statsmodels."""

import numpy as np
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
    assert_allclose(ours(mg.diagnostics.ljung_box(y, 7)), diagnostic.acorr_ljungbox(e, [7]).iloc[0])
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
        mg.diagnostics.portmanteau(var.resid, 6)["statistic"],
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
        table.loc[("Ljung-Box", "USD"), "p_value"],
        diagnostic.acorr_ljungbox(u, [10], model_df=1)["lb_pvalue"],
    )
    falls = (fit.residuals["USD"] < 0).to_numpy(float)[:-1]
    alone = sm.OLS(u.to_numpy()[1:] ** 2, sm.add_constant(falls)).fit().tvalues[1]
    assert_allclose(mg.diagnostics.sign_bias(fit, jointly=False)["statistic"].iloc[0], alone)
    corrected = mg.diagnostics.sign_bias(fit, jointly=False, scores=True)["statistic"].iloc[0]
    assert corrected != alone and abs(corrected - alone) < 1
