"""Each table of a batch of fits, beside a loop over single fits."""

import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from own_model import CappedGARCH
from pandas.testing import assert_frame_equal, assert_series_equal
from statsmodels.stats.multitest import multipletests

import mgarch_jax as mg
from mgarch_jax.core import device

MODEL, ROWS = mg.GARCH(), 500
GOOD = ["USD", "JPY", "GBP", "AUD"]
SAVED = Path(__file__).parents[1] / "promises" / "batch-1.fits"


@pytest.fixture(scope="module", params=["rates", pytest.param("stocks", marks=pytest.mark.slow)])
def panel(ecb, request):
    """Through 2008. One series starts late, one ends early and one never moves."""
    found = ecb[GOOD]
    if request.param == "stocks":
        path = request.getfixturevalue("data_folder") / "us_stocks_250_daily_logret_2002_2012.csv"
        found = mg.read_file(path).iloc[:, :4].set_axis(GOOD, axis=1)
    found = found.loc["2007-06":].iloc[: ROWS + 4].copy()
    found.iloc[:30, 1] = found.iloc[ROWS - 20 :, 2] = np.nan
    found.insert(1, "flat", 0.0)
    return found


@pytest.fixture(scope="module")
def fits(panel):
    with pytest.warns(mg.ConvergenceWarning, match="1 of 5 fits failed, first 'flat'"):
        return mg.fit_many(MODEL, panel[:ROWS])


@pytest.fixture(scope="module")
def alone(panel):
    return {name: mg.fit(MODEL, panel[name][:ROWS].dropna()) for name in GOOD}


def by_date(results):
    return pd.concat(results, axis=1, sort=True)


def assert_columns(found, expected, **options):
    assert found["flat"].isna().all()
    options |= {"check_names": False, "check_freq": False}
    assert_frame_equal(found.drop(columns="flat"), by_date(expected), **options)


def test_coefficients_are_each_fits_own_table(fits, alone):
    found, expected = (
        fits.coefficients(level=0.9),
        {k: f.table(level=0.9) for k, f in alone.items()},
    )
    assert_frame_equal(found.drop("flat"), pd.concat(expected, names=["member"]), rtol=1e-7)
    assert found.loc["flat"].iloc[:, :6].isna().all(axis=None)
    assert found.loc["flat", "note"].str.contains("CONSTANT_SERIES").all()


def test_the_table_has_each_fits_criteria_and_persistence(fits, alone):
    table = fits.table()
    for name, fit in alone.items():
        expected = [fit.nobs, fit.loglik, fit.aic, fit.bic, fit.properties.persistence]
        found = table.loc[name, ["nobs", "loglik", "aic", "bic", "persistence"]]
        assert_allclose(found.astype(float), expected, rtol=1e-12)
    assert table.loc["flat", ["loglik", "omega", "bic", "persistence"]].isna().all()


def test_the_closest_rival_is_that_of_the_optima():
    noise = np.random.default_rng(0).standard_t(4, (6, ROWS))
    fits = mg.fit_many(MODEL, noise)
    expected = [fit.optima["shortfall"].iloc[1:].min() for fit in fits]
    assert np.isfinite(expected).sum() > 1
    assert_allclose(fits.table()["rival_shortfall"], expected)
    again = mg.fit_many(MODEL, noise, start=fits).table()
    assert_allclose(again["rival_shortfall"], expected, atol=1e-3)


@pytest.mark.parametrize("name", ["volatility", "std_residuals"])
def test_paths_are_tables_of_dates_by_members(fits, alone, name):
    assert_columns(getattr(fits, name), {key: getattr(fit, name) for key, fit in alone.items()})


def test_forecasts_and_risk_are_each_fits_own(fits, alone):
    ahead, risk = fits.forecast(5), fits.risk(level=0.975)
    assert_columns(ahead.volatility, {key: f.forecast(5).volatility for key, f in alone.items()})
    assert ahead["USD"].exact and list(ahead.table()["exact"]) == list(fits.converged)
    with pytest.raises(mg.InputError, match="no forecast"):
        ahead["flat"]
    expected = [fit.risk(level=0.975).loc[1] for fit in alone.values()]
    assert_allclose(risk.loc[GOOD].iloc[:, :4], expected, rtol=1e-9)
    assert risk.loc["flat"].isna().all()


