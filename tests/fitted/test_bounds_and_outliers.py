"""What does not exist on the stationarity bound, and what a summary says of an outlier."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mgarch_jax as mg

NOISE = np.random.default_rng(0).normal(size=500)


@pytest.fixture(scope="module")
def fit():
    """A variance that keeps growing wants a persistence above one."""
    return mg.fit(mg.GARCH(), NOISE * np.exp(np.arange(500) / 100))


def test_there_is_no_long_run_on_the_bound(fit):
    for found in (fit.properties, mg.properties(mg.GARCH(), fit.params)):
        assert found.unconditional_variance == found.half_life == found.kurtosis == np.inf
        assert found.on_stationarity_bound and not found.covariance_stationary


def test_the_persistence_has_no_standard_error_on_the_bound(fit):
    def functions(params):
        own = params["volatility"]
        total = own["alpha"][0] + own["beta"][0]
        return {"persistence": total, "variance": own["omega"] / (1 - total), "mu": params["mean"]}

    table = fit.delta_method(functions)
    assert table["std_error"].isna().tolist() == [False, True, True]
    assert "on a boundary" in table["note"]["persistence"]
    assert np.isnan(fit.wald_test(lambda params: functions(params)["persistence"] - 0.9).p_value)


def test_news_impact_on_the_bound_starts_from_a_typical_row(fit):
    own, typical = fit.params["volatility"], np.sort(fit.volatility)[250] ** 2
    expected = own["omega"] + 4 * own["alpha"] + own["beta"] * typical
    assert_allclose(fit.properties.news_impact([2.0]), expected)


def test_one_margin_on_the_bound_leaves_the_other_its_variance():
    margins = {"omega": [0.1, 0.1], "alpha": [[0.1], [0.05]], "beta": [[0.9 - 1e-8], [0.75]]}
    params = {"volatility": {"margins": margins, "R": np.eye(2)}, "mean": {"mu": np.zeros(2)}}
    assert_allclose(mg.properties(mg.CCC(), params).unconditional_variance, [np.inf, 0.5], 0.01)


def test_a_summary_names_the_row_of_an_outlier(fit):
    y = pd.Series(NOISE.copy(), pd.bdate_range("2001-01-01", periods=500), name="a")
    y.iloc[[10, 20]] = -300, 25
    notes = [note for note in mg.fit(mg.GARCH(), y).summary().notes if "deviations" in note]
    assert len(notes) == 1 and "-300 in column 'a', row 2001-01-15" in notes[0]
    assert not any("deviations" in note for note in fit.summary().notes)
