from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mgarch_jax as mg
from mgarch_jax.core import device
from mgarch_jax.estimation.solvers import lanes
from mgarch_jax.estimation.solvers.lanes import Loop, run_in_lanes


def collatz(number, weight, note=lambda n: n):
    """The weighted number of halvings on the way to one. A pause is a tripling."""
    loop = Loop(
        lambda state: state[0] > 1,
        lambda state: state[0] % 2 == 0,
        lambda state: (note(state[0]) // 2, state[1] + weight),
        lambda state: (jnp.where(state[0] > 1, 3 * state[0] + 1, 1), state[1]),
    )
    return run_in_lanes(loop, (number, jnp.zeros((), int)))[1]


def halvings(number):
    return (
        0 if number == 1 else halvings(3 * number + 1) if number % 2 else 1 + halvings(number // 2)
    )


def test_members_of_nested_batches_get_their_own_results():
    numbers, weights = np.arange(1, 101), np.arange(1, 4)
    expected = np.outer(weights, list(map(halvings, numbers)))
    assert collatz(jnp.array(27), 1) == halvings(27)
    found = jax.vmap(jax.vmap(collatz, (0, None)), (None, 0))(numbers, weights)
    assert_array_equal(found, expected)
    assert_array_equal(
        jax.vmap(jax.vmap(collatz, (None, 0)), (0, None))(numbers, weights).T, expected
    )


def test_a_finished_lane_takes_the_next_member():
    numbers, steps = np.where(np.arange(2000) % 50, 2**4, 2**60), []

    def note(n):
        count = lambda n: (steps.append(n.size), n)[1]  # noqa: E731
        return jax.pure_callback(
            count, jax.ShapeDtypeStruct((), n.dtype), n, vmap_method="expand_dims"
        )

    useful = jax.vmap(partial(collatz, weight=1, note=note))(numbers).sum()
    # With no refill it would be 9%.
    assert useful == 40 * 60 + 1960 * 4 and useful / sum(steps) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("process", [mg.GARCH(), mg.EGARCH()], ids=str)
def test_a_batch_in_lanes_is_each_members_own_fit(ecb, monkeypatch, process):
    monkeypatch.setattr(lanes, "USUAL_LANES", 3)
    ys = ecb.to_numpy()[:2000].T.reshape(-1, 1000)
    with device.tracing_for("gpu"):
        found = jax.vmap(partial(mg.estimate, process))(ys)
    assert found.converged.all()
    assert_allclose(found.loglik, [mg.estimate(process, y).loglik for y in ys], atol=1e-6, rtol=0)


@pytest.mark.slow
def test_a_fit_in_lanes_has_the_same_derivative(ecb):
    ys, found = ecb.to_numpy()[:500, :2].T, []

    def memory(ys):
        return jax.vmap(partial(mg.estimate, mg.GARCH()))(ys).params["volatility"]["beta"].sum()

    for platform in ("cpu", "gpu"):
        with device.tracing_for(platform):
            found.append(jax.grad(memory)(ys))
    assert_allclose(*found, atol=1e-6)
