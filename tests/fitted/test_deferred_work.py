"""Work that the front door saves, against the pure functions that do it all."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgarch_jax as mg
from mgarch_jax.estimation.plan import plan_for
from mgarch_jax.fitted import padding, programs
from mgarch_jax.models.model import as_model
from mgarch_jax.pure.fitting import compiled_inference


@pytest.fixture(scope="module")
def y(ecb):
    return ecb[["USD", "JPY"]].iloc[2200:2650]


@pytest.fixture(scope="module")
def fit(y):
    return mg.fit(mg.DCC(), y, search="local")


def test_a_fits_log_likelihood_is_that_of_the_fitted_covariances(fit):
    covariances = np.asarray(fit.covariance).reshape(-1, 2, 2)
    rows = map(
        stats.multivariate_normal.logpdf, fit.residuals.to_numpy(), [None] * 450, covariances
    )
    assert_allclose(fit.loglik, sum(rows), rtol=0, atol=1e-7)


@pytest.mark.slow
def test_standard_errors_compiled_in_haste_are_the_pure_functions(fit, y):
    found, expected = fit.std_errors(), mg.std_errors(fit.model, fit.params, y.to_numpy())
    for group in ("mean", "volatility"):
        leaves = (jax.tree.leaves(errors[group]) for errors in (found, expected))
        for ours, theirs in zip(*leaves, strict=True):
            assert_allclose(ours, theirs, rtol=1e-8)


@pytest.mark.parametrize(
    ("process", "shape", "is_optimised"),
    [
        (mg.DCC(), (450, 2), False),
        (mg.DCC(), (2500, 20), True),
        (mg.Model(mg.BEKK(kind="scalar", targeting=True), mg.ZeroMean()), (2500, 200), True),
        (mg.GARCH(), (200_000, 1), True),
    ],
)
def test_only_a_small_problems_standard_errors_go_unoptimised(process, shape, is_optimised):
    plan = plan_for(as_model(process), None, shape[1], 0)
    seen = padding.observe(np.zeros(shape), np.zeros((shape[0], 0)))
    assert (programs.inference_for(plan, seen, False) is compiled_inference) == is_optimised
