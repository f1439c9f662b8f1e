"""Known values of what models imply."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rows import FULL, C

import mgarch_jax as mg


def implied(process, dist=None, **params):
    return mg.properties(mg.Model(process, mg.ZeroMean(), dist or mg.Normal()), params)


@pytest.mark.parametrize(
    ("dist", "law", "limit"),
    [
        (mg.Normal(), {}, 3.562),
        (mg.StudentT(), {"nu": 4}, 5.437),
        (mg.StudentT(), {"nu": 3}, 7.389),
    ],
)
def test_the_limit_of_strict_stationarity_in_arch1(dist, law, limit):
    below, above = (
        implied(mg.GARCH(1, 0), dist, omega=1, alpha=limit + gap, **law) for gap in (-0.001, 0.001)
    )
    assert (
        below.strictly_stationary
        and not above.strictly_stationary
        and not below.covariance_stationary
    )


def test_garch11_in_closed_form():
    a, b = 0.2, 0.7
    found = implied(mg.GARCH(), omega=0.3, alpha=a, beta=b)
    assert_allclose(
        [found.persistence, found.half_life, found.unconditional_variance],
        [0.9, np.log(0.5) / np.log(0.9), 3],
    )
    assert_allclose(found.kurtosis, 5.18, atol=0.005)
    assert_allclose(
        found.squares_autocorrelation(3),
        a * (1 - a * b - b * b) / (1 - 2 * a * b - b * b) * 0.9 ** np.arange(3),
    )
    assert_allclose(found.news_impact([-2, 0, 1]), 0.3 + a * np.array([4, 0, 1]) + b * 3)
    # Bollerslev (1986): the sixth moment needs 15 a^3 + 9 a^2 b + 3 a b^2 + b^3 < 1, which is 1.009
    # here.
    assert found.has_moment(4) and not found.has_moment(6)
    assert (
        implied(mg.GARCH(), mg.StudentT(), omega=0.3, alpha=0.01, beta=b, nu=4).kurtosis == np.inf
    )


def test_agarch_kurtosis_is_sentanas():
    w, a, b, g = 0.1, 0.1, 0.8, -0.5
    variance = (w + a * g * g) / (1 - a - b)
    expected = 3 * (1 - (a + b) ** 2 + 4 * (a * g) ** 2 / variance) / (1 - (a + b) ** 2 - 2 * a * a)
    assert_allclose(implied(mg.AGARCH(), omega=w, alpha=a, beta=b, gamma=g).kurtosis, expected)


def test_egarch_moments_are_nelsons():
    params = {"omega": 0, "alpha": 0, "gamma": -0.2, "beta": 0.8}
    found, spread = implied(mg.EGARCH(), **params), 0.04 / (1 - 0.64)
    assert_allclose(
        [found.unconditional_variance, found.kurtosis],
        [np.exp(spread / 2), 3 * np.exp(spread)],
        rtol=0.01,
    )
    assert_allclose(found.lyapunov, np.log(0.8))
    assert not implied(mg.EGARCH(), mg.StudentT(), nu=8, **params).has_moment(2)


def test_a_simulated_exponent_matches_the_quadrature():
    padded = implied(mg.GARCH(2, 1), omega=0.1, alpha=[0.3, 0], beta=0.75)
    assert_allclose(
        padded.lyapunov, implied(mg.GARCH(), omega=0.1, alpha=0.3, beta=0.75).lyapunov, atol=0.003
    )
    assert implied(mg.IGARCH(), omega=0.1, alpha=0.1, beta=0.9).half_life == np.inf


def test_bekk_by_kronecker_products():
    (a,), (b,), c = np.array(FULL["A"]), np.array(FULL["B"]), np.array(C)
    found, operator = implied(mg.BEKK(), C=C, **FULL), np.kron(a, a) + np.kron(b, b)
    assert_allclose(found.persistence, abs(np.linalg.eigvals(operator)).max())
    assert_allclose(
        found.unconditional_covariance.ravel(),
        np.linalg.solve(np.eye(4) - operator, (c @ c.T).ravel()),
    )
