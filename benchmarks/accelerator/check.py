"""Run the front door on a GPU and on the CPU, each job in a new process, and compare."""

import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from pathlib import Path

import jax
import numpy as np

import mgarch_jax as mg
from accelerator.designs import DESIGNS, SPAWN, drawn, machine, on, share_the_card
from mgarch_jax.core import device
from mgarch_jax.core.passes.choose import WIDE_FROM

ROWS = 2048
# An optimum is verified to a thousandth of a standard error, which bounds how two can differ.
TOLERANCE = 1e-3


def one_fit(design, folder):
    fit = mg.fit(design[0], drawn(design, ROWS))
    fit.save(folder / "saved.fit")
    loaded, table = mg.load(folder / "saved.fit"), fit.table()
    return {
        "fit": [fit.converged, fit.loglik, *table["estimate"]],
        "summary": ["converged" in str(fit.summary()), *table["std_error"]],
        "forecast": fit.forecast(10).covariance,
        "save and load": loaded.covariance,
    }


def backtest(design, folder):
    found = mg.backtest(design[0], drawn(design, ROWS + 40), None, ROWS, 20, progress=False)
    return {"backtest": found.covariance}


def fit_many(design, folder):
    y = drawn(design, ROWS + 8 * WIDE_FROM)
    fits = mg.fit_many(design[0], [y[8 * at :][: ROWS - at] for at in range(WIDE_FROM)])
    return {"fit_many": [fits.converged, fits.table()["loglik"]]}


def monte_carlo(design, folder):
    study = mg.monte_carlo(*design, ROWS, WIDE_FROM, key=1, progress=False)
    # A median leaves out the few errors that do not exist, on a boundary.
    moments = [study.estimates.median(), study.std_errors.median(), study.std_errors.count()]
    return {"monte_carlo": study.loglik, "its errors": moments}


def with_gaps(design, folder):
    y = drawn(design, ROWS + WIDE_FROM).copy()
    y[5::37] = np.nan
    model = mg.Model(design[0], mg.VARMA(0, 1), mg.StudentT())
    fits = mg.fit_many(model, [y[at:][:ROWS] for at in range(WIDE_FROM)], missing="keep")
    return {"gaps, MA and t": [fits.converged, fits.table()["loglik"]]}


def run(job, name, side, folder):
    """The job's numbers, and how many of the library's programs it compiled."""
    folder.mkdir(exist_ok=True)
    os.environ["MGARCH_JAX_CACHE"] = str(folder)
    with on(side):
        before = set(folder.glob("*.program"))
        found = job(DESIGNS[name], folder)
    return jax.tree.map(np.asarray, found), len(set(folder.glob("*.program")) - before)


def in_new_process(*arguments):
    with ProcessPoolExecutor(1, SPAWN) as pool:
        return pool.submit(*arguments).result()


def distance(first, second):
    """The largest difference, in the figure's size or in one if that is less. NaN if any is NaN."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    return np.max(np.abs(first - second) / np.clip(np.abs(second), 0.1, 1))


def compare(job, name, side, folder):
    here, there = (folder / f"{job.__name__}-{name}-{end}" for end in ("cpu", "gpu"))
    expected, _ = in_new_process(run, job, name, "cpu", here)
    found, kept = in_new_process(run, job, name, side, there)
    apart = {part: distance(found[part], expected[part]) for part in expected}
    if job is one_fit:
        again, compiled = in_new_process(run, job, name, side, there)
        worst = np.max([distance(again[part], found[part]) for part in found])
        apart["kept programs"] = worst if kept and not compiled else np.inf
    return apart


def main(only, rehearse):
    share_the_card()
    began, side, failures = time.perf_counter(), "rehearsal" if rehearse else "gpu", 0
    print(in_new_process(machine, rehearse), flush=True)
    jobs = [(job, name) for job in (monte_carlo, one_fit, fit_many, backtest) for name in DESIGNS]
    jobs = [(job, name) for job, name in [(with_gaps, "GARCH"), *jobs] if name.startswith(only)]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(device.cores()) as pool:
        futures = {pool.submit(compare, *job, side, Path(folder)): job for job in jobs}
        for future in as_completed(futures):
            (job, name), error = futures[future], future.exception()
            results = {f"{job.__name__}: {error!r}": np.nan} if error else future.result()
            for part, apart in results.items():
                verdict = "ok" if apart <= TOLERANCE else "FAILED"
                failures += verdict != "ok"
                seconds = time.perf_counter() - began
                print(f"{seconds:4.0f} s  {verdict:6} {name:9} {apart:8.1e}  {part}", flush=True)
    print(f"{failures} failed" if failures else "All agree")
    return failures > 0
