"""A fit does not depend on where its regressors' zero lies."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mgarch_jax as mg

MEAN, DAYS = mg.ConstantMean(regressors=()), (0, 1, 2, 3)


@pytest.fixture(scope="module")
def week():
    cases = Path(__file__).parents[1] / "data" / "cases"
    y = mg.log_returns(mg.read_file(cases / "weekday_dummies_rates.csv"))
    return y, pd.get_dummies(y.index.day_name()).set_index(y.index).astype(float)


def test_weekday_dummies_give_one_maximum_whichever_is_left_out(week):
    """The figures are from an independent optimiser."""
    (y, days), model = week, mg.Model(mg.GARCH(regressors=DAYS), MEAN)
    fits = [mg.fit(model, y, x=days.drop(columns=base)) for base in ("Monday", "Tuesday")]
    assert_allclose([fit.loglik for fit in fits], -958.798, atol=1e-3, rtol=0)
    found = fits[1].table()["estimate"][["omega", "alpha[1]", "beta[1]"]]
    assert_allclose(found, [-0.0510, 0.0361, 0.9567], atol=1e-4)
    variances = [fit.properties.unconditional_variance for fit in fits]
    assert_allclose(variances[0], variances[1], rtol=1e-3)
    assert_allclose(variances[1], y.var().item(), rtol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "process",
    [mg.GJR(regressors=DAYS), mg.TARCH(regressors=DAYS), mg.Spillover(regressors=DAYS)],
    ids=lambda process: type(process).__name__,
)
def test_so_do_other_variances(week, process):
    y, days = week
    first, second = (
        mg.fit(mg.Model(process, MEAN), y, x=days.drop(columns=base))
        for base in ("Monday", "Tuesday")
    )
    assert_allclose(first.loglik, second.loglik, atol=1e-3, rtol=0)


@pytest.mark.parametrize("init", ["presample", "first", "unconditional"])
def test_moving_a_regressors_zero_into_omega_changes_no_path(init):
    model, x = mg.Model(mg.GARCH(regressors=(0,)), MEAN, init=init), np.arange(40.0) % 2
    paths = []
    for shift in (0.0, 5.0):
        params = {"mu": 0.0, "omega": 0.1 - 0.2 * shift, "alpha": 0.1, "beta": 0.8, "xi": 0.2}
        drawn = mg.simulate(model, params, jax.random.key(0), 40, x=x + shift)
        paths.append((drawn.returns, mg.filter(model, params, drawn.returns, x=x + shift).loglik))
    assert np.isfinite(paths[1][1]).all()
    jax.tree.map(assert_allclose, *paths)
