"""Hedges, breaches and portfolio risk, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgarch_jax as mg


@pytest.fixture(scope="module")
def fit(ecb):
    return mg.fit(mg.Model(mg.CCC(), mg.VAR(1), mg.StudentT()), ecb.iloc[:1000, :2])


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
    weights, ahead, nu = np.array([-0.3, 1.3]), fit.forecast(2), fit.params["dist"]["nu"]
    formula = fit.risk({"JPY": 1.3, "USD": -0.3}, horizon=2, level=0.95)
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