@pytest.mark.slow
def test_simulations_and_positions_are_each_fits_own(fits, alone):
    options = {"method": "bootstrap", "key": 3, "paths": 200}
    found = fits.forecast(3, **options).interval()[0]
    assert_columns(found, {k: fit.forecast(3, **options).interval()[0] for k, fit in alone.items()})
    for asked in ({"horizon": 3, "returns": "log percent", **options}, {}, {"returns": "additive"}):
        expected = [fit.risk([-2.0], **asked).iloc[-1] for fit in alone.values()]
        assert_allclose(fits.risk([-2.0], **asked).loc[GOOD].iloc[:, :4], expected, rtol=1e-9)


def test_a_slice_or_a_mask_is_a_batch(fits):
    table = fits.table()
    for which, names in [
        (slice(None, None, -2), ["AUD", "JPY", "USD"]),
        (fits.converged, GOOD),
        (table["nobs"].iloc[::-1] < ROWS, ["JPY", "GBP"]),
        (["GBP", "flat"], ["GBP", "flat"]),
        ([3, 0], ["GBP", "USD"]),
    ]:
        assert_frame_equal(fits[which].table(), table.loc[names])
        assert_frame_equal(fits[which].coefficients(), fits.coefficients().loc[names])
    assert fits[:0].table().empty and fits[:0].coefficients().empty and fits[:0].volatility.empty
    assert fits[["JPY"]].volatility.index.equals(fits["JPY"].index)
    with pytest.raises(mg.InputError, match="each of 5"):
        fits[[True, False]]


def test_a_night_of_load_update_and_save_keeps_the_errors(
    fits, alone, panel, tmp_path, compilations
):
    fits.save(path := tmp_path / "night.fits")
    compilations.clear()
    for _, row in panel[ROWS:].iterrows():
        mg.load(path).update(row).save(path)
    found = mg.load(path)
    assert_frame_equal(found.coefficients(), fits.coefficients())
    assert not compilations
    later = {name: fit.update(panel[name][ROWS:].dropna()) for name, fit in alone.items()}
    assert_columns(found.volatility, {name: fit.volatility for name, fit in later.items()})
    assert_columns(found.forecast(5).mean, {name: f.forecast(5).mean for name, f in later.items()})
    expected = [[fit.nobs, fit.loglik, fit.bic] for fit in later.values()]
    assert_allclose(found.table().loc[GOOD, ["nobs", "loglik", "bic"]], expected, rtol=1e-12)
    assert_allclose([found["USD"].bic, found["USD"].nobs], [alone["USD"].bic, ROWS + 4], rtol=1e-12)
    assert found["USD"].risk([1.0]).attrs == later["USD"].risk([1.0]).attrs


def test_new_rows_may_come_by_member(fits, panel):
    old, new = panel[["USD", "AUD"]][:ROWS], panel[["USD", "AUD"]][ROWS:]
    expected = fits[["USD", "AUD"]].update(panel[ROWS:]).volatility
    assert_frame_equal(mg.fit_many(MODEL, dict(old)).update(new).volatility, expected)
    assert_frame_equal(fits[["USD", "AUD"]].update(dict(new)).volatility, expected)
    assert_allclose(mg.fit_many(MODEL, old.T.values).update(new.T.values).volatility, expected)
    with pytest.raises(mg.InputError, match="cannot tell them apart"):
        mg.fit_many(MODEL, {"early": old["USD"][:470], "all": old["USD"]}).update(new)


