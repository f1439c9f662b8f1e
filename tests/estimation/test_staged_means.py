"""A staged fit estimates each mean equation as a fit to that series alone does."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mgarch_jax as mg

DIAGONAL = mg.VAR(1, diagonal=True)


@pytest.fixture(scope="module")
def y(ecb):
    return ecb[["JPY", "GBP"]].iloc[2000:3000]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "name"), [(DIAGONAL, "phi"), (mg.InMean(), "lambda")], ids=["var", "in-mean"]
)
def test_a_diagonal_mean_under_two_step_correlations(y, mean, name):
    both = mg.fit(mg.Model(mg.CCC(), mean), y)
    alone = [mg.fit(mg.Model(mg.GARCH(), mean), y[column]) for column in y]
    expected = np.diag([fit.params["mean"][name].item() for fit in alone])
    assert_allclose(both.params["mean"][name].reshape(2, 2), expected, rtol=1e-5)
    errors = [fit.std_errors()["mean"][name].item() for fit in alone]
    expected = np.where(np.eye(2), errors, np.nan)
    assert_allclose(both.std_errors()["mean"][name].reshape(2, 2), expected, rtol=1e-5)


@pytest.mark.parametrize("process", [mg.BEKK(kind="scalar", targeting=True), mg.OGARCH(1)], ids=str)
@pytest.mark.slow
def test_a_diagonal_var_before_a_target_is_least_squares(y, process):
    found = mg.estimate(mg.Model(process, DIAGONAL), y.to_numpy())
    slopes = [sm.OLS(s[1:], sm.add_constant(s[:-1])).fit().params[1] for s in y.to_numpy().T]
    assert found.converged
    assert_allclose(found.params["mean"]["phi"][0], np.diag(slopes), atol=1e-7)
