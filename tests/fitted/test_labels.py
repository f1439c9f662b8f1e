"""Pairs by name, and entries by the names that the table prints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mgarch_jax as mg

MODEL = mg.ConstantCovariance()


@pytest.fixture(scope="module")
def y(ecb):
    return ecb.iloc[:500, :3]


@pytest.fixture(scope="module")
def fit(y):
    return mg.fit(MODEL, y)


def test_pairs_are_dated_and_named(fit, y):
    correlation, covariance = y.corr(), y.cov(ddof=0)
    for source in (fit, fit.forecast(2)):
        every = source.pairs()
        assert list(every) == [("USD", "JPY"), ("USD", "GBP"), ("JPY", "GBP")]
        assert every.index.equals(source.index)
        assert_allclose(every.iloc[-1], [correlation.loc[pair] for pair in every], rtol=1e-5)
        assert_allclose(source.pairs("GBP", "USD"), correlation.loc["GBP", "USD"], rtol=1e-5)
        chosen = source.pairs(("JPY", "JPY"), ("GBP", "USD"), of="covariance")
        assert_allclose(chosen.iloc[0], [covariance.loc[pair] for pair in chosen], rtol=1e-5)
    with pytest.raises(mg.InputError, match="Did you mean 'JPY'"):
        fit.pairs(("USD", "JYP"))
    with pytest.raises(mg.InputError, match="Give two of the columns"):
        fit.pairs("USD")


def test_fixed_and_start_take_the_tables_names(fit, y):
    held = mg.fit(MODEL, y, fixed={"H[USD, JPY]": 0, "mu[GBP]": 0.5})
    assert held.params["volatility"]["H"][0, 1] == held.params["volatility"]["H"][1, 0] == 0
    assert list(held.table().query("note == 'fixed'").index) == ["mu[GBP]", "H[USD,JPY]"]
    assert held.n_params == fit.n_params - 2
    assert_allclose(mg.fit(MODEL, y, start=fit.table()["estimate"]).loglik, fit.loglik)
    with pytest.raises(mg.InputError, match=r"Nearest: \['mu\[GBP\]'"):
        mg.fit(MODEL, y, fixed={"mu[GPB]": 0})
    with pytest.raises(mg.InputError, match="given twice"):
        mg.fit(MODEL, y, fixed={"mu[GBP]": 0, "mu": 1})


def test_the_wald_test_takes_them_too(fit, y):
    errors = y.std(ddof=0) / np.sqrt(len(y))
    assert_allclose(fit.wald_test("mu[JPY]").statistic, (y.mean() / errors)["JPY"] ** 2, rtol=1e-4)
    shifted = fit.wald_test({"mu[JPY]": 0.1}).statistic
    assert_allclose(shifted, ((y.mean() - 0.1) / errors)["JPY"] ** 2, rtol=1e-4)
    assert fit.wald_test(["mu[JPY]", "mu[USD]"]).df == 2
