import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from mgarch_jax.core.forms import Steps
from mgarch_jax.core.passes import choose, sweeps

SHOCKS = np.random.default_rng(0).standard_t(4, 300)


def two_states(coefs, state, e):
    z = e * jnp.exp(-state["level"] / 2)
    return {
        "level": coefs[0] * jnp.abs(z) + coefs[1] * state["level"] + state["late"],
        "late": -z / 20,
    }


def logistic(rate, state, _):
    return rate * state * (1 - state)


def test_sweeps_have_the_derivatives_of_a_loop_without_falling_back(monkeypatch):
    monkeypatch.setattr(sweeps, "_finished", lambda step, coefs, rows, path, known: path)
    first = {"level": jnp.array(0.5), "late": jnp.array(0.0)}

    def swept(coefs):
        return (choose.path(Steps(two_states, coefs, first, SHOCKS), True)[1]["level"] ** 2).sum()

    def looped(coefs):
        return (
            lax.scan(lambda s, e: (two_states(coefs, s, e), s["level"]), first, SHOCKS)[1] ** 2
        ).sum()

    def inside_a_scan(total):
        return lambda coefs: lax.map(lambda scale: scale * total(coefs), jnp.ones(2)).sum()

    for transform in (lambda f: f, jax.grad, lambda f: jax.hessian(inside_a_scan(f))):
        found, expected = (jax.jit(transform(f))(jnp.array([0.1, 0.9])) for f in (swept, looped))
        assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("rate", [2.5, 3.9, np.nan])
def test_every_row_follows_from_the_one_before_even_in_chaos(rate):
    _, path = choose.path(Steps(logistic, jnp.array(rate), jnp.array([0.3]), SHOCKS), True)
    assert path[0] == 0.3 and np.isfinite(path[1:]).all() == np.isfinite(rate)
    assert_allclose(path[1:], logistic(rate, path[:-1], None), rtol=1e-12)
