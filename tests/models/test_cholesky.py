"""Cholesky GARCH and the equation-by-equation estimator."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from rows import BETAS, THREE, TWO
from static_cholesky import StaticCholesky, draw

import mgarch_jax as mg


def char(beta, variance="own", **options):
    return mg.Model(mg.CholeskyGARCH(beta, variance), mg.ZeroMean(), **options)


@pytest.fixture(scope="module")
def y():
    returns = mg.simulate(char("product"), {**THREE, **BETAS}, jax.random.key(0), 1500).returns
    return pd.DataFrame(returns, columns=["market", "size", "stock"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "m", "separates"),
    [
        pytest.param(
            *case,
            marks=[pytest.mark.xdist_group(f"ebe-{number}"), *[pytest.mark.long] * (number % 2)],
        )
        for number, case in enumerate(
            [
                (char("triangular", "triangular"), 2, True),
                (char("own"), 3, True),
                (char("product"), 3, False),
                (char("triangular"), 3, False),
            ]
        )
    ],
)
def test_ebe_equals_qmle_where_the_equations_separate(y, model, m, separates):
    staged, joint = (
        mg.fit(model, y.iloc[:, :m], method, search="local") for method in ("ebe", "qmle")
    )
    assert staged.converged and joint.converged
    gain = joint.loglik - staged.loglik
    assert abs(gain) < 1e-6 if separates else gain > 1e-3
    if model == char("own"):
        assert_allclose(staged.vcov(), joint.vcov(), rtol=2e-3, atol=1e-7)


@pytest.mark.slow
def test_the_static_example_has_the_papers_variances():
    b, fourth_moment, rows = 0.7, 3 * 18 / 16, 600_000
    y = draw(jax.random.key(0), {"n": rows, "nu": 20.0, "beta32": b})
    expected = {"qmle": (1 + b**2 * fourth_moment) / (1 + b**2) ** 2, "ebe": 1}
    for method, variance in expected.items():
        table = mg.fit(mg.Model(StaticCholesky(), mg.ZeroMean()), y, method).table()
        assert_allclose(rows * table["std_error"]["beta21"] ** 2, variance, rtol=0.03)
        assert abs(table["estimate"]["beta21"] - 0.5) < 4 * table["std_error"]["beta21"]


@pytest.mark.xdist_group("ebe-2")
def test_betas_checks_and_reuse(y):
    fit = mg.fit(char("product"), y)
    h = fit.covariance
    assert list(fit.betas().columns) == ["market", "size"]
    assert_allclose(fit.betas(), np.linalg.solve(h[:, :2, :2], h[:, :2, 2:])[..., 0], atol=1e-10)
    assert_allclose(fit.betas("market", on="stock")["stock"], h[:, 0, 2] / h[:, 2, 2])
    assert_allclose(
        fit.forecast(1).betas().iloc[0], fit.update(y.iloc[-1].to_numpy()).betas().iloc[-1]
    )
    assert (
        fit.invertibility < 0 and "(invertible)" in str(fit) and "(strictly stationary)" in str(fit)
    )
    test, wald = fit.constant_betas_test(), fit.constant_betas_test(method="wald")
    assert test.df == wald.df == 3 and max(test.p_value, wald.p_value) < 0.001
    assert "unidentified" in wald.note and fit.constant_betas_test("stock").df == 2

    other = y.assign(stock=y["stock"] + 0.5 * y["size"])
    assert_allclose(
        mg.fit(char("product"), other, reuse=fit).loglik,
        mg.fit(char("product"), other).loglik,
        atol=1e-6,
        rtol=0,
    )


@pytest.mark.slow
def test_invertibility_zero_restrictions_and_independent_laws():
    model = char("own", dist=mg.Independent(mg.StudentT()))
    params = {
        **TWO,
        "w": [[0, 0], [0.1, 0]],
        "tau": [[0, 0], [0.2, 0]],
        "c": [[0, 0], [0.8, 0]],
        "nu": [5, 12],
    }
    y = np.asarray(mg.simulate(model, params, jax.random.key(0), 3000).returns)
    free = np.nan
    fit = mg.fit(
        model,
        y,
        fixed={"w": [[free, free], [0, free]], "tau": [[free, free], [0.2, free]], "c": free},
    )
    assert fit.params["volatility"]["w"][1, 0] == 0 and fit.n_params == 9
    assert_allclose(1 / fit.params["dist"]["nu"], [1 / 5, 1 / 12], atol=0.05)
    c = fit.params["volatility"]["c"][0, 1, 0]
    assert_allclose(fit.invertibility, np.log(abs(c - 0.2 * y[:, 0])).mean())
    with pytest.warns(mg.InvertibilityWarning):
        mg.fit(
            model,
            y[:3000],
            fixed={
                "w": [[free, free], [0, free]],
                "tau": [[free, free], [2.3, free]],
                "c": [[free, free], [0.1, free]],
            },
        )


def test_a_driver_that_reads_later_series_is_refused_for_ebe(y):
    with pytest.raises(mg.InputError, match="later series"):
        mg.fit(char(lambda v, g, beta: v[-1] * jax.numpy.ones((3, 3))), y)
