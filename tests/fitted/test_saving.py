"""Saved fits."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from own_model import CappedGARCH

import mgarch_jax as mg


@pytest.fixture(scope="module")
def fit(ecb):
    return mg.fit(mg.GARCH(), ecb["USD"].iloc[:1000])


@pytest.mark.parametrize(
    "relabel",
    [
        lambda y: y,
        lambda y: y.tz_localize("Europe/Paris"),
        lambda y: y.to_period("D"),
        lambda y: y.reset_index(drop=True).rename(("a", 1)),
    ],
)
def test_a_loaded_fit_forecasts_and_updates_exactly(ecb, relabel, tmp_path):
    y = relabel(ecb["USD"].iloc[:1010])
    original = mg.fit(mg.GARCH(), y.iloc[:1000]).update(y.iloc[1000:1005])
    original.save(tmp_path / "fit")
    loaded = mg.load(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"] and loaded.model == original.model
    assert np.array_equal(loaded.forecast(3).covariance, original.forecast(3).covariance)
    pd.testing.assert_series_equal(
        *(fit.update(y.iloc[1005:]).volatility for fit in (loaded, original)), check_exact=True
    )
    assert str(loaded) == str(original)


def test_a_damaged_foreign_or_newer_file_is_named(fit, tmp_path):
    path = tmp_path / "fit"
    fit.save(path)
    content = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        manifest = json.loads(archive.read("fit.json"))
    middle = len(content) // 2
    for damaged in (
        content[:middle],
        content[:middle] + bytes(8) + content[middle + 8 :],
        b"",
        b"date,a\n",
    ):
        path.write_bytes(damaged)
        with pytest.raises(mg.InputError, match="truncated, damaged or not a saved fit"):
            mg.load(path)
    for name, stored, message in (
        ("fit.json", manifest | {"format": 99}, "format 99.*Upgrade"),
        ("other.json", {}, "not a saved fit"),
    ):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, json.dumps(stored))
        with pytest.raises(mg.InputError, match=message):
            mg.load(path)


def test_a_failed_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_users_model_fits_and_loads_with_its_model(ecb, tmp_path):
    y = ecb["USD"].iloc[:1000]
    original = mg.fit(CappedGARCH(), y, fixed={"cap": 1e6})
    assert_allclose(original.loglik, mg.fit(mg.GARCH(), y).loglik, atol=1e-4, rtol=0)
    original.save(tmp_path / "fit")
    with pytest.raises(mg.InputError, match="model="):
        mg.load(tmp_path / "fit")
    with pytest.raises(mg.InputError, match="not the model"):
        mg.load(tmp_path / "fit", mg.GARCH())
    assert mg.load(tmp_path / "fit", CappedGARCH()).loglik == original.loglik