def test_a_member_that_resumes_after_a_gap_touches_no_other(fits, alone, panel):
    new = panel[ROWS:].copy()
    new.iloc[1, 0] = np.nan
    with pytest.warns(mg.ConvergenceWarning, match="1 of 5 updates.*'USD'.*keep"):
        found = fits.update(new[:2]).update(new[2:])
    assert found.status[0] == mg.Status.NON_FINITE_DATA and found.volatility["USD"].isna().all()
    assert_series_equal(found.volatility["AUD"], fits.update(panel[ROWS:]).volatility["AUD"])
    with pytest.warns(mg.DataWarning, match="Dropped 1"):
        dropped = fits.update(new, missing="drop").volatility["USD"].dropna()
    assert_allclose(dropped, alone["USD"].update(new["USD"].dropna()).volatility)
    kept = fits.update(new, missing="keep").volatility["USD"]
    assert_allclose(kept, alone["USD"].update(new["USD"], missing="keep").volatility)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda panel: panel[ROWS:].drop(columns="JPY"), "no column 'JPY'"),
        (lambda panel: panel[ROWS - 1 :], "only later rows"),
        (lambda panel: 100 + panel.iloc[ROWS], "looks like prices"),
        (lambda panel: panel[ROWS:].shift(60, "D"), "has a hole"),
        (lambda panel: np.ones(3), "has 3 members"),
    ],
)
def test_bad_new_rows_are_refused(fits, panel, spoil, message):
    with pytest.raises(mg.InputError, match=message):
        fits.update(spoil(panel))


def test_a_batch_replaces_only_a_batch_and_a_damaged_one_is_refused(fits, alone, tmp_path):
    alone["USD"].save(tmp_path / "one")
    fits.save(tmp_path / "many")
    for saved, name in (fits, "one"), (alone["USD"], "many"), (fits[["flat"]], "many"):
        with pytest.raises(mg.InputError, match="would replace"):
            saved.save(tmp_path / name)
    with zipfile.ZipFile(tmp_path / "many") as old, zipfile.ZipFile(tmp_path / "bad", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read("members/length.npy" if "first" in name else name))
    with pytest.raises(mg.InputError, match="damaged"):
        mg.load(tmp_path / "bad")


def test_a_batch_of_the_first_format_opens(ecb):
    found = mg.load(SAVED)
    assert found.names.tolist() == [("fx", "USD"), ("fx", "JPY")]
    expected = mg.fit(MODEL, ecb["JPY"][:460])
    assert_frame_equal(found.coefficients().loc[("fx", "JPY")], expected.table(), rtol=1e-4)
    later = expected.update(ecb["JPY"][460:462])
    assert_allclose(found.volatility["fx", "JPY"], later.volatility, rtol=1e-5)


@pytest.mark.slow
def test_a_batch_of_ones_own_model_needs_that_model_again(ecb, tmp_path):
    models, path = {"USD": CappedGARCH(), "AUD": MODEL}, tmp_path / "own"
    fits = mg.fit_many(models, ecb[[*models]][:ROWS], search="local")
    fits.save(path)
    assert_frame_equal(mg.load(path, models).table(), fits.table())
    for wrong in None, MODEL:
        with pytest.raises(mg.InputError, match="model"):
            mg.load(path, wrong)


def test_a_refit_starts_from_the_earlier_members_of_the_same_name(fits, alone, panel):
    found = mg.fit_many(MODEL, panel[GOOD[::-1]], start=fits[["USD", "JPY", "flat"]])
    warm = mg.fit(MODEL, panel["USD"], start=alone["USD"].params)
    assert_allclose(found["USD"].loglik, warm.loglik, rtol=1e-12)
    starts = {name: fit._record.landscape.peaks[0].starts for name, fit in found.by_name.items()}
    assert max(starts["USD"], starts["JPY"]) < min(starts["GBP"], starts["AUD"])
    with pytest.raises(mg.InputError, match="another model"):
        mg.fit_many(mg.GJR(), panel, start=fits)


def assert_corrected(table):
    known = table.dropna(subset="p_value")
    for column, method in ("p_holm", "holm"), ("p_bh", "fdr_bh"):
        assert_allclose(known[column], multipletests(known["p_value"], method=method)[1])


