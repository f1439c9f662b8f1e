"""What reaches a Dask worker is what was sent, and Ctrl-C ends any long job at once."""

import os
import signal
import subprocess
import sys
import threading
import time

import pytest
from processes import run

CLUSTER = """
import numpy as np, os, signal, time
from distributed import Client, LocalCluster
from mgarch_jax.estimation.plan import plan_for
from mgarch_jax.studies.scheduling import Workers

class Scaled(mg.GARCH):
    k: int = mg.extend.option(1)

    def impulse(self, coefs, shock):
        return self.k * super().impulse(coefs, shock)

def intercept(model, rows):
    return model.impulse({"alpha": 1.0}, rows)

def gathered(task):
    plans = [plan_for(mg.Model(mg.GARCH()), None, 1, 0)]
    return [rows for _, rows in Workers.of(client).run(task, plans, 99, np.ones(2), 8)]

def with_scale(k):
    model = Scaled(k=k)
    return gathered(lambda call, rows: call.each(intercept, (model,), (), (rows,)))[0].item()

def interrupt_the_caller(call, rows, caller=os.getpid()):
    os.kill(caller, signal.SIGINT)
    time.sleep(60)

cluster = LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
with cluster, Client(cluster) as client:
    print(with_scale(1), with_scale(2))
    try:
        gathered(interrupt_the_caller)
    except KeyboardInterrupt:
        began = time.time()
    print(with_scale(1), time.time() - began < 10)
    client.run(lambda: setattr(mg, "__version__", "0.0.1"))
    try:
        with_scale(1)
    except mg.InputError as error:
        print("version 0.0.1" in str(error))
"""

ENDLESS = """
import signal
# A background job is born ignoring it.
signal.signal(signal.SIGINT, signal.default_int_handler)
import jax, numpy as np, mgarch_jax as mg
from mgarch_jax.compiling.program import compiled
from mgarch_jax.estimation.plan import plan_for
from mgarch_jax.fitted import host
from mgarch_jax.studies.scheduling import Workers

@compiled()
def search(steps):
    return jax.lax.fori_loop(0, steps, lambda _, x: jax.numpy.cos(x), np.ones(100))

def task(call, rows):
    np.asarray(search(1))
    print("searching", flush=True)
    return np.asarray(search(10**12))

def fit():
    with host.float64():
        task(None, None)

def study():
    plans = [plan_for(mg.Model(mg.GARCH()), None, 1, 0)]
    list(Workers.of(None).run(task, plans, 99, np.ones(1), 8))

for job in (fit, study):
    try:
        job()
    except KeyboardInterrupt:
        print(jax.numpy.arange(4).sum(), flush=True)
"""

posix = pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")


@posix
def test_a_worker_keeps_options_is_freed_by_an_interrupt_and_must_have_the_same_version():
    assert run(CLUSTER).splitlines() == ["1.0 2.0", "1.0 True", "True"]


@posix
def test_an_interrupt_ends_a_search_or_a_study_and_the_process_goes_on_and_exits():
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, text=True
    ) as child:
        watch = threading.Timer(60, child.kill)
        watch.start()
        try:
            for _ in range(2):
                assert child.stdout.readline() == "searching\n"
                time.sleep(0.3)
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == "6\n"
            assert child.wait(10) == 0
        finally:
            watch.cancel()
            child.kill()
