"""Diagnostics, losses and risk: against statsmodels, arch and closed forms, and by simulation."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arch.bootstrap import MCS
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import diagnostic

import mgarch_jax as mg
from mgarch_jax.analysis import diagnostics as tests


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


def clustered(z):
    return z * np.sqrt(0.6 + 0.4 * np.roll(z, 1, axis=0) ** 2)


def leveraged(z):
    return z * np.sqrt(1 + np.minimum(np.roll(z, 1, axis=0), 0) ** 2)


def drifting(z):
    rho = 0.8 * np.sin(np.arange(len(z)) / 50)
    return np.column_stack([z[:, 0], rho * z[:, 0] + np.sqrt(1 - rho**2) * z[:, 1]])


def correlated(z):
    return z + 0.25 * np.roll(z, 1, axis=0)


def lagged_rises(z):
    return -leveraged(-z)


def persistent(z):
    return (z + np.roll(z, 1, axis=0)) / np.sqrt(2)


def bias(which, jointly):
    return lambda z: tests.sign_bias(z[:, 0], z[:, 0], None, jointly)[which]


def after_falls(z):
    return z * np.where(np.roll(z, 1, axis=0) < 0, 1.6, 1)


def christoffersen(which):
    return lambda z: mg.risk.christoffersen(z[:, 0], np.full(len(z), 1.281552), 0.9)[which]


SIZE_AND_POWER = {
    "arch-lm": (lambda z: tests.arch_lm(z[:, 0], 3), clustered),
    "lee-king": (lambda z: tests.lee_king(z[:, 0], 2), clustered),
    "sign-bias": (bias(0, jointly=False), after_falls),
    "negative-size": (bias(1, jointly=False), leveraged),
    "positive-size": (bias(2, jointly=False), lagged_rises),
    "sign-bias-among-three": (bias(0, jointly=True), after_falls),
    "negative-size-among-three": (bias(1, jointly=True), leveraged),
    "positive-size-among-three": (bias(2, jointly=True), lagged_rises),
    "joint-bias": (bias(3, jointly=True), leveraged),
    "ljung-box": (lambda z: tests.ljung_box(z[:, 0], 5, ""), correlated),
    "ljung-box-squares": (lambda z: tests.ljung_box(z[:, 0] ** 2, 5, ""), clustered),
    "portmanteau": (lambda z: tests.portmanteau(z, 5, ""), correlated),
    "portmanteau-squares": (lambda z: tests.portmanteau(z**2, 3, ""), clustered),
    "normality": (lambda z: tests.jarque_bera(z[:, 0]), lambda z: z * np.exp(0.4 * z[:, ::-1])),
    "constant-correlation": (lambda z: tests.constant_correlation(z, 3), drifting),
    "mean": (lambda z: mg.evaluate.mean_test(correlated(z[:, 0])), lambda z: z + 0.15),
    "diebold-mariano": (lambda z: mg.evaluate.diebold_mariano(*z.T**2), lambda z: z * [1, 1.2]),
    "kupiec": (
        lambda z: mg.risk.kupiec(z[:, 0], np.full(len(z), 1.644854), 0.95),
        lambda z: 1.3 * z,
    ),
    "independence": (christoffersen(0), persistent),
    "conditional-coverage": (christoffersen(1), persistent),
}


@pytest.mark.parametrize(("test", "alternative"), SIZE_AND_POWER.values(), ids=SIZE_AND_POWER)
def test_size_and_power(test, alternative):
    samples = np.random.default_rng(0).normal(size=(3000, 1000, 2))
    assert abs(np.mean([test(z).p_value < 0.05 for z in samples]) - 0.05) < 0.025
    assert np.mean([test(alternative(z)).p_value < 0.05 for z in samples[:100]]) > 0.9


def test_size_and_power_of_the_confidence_set():
    samples = np.random.default_rng(0).normal(size=(400, 500, 4)) + np.array([0, 0, 0, 0.35])
    kept = np.array(
        [
            mg.evaluate.model_confidence_set(losses, seed, draws=250)["included"]
            for seed, losses in enumerate(samples)
        ]
    )
    assert_allclose(kept[:, :3].all(1).mean(), 0.9, atol=3 * np.sqrt(0.09 / len(samples)))
    assert kept[:, 3].mean() < 0.05


def test_the_confidence_set_agrees_with_arch():
    losses = np.random.default_rng(0).normal(size=(600, 4)) + np.array([0, 0.02, 0.12, 0.4])
    peer = MCS(losses, 0.1, reps=5000, block_size=5, method="R", bootstrap="circular", seed=0)
    peer.compute()
    ours = mg.evaluate.model_confidence_set(losses, 0)
    assert_allclose(ours["p_value"], peer.pvalues.sort_index()["Pvalue"], atol=0.025)
    assert list(ours.index[ours["included"]]) == sorted(peer.included)


def test_losses_by_hand():
    source = SimpleNamespace(
        residuals=np.array([[1.0, 2.0]] * 2), covariance=np.array([[[2.0, 1.0], [1.0, 2.0]]] * 2)
    )
    expected = {
        "mae": 5 / 4,
        "mse": 7 / 4,
        "hmae": 3.5 / 4,
        "hmse": 3.25 / 4,
        "qlike": np.log(3) + 2,
    }
    assert_allclose(
        [mg.evaluate.loss(source, kind).mean() for kind in expected], list(expected.values())
    )
    assert_allclose(mg.evaluate.loss_by_element(source, "mse"), [[1, 1], [1, 4]])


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
