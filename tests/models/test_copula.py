import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from rows import DYNAMICS, JOHNSON, PAIR, TWO
from scipy import optimize, stats

import mgarch_jax as mg
from mgarch_jax.core.distribution import Law
from mgarch_jax.models.normal_scores import normal_scores

slow = pytest.mark.slow


@pytest.mark.parametrize("nu", [2.05, 4.0, 30.0])
def test_the_t_quantile_and_its_derivatives_in_nu_match_scipy(nu):
    normal = np.linspace(-7, 7, 57)

    def ours(nu):
        return normal_scores(Law(mg.StudentT(), {"nu": nu}, np.dtype(float))).from_normal(normal)

    def theirs(nu):
        return np.sign(normal) * stats.t.isf(stats.norm.sf(abs(normal)), nu) * np.sqrt(1 - 2 / nu)

    step = 1e-3 * (nu - 2)
    value, slope, bend = jax.jit(
        lambda nu: (ours(nu), jax.jacfwd(ours)(nu), jax.jacfwd(jax.jacfwd(ours))(nu))
    )(nu)
    up, down = theirs(nu + step), theirs(nu - step)
    assert_allclose(value, theirs(nu), rtol=1e-7, atol=1e-9)
    assert_allclose(slope, (up - down) / (2 * step), rtol=1e-3, atol=1e-7)
    assert_allclose(bend, (up + down - 2 * theirs(nu)) / step**2, rtol=0.02, atol=1e-4)


@slow
@pytest.mark.parametrize(
    ("dist", "params"),
    [
        (mg.SkewT(), {"nu": 5.0, "skew": -0.3}),
        (mg.GED(), {"nu": 1.2}),
        (mg.GeneralizedT(), {"eta": 1.5, "nu": 6.0}),
    ],
    ids=str,
)
def test_a_tabled_law_keeps_its_ranks(dist, params):
    z, params = np.linspace(-5, 5, 41), jax.tree.map(jax.numpy.asarray, params)
    scores = normal_scores(Law(dist, params, np.dtype(float)))
    assert_allclose(scores.to_normal(z), stats.norm.ppf(dist.cdf(params, z)), atol=1e-5)
    assert_allclose(scores.from_normal(scores.to_normal(z)), z, atol=1e-5)


def test_johnson_su_matches_scipy():
    law, z = oracles.margin_laws(JOHNSON)[0][0], np.linspace(-6, 6, 13)
    params = {name: values[0] for name, values in JOHNSON["margins"].items()}
    assert_allclose(mg.JohnsonSU().log_density(params, z[:, None]), law.logpdf(z))
    assert_allclose(mg.JohnsonSU().cdf(params, z), law.cdf(z))
    assert_allclose(mg.JohnsonSU().quantile(params, law.cdf(z)), z, atol=1e-8)


@slow
def test_a_normal_copula_with_normal_margins_is_dcc(ecb):
    y = ecb.iloc[:1500, :3]
    plain, coupled = (mg.fit(mg.Model(mg.DCC(), dist=d), y) for d in (mg.Normal(), mg.Copula()))
    assert_allclose(coupled.loglik, plain.loglik, rtol=1e-12)
    columns = ["estimate", "std_error"]
    assert_allclose(coupled.table()[columns], plain.table()[columns], rtol=1e-7)


@slow
def test_a_t_copula_with_its_own_margins_is_the_spherical_t(ecb):
    params = {"mean": {"mu": 0}, "volatility": {"margins": TWO, "S": PAIR, **DYNAMICS}}
    y, law = ecb.to_numpy()[:500, :2], mg.Copula(mg.StudentT(), mg.StudentT())
    coupled = mg.loglik(
        mg.Model(mg.DCC(), dist=law), {**params, "dist": {"nu": 5, "margins": {"nu": 5}}}, y
    )
    assert_allclose(
        coupled,
        mg.loglik(mg.Model(mg.DCC(), dist=mg.StudentT()), {**params, "nu": 5}, y),
        rtol=1e-9,
    )


