"""A GARCH-t posterior is the one that importance sampling gives for a NumPy loop."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgarch_jax as mg

pytest.importorskip("blackjax")
MODEL = mg.Model(mg.GARCH(), mg.ZeroMean(), mg.StudentT())
OPTIONS = {"draws": 1000, "chains": 2, "acceptance": 0.95}


@pytest.fixture(scope="module")
def y():
    h, e = 1.0, []
    for z in np.random.default_rng(3).standard_t(6, 150) * (4 / 6) ** 0.5:
        e.append(h**0.5 * z)
        h = 0.3 + 0.3 * e[-1] ** 2 + 0.4 * h
    return np.array(e)


def weighted_draws(y, count=100_000):
    """From the prior below: the parameters, the next variance, and the likelihood's weights."""
    rng = np.random.default_rng(0)
    omega, nu = rng.exponential(0.5, count), 2.01 + rng.exponential(8, count)
    alpha, beta, _ = rng.dirichlet([1, 1, 1], count).T
    h, loglik = omega + (alpha + beta) * (y**2).mean(), 0
    for e in y:
        loglik += -(nu + 1) / 2 * np.log1p(e**2 / (h * (nu - 2))) - np.log(h) / 2
        h = omega + alpha * e**2 + beta * h
    loglik += len(y) * stats.t.logpdf(0, nu, scale=np.sqrt(1 - 2 / nu))
    weights = np.exp(loglik - loglik.max())
    return np.array([omega, alpha, beta, nu]), h, weights / weights.sum()


def prior(params):
    return -2 * params["volatility"]["omega"] - params["dist"]["nu"] / 8


@pytest.mark.slow
@pytest.mark.filterwarnings("error::mgarch_jax.MGARCHWarning")
def test_the_draws_forecasts_and_risk_match_importance_sampling(y):
    found, (theta, h, weights) = (
        mg.posterior(MODEL, y, 0, prior=prior, **OPTIONS),
        weighted_draws(y),
    )
    table, mean = found.summary(), theta @ weights
    spread = np.sqrt((theta - mean[:, None]) ** 2 @ weights)
    error = spread * np.sqrt(1 / table["ess_bulk"] + weights @ weights)
    assert (abs(table["mean"] - mean) < 3.5 * error).all()
    assert_allclose(table["std"], spread, rtol=0.12)

    ahead = found.forecast()
    assert_allclose(ahead.covariance.item(), h @ weights, rtol=0.03)
    lower, upper = (end.item() ** 2 for end in ahead.interval("volatility"))
    assert_allclose(weights[(h > lower) & (h < upper)].sum(), 0.95, atol=0.02)
    loss = found.risk(paths=100_000)["value_at_risk"].item()
    chances = stats.t.cdf(-loss, theta[3], scale=np.sqrt(h * (1 - 2 / theta[3])))
    assert_allclose(chances @ weights, 0.01, rtol=0.12)

    arviz = pytest.importorskip("arviz")
    assert_allclose(arviz.ess(found.to_arviz())["nu"], table["ess_bulk"]["nu"], rtol=0.05)


@pytest.mark.slow
def test_chains_that_have_not_mixed_warn_and_give_no_forecast(y):
    found = mg.posterior(MODEL, y, 0, prior=prior, **OPTIONS)
    apart = found._chains.params
    apart["dist"]["nu"][0] += 100
    stuck = type(found)(found.fit, found._chains)
    assert "The chains disagree" in str(stuck) and not stuck.converged
    with pytest.raises(mg.InputError, match="force=True"):
        stuck.forecast()


def test_misuse_names_the_argument(y):
    with pytest.raises(mg.InputError, match="joint likelihood"):
        mg.posterior(mg.DCC(composite=True), y, 0)
    with pytest.raises(mg.InputError, match="prior must be a function"):
        mg.posterior(MODEL, y, 0, prior={"nu": 3})
    with pytest.raises(mg.InputError, match="chains"):
        mg.posterior(MODEL, y, 0, chains=0)
