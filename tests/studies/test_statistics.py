"""Each pure statistic, on padded rows, beside the test that a single `Fit` makes in NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgarch_jax as mg
from mgarch_jax import statistics
from mgarch_jax.statistics import laws

slow = pytest.mark.slow
ROWS = 500


def padded(statistic, fit, y, **options):
    y = np.asarray(y)
    weights = np.arange(len(y) + 12) < len(y)
    filled = np.concatenate([y, 50 * y[:12]])
    return statistic(fit.model, fit.params, filled, weights=weights, **options)


def assert_same(found, expected):
    if not isinstance(expected, mg.TestResult):
        expected = next(expected.itertuples())
    assert np.isfinite(expected.p_value)
    assert_allclose(found, [expected.statistic, expected.df, expected.p_value], rtol=1e-5)


@pytest.fixture(scope="module")
def yen(ecb):
    return ecb["JPY"].iloc[:ROWS]


@pytest.fixture(scope="module")
def gjr(yen):
    return mg.fit(mg.GJR(), yen)


def test_a_wald_test(gjr, yen):
    assert_same(padded(statistics.wald("gamma[1]"), gjr, yen), gjr.wald_test("gamma[1]"))


@slow
def test_a_wald_test_on_a_boundary_and_a_score_test_of_a_function(gjr, yen):
    def ratio(params):
        return params["mean"]["mu"] / params["volatility"]["beta"] - 0.05

    both = {"beta[1]": 0, "mu": 0.01}
    assert "boundary" in gjr.wald_test(both).note
    assert_same(padded(statistics.wald(both), gjr, yen), gjr.wald_test(both))
    assert_same(padded(statistics.lm(ratio), gjr, yen), gjr.lm_test(ratio))


@slow
def test_a_likelihood_ratio_and_a_score_test_of_fixed_values(gjr, yen):
    null = mg.fit(mg.GJR(), yen, fixed={"gamma": 0})
    assert_same(padded(statistics.likelihood_ratio("gamma[1]"), gjr, yen), gjr.lr_test(null))
    assert_same(padded(statistics.lm(), null, yen, fixed={"gamma": 0}), null.lm_test())


def test_the_mixture_for_three_bounds_has_its_closed_form():
    covariance, is_bound = 0.6 + 0.4 * np.eye(4), jax.numpy.array([True, False, True, True])
    found = jax.jit(laws.chi_bar_squared)(np.float64(4), 4, covariance, is_bound)
    every = 1 / 8 + 3 * np.arcsin(0.6) / (4 * np.pi)
    none = 1 / 8 + 3 * np.arcsin(-0.6 / 1.6) / (4 * np.pi)
    expected = stats.chi2.sf(4, [1, 2, 3, 4]) @ [none, 0.5 - every, 0.5 - none, every]
    assert_allclose(found.p_value, expected, rtol=0.03)


@pytest.mark.parametrize("kind", ["qlike", "hmae"])
def test_a_forecasts_loss(gjr, yen, ecb, kind):
    later = ecb["JPY"].iloc[ROWS : ROWS + 10]
    found = padded(statistics.forecast_loss(kind), gjr, yen, y_future=later)
    assert_allclose(found, mg.evaluate.loss(gjr.update(later), kind).iloc[-10:].mean())


@slow
def test_joint_tests_of_residuals_with_gaps(ecb):
    y = ecb.iloc[:ROWS, :3].copy()
    y.iloc[[40, 41, 300], 1] = np.nan
    fit = mg.fit(mg.Model(mg.CCC(), mg.VAR(1, diagonal=True)), y, missing="keep")
    observed = np.vstack([y.notna(), np.ones((12, 3), bool)])
    cases = [("portmanteau", {"squares": squares}) for squares in (False, True)]
    cases += [("portmanteau", {"robust": False}), ("constant_correlation", {})]
    for name, options in cases:
        found = padded(getattr(statistics, name)(4, **options), fit, y.fillna(0), observed=observed)
        assert_same(found, getattr(mg.diagnostics, name)(fit, 4, **options))


@slow
def test_constant_betas():
    constant = mg.Model(mg.CholeskyGARCH("constant"), mg.ZeroMean())
    params = {"omega": np.full(3, 0.1), "alpha": 0.1, "beta": 0.8, "w": 0.5 * np.tri(3, k=-1)}
    y = np.asarray(mg.simulate(constant, params, jax.random.key(0), ROWS).returns)
    fit = mg.fit(mg.Model(mg.CholeskyGARCH("own"), mg.ZeroMean()), y, search="local")
    found, expected = padded(statistics.constant_betas(), fit, y), fit.constant_betas_test()
    assert_allclose(found[:2], [expected.statistic, expected.df], rtol=1e-4)
    # Each is the mean of 2,000 draws of its own.
    assert 0.05 < expected.p_value < 0.95 and abs(found.p_value - expected.p_value) < 0.045


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (statistics.wald("gama[1]"), "Nearest"),
        (statistics.lm(), "needs a restriction"),
        (statistics.forecast_loss(), "held back"),
        (statistics.constant_correlation(), "two or more"),
        (statistics.constant_betas(), "betas move"),
        (statistics.portmanteau(300), "too many"),
    ],
)
def test_a_statistic_that_cannot_apply_is_refused(gjr, yen, statistic, message):
    with pytest.raises(mg.InputError, match=message):
        statistic(gjr.model, gjr.params, yen)