@slow
def test_the_copula_adcc_matches_tsmarch(third_party, tmp_path):
    """Its targets are centred covariances that move with `nu`, so the last step is done here."""
    y = third_party("global_34_indices_weekly_1991_2024").iloc[:1600, :5]
    law = mg.Copula(mg.StudentT(), [mg.JohnsonSU()] * 4 + [mg.SkewT()])
    model = mg.Model(mg.DCC(mg.GJR(), asymmetric=True), mg.ZeroMean(), law)
    fit = mg.fit(model, y - y.mean())
    ranks = law.cdf(fit.params["dist"], (fit.residuals / fit.volatility).to_numpy())
    names, published = ("a", "g", "b", "nu"), np.array([0.009024, 0.010817, 0.977253, 16.91])
    loglik = jax.jit(lambda params: mg.loglik(model, params, (y - y.mean()).to_numpy()))

    def loss(steps):
        *dynamics, nu = published + steps * [1e-3, 1e-3, 1e-3, 1]
        x, params = stats.t.ppf(ranks, nu) * np.sqrt(1 - 2 / nu), fit.params
        params["volatility"] |= dict(zip(names, np.c_[dynamics], strict=False))
        params["volatility"] |= {"S": np.cov(x.T), "Nbar": np.cov(np.minimum(x, 0).T)}
        return -float(loglik({**params, "dist": params["dist"] | {"nu": nu}}))

    best = optimize.minimize(loss, np.zeros(4), method="Powell", options={"ftol": 1e-9})
    assert_allclose(-best.fun, 19792.3, atol=0.5, rtol=0)
    assert (abs(best.x) < [0.5, 0.5, 0.5, 0.1]).all(), best
    table = fit.table()
    assert table["std_error"][["a[1]", "nu", "AEX.shape", "BUX.skew"]].notna().all()
    fit.save(tmp_path / "fit")
    assert mg.load(tmp_path / "fit").model == model


@slow
def test_risk_follows_the_copula():
    model = mg.Model(mg.DCC(), mg.ZeroMean(), mg.Copula(mg.StudentT(), mg.JohnsonSU()))
    truth = {"volatility": {"margins": TWO, "S": PAIR, **DYNAMICS}, "dist": JOHNSON}
    y = np.asarray(mg.simulate(model, truth, jax.random.key(0), 2001).returns)
    fit, weights = mg.fit(model, y[:-1]), np.array([0.6, 0.4])
    ahead, (laws, copula) = fit.forecast(1), oracles.margin_laws(fit.params["dist"])
    nu = float(fit.params["dist"]["nu"])
    x = stats.multivariate_t(shape=ahead.correlation[0] * (1 - 2 / nu), df=nu).rvs(2_000_000, 0)
    z = np.column_stack(
        [law.ppf(copula.cdf(column)) for law, column in zip(laws, x.T, strict=True)]
    )
    returns = z * ahead.volatility.to_numpy() @ weights
    quantile = np.quantile(returns, 0.01)
    expected, columns = (
        [-quantile, -returns[returns < quantile].mean()],
        ["value_at_risk", "expected_shortfall"],
    )
    assert_allclose(fit.risk(weights)[columns].iloc[0], expected, rtol=0.015)
    assert_allclose(
        mg.backtest(model, y, -1, progress=False).risk(weights)[columns].iloc[0],
        expected,
        rtol=0.04,
    )
    assert not ahead.exact and abs(np.corrcoef(z.T)[0, 1] - ahead.correlation[0, 0, 1]) < 0.03


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            lambda: mg.Model(mg.DCC(), dist=mg.Copula(margins=[mg.SkewT()] * 2)),
            "2 laws for 3 series",
        ),
        (lambda: mg.Model(mg.DCC(), [mg.VAR(1)] * 2), "2 means for 3 series"),
        (lambda: mg.Model(mg.BEKK(), dist=mg.Copula()), "A copula needs CCC"),
        (
            lambda: mg.Model(mg.DCC(margin_dist=mg.SkewT()), dist=mg.Copula()),
            "Leave out margin_dist",
        ),
        (lambda: mg.Copula(mg.SkewT()), "copula must be Normal"),
        (lambda: mg.Copula(margins=mg.Copula()), "a law for one series"),
        (lambda: mg.BEKK(targeting=True, regressors=(0,)), "can have no target"),
        (lambda: mg.DCC(composite=True, equicorrelation=True), "sees only pairs"),
    ],
)
def test_parts_that_do_not_go_together_are_refused(ecb, model, message):
    with pytest.raises(mg.InputError, match=message):
        mg.fit(model(), ecb.iloc[:200, :3])
