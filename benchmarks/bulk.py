"""Time the work on a panel of 250 stocks. Name parts; the default is all three.

"job" chooses among six models for each stock, makes the winners' table, and back-tests them with
quarterly refits. Its first run is a new process with an empty cache. arch does the same in a loop,
on one thread, for a sample of the stocks. "night" is the daily round of a fitted batch, and "pairs"
has models of two series.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

WINDOW = 1500
PROCESSES = {"GARCH": {"o": 0}, "GJR": {"o": 1}, "EGARCH": {"vol": "EGARCH", "o": 1}}
LAWS = {"Normal": "normal", "StudentT": "t"}


def read(name):
    path = Path(os.environ["MGARCH_JAX_DATA"]) / f"{name}.csv"
    return pd.read_csv(path, index_col=0, parse_dates=True)


def stocks():
    return read("us_stocks_250_daily_logret_2002_2012")


def fastest(call, repeat=3):
    call()
    return min(timeit.repeat(call, number=1, repeat=repeat))


def ours(panel):
    import mgarch_jax as mg

    models = {
        f"{process}-{law}": mg.Model(getattr(mg, process)(), dist=getattr(mg, law)())
        for process in PROCESSES
        for law in LAWS
    }
    best = mg.select_many(models, panel[:WINDOW]).best
    tests = mg.backtest_many(best, panel, window=WINDOW, refit_every="QE")
    return best.table()["model"], best.coefficients(), tests.volatility


def by_arch(y):
    """Each refit starts from the last, as ours does."""
    from arch import arch_model

    options = {
        f"{process}-{law}": {**own, "dist": dist, "rescale": False}
        for process, own in PROCESSES.items()
        for law, dist in LAWS.items()
    }
    fits = {name: arch_model(y[:WINDOW], **own).fit(disp="off") for name, own in options.items()}
    name = min(fits, key=lambda name: (fits[name].convergence_flag != 0, fits[name].bic))
    fit, variances = fits[name], []
    table = pd.concat([fit.params, fit.std_err, fit.pvalues, fit.conf_int()], axis=1)
    quarters = y.resample("QE").size().cumsum()
    ends = [WINDOW, *quarters[quarters > WINDOW]]
    for end, until in pairwise(ends):
        model = arch_model(y[end - WINDOW : until], **options[name])
        fit = model.fit(disp="off", last_obs=WINDOW, starting_values=fit.params)
        variances.append(fit.forecast(start=WINDOW - 1).variance["h.1"][:-1])
    return name, table, pd.Series(np.sqrt(np.concatenate(variances)), y.index[WINDOW:])


def timed(call):
    """Its result, and its seconds by the clock and of CPU."""
    began = np.array([time.perf_counter(), time.process_time()])
    return call(), np.array([time.perf_counter(), time.process_time()]) - began


def job_in_this_process(sample):
    panel = stocks()
    first, chosen = timed(lambda: ours(panel))[1], panel.columns[:: len(panel.columns) // sample]
    (winners, _, volatility), warm = timed(lambda: ours(panel))
    by_arch(panel.iloc[:, -1])
    found, peer = timed(lambda: {name: by_arch(panel[name]) for name in chosen})
    peer *= len(panel.columns) / len(chosen)
    times = pd.DataFrame([peer, first, warm], ["arch", "first ever", "warm"], ["clock s", "CPU s"])
    print(times.join(times.rdiv(peer).set_axis(["speed-up", "by CPU"], axis=1)).round(1))
    same = [name for name in chosen if found[name][0] == winners[name]]
    gaps = [np.log(volatility[name] / found[name][2]).abs().median() for name in same]
    print(f"{len(same)} of {len(chosen)} winners agree; forecasts differ by {np.median(gaps):.2%}")
    print(f"{volatility.isna().to_numpy().mean():.2%} of our forecasts are NaN")


def job(sample):
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"MGARCH_JAX_CACHE": folder, "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, __file__, "job_in_this_process", f"--sample={sample}"]
        subprocess.run(command, env=environment, check=True)


def night(_):
    import mgarch_jax as mg

    panel = stocks()
    fitting = fastest(lambda: mg.fit_many(mg.GARCH(), panel[:-1]))
    fits = mg.fit_many(mg.GARCH(), panel[:-1])
    # A slice is a copy, which keeps its errors to itself.
    errors = fastest(lambda: fits[:].coefficients())
    print(f"250 GARCH fits: {fitting:.2f} s. Their coefficients: {errors / fitting:.2f} times that")
    print(
        f"A refit from those: {fastest(lambda: mg.fit_many(mg.GARCH(), panel, start=fits)):.2f} s"
    )
    with tempfile.TemporaryDirectory() as folder:
        fits.save(yesterday := Path(folder, "yesterday"))

        def next_day():
            today = mg.load(yesterday).update(panel.iloc[-1])
            today.save(Path(folder, "today"))
            return today.forecast(10).volatility

        print(f"Load, update, forecast and save: {fastest(next_day):.2f} s")


def pairs(_):
    import mgarch_jax as mg

    panel, french = stocks(), read("french_3_factors_daily_1994_2016")
    market = 100 * np.log1p((french["Mkt-RF"] + french["RF"]) / 100).rename("market")
    members = mg.pairs(panel.iloc[:, :32].join(market), on="market")
    dcc, cholesky = (
        fastest(lambda model=model: mg.fit_many(model, members), 1) / len(members)
        for model in (mg.DCC(), mg.CholeskyGARCH())
    )
    print(f"A pair: DCC {1000 * dcc:.1f} ms, Cholesky GARCH {cholesky / dcc:.1f} times that")
    members = mg.pairs(panel.iloc[:, :10])
    mg.fit_many(mg.BEKK(), dict([*members.items()][:1])).spillover_test()
    began = time.perf_counter()
    fits = mg.fit_many(mg.BEKK(), members)
    fitting, tests = time.perf_counter() - began, timeit.timeit(fits.spillover_test, number=1)
    print(f"{len(fits)} BEKKs: {fitting:.2f} s. Spillover tests: {tests / fitting:.2f} times that")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (job, night, pairs, job_in_this_process)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["job", "night", "pairs"])
    parser.add_argument("--sample", type=int, default=10, help="how many stocks arch does")
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options.sample)
