"""A batch's calls fit the device's memory, and every worker gets a share."""

import cProfile
import pstats
import subprocess
import sys
from concurrent.futures import Executor, Future

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mgarch_jax as mg
from mgarch_jax.core import device
from mgarch_jax.estimation.plan import plan_for
from mgarch_jax.studies import calls, scheduling, sizing

MEMBERS = np.arange(20.0)[:, None] * np.ones(1000)
PLANS = [plan_for(mg.Model(mg.GARCH()), None, 1, 0)]


class Inline(Executor):
    """Runs each task in the caller's thread, as one of so many workers."""

    def __init__(self, workers=1):
        self._max_workers = workers

    def submit(self, task, *arguments):
        future = Future()
        future.set_result(task(*arguments))
        return future


def run(task, executor, members=MEMBERS):
    with device.tracing_for("gpu"):
        return list(scheduling.Workers.of(executor).run(task, PLANS, 1000, members, 32))


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_memory_halves_the_call_and_loses_nothing(error, monkeypatch):
    monkeypatch.setattr(calls, "_shares", {})
    sizes = []

    def within_five(call, stacked):
        sizes.append(len(stacked))
        if len(stacked) > 5:
            raise error("RESOURCE_EXHAUSTED: Out of memory")
        return call.each(jax.numpy.sum, (), (), (stacked,))

    ((_, totals),) = run(within_five, Inline())
    assert_array_equal(totals, 1000 * np.arange(20))
    assert sizes == [20, 10, 5, 5, 5, 5]


def test_any_other_error_is_raised_at_once():
    with pytest.raises(ValueError, match="mine"):
        run(lambda *_: int("mine"), Inline())


def test_chunks_follow_the_devices_memory(monkeypatch):
    members, counts = np.zeros(50_000), []
    for memory in (10**9, 10**10):
        monkeypatch.setattr(device, "memory_bytes", lambda memory=memory: memory)
        sizes = [len(rows) for _, rows in run(lambda _, rows: rows, Inline(), members)]
        # Each member's 1,000 rows are held several times over.
        assert sum(sizes) == len(members) and 4 * 8000 * max(sizes) < memory
        counts.append(max(sizes))
    assert counts[0] > 1024 and counts[1] > 20_000


def test_heavy_work_runs_in_parts_that_lose_no_member(monkeypatch):
    monkeypatch.setattr(device, "memory_bytes", lambda: 10**8)
    assert sizing.affordable(1_600_000) == 3
    ((_, totals),) = run(
        lambda call, rows: call.each(jax.numpy.sum, (), (), (rows,), 1_600_000), Inline()
    )
    assert_array_equal(totals, 1000 * np.arange(20))


def test_each_of_an_executors_workers_gets_a_share():
    assert [len(rows) for _, rows in run(lambda _, rows: rows, Inline(4))] == [5] * 4


def test_every_local_device_gets_a_share():
    program = """
import threading, jax, numpy as np, mgarch_jax as mg
from mgarch_jax.core import device
from mgarch_jax.estimation.plan import plan_for
from mgarch_jax.studies.scheduling import Workers
jax.config.update("jax_num_cpu_devices", 3)
together, plans = threading.Barrier(3, timeout=60), [plan_for(mg.Model(mg.GARCH()), None, 1, 0)]
def task(call, rows):
    together.wait()
    (place,) = call.each(jax.numpy.sin, (), (), (rows,)).devices()
    return np.full(len(rows), place.id)
with device.tracing_for("gpu"):
    chunks = Workers.of(None).run(task, plans, 99, np.ones(6), 8)
    print(sorted(int(at) for _, ids in chunks for at in ids))
"""
    assert (
        subprocess.check_output([sys.executable, "-c", program], text=True)
        == "[0, 0, 1, 1, 2, 2]\n"
    )


@pytest.mark.slow
def test_the_host_makes_few_calls_for_each_replication():
    def python_calls(count):
        params = {"mu": 0.0, "omega": 0.1, "alpha": 0.15, "beta": 0.75}
        options = {"executor": Inline(), "progress": False, "search": "local", "kind": None}
        with cProfile.Profile() as profile:
            mg.monte_carlo(mg.GARCH(), params, 100, count, 0, **options)
        return pstats.Stats(profile).total_calls

    _, few, many = map(python_calls, (10, 1000, 4000))
    assert (many - few) / 3000 < 5
