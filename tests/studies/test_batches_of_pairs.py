"""Batches whose members have two series each, beside a loop over single fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mgarch_jax as mg

MODEL, OPTIONS = mg.Model(mg.BEKK(), mg.ZeroMean()), {"search": "local"}


@pytest.fixture(scope="module")
def panel(ecb):
    found = ecb.loc["2007-06":, ["USD", "JPY", "GBP"]].iloc[:502].copy()
    found.iloc[:30, 2] = np.nan
    return found


@pytest.fixture(scope="module")
def pairs(panel):
    return mg.pairs(panel[:500])


@pytest.fixture(scope="module")
def fits(pairs):
    return mg.fit_many(MODEL, pairs, **OPTIONS)


@pytest.fixture(scope="module")
def alone(pairs):
    return {name: mg.fit(MODEL, y, **OPTIONS) for name, y in pairs.items()}


def test_pairs_run_over_the_dates_that_both_series_have(panel, pairs):
    assert list(pairs) == [("USD", "JPY"), ("USD", "GBP"), ("JPY", "GBP")]
    on_yen = mg.pairs(panel, on="JPY")
    assert list(on_yen) == ["USD", "GBP"]
    assert_frame_equal(on_yen["GBP"], panel[["JPY", "GBP"]][30:])


@pytest.mark.slow
def test_parameters_go_by_position_and_members_by_both_names(fits, alone, pairs):
    table = fits.table()
    assert table.index.nlevels == 2 and table.drop(columns="rival_shortfall").notna().all(axis=None)
    assert (
        table.loc[("JPY", "GBP"), "A[1,0,1]"]
        == alone["JPY", "GBP"].params["volatility"]["A"][0, 0, 1]
    )
    found, expected = (
        fits.coefficients().iloc[:, :6],
        [f.table().iloc[:, :6] for f in alone.values()],
    )
    assert_allclose(found, pd.concat(expected), rtol=1e-6)
    assert fits["JPY", "GBP"].columns == ["JPY", "GBP"] and len(fits["USD"]) == 2
    assert list(fits[:1].table()) == list(table)
    held = mg.fit_many(MODEL, pairs, fixed={"A[1,0,1]": 0}, **OPTIONS).table()
    assert (held["A[1,0,1]"] == 0).all()


@pytest.mark.slow
def test_betas_and_correlations_have_a_column_for_each_pair(fits, alone, panel, tmp_path):
    fits.save(tmp_path / "pairs")
    found = mg.load(tmp_path / "pairs").update(panel[500:])
    for name, fit in alone.items():
        fit = fit.update(panel[list(name)][500:])
        assert_allclose(found.betas()[name].dropna(), fit.betas().iloc[:, 0])
        assert_allclose(found.betas(0, 1)[name].dropna(), fit.betas(*name).iloc[:, 0])
        assert_allclose(found.correlation[name].dropna(), fit.pairs().iloc[:, 0])
        assert_allclose(found.volatility[name].dropna(), fit.volatility)
        assert_allclose(found.forecast(2).betas()[name], fit.forecast(2).betas().iloc[:, 0])
    weights = mg.risk.minimum_variance_weights(fits)["USD", "GBP"].dropna()
    assert_allclose(weights, mg.risk.minimum_variance_weights(alone["USD", "GBP"]))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["score", "wald"])
def test_spillovers_are_tested_in_both_directions(fits, alone, method):
    found = fits.spillover_test(method=method)
    assert len(found) == 6 and found["p_holm"].max() >= found["p_value"].max()
    for (*name, source, target), row in found.iterrows():
        expected = alone[tuple(name)].spillover_test(source, target, method=method)
        assert_allclose(row.iloc[:3].astype(float), expected[1:4], rtol=1e-5)
    if method == "score":
        from_dollar = fits["USD"].spillover_test("USD")["statistic"]
        assert_allclose(from_dollar, found.xs("USD", level="source")["statistic"])
