"""Hedges, breaches and portfolio risk, against closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgarch_jax as mg
from mgarch_jax.core import limits


@pytest.fixture(scope="module")
def fit(ecb):
    return mg.fit(
        mg.Model(mg.CCC(), mg.VAR(1), mg.StudentT()), ecb.iloc[:1000, :2], returns="additive"
    )


def test_paths_that_would_not_fit_together_come_in_parts(fit, monkeypatch):
    monkeypatch.setattr(limits, "MOST_RESULT_VALUES", 1_000_000)
    found = fit.risk([0.5, 0.5], method="simulation", key=0, paths=200_001)
    assert "200,001 paths" in found.attrs["method"]
    assert_allclose(found.iloc[:, 1:], fit.risk([0.5, 0.5]).iloc[:, 1:], rtol=0.03)


def test_hedges_and_breaches_by_hand():
    betas, returns = (
        pd.DataFrame({"m": [1.0, 0.5, 2.0]}, [3, 4, 5]),
        pd.DataFrame({"s": np.arange(6.0), "m": 2.0}),
    )
    assert (
        list(mg.risk.tracking_error(betas, returns, "s")) == [1, 3, 1]
        and mg.risk.beta_turnover(betas)["m"] == 2
    )
    losses = -np.repeat([2.0, 0.0], [10, 240])
    assert_allclose(
        mg.risk.kupiec(losses, np.ones(250)).statistic,
        2 * (stats.binom.logpmf(10, 250, 0.04) - stats.binom.logpmf(10, 250, 0.01)),
    )
    table = stats.chi2_contingency([[239, 0], [1, 9]], correction=False, lambda_="log-likelihood")
    assert_allclose(mg.risk.christoffersen(losses, np.ones(250))[0].statistic, table.statistic)


def test_portfolio_risk_by_formula_and_by_simulation(fit):
    weights, nu = np.array([-0.3, 1.3]), fit.params["dist"]["nu"]
    ahead = fit.forecast(2, method="formula")
    formula = fit.risk({"JPY": 1.3, "USD": -0.3}, horizon=2, level=0.95, method="formula")
    law = stats.t(
        nu,
        ahead.mean.iloc[0] @ weights,
        np.sqrt(weights @ ahead.covariance[0] @ weights * (nu - 2) / nu),
    )
    assert_allclose(
        formula.iloc[0, 2:],
        [-law.ppf(0.05), -law.expect(ub=law.ppf(0.05), conditional=True)],
        rtol=1e-6,
    )
    reach = weights @ (np.eye(2) + fit.params["mean"]["phi"][0])
    assert_allclose(
        formula["volatility"][2] ** 2,
        reach @ ahead.covariance[0] @ reach + weights @ ahead.covariance[1] @ weights,
    )
    simulated = fit.risk(weights, horizon=2, level=0.95, method="simulation", key=0, paths=200_000)
    assert_allclose(simulated.iloc[0, 1:], formula.iloc[0, 1:], rtol=0.015)
    assert_allclose(simulated.iloc[1, 1:], formula.iloc[1, 1:], rtol=0.05)
    (first, shared), (_, second) = ahead.covariance[0]
    assert_allclose(
        mg.risk.minimum_variance_weights(ahead)["USD"][1],
        (second - shared) / (first + second - 2 * shared),
    )


def gjr_paths(fit, horizon, count=1_000_000):
    """Each step's returns under normal shocks, by a NumPy loop."""
    own, rng = fit.params["volatility"], np.random.default_rng(0)
    h = np.full(count, fit.forecast(1).covariance.item())
    for _ in range(horizon):
        e = np.sqrt(h) * rng.normal(size=count)
        yield fit.params["mean"]["mu"] + e
        h = own["omega"] + (own["alpha"] + own["gamma"] * (e < 0)) * e**2 + own["beta"] * h


def losses_of(returns, level):
    quantile = np.quantile(returns, 1 - level)
    return [-quantile, -returns[returns <= quantile].mean()]


LEVERAGED = {"mu": 0.0, "omega": 0.03, "alpha": 0.02, "gamma": 0.25, "beta": 0.83}


@pytest.fixture(scope="module")
def leveraged():
    return np.asarray(mg.simulate(mg.GJR(), LEVERAGED, jax.random.key(0), 1010).returns)[:, 0]


@pytest.mark.parametrize("level", [0.95, 0.995])
@pytest.mark.slow
def test_risk_over_several_days_is_that_of_the_sum(leveraged, level):
    fit = mg.fit(mg.GJR(), leveraged[:1000])
    found, expected = fit.risk(horizon=10, level=level), losses_of(sum(gjr_paths(fit, 10)), level)
    assert_allclose(found.iloc[-1, 2:], expected, rtol=0.02)
    assert found.equals(fit.risk(horizon=10, level=level)) and "simulation" in repr(found)
    assert max(map(len, found.to_string().splitlines())) < 80
    assert_allclose(found.iloc[0], fit.risk(level=level).iloc[0])
    scaled = fit.risk(horizon=10, level=level, method="formula")
    assert scaled.iloc[-1, 3] < 0.9 * expected[1] and "approximate" in scaled.attrs["method"]


def test_a_portfolios_default_agrees_with_a_long_simulation(fit):
    weights = [-0.3, 1.3]
    simulated = fit.risk(weights, horizon=2, method="simulation", key=1, paths=200_000)
    assert_allclose(fit.risk(weights, horizon=2).iloc[:, 1:], simulated.iloc[:, 1:], rtol=0.02)


def test_a_back_tests_far_row_has_an_uncertain_variance(leveraged):
    test = mg.backtest(mg.GJR(), leveraged, 1000, horizon=10, progress=False)
    *_, last = gjr_paths(mg.fit(mg.GJR(), leveraged[:1000]), 10)
    assert_allclose(test.risk().iloc[0, 1:3].astype(float), losses_of(last, 0.99), rtol=0.02)
    assert test.risk(method="formula").iloc[0, 2] < 0.9 * losses_of(last, 0.99)[1]
