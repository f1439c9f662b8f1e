"""Options of the models for several series: what they nest, and their targets."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rows import CORRELATION, DUMMY, DYNAMICS, THREE
from scipy import stats

import mgarch_jax as mg
from mgarch_jax.core.data import Sample
from mgarch_jax.models.multivariate.correlation_targets import shifted, target_correlation

pytestmark = pytest.mark.slow


def sample_of(u):
    return Sample(jax.numpy.asarray(u), u[:, :0], jax.numpy.ones(len(u)))


@pytest.fixture(scope="module")
def pair(ecb):
    return ecb.iloc[:1500, :2]


def test_equicorrelation_on_two_series_is_dcc(pair):
    plain, equal = (mg.fit(mg.DCC(equicorrelation=flag), pair) for flag in (False, True))
    assert_allclose(equal.loglik, plain.loglik, rtol=1e-10)
    assert_allclose(equal.forecast(5).covariance, plain.forecast(5).covariance, rtol=1e-6)


@pytest.mark.parametrize(
    ("process", "name"),
    [(mg.BEKK(), "E"), (mg.DVEC(), "E"), (mg.VEC(), "xi"), (mg.ECCC(), "xi"), (mg.DCC(), "theta")],
    ids=lambda value: type(value).__name__,
)
def test_regressors_fixed_at_zero_change_nothing(pair, process, name):
    plain = mg.fit(mg.Model(process, mg.ZeroMean()), pair, search="local")
    model = mg.Model(replace(process, regressors=(0,)), mg.ZeroMean(regressors=()))
    # Beside regressors an ECCC's `omega` is free, and this one would turn negative.
    kept = {"omega": plain.params["volatility"]["omega"]} if isinstance(process, mg.ECCC) else {}
    held = mg.fit(model, pair, x=DUMMY[:1500], fixed={name: 0, **kept}, search="local")
    assert_allclose(held.loglik, plain.loglik, atol=1e-3, rtol=0)
    assert held.n_params == plain.n_params - 2 * len(kept)


def test_a_moving_target_is_estimated_where_x_is_zero():
    model = mg.Model(mg.DCC(regressors=(0,)), mg.ZeroMean(regressors=()))
    truth = {"margins": THREE, "S": CORRELATION, "theta": 0.8, **DYNAMICS}
    x = np.arange(30_000) // 500 % 2
    fit = mg.fit(model, mg.simulate(model, truth, jax.random.key(0), len(x), x=x).returns, x=x)
    assert_allclose(fit.params["volatility"]["S"], CORRELATION, atol=0.04)
    assert_allclose(fit.table()["estimate"]["theta[x0]"], 0.8, atol=0.06)
    assert_allclose(shifted(CORRELATION[:2, :2], 0.8)[0, 1], np.tanh(np.arctanh(0.7) + 0.8))


def test_each_mean_is_that_of_its_series_alone(ecb, tmp_path):
    y, means = ecb.iloc[:1500, :3], (mg.VAR(1), mg.VARMA(1, 1), mg.ZeroMean())
    fit = mg.fit(mg.Model(mg.DCC(), means), y, search="local")
    for column, mean in zip(y, means, strict=True):
        alone = mg.fit(mg.Model(mg.GARCH(), mean), y[column].iloc[1 - mean.lags :], search="local")
        assert_allclose(fit.volatility[column], alone.volatility, rtol=1e-4)
    names = [name for name in fit.table().index if name.startswith(("mu", "phi", "theta"))]
    assert names == ["mu[USD]", "mu[JPY]", "phi[1,USD,USD]", "phi[1,JPY,JPY]", "theta[1,JPY,JPY]"]
    assert list(mg.diagnostics.ljung_box(fit)["df"]) == [9, 8, 10]
    fit.save(tmp_path / "fit")
    assert mg.load(tmp_path / "fit").model == fit.model


def test_spillover_margins_by_one_likelihood_are_the_extended_ccc(pair):
    joint = mg.fit(mg.CCC(mg.Spillover(asymmetric=True)), pair, "qmle", search="local")
    assert_allclose(joint.loglik, mg.fit(mg.ECCC(asymmetric=True), pair, search="local").loglik)
    assert joint.spillover_test("USD", "JPY", method="wald").df == 3


def test_kendalls_target_matches_scipy_and_has_the_error_of_a_u_statistic():
    rng = np.random.default_rng(0)
    u = np.round(stats.multivariate_t(shape=CORRELATION, df=3).rvs(400, rng), 1)
    tau = [[stats.kendalltau(a, b).statistic for a in u.T] for b in u.T]
    assert_allclose(target_correlation(sample_of(u), "kendall"), np.sin(np.pi / 2 * np.array(tau)))
    y, rho = rng.multivariate_normal([0, 0], CORRELATION[:2, :2], 3000), 0.7
    fit = mg.fit(mg.CCC(target="kendall"), y, fixed={"alpha": 0, "beta": 0})
    # Croux and Dehon (2010) give this variance under the normal law.
    variance = (1 - rho**2) * (np.pi**2 / 9 - 4 * np.arcsin(rho / 2) ** 2) / len(y)
    assert_allclose(fit.std_errors(targets=True)["volatility"]["R"][0, 1], variance**0.5, rtol=0.1)


def quadratic_inverse(u):
    rows, n = u.shape
    values, vectors = np.linalg.eigh(u.T @ u / rows)
    c, v = n / rows, 1 / values[max(n - rows, 0) :]
    k = min(c**2, c**-2) ** 0.35 / n**0.35
    t = np.array([np.mean(v * (v - one) / ((v - one) ** 2 + (k * v) ** 2)) for one in v])
    s = np.array([np.mean(k * v**2 / ((v - one) ** 2 + (k * v) ** 2)) for one in v])
    d = 1 / (v * ((1 - c) ** 2 + 2 * c * (1 - c) * t + c**2 * (t**2 + s**2)))
    if n > rows:
        d = np.append(np.full(n - rows, 1 / ((c - 1) * v.mean())), 1 / (v * (t**2 + s**2)))
    found = vectors * d @ vectors.T
    return found / np.sqrt(np.outer(np.diag(found), np.diag(found)))


@pytest.mark.parametrize("rows", [90, 20])
def test_nonlinear_shrinkage_and_its_derivative_match_the_formula(rows):
    u, move = np.random.default_rng(0).normal(size=(2, rows, 30))
    found = jax.jvp(
        lambda u: target_correlation(sample_of(u), "moment", "nonlinear"), (u,), (move,)
    )
    up, down = (quadratic_inverse(u + step * move) for step in (1e-6, -1e-6))
    assert_allclose(found[0], quadratic_inverse(u), atol=1e-10)
    assert_allclose(found[1], (up - down) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("k", [1, 2])
def test_loadings_by_likelihood_nest_the_moments_and_make_a_bekk(ecb, k):
    y, options = ecb.iloc[:1500, :3], {"init": "unconditional"}
    by_moments = mg.fit(mg.Model(mg.FactorGARCH(k), **options), y, "qmle")
    fit = mg.fit(mg.Model(mg.FactorGARCH(k, loadings="likelihood"), **options), y)
    assert fit.converged and fit.loglik > by_moments.loglik
    assert fit.n_params == by_moments.n_params + (3 - k) * k
    for one in (fit, by_moments):
        bekk, params = mg.to_bekk(one.model, one.params)
        assert_allclose(mg.filter(bekk, params, y.to_numpy()).covariance, one.covariance, rtol=1e-7)
        assert k == 1 or params["volatility"]["A"][0, 1, 0, 0] == 0


def test_a_symmetric_dvec_and_more_lags_of_the_betas_nest_the_usual_ones(pair):
    usual, wider = (mg.fit(mg.DVEC(a=form, b=form), pair) for form in ("matrix", "symmetric"))
    assert wider.converged and wider.loglik > usual.loglik - 1e-3
    zeros = {"tau[2,JPY,USD]": 0, "c[2,JPY,USD]": 0}
    held = mg.fit(mg.CholeskyGARCH(beta_lags=(2, 2)), pair, fixed=zeros)
    assert_allclose(held.loglik, mg.fit(mg.CholeskyGARCH(), pair).loglik, atol=1e-3, rtol=0)
