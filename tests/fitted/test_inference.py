"""Standard errors and tests of hypotheses, against independent calculations."""

import jax
import numpy as np
import oracles
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tools.numdiff import approx_fprime

import mgarch_jax as mg

pytestmark = pytest.mark.filterwarnings("error::mgarch_jax.MGARCHWarning")


def differences(function, point):
    return approx_fprime(np.asarray(point, float), function, 1e-5, centered=True)


@pytest.fixture(scope="module")
def y(ecb):
    return ecb[["JPY", "GBP"]].iloc[2000:3000]


@pytest.fixture(scope="module")
def gjr(y):
    return mg.fit(mg.GJR(stationary=False), y["JPY"])


@pytest.fixture(scope="module")
def symmetric(y):
    return mg.fit(mg.GJR(stationary=False), y["JPY"], fixed={"gamma": 0})


def gjr_moments(theta, y):
    e = y - theta[0]
    return e, oracles.garch(
        {"omega": theta[1], "alpha": theta[2:3], "gamma": theta[3:4], "beta": theta[4:]}, e
    )


def gjr_rows(theta, y):
    e, h = gjr_moments(theta, y)
    return -(np.log(h) + e**2 / h) / 2


def gjr_information(theta, y):
    h = gjr_moments(theta, y)[1]
    by_mean, by_variance = (differences(lambda t, i=i: gjr_moments(t, y)[i], theta) for i in (0, 1))
    return by_mean.T / h @ by_mean + by_variance.T / (2 * h**2) @ by_variance


def test_hac_and_expected_errors(gjr, y):
    theta, values = gjr.table()["estimate"].to_numpy(), y["JPY"].to_numpy()
    scores = differences(lambda t: gjr_rows(t, values), theta)
    bread = np.linalg.inv(gjr_information(theta, values))
    assert_allclose(gjr.vcov("expected"), bread @ scores.T @ scores @ bread, rtol=1e-4)
    bread = np.linalg.inv(
        differences(lambda t: differences(lambda s: gjr_rows(s, values), t).sum(0), theta)
    )
    long_run = sm.stats.sandwich_covariance.S_hac_simple(scores, nlags=6)
    assert_allclose(gjr.vcov("hac"), bread @ long_run @ bread, rtol=1e-3)


