from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from mgarch_jax.core.forms import Linear
from mgarch_jax.core.passes import choose

RNG = np.random.default_rng(0)
MIXING = RNG.uniform(-0.3, 0.3, (9, 9))


def one_lag(coefs, state):
    return coefs.prod() * state


def two_lags(coefs, state):
    return jnp.stack([coefs[0] * state[0] + state[1], coefs[1] / 3 * state[0]])


def mixed(coefs, state):
    return coefs[0] * (MIXING @ state[np.arange(9) * 2 % 9]) + coefs[1] / 3 * state


CASES = [(one_lag, (1,), True), (two_lags, (2, 3), True), (mixed, (9,), False)]


@pytest.mark.parametrize(("transition", "shape", "elementwise"), CASES)
def test_values_and_derivatives_are_those_of_a_plain_loop(transition, shape, elementwise):
    point = np.array([0.6, 0.7]), RNG.normal(size=shape), RNG.normal(size=(103, *shape))

    def fast(coefs, state, drive):
        return choose.path(Linear(transition, coefs, state, drive, elementwise=elementwise))

    def plain(coefs, state, drive):
        return lax.scan(lambda s, push: (transition(coefs, s) + push, s), state, drive)

    def results(run, coefs, state, drive):
        def total(*arguments):
            last, states = run(*arguments)
            return jnp.sin(states).sum() + (last**2).sum()

        def inside_a_scan(coefs):
            return lax.map(lambda scale: total(coefs, state, scale * drive), jnp.ones(2)).sum()

        return (
            jax.vmap(run, (0, None, None))(jnp.stack([coefs, -coefs]), state, drive),
            [jax.grad(total, alone)(coefs, state, drive) for alone in range(3)],
            jax.hessian(inside_a_scan)(coefs),
        )

    found, expected = (jax.jit(results, static_argnums=0)(run, *point) for run in (fast, plain))
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(*pair, rtol=1e-9, atol=1e-11)


def test_a_missing_last_row_reaches_only_the_last_state():
    drive = np.append(np.ones(9), np.nan)[:, None]
    last, states = choose.path(Linear(jnp.multiply, 0.5, jnp.ones(1), drive))
    assert_allclose(states[:, 0], 2 - 0.5 ** np.arange(10))
    assert np.isnan(last)


@pytest.mark.parametrize("rows", [0, 1, 7, 8])
@pytest.mark.parametrize("slope", [0.0, -0.9])
def test_a_recursion_on_one_number_and_its_slope_match_a_loop(rows, slope):
    drive, path, derivative = np.random.default_rng(0).normal(size=(rows, 1)), [2.0], 0.0
    for push in drive[:, 0]:
        derivative = path[-1] + slope * derivative
        path.append(slope * path[-1] + push)

    def run(slope, drive):
        return choose.path(Linear(jnp.multiply, slope, np.array([2.0]), drive))

    assert_allclose(np.append(*run(slope, drive)[::-1]), path, rtol=1e-13)
    assert_allclose(jax.grad(lambda b: run(b, drive)[0][0])(slope), derivative, rtol=1e-13)
    # A bad row spoils only those after it.
    spoilt = run(slope, np.vstack([drive, [[np.nan]]]))
    assert np.isnan(spoilt[0]).all()
    assert_allclose(spoilt[1][:, 0], path, rtol=1e-13)


@pytest.mark.parametrize("members", [0, 3])
def test_nested_batches_of_a_recursion_on_one_number_match_its_closed_form(members):
    slopes = np.array([0.5, -0.8])
    drives = np.random.default_rng(1).normal(size=(members, 11))

    def last(slope, drive):
        return choose.path(Linear(jnp.multiply, slope, jnp.ones(1), drive[:, None]))[0][0]

    both = jax.vmap(jax.vmap(jax.value_and_grad(last, 1), (None, 0)), (0, None))
    values, gradients = both(slopes, drives)
    decay = slopes[:, None] ** np.arange(10, -1, -1)
    assert_allclose(values, slopes[:, None] ** 11 + decay @ drives.T, rtol=1e-13)
    assert_allclose(gradients, np.repeat(decay[:, None], members, 1), rtol=1e-13)


@pytest.mark.parametrize("is_set", [False, True])
def test_a_recursion_on_one_number_takes_a_batch_that_is_sharded(is_set):
    mesh = jax.make_mesh((1,), ("d",), axis_types=(jax.sharding.AxisType.Explicit,))
    drives = jax.device_put(np.ones((2, 9, 1)), jax.NamedSharding(mesh, jax.P("d")))

    def last(drive):
        return choose.path(Linear(jnp.multiply, 0.5, drive[0], drive))[0][0]

    with jax.set_mesh(mesh) if is_set else nullcontext():
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(last)))(drives)
    assert_allclose(values, 2 - 0.5**9)
    assert_allclose(np.asarray(gradients)[:, 1:, 0], [0.5 ** np.arange(7, -1, -1)] * 2)
