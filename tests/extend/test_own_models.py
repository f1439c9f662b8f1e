"""A user's model gets right numbers from the defaults, and `check` finds its faults."""

from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from twins import not_unrolled

import mgarch_jax as mg
from mgarch_jax.extend import Distribution, Guess, Univariate, Volatility, check

ZERO = mg.ZeroMean()
GARCH = {"omega": 0.1, "alpha": 0.1, "beta": 0.8}


class ScalarBEKK(Volatility):
    def declare(self, space, scale, law):
        space.simplex(a=(1,), b=(1,))

    def guesses(self, sample):
        return [Guess({"a": 0.05, "b": 0.9})]

    def targets(self, params, sample, law):
        return {"S": sample.covariance}

    def start(self, coefs, sample):
        return coefs["S"]

    def step(self, coefs, state, e):
        a, b = coefs["a"][0], coefs["b"][0]
        return (1 - a - b) * coefs["S"] + a * jnp.outer(e, e) + b * state

    def expected_step(self, coefs, state):
        return coefs["S"] + (coefs["a"][0] + coefs["b"][0]) * (state - coefs["S"])

    def covariance(self, coefs, state):
        return state


def test_a_targets_error_and_the_forecast_are_those_of_the_built_in_model():
    built_in = mg.Model(mg.BEKK(kind="scalar", targeting=True), ZERO)
    params = {"A": 0.08**0.5 * np.eye(2), "B": 0.9**0.5 * np.eye(2), "S": [[1, 0.4], [0.4, 1]]}
    y = np.asarray(mg.simulate(built_in, params, jax.random.key(0), 2000).returns)
    own, theirs = mg.fit(mg.Model(ScalarBEKK(), ZERO), y), mg.fit(built_in, y)
    found, expected = (fit.std_errors(targets=True)["volatility"]["S"] for fit in (own, theirs))
    assert_allclose(found, expected, rtol=0.03)
    assert_allclose(own.forecast(9).covariance, theirs.forecast(9).covariance, rtol=1e-4)
    assert own.forecast(9).method == "formula"


class SkewedEach(Distribution):
    """Independent Johnson laws, with a skew for each series."""

    multivariate: ClassVar[bool] = True

    def declare(self, space, n):
        space.between("skew", (n,), lower=-0.99, upper=0.99)

    def guess(self, n):
        return {"skew": np.zeros(n)}

    def _inner(self, params):
        skew = jnp.asarray(params["skew"])
        return mg.Independent(mg.JohnsonSU()), {"skew": skew, "shape": jnp.full_like(skew, 2.5)}

    def log_density(self, params, z):
        law, own = self._inner(params)
        return law.log_density(own, z)

    def sample(self, params, key, shape, dtype):
        law, own = self._inner(params)
        return law.sample(own, key, shape, dtype)

    def cdf(self, params, z):
        law, own = self._inner(params)
        return law.cdf(own, z)


def test_each_series_expects_its_own_component_of_a_law():
    model = mg.Model(mg.CCC(mg.GJR()), ZERO, SkewedEach())
    margin = {"omega": 0.03, "alpha": 0.01, "gamma": 0.25, "beta": 0.8}
    params = {"margins": {k: [v] * 2 for k, v in margin.items()}, "R": np.eye(2)}
    y = np.random.default_rng(0).normal(size=(50, 2))
    for method, tolerance in (("auto", 0.03), ("formula", 1e-9)):
        found = mg.forecast(model, params | {"skew": [-0.7, 0.7]}, y, 20, method=method).covariance
        for i, skew in enumerate((-0.7, 0.7)):
            alone = mg.Model(mg.GJR(), ZERO, mg.JohnsonSU())
            expected = mg.forecast(alone, margin | {"shape": 2.5, "skew": skew}, y[:, i], 20)
            assert_allclose(found[:, i, i], expected.covariance.ravel(), rtol=tolerance)


class Absolute(Univariate):
    """A TARCH, whose level is the volatility."""

    def declare(self, space, scale, law):
        space.above("omega", unit=scale.y[0], strict=True)
        space.simplex(alpha=(1,), beta=(1,))

    def impulse(self, coefs, shock):
        return coefs["alpha"] * jnp.abs(shock)

    def expected_impulse(self, coefs, level):
        return coefs["alpha"] * np.sqrt(2 / np.pi) * level

    def to_level(self, coefs, covariance):
        return jnp.sqrt(covariance[0, 0])

    def covariance(self, coefs, state):
        return state[:1, None] ** 2


def test_a_level_that_is_not_the_variance_is_not_plugged_in():
    params, y = {"omega": 0.05, "alpha": 0.25, "beta": 0.75}, np.array([1.0, -0.5, -4.0])
    found = mg.forecast(mg.Model(Absolute(), ZERO), params, y, 30).covariance.ravel()
    size, mean, expected = np.sqrt(2 / np.pi), np.sqrt(found[0]), [found[0]]
    first, second = 0.75 + 0.25 * size, 0.75**2 + 0.375 * size + 0.25**2
    for _ in range(29):
        expected.append(0.05**2 + 0.1 * first * mean + second * expected[-1])
        mean = 0.05 + first * mean
    assert_allclose(found, expected, rtol=2e-3)


class NotLinear(mg.GARCH):
    linear = True

    def shock(self, coefs, state, e):
        return e - 0.5 * jnp.sqrt(state[0])


class Forgetful(mg.GARCH):
    def expected_impulse(self, coefs, level):
        return coefs["alpha"] * level / 2


class OneWay(mg.GARCH):
    def declare(self, space, scale, law):
        space.mapped("omega", (), jnp.exp, jnp.log1p)
        space.simplex(alpha=(1,), beta=(1,))


class Wide(mg.Normal):
    def sample(self, params, key, shape, dtype):
        return 1.1 * super().sample(params, key, shape, dtype)


class Heavy(mg.Normal):
    def log_radial(self, params, distance, n):
        return -distance / 2


@pytest.mark.parametrize(
    ("change", "only", "words"),
    [
        ({"volatility": NotLinear()}, "passes", "differs from a plain loop"),
        ({"volatility": Forgetful()}, "forecasts", "from the mean of simulations"),
        ({"volatility": OneWay()}, "constraints", "come back from the constraints"),
        ({"dist": Wide()}, "law", "draws do not follow"),
        ({"dist": Heavy()}, "law", "mass is 2.5066"),
    ],
)
def test_check_names_what_is_inconsistent(change, only, words):
    sound = mg.Model(mg.GARCH(), ZERO)
    with not_unrolled():
        assert words in " ".join(check(replace(sound, **change), GARCH, only=only))
        assert check(sound, GARCH, only=only) == []
