"""The passes that only wide panels take, against loops in NumPy."""

from contextlib import nullcontext

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import mgarch_jax as mg
from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.passes import choose
from mgarch_jax.core.passes.low_rank import Smoothing

WIDTH, ROWS = 260, 45


@pytest.mark.parametrize(("decay", "floor"), [(0.9, 0.05), (0.0, 0.5), (0.97, 0.0)])
def test_low_rank_densities_are_those_of_each_rows_own_matrix(decay, floor):
    rng = np.random.default_rng(0)
    first, intercept = (np.cov(rng.normal(size=(60, 90))) for _ in range(2))
    shocks, e = 0.1 * rng.standard_t(3, (23, 2, 60)), rng.standard_t(3, (23, 60))
    e[5] = 0
    path = [first]
    for shock in shocks[:-1]:
        path.append(floor * intercept + decay * path[-1] + shock.T @ shock)
    smoothing = Smoothing(first, floor * intercept, np.float64(decay), shocks)
    distance, log_det = jax.jit(Smoothing.mahalanobis)(smoothing, e)
    solved = np.linalg.solve(path, e[..., None])[..., 0]
    assert_allclose(distance, (solved * e).sum(1), rtol=1e-10, atol=1e-12)
    assert_allclose(log_det, np.linalg.slogdet(path)[1], rtol=1e-10)
    assert_allclose(smoothing.diagonals(), np.einsum("tii->ti", path))


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(1)
    y = (rng.standard_t(5, (ROWS, WIDTH)) + rng.standard_t(5, (ROWS, 1))) / 2
    each = np.ones((WIDTH, 1))
    margins = {"omega": 0.1 * each[:, 0], "alpha": 0.1 * each, "beta": 0.8 * each}
    target = 0.4 + 0.6 * np.eye(WIDTH)
    return y, {"margins": margins, "S": target, "a": np.array([0.03]), "b": np.array([0.9])}


FALLS = {"g": np.array([0.02]), "Nbar": 0.25 + 0.25 * np.eye(WIDTH)}


@pytest.mark.parametrize(
    ("options", "extra", "law"),
    [
        ({}, {}, {"nu": 6.0}),
        # No square root of this reaction exists, so the rows are factorised after all.
        ({}, {"a": np.array([-1e-5])}, {"nu": 6.0}),
        pytest.param({"corrected": True}, {}, {}, marks=pytest.mark.slow),
        pytest.param({"asymmetric": True}, FALLS, {}, marks=pytest.mark.slow),
    ],
)
def test_the_likelihood_of_a_wide_dcc(panel, options, extra, law):
    y, own = panel[0], panel[1] | extra
    model = mg.Model(mg.DCC(**options), mg.ZeroMean(), mg.StudentT() if law else mg.Normal())
    covariances = oracles.dcc(own, y, corrected="corrected" in options)
    found = mg.loglik(model, {"mean": {}, "volatility": own, "dist": law}, y)
    assert_allclose(found, oracles.log_densities(law, y, covariances).sum(), rtol=1e-11)


@pytest.mark.slow
def test_the_gradient_and_the_forecast_of_a_wide_dcc(panel):
    (y, own), model = panel, mg.Model(mg.DCC(), mg.ZeroMean())

    def at(a):
        return {"mean": {}, "volatility": own | {"a": a}, "dist": {}}

    def by_loop(a):
        return oracles.log_densities({}, y, oracles.dcc(own | {"a": a}, y)).sum()

    slope = jax.grad(lambda a: mg.loglik(model, at(a), y))(own["a"])
    assert_allclose(slope, (by_loop(own["a"] + 1e-6) - by_loop(own["a"] - 1e-6)) / 2e-6, rtol=1e-6)
    # This further row leaves the mean square, and so the variances' start, as it was.
    longer = np.vstack([y, np.sqrt((y**2).mean(0))])
    found = mg.forecast(model, at(own["a"]), y, 1).covariance[0]
    assert_allclose(found, oracles.dcc(own, longer)[-1], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("composite", "n"), [("contiguous", 4), ("all", 4), ("all", 5)])
def test_a_composite_fit_maximises_the_sum_over_its_pairs(ecb, composite, n):
    y = ecb.iloc[2000:2500, :n].to_numpy()
    fit = mg.fit(mg.Model(mg.DCC(composite=composite), mg.ZeroMean()), y)
    own = fit.params["volatility"]
    pairs = [[i, j] for j in range(n) for i in range(j) if composite == "all" or j == i + 1]

    def total(theta):
        covariances = oracles.dcc(own | {"a": theta[:1], "b": theta[1:]}, y)
        blocks = np.array([covariances[:, pair][:, :, pair] for pair in pairs])
        e = np.array([y[:, pair, None] for pair in pairs])
        return -(np.linalg.slogdet(blocks)[1].sum() + (e * np.linalg.solve(blocks, e)).sum()) / 2

    theta = np.append(own["a"], own["b"])
    step = np.linalg.solve(approx_hess(theta, total), approx_fprime(theta, total, centered=True))
    assert_allclose(step, 0, atol=1e-5)


def test_a_wide_fit_says_what_it_is_computing(monkeypatch):
    said = []
    monkeypatch.setattr("mgarch_jax.fitted.padding.WIDE", 0)
    monkeypatch.setattr(
        "mgarch_jax.fitted.record.waiting_for", lambda what: said.append(what) or nullcontext()
    )
    mg.fit(mg.GARCH(), np.random.default_rng(0).standard_t(5, 200)).std_errors()
    assert said == ["computing standard errors"]


@pytest.mark.parametrize(
    ("options", "own"),
    [
        ({"corrected": True}, {"a": [0.05], "b": [0.9]}),
        ({"asymmetric": True}, {"a": [0.03], "b": [0.9], "g": [0.02]}),
        ({"a": "vector"}, {"a": np.linspace(-0.1, 0.3, 40)[None], "b": [0.5]}),
    ],
)
def test_all_neighbours_at_once_give_the_sum_over_their_pairs(options, own):
    rng = np.random.default_rng(3)
    u = (rng.standard_t(5, (431, 40)) + rng.normal(size=(431, 1))) / 1.6
    steady = {"omega": np.ones(40), "alpha": np.zeros((40, 1)), "beta": np.zeros((40, 1))}
    own = {name: np.array(value) for name, value in own.items()}
    own |= {"S": np.corrcoef(u.T), "Nbar": oracles.outer(np.minimum(u, 0)).mean(0)}
    correlations = oracles.dcc(own | {"margins": steady}, u, options.get("corrected", False))
    blocks = np.array([correlations[:, i : i + 2, i : i + 2] for i in range(39)])
    e = np.array([u[:, i : i + 2, None] for i in range(39)])
    terms = np.linalg.slogdet(2 * np.pi * blocks)[1] + (e * np.linalg.solve(blocks, e)).sum((2, 3))

    process, law = mg.DCC(composite=True, **options).correlation, Law(mg.Normal(), {}, u.dtype)

    def rows(own, u):
        sample = Sample(u, u[:, :0], np.ones(len(u)))
        return choose.over_neighbours(process, process.prepare(own, law), sample, law)

    assert_allclose(jax.jit(rows)(own, u), -terms.sum(0) / 2, rtol=1e-10)
