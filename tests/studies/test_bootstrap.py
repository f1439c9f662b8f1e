import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import mgarch_jax as mg

pytestmark = pytest.mark.slow
TRUTH = {"mu": 0.0, "omega": 0.1, "alpha": 0.1, "beta": 0.8}


def drawn(seed, dist=None, **shape):
    model = mg.Model(mg.GARCH(), dist=dist or mg.Normal())
    return np.asarray(mg.simulate(model, TRUTH | shape, jax.random.key(seed), 3000).returns)[:, 0]


@pytest.fixture(scope="module")
def fit():
    return mg.fit(mg.GARCH(), drawn(0))


@pytest.mark.parametrize("method", ["residual", "parametric"])
def test_bootstrap_errors_are_near_the_asymptotic_ones(fit, method):
    found = mg.bootstrap(fit, 400, 0, method=method, progress=False)
    assert found.failures == 0 and len(found.estimates) == 400
    assert_allclose(found.intervals()["std_error"], fit.table()["std_error"], rtol=0.3)
    sums = found.estimates["alpha[1]"] + found.estimates["beta[1]"]
    own = found.intervals(
        lambda p: {"sum": p["volatility"]["alpha"] + p["volatility"]["beta"]}, 0.9
    )
    assert_allclose(own.loc["sum", ["lower", "upper"]], sums.quantile([0.05, 0.95]), rtol=0.003)


def test_a_replication_depends_only_on_its_key_and_number(fit):
    few, more, other = (
        mg.bootstrap(fit, n, key, progress=False) for n, key in ((5, 0), (40, 0), (5, 1))
    )
    assert few.estimates.equals(more.estimates[:5]) and not few.estimates.equals(other.estimates)
    with pytest.raises(mg.InputError, match="too few for level"):
        few.intervals()


def test_forecast_bands_add_the_error_of_the_estimates(fit):
    found, rng = (
        mg.bootstrap(fit, 200, 0, method="parametric", progress=False),
        np.random.default_rng(0),
    )
    mu, omega, alpha, beta = (
        found.estimates[[name]].to_numpy() for name in ("mu", "omega", "alpha[1]", "beta[1]")
    )
    h = 1.0
    for y in drawn(0):
        h = omega + alpha * (y - mu) ** 2 + beta * h
    first = h
    for z in rng.normal(size=(9, 200, 1000)):
        h = omega + (alpha * z**2 + beta) * h
    expected = [np.quantile(np.sqrt(v), [0.025, 0.5, 0.975]) for v in (first, h)]
    assert_allclose(found.forecast(10)[0].loc[[1, 10]], expected, rtol=0.01)


def test_a_bootstrap_of_a_staged_fit_keeps_its_lags_and_gaps(ecb):
    y = ecb.iloc[:1500, :2].copy()
    y.iloc[:1000, 1] = np.nan
    fit = mg.fit(mg.Model(mg.DCC(), mg.VAR(1, diagonal=True)), y, missing="keep")
    errors = mg.bootstrap(fit, 100, 0, progress=False).intervals()["std_error"]
    assert_allclose(
        errors[["phi[1,USD,USD]", "phi[1,JPY,JPY]"]], [1500**-0.5, 500**-0.5], rtol=0.25
    )


def test_the_information_matrix_test_sees_fat_tails(fit):
    assert mg.diagnostics.information_matrix(fit, 99).p_value > 0.05
    wrong = mg.fit(mg.GARCH(), drawn(1, mg.StudentT(), nu=5.0))
    assert mg.diagnostics.information_matrix(wrong, 99).p_value == 0.01


def test_the_test_of_the_law_has_its_null_distribution_and_sees_skewness():
    model = mg.Model(mg.GARCH(), dist=mg.StudentT())
    fits = mg.fit_many(model, [drawn(seed, mg.StudentT(), nu=6.0) for seed in range(150)])
    p_values = [mg.diagnostics.fitted_law(fit)["p_value"].item() for fit in fits]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    skewed = mg.fit(model, drawn(0, mg.SkewT(), nu=6.0, skew=-0.25))
    assert skewed.diagnostics().loc["Fitted law", "p_value"].item() < 1e-3


def test_engle_and_ngs_test_is_the_r_squared_of_its_regression(fit):
    y, h = drawn(0), fit.volatility.to_numpy() ** 2
    p, e = fit.params["volatility"], fit.residuals.to_numpy()
    slopes = np.zeros((len(y), 3))
    for t in range(1, len(y)):
        slopes[t] = [1, e[t - 1] ** 2, h[t - 1]] + p["beta"] * slopes[t - 1]
    variables = pd.DataFrame({"fall": np.minimum(y, 0), "level": y**3}).shift()
    variables[:200] = np.nan
    # The slopes in omega and alpha span the constant already.
    known = (slopes / h[:, None])[200:]
    small, large = (
        sm.OLS((e**2 / h)[200:], x).fit() for x in (known, np.c_[known, variables[200:]])
    )
    found = mg.diagnostics.engle_ng(fit, variables, robust=False)
    assert_allclose(found["statistic"], small.df_resid * (1 - large.ssr / small.ssr), rtol=1e-6)


def test_a_score_test_of_any_restriction_is_near_that_of_the_restricted_fit(fit):
    held = mg.fit(mg.GARCH(), drawn(0), fixed={"alpha": 0.12})
    by_name = fit.lm_test({"alpha[1]": 0.12})
    assert_allclose(by_name.statistic, held.lm_test().statistic, rtol=0.1)
    by_function = fit.lm_test(lambda p: jax.numpy.log(p["volatility"]["alpha"] / 0.12))
    assert_allclose(by_function.statistic, by_name.statistic, rtol=1e-6)
    assert "boundary" in fit.lm_test("alpha[1]").note
