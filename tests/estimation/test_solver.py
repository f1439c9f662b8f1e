import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mgarch_jax as mg
from mgarch_jax.estimation.directions import Directions
from mgarch_jax.estimation.solvers import interface, quasi_newton
from mgarch_jax.estimation.solvers.first_order import Optax
from mgarch_jax.estimation.solvers.interface import StoppingRule
from mgarch_jax.estimation.solvers.objectives import ByRows
from mgarch_jax.estimation.solvers.problem import Problem

SIGNS = np.resize([1.0, -1.0], 100)


def minimise(losses, start, *, start_cutoff=np.inf):
    lower, upper = jnp.array([0.0, -np.inf]), jnp.array([1.0, np.inf])
    problem = Problem(
        ByRows(losses, len(SIGNS), Directions(len(SIGNS))), lower, upper, jnp.zeros(2, bool)
    )
    settings = start_cutoff < np.inf, np.inf, start_cutoff, 1.0, False
    rule = StoppingRule(*map(jnp.array, settings))
    return interface.minimise(quasi_newton.BFGS(problem, jnp.array(start), rule))


@pytest.mark.parametrize("bound", [0, 1])
def test_a_point_with_next_to_nothing_to_gain_still_reaches_its_bound(bound):
    def losses(x):
        return (1e-4 + 0.1 * SIGNS) * (1 - 2 * bound) * x[0] + (
            x[1] - SIGNS[np.arange(100) // 50]
        ) ** 2

    found = minimise(losses, [abs(bound - 4e-8), 0.0])
    assert found.status == 0 and found.on_boundary and found.x[0] == bound


@pytest.mark.parametrize(("start", "loss"), [(3.0, 1000), (-3.0, np.inf), (0.5, 100)])
def test_a_start_goes_on_only_from_below_its_cutoff(start, loss):
    def losses(x):
        return jnp.where(x[1] < -1, jnp.nan, (x[1] - SIGNS) ** 2 + (x[0] - 0.5) ** 2)

    found = minimise(losses, [0.5, start], start_cutoff=200.0)
    assert found.loss == pytest.approx(loss, abs=0.02)
    assert (found.evaluations > 1) == (loss < 200)


@pytest.mark.parametrize(
    "build",
    [
        optax.lbfgs,
        *(
            pytest.param(build, marks=pytest.mark.slow)
            for build in (
                lambda: optax.lookahead(optax.adam(0.05), 5, 0.5),
                lambda: optax.contrib.sophia(0.05, weight_decay=0),
                lambda: optax.contrib.sam(optax.adam(0.05), optax.sgd(1e-3), opaque_mode=True),
            )
        ),
    ],
    ids=["lbfgs", "lookahead", "sophia", "sam"],
)
def test_an_optax_solver_reaches_the_same_optimum_and_is_compiled_once(build, ecb, compilations):
    y = ecb["JPY"].to_numpy()[:500]
    found = mg.estimate(mg.GARCH(), y, solver=build(), search="local")
    compilations.clear()
    mg.estimate(mg.GARCH(), y, solver=build(), search="local")
    assert not compilations and found.converged
    assert abs(found.loglik - mg.estimate(mg.GARCH(), y).loglik) < 1e-5


def test_optax_solvers_with_other_settings_are_told_apart():
    rates = [Optax.of(optax.adam(rate)) for rate in (0.05, 0.05, 0.01, lambda _: 0.05)]
    assert [rate == rates[0] for rate in rates] == [True, True, False, False]
