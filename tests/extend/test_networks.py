"""A model with a network among its parameters, and with only the methods that it must have."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mgarch_jax as mg
from mgarch_jax.extend import Guess, Volatility

LAYER = eqx.nn.Linear(2, "scalar", key=jax.random.key(0))
LAYER = eqx.tree_at(lambda m: (m.weight, m.bias), LAYER, (np.array([[0.1, 0.8]]), np.array([0.1])))


def network(layer):
    return eqx.nn.Sequential([layer, eqx.nn.Lambda(lambda h: h)])


class Layered(Volatility):
    """A linear layer on the last square and the last variance, which is a GARCH."""

    def declare(self, space, scale, law):
        space.module("net", network(LAYER))

    def guesses(self, sample):
        return [Guess({})]

    def start(self, coefs, sample):
        return coefs["net"](jnp.full(2, sample.covariance[0, 0]))

    def step(self, coefs, state, e):
        return coefs["net"](jnp.stack([e[0] ** 2, state]))

    def covariance(self, coefs, state):
        return state.reshape(1, 1)


MODEL, GARCH = (mg.Model(process, mg.ZeroMean()) for process in (Layered(), mg.GARCH()))


@pytest.mark.slow
def test_a_network_is_fitted_forecast_back_tested_and_saved(ecb, tmp_path):
    y = ecb["JPY"].iloc[-1020:]
    fit, garch = mg.fit(MODEL, y), mg.fit(GARCH, y)
    assert fit.converged
    assert_allclose(fit.loglik, garch.loglik, atol=1e-6, rtol=0)
    layer, known = fit.params["volatility"]["net"].module.layers[0], garch.params["volatility"]
    assert_allclose(layer.weight[0], np.append(known["alpha"], known["beta"]), rtol=1e-4)
    assert "net.layers.0.weight[1,2]" in str(fit.summary())
    ahead = fit.forecast(10)
    assert ahead.method == "simulation"
    assert_allclose(ahead.covariance, garch.forecast(10).covariance, rtol=0.005)
    test = mg.backtest(MODEL, y, -20, refit_every=10, progress=False)
    assert_allclose(test.volatility, fit.volatility.iloc[-20:], rtol=0.03)
    fit.save(tmp_path / "net.fit")
    loaded = mg.load(tmp_path / "net.fit", MODEL)
    assert loaded.params["volatility"]["net"](np.ones(2)) == fit.params["volatility"]["net"](
        np.ones(2)
    )


def test_a_model_with_no_long_run_state_warms_up_in_its_own_units():
    small = eqx.tree_at(lambda m: m.bias, LAYER, np.array([1e-7]))
    params = {"net": network(small)}
    first = mg.simulate(MODEL, params, jax.random.key(0), 1, paths=100).covariance
    assert_allclose(first.mean(), 1e-6, rtol=0.1)
    with pytest.raises(mg.InputError, match="more than its weights"):
        mg.loglik(MODEL, {"net": small}, np.ones(9))


@pytest.mark.filterwarnings("ignore:A JAX array")
def test_a_network_in_a_field_is_refused_with_the_remedy():
    class Holder(Layered):
        net: eqx.Module

    with pytest.raises(mg.InputError, match=r"space\.module"):
        mg.loglik(Holder(LAYER), {}, np.ones(9))
