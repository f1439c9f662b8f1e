"""A penalised estimate, or one under a loss, is the optimum that SciPy finds for a NumPy loop."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from differences import check_gradient
from numpy.testing import assert_allclose
from scipy import optimize, signal

import mgarch_jax as mg
from mgarch_jax.core.compat.snapshots import Snapshot

RNG = np.random.default_rng(0)
X, Z = RNG.normal(size=(320, 3)), RNG.normal(size=320)
MODEL = mg.Model(mg.GARCH(), mg.ZeroMean())
SAVED = Path(__file__).with_name("lasso.fit")


def garch(z):
    h, e = 1.0, []
    for draw in z:
        e.append(h**0.5 * draw)
        h = 0.1 + 0.2 * e[-1] ** 2 + 0.7 * h
    return np.array(e)


Y = garch(Z) + X @ [0.5, -0.2, 0.0]


def logliks(theta, y=Y):
    """`theta` is omega, alpha, beta, and the three slopes."""
    (omega, alpha, beta), e = theta[:3], y - X @ theta[3:]
    first = (e**2).mean()
    pushes = omega + alpha * np.append(first, e[:-1] ** 2)
    h = signal.lfilter([1], [1, -beta], pushes, zi=[beta * first])[0]
    return -(np.log(2 * np.pi * h) + e**2 / h) / 2


def flat(params):
    own = params["volatility"]
    return np.hstack([own["omega"], own["alpha"], own["beta"], np.ravel(params["mean"]["psi"])])


def slopes(function, theta, step=1e-5):
    moves = step * np.eye(len(theta))
    return np.array([function(theta + d) - function(theta - d) for d in moves]) / (2 * step)


def shrunk(lasso, ridge, y=Y):
    penalty = mg.Lasso(lasso, "psi"), mg.Ridge(ridge, "alpha")
    return mg.fit(MODEL, y, x=X, penalty=penalty)


@pytest.mark.parametrize(("lasso", "zeros"), [(0.0, 0), (30.0, 1), (110.0, 2), (1e7, 3)])
def test_the_lasso_and_the_ridge_reach_the_optimum_and_exact_zeros(lasso, zeros):
    def cost(split):
        theta = np.append(split[:3], split[3:6] - split[6:])
        return 40 * theta[1] ** 2 + min(lasso, 1e3) * split[3:].sum() - logliks(theta).sum()

    options = {"bounds": [(1e-6, None)] * 3 + [(0, None)] * 6, "tol": 1e-14}
    best = optimize.minimize(cost, [0.1, 0.2, 0.7, *[0] * 6], jac="3-point", **options).x
    fit = shrunk(lasso, 40.0)
    assert fit.converged
    assert_allclose(flat(fit.params), np.append(best[:3], best[3:6] - best[6:]), atol=2e-5)
    assert ((flat(fit.params) == 0).sum(), fit.n_params) == (zeros, 6 - zeros)
    assert_allclose(fit.loglik, logliks(flat(fit.params)).sum())


def test_penalised_errors_are_the_sandwich_of_what_is_left_and_are_saved(tmp_path):
    fit = shrunk(30.0, 40.0)

    def rows(left):
        cost = 40 * left[1] ** 2 + 30 * np.abs(left[3:]).sum()
        return logliks(np.append(left, 0)) - cost / len(Y)

    left = flat(fit.params)[:5]
    bread = np.linalg.inv(slopes(lambda theta: slopes(rows, theta).sum(1), left))
    expected = np.append(np.linalg.norm(bread @ slopes(rows, left), axis=1), np.nan)
    fit.save(tmp_path / "new.fit")
    for found in (fit, mg.load(tmp_path / "new.fit"), mg.load(SAVED)):
        assert_allclose(flat(found.std_errors()), expected, rtol=1e-3)
    text = " ".join(str(fit.summary()).split())
    assert "ridge of 40 on alpha; lasso of 30 on psi" in text
    assert "They ignore its bias" in text
    for call in (lambda: fit.lr_test(fit), fit.lm_test, lambda: fit.table("hessian")):
        with pytest.raises(mg.InputError, match="penalty"):
            call()


def test_a_snapshot_follows_all_that_a_function_closes_over():
    held = {"number": 2.0, "array": np.arange(2000.0), "rule": 1.0}

    @jax.custom_jvp
    def steep(v):
        return v

    def function(v):
        rule, inner = held["rule"], held["array"].copy()
        steep.defjvps(lambda change, *_: rule * change)
        return held["number"] * steep(v) + jax.jit(lambda v: (v * inner).sum())(v)

    run = jax.jit(jax.value_and_grad(lambda v, own: own(v)))
    first, total = Snapshot.of(function, 1.0), held["array"].sum()
    assert Snapshot.of(function, 1.0).code == first.code
    assert run(1.0, first) == (total + 2, total + 2)
    held["number"] = 2 + 2**-20
    assert run(1.0, Snapshot.of(function, 1.0))[0] == total + 2 + 2**-20
    held["number"], held["array"][1000] = 2.0, 0
    assert run(1.0, Snapshot.of(function, 1.0))[0] == total - 998
    held["rule"] = 3.0
    assert run(1.0, Snapshot.of(function, 1.0))[1] == total - 994
    assert first(1.0) == total + 2
    assert pickle.loads(pickle.dumps(Snapshot.of(abs, 1.0)))(-3.0) == 3


@pytest.mark.slow
def test_a_closure_is_read_afresh_by_each_fit_and_never_by_an_old_one(tmp_path):
    strength = np.array([40.0])

    def penalty(params):
        return strength @ params["volatility"]["alpha"] ** 2

    first = mg.fit(MODEL, Y, x=X, penalty=penalty)
    strength[0] = 400
    for fit, size in ((mg.fit(MODEL, Y, x=X, penalty=penalty), 400.0), (first, 40.0)):
        assert_allclose(fit.table().iloc[:, :2], shrunk(0.0, size).table().iloc[:, :2], atol=1e-5)
    first.save(tmp_path / "own.fit")
    loaded = mg.load(tmp_path / "own.fit")
    assert_allclose(loaded.loglik, first.loglik)
    with pytest.raises(mg.InputError, match="penalty, which a file cannot hold"):
        loaded.std_errors()


@pytest.mark.slow
def test_batches_and_back_tests_take_the_penalty(tmp_path):
    penalty = mg.Lasso(30.0, "psi"), mg.Ridge(40.0, "alpha")
    fits = mg.fit_many(MODEL, [Y, 1.2 * Y], x=[X, X], penalty=penalty)
    alone = shrunk(30.0, 40.0, 1.2 * Y)
    assert_allclose(fits[1].table().iloc[:, :2], alone.table().iloc[:, :2], atol=1e-5)
    test = mg.backtest(MODEL, Y, -10, refit_every=None, x=X, penalty=penalty, progress=False)
    window = mg.fit(MODEL, Y[:-10], x=X[:-10], penalty=penalty)
    assert_allclose(test.estimates.iloc[0], window.table()["estimate"], atol=1e-5)
    tests = mg.backtest_many(MODEL, [Y], -10, refit_every=None, x=X, penalty=penalty)
    assert_allclose(tests[0].estimates, test.estimates, atol=1e-5)
    fits.save(tmp_path / "fits")
    loaded = mg.load(tmp_path / "fits")
    assert_allclose(loaded[1].table("hac")["std_error"], alone.table("hac")["std_error"], rtol=1e-3)
    with pytest.raises(mg.InputError, match="without a penalty"):
        loaded.statistics({"lm": mg.statistics.lm("alpha[1]")})


@pytest.mark.slow
def test_a_batch_takes_a_loss_and_keeps_its_errors_after_an_update():
    def loss(filtered, y):
        return -2 * filtered.loglik

    panel = pd.DataFrame({"a": Y[::-1], "b": Y})
    fits = mg.fit_many(MODEL, panel, loss=loss).update(panel[:3].set_axis(range(320, 323)))
    expected = mg.fit(MODEL, panel["b"]).table()[["estimate", "std_error"]]
    assert_allclose(fits.coefficients().loc["b"][list(expected)], expected, rtol=5e-3)


@pytest.mark.slow
def test_an_estimate_is_differentiable_in_what_its_penalty_and_its_loss_hold():
    def estimate(lasso, centre, tilts, weights):
        def loss(filtered, y):
            return 1e-4 * (tilts * filtered.residuals[:, 0] ** 2 - filtered.loglik)

        penalty = mg.Lasso(lasso, "psi"), lambda p: (p["volatility"]["beta"][0] - centre) ** 2 / 200
        given = {"x": X, "weights": weights, "search": "local"}
        return mg.estimate(MODEL, Y, penalty=penalty, loss=loss, **given).params

    given = 8e-3, 0.5, RNG.uniform(0, 0.2, 320), RNG.uniform(1, 3, 320) * (np.arange(320) >= 9)
    check_gradient(estimate, *given, step=1e-3, rtol=2e-3)


@pytest.mark.slow
def test_a_strong_lasso_off_the_diagonal_gives_the_diagonal_bekk(ecb):
    y, options = ecb[["USD", "JPY"]].iloc[-500:], {"search": "local"}
    penalty = mg.Lasso(1e4, "A", "B", off_diagonal=True)
    sparse = mg.fit(mg.Model(mg.BEKK(), mg.ZeroMean()), y, penalty=penalty, **options)
    diagonal = mg.fit(mg.Model(mg.BEKK(kind="diagonal"), mg.ZeroMean()), y, **options)
    assert sparse.converged and sparse.n_params == diagonal.n_params
    assert_allclose(sparse.loglik, diagonal.loglik, atol=1e-6, rtol=0)
    for name in "ABC":
        own, theirs = (fit.params["volatility"][name] for fit in (sparse, diagonal))
        assert_allclose(own, theirs, rtol=1e-3)


@pytest.mark.slow
def test_the_gaussian_loss_in_any_units_gives_the_likelihoods_fit_and_errors(ecb):
    def gaussian(filtered, y):
        e, h = y - filtered.mean, filtered.covariance
        distance = (e * jnp.linalg.solve(h, e[..., None])[..., 0]).sum(1)
        return 1e-6 * (jnp.linalg.slogdet(h)[1] + distance)

    y, model = ecb[["USD", "GBP"]].iloc[-900:], mg.Model(mg.DCC(), mg.ZeroMean())
    own, plain = (mg.fit(model, y, search="local", loss=loss) for loss in (gaussian, None))
    assert own.converged
    assert_allclose(own.table().iloc[:, :2], plain.table().iloc[:, :2], rtol=1e-3)


PAIR = RNG.normal(size=(60, 2))
MISUSES = [
    (mg.GARCH(), {"penalty": mg.Ridge(1.0, "alpah")}, "penalty names 'alpah'.*mean 'alpha'"),
    (mg.GARCH(), {"penalty": 3.0}, "penalty must be a function"),
    (mg.GARCH(), {"penalty": lambda p: p["volatility"]["alpha"]}, r"penalty gives .*\(1,\)"),
    (mg.GARCH(), {"penalty": lambda p: p["alpha"]}, "penalty failed with KeyError"),
    (mg.GARCH(), {"penalty": mg.Lasso(1.0, "beta", off_diagonal=True)}, "no square matrix"),
    (mg.GARCH(), {"loss": lambda f, y: f.residuals**2}, r"loss gives .*\(60, 1\)"),
    (mg.Model(mg.GARCH(), dist=mg.StudentT()), {"loss": lambda f, y: f.mean[:, 0]}, "law's nu"),
    (mg.DCC(), {"penalty": lambda p: p["mean"]["mu"].prod()}, "separate fits"),
    (mg.DCC(), {"penalty": mg.Ridge(1.0, "S")}, "no estimated parameter"),
    (mg.CCC(), {"loss": lambda f, y: -f.loglik}, 'cannot take a loss.*"qmle"'),
    (mg.GJR(), {"penalty": mg.Lasso(1.0, "gamma"), "solver": "optax"}, "built-in solver"),
]


@pytest.mark.parametrize(("model", "options", "words"), MISUSES)
def test_misuse_names_the_argument(model, options, words):
    if "solver" in options:
        options = options | {"solver": pytest.importorskip("optax").adam(0.1)}
    with pytest.raises(mg.InputError, match=words):
        mg.estimate(model, PAIR if isinstance(model, mg.DCC | mg.CCC) else PAIR[:, 0], **options)


def test_a_lasso_refuses_entries_whose_zero_moves_with_the_others():
    with pytest.raises(mg.InputError, match="cannot set single entries of R"):
        mg.estimate(mg.CCC(), X, "qmle", penalty=mg.Lasso(1.0, "R", off_diagonal=True))
    with pytest.raises(mg.InputError, match="not negative"):
        mg.Lasso(-1.0, "A")
