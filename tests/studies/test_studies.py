"""Batches and Monte Carlo studies."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from base64 import b64decode
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from multiprocessing import get_context

import jax
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import mgarch_jax as mg
from mgarch_jax.core import device

PARAMS = {"mu": 0.0, "omega": 0.1, "alpha": 0.15, "beta": 0.75}
STUDY = {"n": 1000, "replications": 200, "key": 7, "progress": False}


def study(**options):
    return mg.monte_carlo(mg.GARCH(), PARAMS, **STUDY | options)


def assert_same(first, second):
    for field in ("estimates", "std_errors", "status"):
        pd.testing.assert_frame_equal(
            getattr(first, field), getattr(second, field), check_exact=True
        )


@pytest.fixture(scope="module")
def serial():
    with ThreadPoolExecutor(1) as executor:
        return study(executor=executor, chunk_size=200)


def test_a_replication_is_its_own_simulation_and_fit(serial):
    y = mg.simulate(
        mg.GARCH(), PARAMS, jax.random.fold_in(jax.random.key(7), 13), 1000, burn=500
    ).returns
    table = mg.fit(mg.GARCH(), y).table()
    assert_allclose(serial.estimates.loc[13], table["estimate"], rtol=1e-5)
    assert_allclose(serial.std_errors.loc[13], table["std_error"], rtol=1e-4)


def test_the_table_counts_failures_and_covers(serial):
    table, alpha = serial.table().loc["qmle"], serial.estimates["qmle", "alpha[1]"]
    assert_allclose(
        table.loc["alpha[1]", ["bias", "rmse"]],
        [alpha.mean() - 0.15, np.sqrt(((alpha - 0.15) ** 2).mean())],
    )
    assert_allclose(table["coverage"], 0.95, atol=0.045)
    spoiled = replace(serial, status=serial.status.mask(alpha > 0.15, "STALLED", axis=0))
    assert (spoiled.table()["failures"] == (alpha > 0.15).sum()).all() and spoiled.table()["bias"][
        "qmle", "alpha[1]"
    ] < 0


def test_the_fitted_model_may_differ():
    found = study(fit_model=mg.GJR(), replications=3, kind=None)
    assert found.true["qmle", "gamma[1]"] == 0 and found.true["qmle", "beta[1]"] == 0.75


@pytest.mark.slow
def test_two_devices_a_kill_and_a_resume_change_nothing(serial, tmp_path):
    path = tmp_path / "study.jsonl"
    program = f"""
