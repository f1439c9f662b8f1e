"""Default forecasts are `E h`: against closed forms, and simulations by a NumPy loop."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgarch_jax as mg

CRASH = np.array([1.0, -0.5, 0.8, -4.0])
ZERO, STEPS = mg.ZeroMean(), 100
EGARCH = {"omega": 0.005, "alpha": 0.2, "gamma": -0.1, "beta": 0.98}
APARCH = {"omega": 0.03, "alpha": 0.1, "gamma": 0.3, "beta": 0.9, "delta": 1.2}


def ahead(model, params, y=CRASH, steps=STEPS, **options):
    return np.asarray(mg.forecast(model, params, y, steps, **options).covariance).squeeze()


def log_mgf(size, sign):
    """`log E exp(size (|z| - E|z|) + sign z)` for a normal `z`."""
    sides = (np.exp(c**2 / 2) * stats.norm.cdf(c) for c in (size + sign, size - sign))
    return np.log(sum(sides)) - size * np.sqrt(2 / np.pi)


@pytest.mark.parametrize("lags", [[0.98], [0.6, 0.37]])
def test_egarch_is_a_product_of_moment_generating_functions(lags):
    model, params = mg.Model(mg.EGARCH(1, len(lags)), ZERO), EGARCH | {"beta": lags}
    weights = [0.0, 1.0]
    for _ in range(STEPS - 2):
        weights.append(np.dot(lags, weights[: -len(lags) - 1 : -1]))
    weights = np.array(weights[1:])
    plug_in = ahead(model, params, method="formula")
    expected = plug_in * np.exp(np.append(0, log_mgf(0.2 * weights, -0.1 * weights).cumsum()))
    assert expected[-1] > 1.1 * plug_in[-1]
    assert_allclose(ahead(model, params), expected, rtol=2e-3)


@pytest.mark.parametrize("nu", [1000.0, 5.0, 3.0])
def test_tarch_follows_the_recursion_for_two_moments(nu):
    model = mg.Model(mg.TARCH(), ZERO, mg.StudentT())
    found = ahead(model, {"omega": 0.02, "alpha": 0.1, "gamma": 0.6, "beta": 0.9, "nu": nu})
    size = stats.t(nu, scale=np.sqrt(1 - 2 / nu)).expect(abs)
    first, second = 0.9 + 0.1 * size, 0.81 + 0.18 * size + 0.01 * 1.36
    mean, squares = np.sqrt(found[0]), [found[0]]
    for _ in range(STEPS - 1):
        squares.append(0.02**2 + 0.04 * first * mean + second * squares[-1])
        mean = 0.02 + first * mean
    assert_allclose(found, squares, rtol=2e-3)


@pytest.mark.parametrize(("delta", "kappa"), [(0.5, 0.0), (1.5, 0.4), (3.0, 0.2)])
def test_other_powers_match_a_simulation(delta, kappa):
    params = {"omega": 0.05, "alpha": 0.08, "beta": 0.85, "kappa": kappa, "delta": delta}
    found = ahead(mg.Model(mg.NARCH(), ZERO), params, steps=40)
    rng, s, means = np.random.default_rng(0), np.full(200_000, np.sqrt(found[0])), []
    for _ in range(40):
        means.append(np.mean(s**2))
        e = s * rng.normal(size=len(s))
        s = (0.05 + 0.08 * abs(e - kappa) ** delta + 0.85 * s**delta) ** (1 / delta)
    assert_allclose(found, means, rtol=6e-3)


def test_the_mean_has_the_derivative_of_its_differences():
    def last(beta):
        model = mg.Model(mg.APARCH(), ZERO)
        return mg.forecast(model, APARCH | {"beta": beta}, CRASH, 20).covariance[-1, 0, 0]

    assert_allclose(jax.grad(last)(0.88), (last(0.881) - last(0.879)) / 0.002, rtol=2e-3)


def test_a_forecast_says_when_the_mean_does_not_exist(ecb):
    y = ecb["JPY"].iloc[2200:2700]
    fit = mg.fit(mg.Model(mg.EGARCH(), dist=mg.StudentT()), y)
    found = fit.forecast(5)
    assert "no mean" in repr(found) and found.method == "quadrature" and not found.exact
    coefs, z = fit.params["volatility"], fit.std_residuals.to_numpy()
    size = stats.t(nu := fit.params["dist"]["nu"], scale=np.sqrt(1 - 2 / nu)).expect(abs)
    news = coefs["alpha"][0] * (abs(z) - size) + coefs["gamma"][0] * z
    level, growth, expected = np.log(found.covariance[0, 0, 0]), 1.0, []
    for step in range(5):
        expected.append(np.exp(level) * growth)
        level = coefs["omega"] + coefs["beta"][0] * level
        growth *= np.exp(coefs["beta"][0] ** step * news).mean()
    assert_allclose(found.covariance.ravel(), expected, rtol=2e-3)
    assert not fit.forecast(1).note


def test_a_margins_moments_come_from_the_joint_law():
    t, law, y = mg.StudentT(), {"nu": 4.0}, np.column_stack([CRASH, CRASH])
    alone, joint = (mg.Model(process, ZERO, t) for process in (mg.APARCH(), mg.CCC(mg.APARCH())))
    both = {"margins": {k: [v] * 2 for k, v in APARCH.items()}, "R": np.eye(2), **law}
    shock = stats.t(4, scale=0.5**0.5).expect(lambda z: (abs(z) - 0.3 * z) ** 1.2)
    assert_allclose(mg.properties(joint, both).persistence, 0.9 + 0.1 * shock, rtol=1e-7)
    assert_allclose(ahead(joint, both, y)[:, 1, 1], ahead(alone, APARCH | law))


def test_an_egarch_margin_keeps_its_filter_and_expects_the_joint_laws_shocks():
    """Its recursion subtracts the normal's `E|z|`, which is more than the t's."""
    model = mg.Model(mg.CCC(mg.EGARCH()), ZERO, mg.StudentT())
    params = {"margins": {k: [v] * 2 for k, v in EGARCH.items()}, "R": np.eye(2), "nu": 4.0}
    y = np.column_stack([CRASH, CRASH])
    levels = np.log(ahead(model, params, y, 2, method="formula")[:, 0, 0])
    bias = stats.t(4, scale=0.5**0.5).expect(abs) - np.sqrt(2 / np.pi)
    assert_allclose(levels[1], 0.005 + 0.2 * bias + 0.98 * levels[0])


def test_adcc_remembers_a_high_correlation():
    rng, model = np.random.default_rng(0), mg.Model(mg.DCC(asymmetric=True), ZERO)
    target = np.array([[1, 0.33], [0.33, 1]])
    falls = np.minimum(rng.multivariate_normal([0, 0], target, 1_000_000), 0)
    mean_falls = falls.T @ falls / len(falls)
    margins = {"omega": [1.0, 1.0], "alpha": 0.0, "beta": 0.0}
    params = {"margins": margins, "a": 0.01, "b": 0.93, "g": 0.08, "S": target, "Nbar": mean_falls}
    y, intercept = np.full((22, 2), -1.0), 0.06 * target - 0.08 * mean_falls
    q = target
    for row in y:
        q = intercept + 0.09 * np.outer(row, row) + 0.93 * q
    q = np.tile(q, (50_000, 1, 1))
    for _ in range(19):
        rho, z = q[:, 0, 1] / np.sqrt(q[:, 0, 0] * q[:, 1, 1]), rng.normal(size=(2, len(q)))
        u = np.column_stack([z[0], rho * z[0] + np.sqrt(1 - rho**2) * z[1]])
        n = np.minimum(u, 0)
        q = (
            intercept
            + 0.01 * u[..., None] * u[:, None]
            + 0.08 * n[..., None] * n[:, None]
            + 0.93 * q
        )
    simulated = np.mean(q[:, 0, 1] / np.sqrt(q[:, 0, 0] * q[:, 1, 1]))
    found, plug_in = (ahead(model, params, y, 20, method=m)[-1, 0, 1] for m in ("auto", "formula"))
    assert_allclose(found, simulated, atol=0.004)
    assert plug_in < simulated - 0.08
