"""Published benchmarks on third-party data."""

import numpy as np
import pytest
from bekk_restarts import random_start
from kastner import MEAN, atx_dax
from numpy.testing import assert_allclose

import mgarch_jax as mg


def test_fiorentini_calzolari_panattoni(third_party):
    fit = mg.fit(mg.GARCH(), third_party("dem_gbp_returns")["return_pct"])
    errors = {
        "hessian": [0.00846212, 0.00285271, 0.0265228, 0.0335527],
        "opg": [0.00843359, 0.00132298, 0.0139737, 0.0165604],
        "robust": [0.00918935, 0.00649319, 0.0535317, 0.0724614],
    }
    assert list(fit.table().index) == ["mu", "omega", "alpha[1]", "beta[1]"]
    assert_allclose(fit.loglik, -1106.607881, atol=1e-6, rtol=0)
    assert_allclose(
        fit.table()["estimate"], [-0.00619041, 0.0107613, 0.153134, 0.805974], rtol=1e-5
    )
    for kind, expected in errors.items():
        assert_allclose(fit.table(kind)["std_error"], expected, rtol=1e-5)


def test_laurent(third_party):
    fit = mg.fit(mg.APARCH(), third_party("nikkei_returns_1984_2000")["return_pct"])
    table = fit.table("hessian").loc[["mu", "omega", "alpha[1]", "gamma[1]", "beta[1]", "delta"]]
    assert_allclose(fit.loglik, -6549.457516, atol=1e-5, rtol=0)
    assert_allclose(
        table["estimate"], [0.04016, 0.04028, 0.15189, 0.46892, 0.84713, 1.33403], atol=5e-5
    )
    assert_allclose(
        table["std_error"][1:], [0.00558, 0.01188, 0.04969, 0.01096, 0.13814], atol=5e-5
    )
    # One residual is almost zero, which makes this error fragile.
    assert_allclose(table["std_error"]["mu"], 0.01408, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "loglik", "nu"),
    [
        (mg.CCC(), 21295.136, 9.334),
        (mg.DVEC(a="matrix", b="scalar"), 21309.180, 9.575),
        (mg.BEKK(), 21304.958, 9.276),
        (mg.BEKK(2, 1), 21334.435, 9.906),
    ],
)
def test_kastner_against_an_independent_fit(data_folder, process, loglik, nu):
    fit = mg.fit(mg.Model(process, MEAN, mg.StudentT()), atx_dax(data_folder), "qmle")
    assert fit.converged and fit.nobs == 3319
    assert_allclose(fit.loglik, loglik, atol=0.01, rtol=0)
    assert_allclose(fit.params["dist"]["nu"], nu, atol=0.005)


@pytest.mark.slow
def test_extended_ccc_of_ibm_and_the_sp500(third_party):
    free = np.nan
    fixed = {"phi": [[[free, 0], [0, 0]], [[free, free], [0, 0]]], "A": [[free, 0], [free, free]]}
    fit = mg.fit(
        mg.Model(mg.ECCC(signed=True), mg.VAR(2)),
        third_party("tsay_ibm_sp500_monthly_1926_1999"),
        fixed=fixed,
    )
    ours = fit.params["volatility"]
    assert fit.converged and fit.nobs == 886
    assert_allclose(fit.loglik, -5324.925, atol=0.001, rtol=0)
    assert_allclose(ours["A"][0], [[0.070, 0], [0.043, 0.049]], atol=0.001)
    assert_allclose(ours["B"][0], [[0.889, -0.031], [-0.066, 0.903]], atol=0.001)
    assert_allclose(ours["R"][0, 1], 0.616, atol=0.001)


@pytest.mark.slow
@pytest.mark.xdist_group("restarts")
def test_no_restart_beats_full_bekk_on_decimal_returns(third_party):
    y, rng = third_party("gold_stocks_bonds"), np.random.default_rng(0)
    fit = mg.fit(mg.BEKK(), y)
    assert fit.converged
    for _ in range(2):
        assert mg.fit(mg.BEKK(), y, start=random_start(y, rng)).loglik <= fit.loglik + 1e-4