import jax, mgarch_jax as mg
jax.config.update("jax_num_cpu_devices", 2)
assert len(jax.devices()) == 2
mg.monte_carlo(mg.GARCH(), {PARAMS}, **{STUDY}, chunk_size=3, checkpoint={str(path)!r})
"""
    with subprocess.Popen([sys.executable, "-c", program]) as child:
        while child.poll() is None and (not path.exists() or path.read_bytes().count(b"\n") < 20):
            time.sleep(0.01)
        child.kill()
    assert 20 <= path.read_bytes().count(b"\n") < 68
    with path.open("ab") as file:
        file.write(b'{"indices": "xwAA')
    assert_same(study(checkpoint=path), serial)
    chunks = [json.loads(line) for line in path.read_text().splitlines()[1:]]
    indices = np.frombuffer(b"".join(b64decode(chunk["indices"]) for chunk in chunks), "<i8")
    assert sorted(indices) == list(range(200))
    with pytest.raises(mg.InputError, match="other settings"):
        study(checkpoint=path, key=8)


def test_a_foreign_file_is_not_overwritten(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(mg.InputError, match="not an intact checkpoint"):
        study(checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.slow
def test_dask_with_a_worker_lost_midway(serial, tmp_path):
    path, options = tmp_path / "study.jsonl", {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def kill_midway():
            while not path.exists() or path.read_bytes().count(b"\n") < 5:
                time.sleep(0.01)
            os.kill(victim, signal.SIGKILL)

        killer = threading.Thread(target=kill_midway, daemon=True)
        killer.start()
        found = study(executor=client, chunk_size=4, checkpoint=path)
        assert not killer.is_alive()
    assert_same(found, serial)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_fit_many_names_bad_members_and_leaves_the_rest(ecb, platform):
    members = {
        f"{column}{rows}": ecb[column].iloc[:rows]
        for column in ("USD", "JPY", "GBP")
        for rows in (950, 1000)
    }
    members |= {"gap": members["USD950"].mask(lambda y: y > 1), "flat": np.ones(1000)}
    with pytest.warns(mg.ConvergenceWarning, match="2 of 8"), device.tracing_for(platform):
        fits = mg.fit_many(mg.GARCH(), members, chunk_size=3)
    assert list(fits.table()["status"]) == ["CONVERGED"] * 6 + [
        "NON_FINITE_DATA",
        "CONSTANT_SERIES",
    ]
    assert_allclose(
        fits.table()["loglik"][:6],
        [mg.fit(mg.GARCH(), y).loglik for y in list(members.values())[:6]],
        rtol=1e-12,
    )
    assert "constant" in str(fits["flat"])


@pytest.mark.parametrize(
    ("generator", "partitionable"), [("rbg", True), ("threefry2x32", False)], ids=["rbg", "scoped"]
)
def test_a_replication_is_drawn_as_its_caller_would_draw_it(generator, partitionable, tmp_path):
    key, path = jax.random.key(0, impl=generator), tmp_path / "study"
    with jax.threefry_partitionable(partitionable):
        found = study(key=key, replications=3, checkpoint=path)
        y = mg.simulate(mg.GARCH(), PARAMS, jax.random.fold_in(key, 2), 1000, burn=500).returns
    assert_allclose(found.loglik.iloc[2], mg.fit(mg.GARCH(), y).loglik, rtol=1e-9)
    with jax.threefry_partitionable(not partitionable), pytest.raises(mg.InputError, match="other"):
        study(key=key, replications=3, checkpoint=path)


@pytest.mark.parametrize("missing", ["raise", "keep"])
def test_a_table_is_read_whole_as_its_columns_are_one_by_one(ecb, missing):
    panel = ecb.iloc[:1000, :4].copy()
    panel.iloc[:30, 0] = panel.iloc[-20:, 1] = panel.iloc[500, 2] = np.nan
    with pytest.warns(mg.ConvergenceWarning) if missing == "raise" else nullcontext():
        fits, apart = (mg.fit_many(mg.GARCH(), y, missing=missing) for y in (panel, dict(panel)))
    table = fits.table()
    assert not fits._fits.keys() - {2}
    pd.testing.assert_frame_equal(table, apart.table())
    assert list(table["nobs"]) == [970, 980, 1000, 1000] and fits[-4] is fits.by_name["USD"]
    assert fits["USD"].index.equals(panel.index[30:]) and len(fits[1:3]) == 2
    assert_allclose(fits[1].loglik, mg.fit(mg.GARCH(), panel.iloc[:-20, 1]).loglik, rtol=1e-12)


def test_an_executor_that_forks_is_refused_at_once(ecb):
    with (
        ProcessPoolExecutor(1, get_context("fork")) as executor,
        pytest.raises(mg.InputError, match="spawn"),
    ):
        mg.fit_many(mg.GARCH(), ecb, executor=executor)


@pytest.mark.slow
def test_spawned_workers_give_the_same_fits(ecb):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        found = mg.fit_many(mg.GARCH(), ecb.iloc[:1000], executor=executor)
    pd.testing.assert_frame_equal(found.table(), mg.fit_many(mg.GARCH(), ecb.iloc[:1000]).table())


def test_fit_many_shares_one_x(ecb):
    y, x = ecb.iloc[:1000, :2], ecb["GBP"].iloc[:1000]
    expected = [mg.fit(mg.GARCH(), y[name], x=x).loglik for name in y]
    for shared in (
        x,
        x.to_frame(),
        x.to_numpy(),
        x.to_numpy()[:, None],
        list(x),
        {"USD": x, "JPY": x},
    ):
        assert_allclose(mg.fit_many(mg.GARCH(), y, x=shared).table()["loglik"], expected)
    with pytest.raises(mg.InputError, match="one table that they all share"):
        mg.fit_many(mg.GARCH(), y, x=[x, x, x])
    with pytest.warns(mg.DataWarning, match="is constant"):
        mg.fit_many(mg.GARCH(), y, x=np.ones(1000))
    with pytest.raises(mg.InputError, match="is constant"):
        mg.monte_carlo(mg.GARCH(), {**PARAMS, "psi": 0.1}, x=np.ones(STUDY["n"]), **STUDY)
