"""Parameters that vary by row, windows and own shocks, against NumPy loops."""

import jax
import numpy as np
import pytest
from differences import check_gradient
from numpy.testing import assert_allclose
from scipy import stats

import mgarch_jax as mg

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
GARCH = mg.Model(mg.GARCH(), dist=mg.StudentT(), init="unconditional")
PARAMS = {"mu": 0.0, "omega": 0.05, "alpha": 0.08, "beta": 0.9, "nu": 7.0}
RANGES = {"mu": (-1, 1), "omega": (0.1, 1), "beta": (0.3, 0.8), "nu": (4, 12)}
ROWS = {name: RNG.uniform(*ends, 43) for name, ends in RANGES.items()}
Y, PAIR = RNG.normal(size=40), RNG.normal(size=(40, 2))
MARGINS = {"omega": np.ones(2), "alpha": 0.0, "beta": 0.0}
DCC = {"mu": np.zeros(2), "margins": MARGINS, "a": 0.05, "b": 0.7, "S": 0.4 + 0.6 * np.eye(2)}


def between(start, stop):
    return {name: rows[start:stop] for name, rows in ROWS.items()}


def variances(y, mu, omega, beta, nu):
    """Beyond `y`, their expectations."""
    h = [omega[0] / (0.92 - beta[0])]
    for t in range(1, len(omega)):
        square = (y[t - 1] - mu[t - 1]) ** 2 if t <= len(y) else h[-1]
        h.append(omega[t] + 0.08 * square + beta[t] * h[-1])
    return np.array(h)


def test_each_rows_values_form_its_own_variance_density_and_forecast():
    own, h = between(0, 40), variances(Y, **ROWS)
    spread = np.sqrt(h[:40] * (1 - 2 / own["nu"]))
    expected = stats.t.logpdf(Y, own["nu"], own["mu"], spread)
    found = mg.filter(GARCH, PARAMS, Y, varying=own)
    assert_allclose(found.covariance.ravel(), h[:40])
    assert_allclose(found.loglik, expected)
    assert_allclose(mg.loglik(GARCH, PARAMS, Y, varying=own), expected.sum())
    for ahead in (
        mg.forecast(GARCH, PARAMS, Y, 3, varying=ROWS),
        mg.forecast(GARCH, PARAMS, None, 3, state=found.state, varying=between(40, 43)),
    ):
        assert_allclose(ahead.covariance.ravel(), h[40:])
        assert_allclose(ahead.mean.ravel(), ROWS["mu"][40:])
    z = (Y - own["mu"]) / np.sqrt(h[:40])
    assert_allclose(
        mg.simulate(GARCH, PARAMS, None, 40, innovations=z, varying=own).returns[:, 0], Y
    )


@pytest.mark.slow
def test_simulations_follow_the_values_ahead():
    drawn = {"method": "simulation", "key": KEY, "paths": 20_000}
    ahead = mg.forecast(GARCH, PARAMS, Y, 3, varying=ROWS, **drawn)
    assert_allclose(ahead.covariance.ravel(), variances(Y, **ROWS)[40:], rtol=0.01)
    nu = np.array([3.0, 200.0])
    path = mg.simulate(GARCH, PARAMS, KEY, 2, burn=3, paths=4000, varying={"nu": nu})
    z = path.returns[..., 0] / np.sqrt(path.covariance[..., 0, 0] * (1 - 2 / nu))
    assert min(stats.kstest(z[:, t], stats.t(nu[t]).cdf).pvalue for t in (0, 1)) > 0.01


@pytest.mark.slow
def test_a_dccs_reaction_can_vary():
    a, q, expected = RNG.uniform(0, 0.25, 40), DCC["S"], [0.4]
    for t in range(1, 40):
        q = (0.3 - a[t]) * DCC["S"] + a[t] * np.outer(PAIR[t - 1], PAIR[t - 1]) + 0.7 * q
        expected.append(q[0, 1] / np.sqrt(q[0, 0] * q[1, 1]))
    found = mg.filter(mg.DCC(), DCC, PAIR, varying={"a": a})
    assert_allclose(found.covariance[:, 0, 1], expected)
    assert_allclose(
        found.loglik[7], stats.multivariate_normal(cov=found.covariance[7]).logpdf(PAIR[7])
    )


def test_a_window_is_filtered_and_forecast_as_its_rows_alone():
    weights, padded = (np.arange(40) >= 5) & (np.arange(40) < 30), Y.copy()
    padded[~weights] = np.nan
    mu, omega, beta = (np.full(28, PARAMS[name]) for name in ("mu", "omega", "beta"))
    h = variances(Y[5:30], mu, omega, beta, None)
    found = mg.filter(GARCH, PARAMS, padded, weights=weights)
    assert_allclose(found.covariance.ravel(), np.pad(h[:25], (5, 10), constant_values=np.nan))
    assert not found.loglik[~weights].any()
    for ahead in (
        mg.forecast(GARCH, PARAMS, padded, 3, weights=weights),
        mg.forecast(GARCH, PARAMS, None, 3, state=found.state),
    ):
        assert_allclose(ahead.covariance.ravel(), h[25:])
    rows = {name: np.append(own[5:30], own[40:]) for name, own in ROWS.items()}
    ahead = mg.forecast(GARCH, PARAMS, padded, 3, weights=weights, varying=ROWS)
    assert_allclose(ahead.covariance.ravel(), variances(Y[5:30], **rows)[25:])


def test_own_shocks_give_the_path_by_hand():
    params = {name: value for name, value in PARAMS.items() if name != "nu"}
    z = np.array([[-4.0, 0, 1], [4.0, 0, -1]])
    found = mg.simulate(mg.GARCH(), params, None, 3, innovations=z, paths=2)
    assert_allclose(found.covariance[..., 0, 0], [[2.5, 5.5, 5.0]] * 2)
    assert_allclose(found.returns[..., 0], z * np.sqrt([2.5, 5.5, 5.0]))


@pytest.mark.slow
def test_the_gradients_of_varying_rows_windows_and_shocks():
    def passes(params, rows, y, z):
        weights, past = np.arange(40) < 30, jax.tree.map(lambda own: own[:40], rows)
        return (
            mg.loglik(GARCH, params, y, varying=past),
            mg.forecast(GARCH, params, y, 3, weights=weights).covariance,
            mg.forecast(GARCH, params, y, 3, varying=rows).covariance,
            mg.simulate(GARCH, params, None, 43, innovations=z, varying=rows).returns,
        )

    check_gradient(passes, PARAMS, ROWS, Y, RNG.normal(size=43))


def test_misuse_names_the_argument():
    two_lags = PARAMS | {"alpha": [0.04, 0.04]}
    calls = {
        r"varying\['volatility'\]\['omega'\] has shape \(43,\)": lambda: mg.loglik(
            GARCH, PARAMS, Y, varying={"omega": ROWS["omega"]}
        ),
        "varying has 'omgea'": lambda: mg.filter(GARCH, PARAMS, Y, varying={"omgea": Y}),
        "several lags": lambda: mg.loglik(
            mg.Model(mg.GARCH(2), dist=mg.StudentT()), two_lags, Y, varying={"beta": Y}
        ),
        "innovations has shape": lambda: mg.simulate(GARCH, PARAMS, None, 5, innovations=Y),
        "None for key": lambda: mg.simulate(GARCH, PARAMS, KEY, 40, innovations=Y),
        "need a key": lambda: mg.simulate(GARCH, PARAMS, None, 40),
    }
    for words, call in calls.items():
        with pytest.raises(mg.InputError, match=words):
            call()
