"""Every pure function and law method has the derivative of its differences, in every argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import mgarch_jax as mg

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
MODEL = mg.Model(mg.GJR(regressors=(0,)), mg.VAR(1), mg.JohnsonSU())
PARAMS = {"mu": 0.05, "phi": 0.1, "psi": 0.1, "omega": 0.1, "alpha": 0.08, "gamma": 0.1}
PARAMS |= {"beta": 0.75, "xi": 0.1, "shape": 2.0, "skew": -0.3}
X, WEIGHTS = RNG.uniform(0, 1, (400, 1)), RNG.uniform(0.5, 1.5, 400)
BEKK = {"mu": np.zeros(2), "C": [[0.3, 0], [0.1, 0.3]], "A": 0.3 * np.eye(2), "B": 0.9 * np.eye(2)}
MARGINS = {"omega": np.full(2, 0.1), "alpha": 0.1, "beta": 0.8}
DCC = {"mu": np.zeros(2), "margins": MARGINS, "a": 0.05, "b": 0.9, "S": 0.4 + 0.6 * np.eye(2)}
FACTOR = {"mu": np.zeros(2), "margins": {**MARGINS, "omega": np.full(1, 0.1)}}
FACTOR |= {"portfolios": [[0.7], [0.7]], "loadings": [[0.8], [0.9]], "Psi": 0.3 * np.eye(2)}
LAWS = [
    (mg.Normal(), {}),
    (mg.StudentT(), {"nu": 6.0}),
    (mg.GED(), {"nu": 1.4}),
    (mg.GeneralizedT(), {"eta": 1.7, "nu": 7.0}),
    (mg.SkewT(), {"nu": 7.0, "skew": -0.3}),
    (mg.JohnsonSU(), {"shape": 1.8, "skew": -0.4}),
]
laws = pytest.mark.parametrize(("dist", "params"), LAWS, ids=[type(d).__name__ for d, _ in LAWS])


def check_each_argument(function, *arguments, step=1e-6, rtol=1e-5):
    """Along a random direction in each, of a random mixture of all that it returns."""
    rng = np.random.default_rng(0)
    arguments = jax.tree.map(np.asarray, arguments, is_leaf=lambda node: isinstance(node, list))

    def mixture(arguments):
        leaves = [leaf for leaf in jax.tree.leaves(function(*arguments)) if leaf.dtype.kind == "f"]
        flat = ravel_pytree(leaves)[0]
        return flat @ np.random.default_rng(1).normal(size=len(flat))

    both = jax.jit(jax.value_and_grad(mixture), compiler_options=mg.compiler_options())
    gradient = both(arguments)[1]
    for at, argument in enumerate(arguments):
        # Scaling whole leaves keeps their zeros and symmetry.
        direction = jax.tree.map(lambda leaf: leaf * rng.normal(size=leaf.shape[:0]), argument)

        def moved(length, at=at, direction=direction):
            own = jax.tree.map(lambda leaf, d: leaf + length * d, arguments[at], direction)
            return both(jax.tree.map(np.asarray, (*arguments[:at], own, *arguments[at + 1 :])))[0]

        slope = ravel_pytree(gradient[at])[0] @ ravel_pytree(direction)[0]
        expected = (moved(step) - moved(-step)) / (2 * step)
        assert_allclose(slope, expected, rtol=rtol, atol=1e-8, equal_nan=False)


@pytest.fixture(scope="module")
def y():
    return np.asarray(mg.simulate(MODEL, PARAMS, KEY, len(X), x=X).returns)


def test_the_passes(y):
    def passes(params, y, x, weights, state):
        ahead = {"x": x, "x_future": x[:3]}
        drawn = {"key": KEY, "paths": 50}
        return (
            mg.loglik(MODEL, params, y, x=x, weights=weights),
            mg.filter(MODEL, params, y, x=x, state=state),
            mg.simulate(MODEL, params, KEY, 20, x=x[:20]),
            mg.forecast(MODEL, params, y, 3, **ahead),
            mg.forecast(MODEL, params, y, 3, method="simulation", **ahead, **drawn),
            mg.forecast(MODEL, params, y, 3, method="bootstrap", **ahead, **drawn),
        )

    state = mg.filter(MODEL, PARAMS, y[:60], x=X[:60]).state
    check_each_argument(passes, PARAMS, y[:60], X[:60], WEIGHTS[:60], state)


def test_the_constraints(y):
    def both_ways(params, free, y, x):
        return mg.unconstrain(MODEL, params, y, x=x), mg.constrain(MODEL, free, y, x=x)

    check_each_argument(both_ways, PARAMS, RNG.normal(size=10), y, X)


@pytest.mark.slow
def test_estimates_and_their_errors(y):
    def fitted(y, x, weights, fixed):
        options = {"x": x, "weights": weights, "fixed": fixed}
        found = mg.estimate(MODEL, y, search="local", **options)
        errors = mg.std_errors(MODEL, found.params, y, **options)
        return found.params, found.loglik, errors["mean"], errors["volatility"]["beta"]

    fixed = {"gamma": 0.1, "alpha": 0.08}
    check_each_argument(fitted, y, X, WEIGHTS, fixed, step=1e-3, rtol=2e-3)


def test_conversions_and_a_forecast_from_paths():
    def several(bekk, factor, dcc, y):
        converted = mg.to_vec(mg.BEKK(), bekk)[1], mg.to_bekk(mg.FactorGARCH(), factor)[1]
        return converted, mg.forecast(mg.DCC(), dcc, y, 3)

    check_each_argument(several, BEKK, FACTOR, DCC, RNG.normal(size=(30, 2)))


@laws
def test_a_laws_methods(dist, params):
    def methods(params, z, probability, power):
        return (
            dist.log_density(params, z[:, None]),
            dist.cdf(params, z),
            dist.quantile(params, probability),
            dist.partial_moments(params, power),
            jnp.asarray(dist.negative_share(params, z.dtype)),
        )

    check_each_argument(methods, params, [-4.0, -0.6, 0.2, 2.5], [0.001, 0.3, 0.5, 0.9], 1.5)
    slope = jax.grad(lambda z: dist.cdf(params, z))(0.0)
    assert_allclose(slope, np.exp(dist.log_density(params, jnp.zeros(1))))


@pytest.mark.parametrize(("dist", "params"), LAWS[1:], ids=[type(d).__name__ for d, _ in LAWS[1:]])
@pytest.mark.slow
def test_a_samplers_derivative_is_that_of_the_mean_that_it_estimates(dist, params):
    """A draw may jump as a parameter moves, so differences are taken of the integral."""

    def figures(z):
        return jnp.stack([z, jnp.tanh(z - 1), jnp.cos(z)])

    def integral(params):
        z = np.linspace(-80, 80, 40_001)
        return figures(z) @ np.exp(dist.log_density(params, z[:, None])) * (z[1] - z[0])

    slopes = jax.jit(jax.jacfwd(lambda p: figures(dist.sample(p, KEY, (40_000, 1), float)[:, 0])))
    for name, drawn in slopes(params).items():
        up, down = (integral(params | {name: params[name] + step}) for step in (1e-4, -1e-4))
        error = drawn.mean(1) - (up - down) / 2e-4
        assert (abs(error) < 4 * drawn.std(1) / 200).all()


def test_parameters_that_break_a_constraint_have_no_unconstrained_form(y):
    def free(**changes):
        params = {"mu": 0.0, "omega": 0.1, "alpha": 0.3, "beta": 0.6} | changes
        return np.asarray(mg.unconstrain(mg.GARCH(), params, y))

    assert np.isnan([free(beta=0.9), free(alpha=-0.01), free(omega=-0.1)]).all()
    assert np.isfinite([free(), free(beta=0.7), free(alpha=0.0), free(omega=0.0)]).all()


@pytest.mark.parametrize(("n", "rows", "used"), [(5, 1403, 1403), (1, 60, 40)])
def test_a_variance_that_vanishes_only_on_padding_leaves_the_gradient_alone(n, rows, used):
    """The first row is safe only after the start-up, and both kinds of padding repeat it."""
    y, x = 0.1 * np.random.default_rng(0).normal(size=(rows, n)), np.zeros(rows)
    y[10], x[0] = 100, 1
    process = mg.TARCH(regressors=(0,)) if n == 1 else mg.Spillover(signed=True, regressors=(0,))
    model = mg.Model(process, mg.ZeroMean(regressors=()), mg.StudentT())
    params = {"alpha": 0.1, "gamma": 0.1, "beta": 0.7}
    params = params if n == 1 else {"A": 0.1 * np.eye(n), "B": 0.7 * np.eye(n)}

    def loglik(omega, **weights):
        return mg.loglik(model, params | {"omega": omega, "xi": -1.0, "nu": 6.0}, y, x=x, **weights)

    weights = {} if used == rows else {"weights": np.arange(rows) < used}
    expected = (loglik(0.1 + 1e-6, **weights) - loglik(0.1 - 1e-6, **weights)) / 2e-6
    assert_allclose(jax.grad(loglik)(0.1, **weights), expected, rtol=1e-6, equal_nan=False)