@pytest.mark.xdist_group("two-step")
@pytest.mark.slow
def test_two_step_errors_carry_the_margins_and_the_target(ecb):
    """The whole stacked sandwich by finite differences, with the target among its parameters."""
    y = ecb[["USD", "JPY"]].iloc[:3000]
    fit, e = mg.fit(mg.Model(mg.DCC(), mg.ZeroMean()), y), y.to_numpy()
    names = [f"{column}.{name}" for column in y for name in ("omega", "alpha[1]", "beta[1]")] + [
        "S[USD,JPY]",
        "a[1]",
        "b[1]",
    ]
    theta = fit.table(targets=True)["estimate"][names].to_numpy()

    def recur(drive, memory, first):
        return signal.lfilter([1], [1, -memory], np.append(first, drive[:-1]))

    def margin(t, i):
        squares = e[:, i] ** 2
        return recur(t[0] + t[1] * squares, t[2], t[0] + (t[1] + t[2]) * squares.mean())

    def correlation(t, u):
        products = ((u[0] ** 2, 1), (u[1] ** 2, 1), (u[0] * u[1], t[0]))
        q = [
            recur((1 - t[1] - t[2]) * target + t[1] * product, t[2], target)
            for product, target in products
        ]
        return q[2] / np.sqrt(q[0] * q[1])

    def correlation_rows(t, u):
        r = correlation(t, u)
        return -(np.log(1 - r**2) + (u[0] ** 2 + u[1] ** 2 - 2 * r * u[0] * u[1]) / (1 - r**2)) / 2

    def equations(t):
        own = (t[:3], t[3:6])
        scores = [
            differences(
                lambda s, i=i: -(np.log(margin(s, i)) + e[:, i] ** 2 / margin(s, i)) / 2, own[i]
            )
            for i in (0, 1)
        ]
        u = np.array([e[:, i] / np.sqrt(margin(own[i], i)) for i in (0, 1)])
        unit = u / np.sqrt((u**2).mean(1, keepdims=True))
        moment = unit[0] * unit[1] - t[6] * (unit**2).sum(0) / 2
        return np.column_stack(
            [*scores, moment, differences(lambda s: correlation_rows([t[6], *s], u), t[7:])]
        )

    rows, (a, b) = equations(theta), theta[7:]
    rows[:, 6] = (rows[:, 6] - a * recur(rows[:, 6], b, 0)) * (1 - b) / (1 - a - b)
    exact = differences(lambda t: equations(t).sum(0), theta)

    def covariances(t):
        h = np.array([margin(t[:3], 0), margin(t[3:6], 1)])
        cross = correlation(t[6:], e.T / np.sqrt(h)) * np.sqrt(h.prod(0))
        return np.column_stack([h[0], cross, cross, h[1]]).ravel()

    slopes = differences(covariances, theta).reshape(-1, 2, 2, 9)
    moves = np.einsum("tij,tjkp->tikp", np.linalg.inv(covariances(theta).reshape(-1, 2, 2)), slopes)
    outer, expected, scaled = exact.copy(), exact.copy(), rows.copy()
    expected[7:] = -np.einsum("tijp,tjiq->pq", moves, moves)[7:] / 2
    for own in (slice(3), slice(3, 6), slice(7, 9)):
        outer[own, own] = -rows[:, own].T @ rows[:, own]
        root, spread = (np.linalg.cholesky(-matrix[own, own]) for matrix in (exact, outer))
        scaled[:, own] = rows[:, own] @ np.linalg.solve(spread.T, root.T)
    for i, own in enumerate((slice(3), slice(3, 6))):
        by_margin = slopes[:, i, i, own] / margin(theta[own], i)[:, None]
        expected[own, own] = -by_margin.T @ by_margin / 2

    def errors(jacobian, rows):
        return np.linalg.norm(np.linalg.solve(jacobian, rows.T), axis=1)

    for kind, jacobian in (("robust", exact), ("opg", outer), ("expected", expected)):
        found = fit.table(kind, targets=True)["std_error"][names]
        assert_allclose(found, errors(jacobian, rows), rtol=2e-3)
    found = fit.table("hessian", targets=True)["std_error"][names]
    assert_allclose(found[:6], errors(exact, scaled)[:6], rtol=2e-3)
    # Which root rescales the scores is a convention, and it moves their covariance across stages.
    assert_allclose(found[7:], errors(exact, scaled)[7:], rtol=2e-2)
    assert "S" not in fit.std_errors(targets=False)["volatility"]


@pytest.mark.slow
@pytest.mark.xdist_group("two-step")
def test_a_composite_of_one_pair_has_the_errors_of_the_full_likelihood(ecb):
    y = ecb[["USD", "JPY"]].iloc[:3000]
    full, composite = (
        mg.fit(mg.Model(mg.DCC(composite=flag), mg.ZeroMean()), y).table(targets=True)
        for flag in (False, True)
    )
    assert_allclose(composite["std_error"], full["std_error"], rtol=1e-5)


@pytest.mark.xdist_group("targeting")
def test_a_targeted_variance_has_its_martingale_error(y):
    """Francq, Horvath and Zakoian (2011): S errs by (1-b)/(1-a-b) times the mean of e^2 - h."""
    for process in (mg.GARCH(targeting=True), mg.BEKK(kind="scalar", targeting=True)):
        fit = mg.fit(mg.Model(process, mg.ZeroMean()), y["GBP"])
        table = fit.table(targets=True)
        a, b = table["estimate"].iloc[:2] ** (1 + isinstance(process, mg.BEKK))
        surprises = y["GBP"] ** 2 - fit.volatility**2
        assert_allclose(
            table["std_error"].iloc[2],
            (1 - b) / (1 - a - b) * np.linalg.norm(surprises) / len(y),
            rtol=0.02,
        )


