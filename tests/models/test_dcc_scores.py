"""The closed-form scores of a scalar DCC, against differences of a NumPy loop."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgarch_jax as mg
from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Law
from mgarch_jax.models.multivariate.second_step import scores

# `a`, `b`, the degrees of freedom, and a factor on the residuals.
POINT = np.array([0.04, 0.9, 7.0, 1.0])
STEPS = 1e-5 * np.eye(4)


def draws(n):
    rng = np.random.default_rng(n)
    u = rng.standard_t(5, (203, n)) + rng.normal(size=(203, 1))
    # A fixed target need not have a unit diagonal.
    return u / u.std(0), np.cov(u.T) / 2


def by_loop(u, target, is_normal, point):
    (a, b, nu, factor), level, rows = point, target, []
    for row in factor * u:
        spread = np.sqrt(np.diag(level))
        correlation = level / np.outer(spread, spread)
        rows.append(
            stats.multivariate_normal.logpdf(row, cov=correlation)
            if is_normal
            else stats.multivariate_t.logpdf(row, shape=correlation * (nu - 2) / nu, df=nu)
        )
        level = (1 - a - b) * target + a * np.outer(row, row) + b * level
    return np.array(rows)


def ours(u, target, is_normal, own, factor):
    process, sample = mg.DCC().correlation, Sample(factor * u, u[:, :0], jnp.ones(len(u)))
    dist, shape = (mg.Normal(), {}) if is_normal else (mg.StudentT(), {"nu": own[2]})
    law = Law(dist, shape, u.dtype)
    assert scores.suits(process, sample, law)
    coefs = process.prepare({"a": own[:1], "b": own[1:2], "S": jnp.asarray(target)}, law)
    return scores.loglik(process, coefs, sample, law)


def slope(function, step, point):
    return (function(point + step) - function(point - step)) / (2 * step.sum())


def rows_and_scores(case, own):
    rows, along = jax.linearize(lambda own: ours(*case, own, 1.0), own)
    return rows, jax.vmap(along)(jnp.eye(3))


# A pair, a packed size and a wide one. The last two have segments of several rows, and spare ones.
@pytest.mark.parametrize("n, is_normal", [(2, True), (5, True), (5, False), (21, False)])
def test_each_rows_scores_are_the_slopes_of_its_density(n, is_normal):
    case = *draws(n), is_normal
    along = jax.jit(partial(rows_and_scores, case))
    # A fit can stop with no memory, where zero is raised to the power of zero.
    for point in (POINT, POINT * [1, 0, 1, 1]):
        rows, found = along(point[:3])
        assert_allclose(rows, by_loop(*case, point), rtol=1e-11)
        expected = [slope(partial(by_loop, *case), step, point) for step in STEPS[:3]]
        assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("n", [5, pytest.param(21, marks=pytest.mark.slow)])
def test_the_scores_move_with_the_residuals_in_either_order_of_derivatives(n):
    case = *draws(n), False

    def total(own, factor):
        return ours(*case, own, factor).sum()

    by_factor = partial(slope, lambda point: by_loop(*case, point).sum(), 10 * STEPS[3])
    expected = [slope(by_factor, 10 * step, POINT) for step in STEPS[:3]]
    for first in (0, 1):
        mixed = jax.jit(jax.jacfwd(jax.grad(total, first), 1 - first))
        assert_allclose(mixed(POINT[:3], 1.0), expected, rtol=1e-4)
