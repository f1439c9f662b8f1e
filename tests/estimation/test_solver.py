import jax.numpy as jnp
import numpy as np
import pytest

from mgarch_jax.estimation.directions import Directions
from mgarch_jax.estimation.solvers import quasi_newton
from mgarch_jax.estimation.solvers.objectives import ByRows
from mgarch_jax.estimation.solvers.problem import Errand, Problem

SIGNS = np.resize([1.0, -1.0], 100)


def minimise(losses, start, *, opening_bar=np.inf, screens=False):
    lower, upper = jnp.array([0.0, -np.inf]), jnp.array([1.0, np.inf])
    problem = Problem(
        ByRows(losses, len(SIGNS), Directions(len(SIGNS))), lower, upper, jnp.zeros(2, bool)
    )
    settings = opening_bar < np.inf, np.inf, opening_bar, 1.0, False
    errand = Errand(*map(jnp.array, settings))
    return quasi_newton.minimise(problem, jnp.array(start), errand, screens=screens)


@pytest.mark.parametrize("bound", [0, 1])
def test_a_point_with_next_to_nothing_to_gain_still_reaches_its_bound(bound):
    def losses(x):
        return (1e-4 + 0.1 * SIGNS) * (1 - 2 * bound) * x[0] + (
            x[1] - SIGNS[np.arange(100) // 50]
        ) ** 2

    found = minimise(losses, [abs(bound - 4e-8), 0.0])
    assert found.status == 0 and found.on_boundary and found.x[0] == bound


@pytest.mark.parametrize("screens", [False, True])
@pytest.mark.parametrize(("start", "loss"), [(3.0, 1000), (-3.0, np.inf), (0.5, 100)])
def test_a_start_goes_on_only_from_below_the_opening_bar(start, loss, screens):
    def losses(x):
        return jnp.where(x[1] < -1, jnp.nan, (x[1] - SIGNS) ** 2 + (x[0] - 0.5) ** 2)

    found = minimise(losses, [0.5, start], opening_bar=200.0, screens=screens)
    assert found.loss == pytest.approx(loss, abs=0.02)
    assert (found.evaluations > 1) == (loss < 200)