@pytest.mark.xdist_group("targeting")
def test_a_plain_var_has_the_errors_of_least_squares(y):
    fit = mg.fit(mg.Model(mg.ConstantCovariance(), mg.VAR(1)), y)
    peer = sm.OLS(y["GBP"].to_numpy()[1:], sm.add_constant(y.to_numpy()[:-1])).fit(cov_type="HC0")
    table = fit.table().loc[["mu[GBP]", "phi[1,GBP,JPY]", "phi[1,GBP,GBP]"]]
    assert_allclose(table["estimate"], peer.params, atol=1e-7)
    assert_allclose(table["std_error"], peer.bse, rtol=1e-5)


def test_wald_and_the_delta_method(gjr):
    table, vcov = gjr.table(), gjr.vcov()
    test = gjr.wald_test(lambda p: p["volatility"]["gamma"])
    assert_allclose(
        [test.statistic, test.p_value], [table["z"]["gamma[1]"] ** 2, table["p_value"]["gamma[1]"]]
    )
    weights = np.array([0, 0, 1, 0.5, 1])
    gap, error = table["estimate"] @ weights - 1, np.sqrt(weights @ vcov @ weights)
    assert_allclose(gjr.igarch_test().statistic, (gap / error) ** 2)
    logged = gjr.delta_method(lambda p: {"double": 2 * p["volatility"]["omega"]})
    assert_allclose(
        logged.loc["double", ["estimate", "std_error"]].astype(float),
        2 * table.loc["omega", ["estimate", "std_error"]].astype(float),
    )


def test_a_ready_made_test_compiles_once_for_all_fits(gjr, y, compilations):
    gjr.igarch_test()
    compilations.clear()
    other = mg.fit(mg.GJR(stationary=False), y["JPY"].to_numpy()[::-1])
    weights = np.array([1, 0.5, 1])
    gap, vcov = other.table()["estimate"].iloc[2:] @ weights - 1, other.vcov().iloc[2:, 2:]
    assert_allclose(other.igarch_test().statistic, gap**2 / (weights @ vcov @ weights))
    assert not compilations


def test_a_users_restriction_sees_what_it_closes_over_now(gjr):
    null = {}

    def restriction(params):
        return params["mean"]["mu"] - null["mu"]

    estimate, error = gjr.table().loc["mu", ["estimate", "std_error"]]
    for distance in (1, 2):
        null["mu"] = estimate + distance * error
        assert_allclose(gjr.wald_test(restriction).statistic, distance**2)


def test_score_and_likelihood_ratio_tests(gjr, symmetric, y):
    theta, values = symmetric.table()["estimate"].to_numpy(), y["JPY"].to_numpy()
    assert symmetric.table()["note"]["gamma[1]"] == "fixed"
    scores = differences(lambda t: gjr_rows(t, values), theta)
    total = scores.sum(0)
    assert_allclose(
        symmetric.lm_test(robust=False).statistic,
        total @ np.linalg.solve(scores.T @ scores, total),
        rtol=1e-4,
    )
    influence = np.linalg.solve(gjr_information(theta, values), scores.T)[3]
    assert_allclose(
        symmetric.lm_test().statistic, influence.sum() ** 2 / (influence @ influence), rtol=1e-4
    )
    ratio = (
        2 * (gjr_rows(gjr.table()["estimate"].to_numpy(), values) - gjr_rows(theta, values)).sum()
    )
    assert_allclose(
        gjr.lr_test(symmetric, robust=False)[1:4], [ratio, 1, stats.chi2.sf(ratio, 1)], rtol=1e-6
    )
    inflation = gjr.vcov().iloc[3, 3] / gjr.vcov("hessian").iloc[3, 3]
    assert_allclose(gjr.lr_test(symmetric).statistic, ratio / inflation, rtol=1e-6)
    with pytest.raises(mg.InputError, match="fewer parameters"):
        symmetric.lr_test(gjr)


def test_an_irregular_null_says_so(gjr):
    assert "boundary" in gjr.wald_test(lambda p: p["volatility"]["beta"]).note
    assert not gjr.wald_test(lambda p: p["mean"]["mu"]).note


