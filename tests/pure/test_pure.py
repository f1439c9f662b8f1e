"""The pure functions as JAX primitives."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mgarch_jax as mg

GARCH = {"mu": 0.05, "omega": 0.1, "alpha": 0.1, "beta": 0.8}


@pytest.fixture(scope="module")
def y(ecb):
    return ecb[["JPY", "USD"]].to_numpy()[2000:3000]


def flat(tree):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "n"),
    [
        pytest.param(process, n, marks=pytest.mark.xdist_group(f"derivative-{number}"))
        for number, (process, n) in enumerate(
            [(mg.GARCH(), 1), (mg.BEKK(), 2), (mg.DCC(), 2), (mg.CholeskyGARCH(), 2)]
        )
    ],
)
def test_the_derivative_in_the_data_matches_refitting(ecb, process, n):
    y, rng = ecb.to_numpy()[:3000, :n], np.random.default_rng(0)
    direction = rng.normal(size=y.shape)
    assert not mg.estimate(process, y).on_boundary
    up, down = (flat(mg.estimate(process, y + step * direction).params) for step in (5e-3, -5e-3))
    far_up, far_down = (
        flat(mg.estimate(process, y + step * direction).params) for step in (1e-2, -1e-2)
    )
    expected, weights = (8 * (up - down) - (far_up - far_down)) / 6e-2, rng.normal(size=len(up))
    gradient = jax.jit(jax.grad(lambda y: flat(mg.estimate(process, y).params) @ weights))(y)
    assert_allclose((gradient * direction).sum(), expected @ weights, rtol=1e-4)


@pytest.mark.slow
def test_a_second_derivative_inside_a_scan_matches_refitting(y):
    direction = np.random.default_rng(0).normal(size=len(y))

    def memory(step):
        return mg.estimate(mg.GARCH(), y[:, 0] + step * direction).params["volatility"]["beta"][0]

    refits = np.array([memory(step) for step in 5e-3 * np.arange(-2, 3)])
    expected = refits @ np.array([-1, 16, -30, 16, -1]) / (12 * 5e-3**2)
    found = jax.jit(jax.hessian(lambda step: jax.lax.map(memory, step[None])[0]))(0.0)
    assert_allclose(found, expected, rtol=1e-2)


def test_forward_derivatives_in_regressors_and_on_a_boundary():
    rng = np.random.default_rng(3)
    x, noise = rng.normal(size=(2, 400, 1))
    # Large and small shocks alternate, which pushes alpha to zero.
    y = 0.5 * x + noise * np.resize([2.0, 0.5], (400, 1))

    def estimate(x):
        return mg.estimate(mg.Model(mg.GARCH(1, 0), mg.ZeroMean()), y, x=x)

    found, change = jax.jit(lambda x: jax.jvp(estimate, (x,), (x,)))(x)
    assert found.converged and found.on_boundary and found.params["volatility"]["alpha"] == 0
    assert_allclose(found.params["mean"]["psi"], np.linalg.lstsq(x, y)[0], rtol=1e-6)
    # Stretching x shrinks its coefficient in proportion, and moves nothing else.
    assert_allclose(change.params["mean"]["psi"], -found.params["mean"]["psi"], rtol=1e-6)
    assert_allclose(flat(change.params["volatility"]), 0, atol=1e-6)


def test_bad_members_of_a_batch_leave_the_others_alone(ecb):
    batch = (
        ecb["USD"].to_numpy()[:4000].reshape(4, 1000)[[0, 1, 2, 3] * 2] * np.arange(1, 9)[:, None]
    )
    batch[2, 17], batch[5] = np.nan, 0.25
    found = jax.jit(jax.vmap(lambda y: mg.estimate(mg.GARCH(), y)))(batch)
    assert [mg.Status(int(found.status[i])) for i in (2, 5)] == [
        mg.Status.NON_FINITE_DATA,
        mg.Status.CONSTANT_SERIES,
    ]
    for i in (0, 1, 3, 4, 6, 7):
        alone = mg.estimate(mg.GARCH(), batch[i])
        assert found.converged[i] and alone.converged
        assert_allclose(
            flat(jax.tree.map(lambda leaf, i=i: leaf[i], found.params)),
            flat(alone.params),
            rtol=1e-4,
            atol=1e-6,
        )


def test_weights_make_a_window_whatever_lies_outside_it(y):
    model = mg.Model(mg.GARCH(), mg.VAR(1), init="backcast")
    params, padded = {**GARCH, "phi": 0.1}, np.concatenate([[np.nan] * 7, y[:100, 0], [np.inf] * 9])
    weighted = mg.loglik(model, params, padded, weights=np.isfinite(padded))
    assert_allclose(weighted, mg.loglik(model, params, y[:100, 0]), rtol=1e-13)


@pytest.mark.parametrize("init", ["presample", "first", "backcast", "unconditional"])
def test_start_up_conventions(y, init):
    e = y[:100, 0] - 0.05
    backcast = np.average(e[:75] ** 2, weights=0.94 ** np.arange(75))
    expected = {
        "presample": 0.1 + 0.9 * np.mean(e**2),
        "first": np.mean(e**2),
        "backcast": 0.1 + 0.9 * backcast,
        "unconditional": 1,
    }
    assert_allclose(
        mg.filter(mg.Model(mg.GARCH(), init=init), GARCH, y[:100, 0]).covariance[0], expected[init]
    )


def test_estimation_carries_on_from_a_state(y):
    state = mg.filter(mg.GARCH(), GARCH, y[:100, 0]).state
    found = mg.estimate(mg.GARCH(), y[100:, 0], state=state)
    first = mg.filter(mg.GARCH(), found.params, y[100:, 0], state=state)
    assert found.converged
    assert_allclose(
        first.covariance[0], mg.forecast(mg.GARCH(), GARCH, y[:100, 0], 1).covariance[0]
    )
    assert_allclose(found.loglik, first.loglik.sum())


def test_float32_stays_float32_and_close(y):
    wide, narrow = (
        mg.estimate(mg.GARCH(), y[:, 0].astype(dtype)) for dtype in (np.float64, np.float32)
    )
    errors = mg.std_errors(mg.GARCH(), narrow.params, y[:, 0].astype(np.float32))
    assert narrow.converged and flat(narrow.params).dtype == flat(errors).dtype == np.float32
    assert (abs(flat(narrow.params) - flat(wide.params)) < 0.05 * flat(errors)).all()


@pytest.mark.filterwarnings("error")
def test_a_float32_program_can_follow_a_float64_fit_of_the_same_model(y):
    fit = mg.fit(mg.GARCH(), y[:, 0])
    with jax.enable_x64(False):
        found = mg.estimate(mg.GARCH(), y[:, 0], start=fit.params)
    assert found.loglik.dtype == np.float32
    assert_allclose(found.loglik, fit.loglik, rtol=1e-5)


def test_an_optax_solver_that_gets_nowhere_says_so(y):
    assert (
        mg.estimate(mg.GARCH(), y[:200, 0], solver=optax.sgd(1e-9)).status == mg.Status.STEP_LIMIT
    )


def test_a_start_at_a_saddle_is_not_mistaken_for_an_optimum(ecb):
    y = ecb.to_numpy()[:3000, :2]
    from_zeros = mg.estimate(mg.BEKK(), y, start={"A": np.zeros((2, 2))})
    assert_allclose(from_zeros.loglik, mg.estimate(mg.BEKK(), y).loglik, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("process", "fixed"),
    [(mg.GJR(), {"gamma": -0.02}), (mg.IGARCH(), {"beta": 0.94}), (mg.EWMA(), {"mu": 0.0})],
)
def test_fixed_values_give_the_restricted_optimum(y, process, fixed):
    found = mg.estimate(process, y[:, 0], fixed=fixed)
    ours = {name: leaf.item() for group in found.params.values() for name, leaf in group.items()}
    is_integrated = isinstance(process, mg.IGARCH)
    free = [name for name in ours if name not in fixed and not (is_integrated and name == "alpha")]

    def loss(values):
        p = {**ours, **dict(zip(free, values, strict=True))}
        p["alpha"] = 1 - p["beta"] if is_integrated else p["alpha"]
        e = y[:, 0] - p["mu"]
        h = oracles.garch({k: np.array([v]) if k != "omega" else v for k, v in p.items()}, e)
        return (np.log(2 * np.pi * h) + e**2 / h).sum() / 2 if h.min() > 0 else np.inf

    best = optimize.minimize(
        loss, [ours[name] for name in free], method="Nelder-Mead", options={"maxfev": 150}
    )
    assert found.converged and fixed.items() <= ours.items() and found.n_params == len(free)
    assert_allclose(found.loglik, -best.fun, atol=1e-6, rtol=0)


def test_in_mean_terms_and_regressors_follow_their_equations(y):
    x = np.column_stack([y[:50, 1], abs(y[50:100, 1])])
    model = mg.Model(
        mg.GARCH(regressors=(1,)),
        mg.InMean(mg.ConstantMean(regressors=(0,)), "log"),
        init="unconditional",
    )
    params = {**GARCH, "psi": 0.3, "xi": 0.2, "lambda": 0.1}
    # The long-run variance amid these regressors, less what a row's own will add.
    h, means, variances = (0.1 + 0.2 * x[:, 1].mean()) / 0.1 - 0.2 * x[:, 1].mean(), [], []
    for value, row in zip(y[:50, 0], x, strict=True):
        variances.append(h + 0.2 * row[1])
        means.append(0.05 + 0.3 * row[0] + 0.1 * np.log(variances[-1]))
        h = 0.1 + 0.1 * (value - means[-1]) ** 2 + 0.8 * variances[-1]
    found = mg.filter(model, params, y[:50, 0], x=x)
    assert_allclose(found.mean[:, 0], means)
    assert_allclose(found.covariance[:, 0, 0], variances)
    ahead = mg.forecast(model, params, y[:50, 0], 2, x=x, x_future=[[0, 1.0], [0, 2.0]])
    assert_allclose(ahead.covariance[:, 0, 0], [h + 0.2, 0.1 + 0.9 * (h + 0.2) + 0.4])


def test_error_covariance_adds_the_moving_average_weights(y):
    phi, theta = np.array([[0.5, 0.2], [-0.1, 0.3]]), np.array([[0.2, 0.0], [0.1, -0.3]])
    params = {
        "mu": 0.1,
        "phi": phi,
        "theta": theta,
        "C": 0.3 * np.eye(2),
        "A": 0.3 * np.eye(2),
        "B": 0.9 * np.eye(2),
    }
    ahead = mg.forecast(mg.Model(mg.BEKK(), mg.VARMA(1, 1)), params, y[:50], 3)
    weights = [np.eye(2), phi + theta, phi @ (phi + theta)]
    assert_allclose(
        ahead.error_covariance[2],
        sum(w @ h @ w.T for w, h in zip(weights, ahead.covariance[::-1], strict=True)),
    )


@pytest.mark.parametrize(
    ("model", "params", "n"),
    [
        (
            mg.Model(mg.GJR(2, 1), mg.VAR(1), mg.SkewT()),
            {**GARCH, "alpha": [0.03, 0.02], "gamma": 0.08, "phi": 0.5, "nu": 9, "skew": -0.4},
            1,
        ),
        (
            mg.Model(mg.BEKK(asymmetry=("sign", "joint", "size"))),
            {
                "mu": 0,
                **{
                    k: v * np.eye(2) + 0.05 * np.tri(2)
                    for k, v in zip("CABGJD", (0.2, 0.2, 0.7, 0.3, 0.3, 0.3), strict=True)
                },
            },
            2,
        ),
    ],
)
def test_formula_forecasts_are_the_mean_of_simulations(y, model, params, n):
    horizon = 6 if n == 1 else 2
    formula = mg.forecast(model, params, y[:50, :n], horizon)
    simulated = mg.forecast(
        model,
        params,
        y[:50, :n],
        horizon,
        method="simulation",
        key=jax.random.key(0),
        paths=100_000,
    )
    assert_allclose(simulated.covariance, formula.covariance, rtol=0.01)
    assert_allclose(simulated.error_covariance, formula.error_covariance, rtol=0.015)


def test_importing_changes_nothing():
    program = """
