"""Saved fits."""

import datetime
import json
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose
from own_model import CappedGARCH

import mgarch_jax as mg
from mgarch_jax.fitted.saving import zones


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


def test_a_save_keeps_the_permissions(fit, tmp_path):
    (tmp_path / "fit").touch(0o600)
    fit.save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("depth", "spaces", "message"),
    [(0, 70_000_000, "unpacks to more than"), (600, 0, "nested more than"), (10**5, 0, "damaged")],
    ids=["huge", "deep", "deeper"],
)
def test_a_huge_or_deep_file_is_refused(fit, tmp_path, depth, spaces, message):
    model = b'"model": ' + b" " * spaces + b"[" * depth + b"1" + b"]" * depth
    fit.save(tmp_path / "fit")
    with (
        zipfile.ZipFile(tmp_path / "fit") as good,
        zipfile.ZipFile(tmp_path / "bad", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bad,
    ):
        for name in good.namelist():
            bad.writestr(name, good.read(name).replace(b'"method"', model + b', "method"'))
    with pytest.raises(mg.InputError, match=message):
        mg.load(tmp_path / "bad")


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


DAYS = pd.date_range("2021-01-01", periods=1000)
ZONES = [
    "dateutil/Europe/Berlin",
    "UTC",
    tz.tzutc(),
    tz.tzlocal(),
    tz.tzoffset("east", 19800),
    datetime.timezone(datetime.timedelta(hours=-3), "mine"),
]
INDEXES = [
    *(DAYS.tz_localize(zone) for zone in ZONES),
    DAYS.as_unit("s").rename("day"),
    pd.MultiIndex.from_arrays([DAYS.tz_localize("Asia/Tokyo"), DAYS.to_period("M")]),
    pd.MultiIndex.from_arrays([DAYS.date]),
    DAYS - DAYS[0],
    pd.interval_range(0, 1000),
    pd.CategoricalIndex([f"r{row}" for row in range(1000)], ordered=True),
    pd.Index(np.arange(1000, dtype="uint16")),
    pd.Index([(row, "a") for row in range(1000)], tupleize_cols=False),
    pd.RangeIndex(5, 2005, 2),
]
NAMES = [
    datetime.date(2020, 1, 2),
    pd.Timestamp("2020-01-02", tz="Asia/Tokyo"),
    np.datetime64("2020-01-02T00:00:00.000000001"),
    pd.Period("2020Q1"),
    Decimal("1.10"),
    b"raw",
    (1.5, None, True),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_any_index_comes_back_whole(ecb, index, tmp_path):
    mg.fit(mg.GARCH(), ecb["USD"].iloc[:1000].set_axis(index)).save(tmp_path / "fit")
    found = mg.load(tmp_path / "fit").index
    assert type(found) is type(index) and found.names == index.names and found.equals(index)
    assert list(map(str, found)) == list(map(str, index))


@pytest.mark.parametrize("name", NAMES, ids=str)
def test_any_name_comes_back_whole(ecb, name, tmp_path):
    original = mg.fit(mg.GARCH(), ecb["USD"].iloc[:1000].rename(name))
    original.save(tmp_path / "fit")
    assert repr(mg.load(tmp_path / "fit").columns) == repr(original.columns)


@pytest.mark.parametrize(
    ("text", "hours"),
    [("tzutc()", 0), ("tzoffset('x', 7200)", 2), ("pytz.FixedOffset(-60)", -1), ("UTC+03:00", 3)],
)
def test_the_zones_that_format_1_wrote_as_text_are_read(text, hours):
    assert zones.decode(text).utcoffset(None) == datetime.timedelta(hours=hours)


def test_a_label_that_could_not_come_back_is_refused_before_saving(ecb, tmp_path):
    with pytest.raises(mg.InputError, match="cannot be saved"):
        mg.fit(mg.GARCH(), ecb["USD"].iloc[:1000].rename(frozenset("a"))).save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())