def test_diagnostics_are_each_fits_own_and_corrected_within_each_test(fits, alone):
    found = fits.diagnostics(5)
    expected = pd.concat({name: fit.diagnostics(5).droplevel(1) for name, fit in alone.items()})
    assert_frame_equal(found.drop("flat").iloc[:, :3], expected, check_names=False)
    assert found.loc["flat"].isna().all(axis=None) and len(found) == 5 * len(found.loc["USD"])
    assert_corrected(found.xs("ARCH-LM", level="test"))
    with pytest.warns(mg.MGARCHWarning, match="1 of 5 .* 'JPY': lags=236 is too many"):
        assert fits.diagnostics(236, robust=False).loc["JPY", "p_value"].isna().all()


@pytest.mark.slow
def test_wald_tests_are_each_fits_own(fits, alone):
    found = fits.wald_test({"alpha[1]": 0.05})
    expected = [fit.wald_test({"alpha[1]": 0.05})[1:4] for fit in alone.values()]
    assert_allclose(found.loc[GOOD].iloc[:, :3].astype(float), expected, rtol=1e-6)
    assert found.loc["flat"].isna().all()
    assert_corrected(found)
    with pytest.raises(mg.InputError, match="lacks"):
        fits.wald_test("gamma[1]")


def test_a_statistic_sees_only_its_members_own_rows(fits, panel):
    found = fits.statistics({"top": lambda model, params, y: jnp.max(y - params["mean"]["mu"])})
    expected = panel[:ROWS].max() - fits.table()["mu"]
    assert_allclose(found["top"], expected)


def test_verbs_run_on_an_executor_or_by_an_accelerators_branches(fits):
    with ThreadPoolExecutor(2) as executor:
        assert_frame_equal(fits.using(executor, chunk_size=1).volatility, fits.volatility)
    with device.tracing_for("gpu"):
        assert_frame_equal(fits[:].volatility, fits.volatility)


def test_rolling_windows_are_fits_by_their_last_dates(panel):
    y = panel["USD"]
    fits = mg.rolling(MODEL, y, 460, "ME")
    ends = y[459:].index.to_series().resample("ME").last()
    assert fits.names.tolist() == ends.tolist()
    assert mg.rolling(MODEL, y, 460, 20).names.equals(y.index[459::20])
    expected = mg.fit(MODEL, y[: ends.iloc[1]][-460:]).table()
    assert_frame_equal(fits.coefficients().loc[ends.iloc[1]], expected, rtol=1e-7)
    assert fits[str(ends.iloc[1].date())] is fits[1] and len(fits[ends.iloc[1] :]) == len(ends) - 1
    axes = mg.plot.parameters(fits, ["alpha[1]", "beta[1]"])
    assert_allclose(axes[1].lines[0].get_ydata(), fits.table()["beta[1]"])
    band = axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == fits.coefficients()["upper"].xs("alpha[1]", level=1).max()
    with pytest.raises(mg.InputError, match="neither a number of rows nor a rule"):
        mg.rolling(MODEL, y, 460, "monthly")


def test_one_compilation_serves_every_way_of_fitting(fits, panel, compilations):
    y = panel["USD"]
    mg.fit(MODEL, y)
    mg.select([MODEL], y)
    mg.select_many([MODEL], panel[GOOD])
    mg.rolling(MODEL, y, 480, 10)
    assert not compilations
    mg.backtest(MODEL, y, 490, refit_every=7, progress=False)
    # Its forecasts are a small program of their own.
    assert (count := len(compilations)) <= 1
    mg.backtest_many(MODEL, panel[["USD", "AUD"]], 490, refit_every=7)
    assert len(compilations) == count


@pytest.mark.slow
def test_a_wide_fit_compiles_its_updates_once(compilations):
    y = np.random.default_rng(0).normal(size=(140, 33))
    fit = mg.fit(mg.Model(mg.OGARCH(1), mg.ZeroMean()), y[:135], search="local").update(y[135])
    fit.forecast()
    compilations.clear()
    found = fit.update(y[136]).update(y[137]).forecast()
    assert not compilations
    state = mg.filter(fit.model, fit.params, y[:135]).state
    expected = mg.forecast(fit.model, fit.params, y[135:138], 1, state=state)
    assert_allclose(found.covariance, expected.covariance)