@pytest.mark.slow
def test_size_and_power_of_the_tests_on_a_fit():
    model = mg.GJR(stationary=False)

    def p_values(y):
        free, held = mg.fit(model, y), mg.fit(model, y, fixed={"gamma": 0})
        return [
            *(free.table(kind)["p_value"]["gamma[1]"] for kind in ("robust", "hessian")),
            *(held.lm_test(robust=robust).p_value for robust in (True, False)),
            *(free.lr_test(held, robust=robust).p_value for robust in (True, False)),
            mg.diagnostics.sign_bias(held, scores=True)["p_value"].iloc[3],
        ]

    def rejections(alpha, gamma, replications):
        params = {"mu": 0, "omega": 0.1, "alpha": alpha, "gamma": gamma, "beta": 0.65}
        keys = map(jax.random.key, range(replications))
        samples = (mg.simulate(model, params, key, 1000).returns for key in keys)
        return (np.array([p_values(y) for y in samples]) < 0.1).mean(0)

    assert_allclose(rejections(0.15, 0.0, 150), 0.1, atol=3 * np.sqrt(0.09 / 150))
    assert (rejections(0.15, 0.3, 20)[:-1] >= 0.85).all()
    # The sign-bias test sees only the last shock, so it needs a plainer asymmetry.
    assert rejections(0.01, 0.4, 20)[-1] >= 0.85


def test_sign_bias_with_scores_is_engle_and_ngs_regression(symmetric):
    e, h = symmetric.residuals.to_numpy(), symmetric.volatility.to_numpy() ** 2
    omega, alpha, _, beta = symmetric.table()["estimate"].iloc[1:]

    def log_variances(theta):
        return np.log(oracles.garch({"omega": theta[0], "alpha": theta[1:2], "beta": theta[2:]}, e))

    falls, scores = (e < 0) * 1.0, differences(log_variances, [omega, alpha, beta])
    terms = np.column_stack([falls, falls * e, (1 - falls) * e])
    peer = sm.OLS((e**2 / h)[1:], sm.add_constant(np.hstack([terms[:-1], scores[1:]]))).fit()
    found = mg.diagnostics.sign_bias(symmetric, scores=True)["statistic"]
    assert_allclose(found.iloc[:3], peer.tvalues[1:4], rtol=1e-4)


@pytest.mark.xdist_group("spillovers")
def test_spillovers_and_impulse_responses(ecb):
    fit = mg.fit(mg.BEKK(), ecb[["USD", "JPY"]].iloc[:3000])
    a, b = (fit.params["volatility"][name][0] for name in "AB")
    names = ["A[1,JPY,USD]", "B[1,JPY,USD]"]
    values = np.array([a[1, 0], b[1, 0]])
    assert_allclose(
        fit.spillover_test("USD", "JPY", method="wald").statistic,
        values @ np.linalg.solve(fit.vcov().loc[names, names], values),
    )
    effect = fit.spillovers().loc["shock", 1, "USD", "JPY"]
    assert_allclose(
        effect[["effect", "std_error"]],
        [a[1, 0] ** 2, abs(2 * a[1, 0]) * fit.table()["std_error"][names[0]]],
    )

    day = fit.index[2500]
    e, h = fit.residuals.loc[day].to_numpy(), fit.covariance[2500]
    first = a @ (np.outer(e, e) - h) @ a.T
    found = fit.impulse_response(2, at=day)
    assert_allclose(found.response, [first, a @ first @ a.T + b @ first @ b.T], atol=1e-12)
    slope, row = 2 * (np.outer(e, e) - h) @ a[0], ["A[1,USD,USD]", "A[1,USD,JPY]"]
    assert_allclose(
        found.upper[0, 0, 0] - first[0, 0],
        1.959964 * np.sqrt(slope @ fit.vcov().loc[row, row] @ slope),
        rtol=1e-6,
    )
    assert len(mg.plot.impulse_response(found).collections) == 2