import os, jax
before = dict(jax.config.values), dict(os.environ)
import mgarch_jax
from jax._src import xla_bridge
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert before[1] == dict(os.environ) and not xla_bridge.backends_are_initialized()
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize("before", ["pass", "gc.disable(); gc.freeze()"])
def test_importing_leaves_the_garbage_collector_as_it_was(before):
    program = f"""
import gc
{before}
was = gc.isenabled(), gc.get_freeze_count() > 1000
import mgarch_jax
assert was == (gc.isenabled(), gc.get_freeze_count() > 1000)
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda p, key: mg.simulate(mg.GARCH(), p, key, 10**9),
        lambda p, key: mg.simulate(mg.GARCH(), p, key, 10, burn=10**9),
        lambda p, key: mg.forecast(mg.GARCH(), p, np.ones(5), 10**9),
        lambda p, key: mg.forecast(
            mg.GARCH(), p, np.ones(5), 9, method="simulation", key=key, paths=10**9
        ),
        lambda p, key: mg.filter(mg.ConstantCovariance(), {"mu": 0, "H": 1}, np.ones((600, 1000))),
    ],
)
def test_an_oversized_result_is_refused_before_any_work(call):
    with pytest.raises(mg.InputError, match="the limit is 500,000,000"):
        call({"mu": 0, "omega": 0.1, "alpha": 0.1, "beta": 0.8}, jax.random.key(0))
