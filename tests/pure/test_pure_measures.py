"""Risk, the long run, scores and bijectors, against closed forms and a fit's own figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from differences import check_gradient
from numpy.testing import assert_allclose
from scipy import stats

import mgarch_jax as mg

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
PARAMS = {"mu": 0.1, "omega": 0.1, "alpha": 0.1, "beta": 0.8}
Y, PAIR = RNG.normal(size=200), RNG.normal(size=(50, 2))
MARGINS = {"omega": np.array([0.1, 0.4]), "alpha": 0.1, "beta": 0.8}
DCC = {"mu": np.zeros(2), "margins": MARGINS, "a": 0.05, "b": 0.9, "S": 0.4 + 0.6 * np.eye(2)}
STILL = {"mu": 0.1, "omega": 4.0, "alpha": 0.0, "beta": 0.0}


def test_the_next_rows_risk_and_the_long_run_are_the_textbooks():
    model, z = mg.Model(mg.GARCH(), dist=mg.StudentT()), stats.t(6, scale=(4 / 6) ** 0.5)
    found = mg.portfolio_risk(model, STILL | {"nu": 6.0}, Y, [-3.0], level=0.95)
    shortfall = z.expect(lb=z.ppf(0.95), conditional=True)
    assert_allclose(np.ravel(found), 3 * (0.1 + 2 * np.array([z.ppf(0.95), shortfall])), rtol=1e-6)
    assert_allclose(mg.persistence(mg.GARCH(), PARAMS), 0.9)
    assert_allclose(mg.long_run_covariance(mg.GARCH(), PARAMS), [[1.0]])
    assert np.isinf(mg.long_run_covariance(mg.GARCH(), PARAMS | {"beta": 0.95}))
    with pytest.raises(mg.InputError, match="returns=None"):
        mg.portfolio_risk(mg.GARCH(), PARAMS, Y, [1.0], 5, key=KEY)


@pytest.mark.slow
def test_simulated_risk_and_its_derivative_are_the_lognormals():
    def drawn(omega):
        params, options = STILL | {"omega": omega}, {"returns": "log percent", "key": KEY}
        return jnp.stack(mg.portfolio_risk(mg.GARCH(), params, Y, [1.0], 4, **options))[:, -1]

    def exact(omega):
        spread, z = (4 * omega) ** 0.5 / 100, stats.norm.ppf(0.01)
        below = np.exp(spread**2 / 2) * stats.norm.cdf(z - spread) / 0.01
        return 100 * (1 - np.exp(0.004) * np.array([np.exp(spread * z), below]))

    value, slope = jax.jvp(drawn, (4.0,), (1.0,))
    assert_allclose(value, exact(4.0), rtol=0.015)
    assert_allclose(slope, (exact(4.001) - exact(3.999)) / 0.002, rtol=0.015)


@pytest.mark.slow
def test_a_dccs_long_run_is_that_of_a_long_path():
    path = mg.simulate(mg.DCC(), DCC, KEY, 300_000).covariance
    found = mg.long_run_covariance(mg.DCC(), DCC)
    assert_allclose(np.diag(found), [1, 4])
    assert_allclose(found[0, 1], path[:, 0, 1].mean(), rtol=0.02)


@pytest.mark.slow
def test_the_gradients_of_the_measures():
    def measures(params, y, positions):
        bijector = mg.bijector(mg.GARCH(), Y, fixed={"beta": params["beta"]})
        return (
            mg.portfolio_risk(mg.GARCH(), params, y, positions),
            mg.persistence(mg.GARCH(), params),
            mg.long_run_covariance(mg.GARCH(), params),
            mg.scores(mg.GARCH(), params, y),
            bijector.log_det_jacobian(bijector.inverse(params)),
        )

    check_gradient(measures, PARAMS, Y, np.array([2.0]))


@pytest.mark.slow
def test_scores_and_vcov_make_the_sandwich_and_a_fit_takes_shocks(ecb):
    y = ecb["USD"].to_numpy()[-1024:]
    fit = mg.fit(mg.GARCH(), y)
    start, unravel = jax.flatten_util.ravel_pytree(fit.params)

    def scores(theta):
        return np.hstack(
            [s.reshape(1024, -1) for s in jax.tree.leaves(mg.scores(fit.model, unravel(theta), y))]
        )

    def rows(theta):
        return mg.filter(fit.model, unravel(theta), y).loglik

    moves = 1e-7 * np.eye(4)
    by_hand = np.array([rows(start + d) - rows(start - d) for d in moves]).T / 2e-7
    assert_allclose(scores(start), by_hand, rtol=1e-4, atol=1e-6)
    bread = np.linalg.inv([(scores(start + d) - scores(start - d)).sum(0) / 2e-7 for d in moves])
    assert_allclose(
        mg.vcov(fit.model, fit.params, y), bread @ by_hand.T @ by_hand @ bread.T, rtol=2e-3
    )

    mapped = jax.vmap(lambda key: fit.simulate(key, 4).returns)(jax.random.split(KEY, 3))
    assert_allclose(fit.simulate(KEY, 4, paths=3).returns, mapped)
    crash = fit.simulate(None, 1, innovations=[-5.0])
    assert_allclose(crash.returns, crash.mean - 5 * np.sqrt(crash.covariance[0]))


def test_a_bijector_compiles_once_and_has_the_jacobian_of_its_map(compilations):
    bijector = mg.bijector(mg.GARCH(), Y, fixed={"mu": 0.1})
    free = np.asarray(bijector.inverse(PARAMS))
    back = jax.tree.map(np.asarray, bijector.forward(free))
    assert bijector.size == 3
    assert_allclose(np.hstack(jax.tree.leaves(back)), [0.1, 0.1, 0.8, 0.1])
    # A logistic map for each share of the stick, and a softplus for omega.
    expected = 0.1 * 0.9 * (0.9 * 8 / 9 / 9) * Y.var() * -np.expm1(-0.1 / Y.var())
    assert_allclose(np.asarray(bijector.log_det_jacobian(free)), np.log(expected), rtol=1e-6)
    assert np.isnan(np.asarray(bijector.inverse(PARAMS | {"mu": 0.2}))).all()
    assert len(compilations) <= 6
    compilations.clear()
    mg.bijector(mg.GARCH(), 2 * Y, fixed={"mu": 0.3}).forward(free)
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("process", [mg.DCC(), mg.BEKK(kind="scalar", targeting=True)])
def test_a_bijector_can_free_the_targets(process):
    bijector = mg.bijector(process, PAIR, targets=True)
    free = 0.5 * np.random.default_rng(1).uniform(size=bijector.size)

    def entries(free):
        return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(bijector.forward(free))])

    moves = 1e-6 * np.eye(len(free))
    slopes = np.array([entries(free + d) - entries(free - d) for d in moves]).T / 2e-6
    distinct = np.unique(slopes[slopes.any(1)].round(9), axis=0)
    assert (
        distinct.shape
        == (bijector.size,) * 2
        == ((11, 11) if isinstance(process, mg.DCC) else (7, 7))
    )
    assert_allclose(bijector.log_det_jacobian(free), np.linalg.slogdet(distinct)[1], atol=1e-5)
    assert_allclose(bijector.inverse(bijector.forward(free)), free, atol=1e-9)
