"""A grid of eight designs in one call, beside a loop over its cells.

Two lengths, two values of `gamma` and two laws, with two estimators, a Wald and an LM test and 200
replications. Each side has a new process with no kept programs. The loop uses no `designs` or
`statistics`, so `--baseline` can run it on an older checkout.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from itertools import product

import jax

import mgarch_jax as mg

PARAMS = {"mu": 0.0, "omega": 0.05, "alpha": 0.05, "beta": 0.85}
GRID = {"n": [500, 2000], "gamma": [0, 0.1], "dist": [mg.Normal(), mg.StudentT()]}
ESTIMATORS = {"QMLE": mg.GJR(), "t": mg.Model(mg.GJR(), dist=mg.StudentT())}
USUAL = {"replications": 200, "key": 0, "progress": False}


def cells():
    for n, gamma, dist in product(*GRID.values()):
        shape = {"nu": 7.0} if dist == mg.StudentT() else {}
        yield mg.Model(mg.GJR(), dist=dist), PARAMS | {"gamma": gamma} | shape, n


def tested(*design, **options):
    tests = {"Wald": mg.statistics.wald("gamma[1]"), "LM": mg.statistics.lm("gamma[1]")}
    return mg.monte_carlo(*design, fit_model=ESTIMATORS, statistics=tests, **USUAL, **options)


def one_call():
    tested(mg.GJR(), PARAMS | {"nu": 7.0}, designs=GRID)


def a_call_for_each_cell():
    for cell in cells():
        tested(*cell)


def a_loop_for_the_tables():
    for cell, estimator in product(cells(), ESTIMATORS.values()):
        mg.monte_carlo(*cell, fit_model=estimator, **USUAL)


def a_loop_for_the_tests():
    for model, params, n in cells():
        with jax.enable_x64(True):
            keys = (jax.random.fold_in(jax.random.key(0), i) for i in range(USUAL["replications"]))
            samples = [mg.simulate(model, params, key, n, burn=500).returns for key in keys]
        for estimator in ESTIMATORS.values():
            for fit in mg.fit_many(estimator, samples):
                fit.wald_test("gamma[1]"), fit.lm_test("gamma[1]")


SIDES = {
    "grid": [(one_call, "cold"), (one_call, "warm")]
    + [(a_call_for_each_cell, state) for state in ("compiling its draws", "warm")],
    "loop": [(a_loop_for_the_tables, "cold"), (a_loop_for_the_tests, "cold")],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", help="a checkout from which the loop imports the package")
    parser.add_argument("--side", choices=SIDES, help="time only this one, in this process")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mg.ConvergenceWarning)
    for job, state in SIDES.get(options.side, ()):
        began, spent = time.perf_counter(), time.process_time()
        job()
        seconds = f"{time.perf_counter() - began:.1f} s, {time.process_time() - spent:.1f} of CPU"
        print(f"{job.__name__.replace('_', ' ')}, {state}: {seconds}", flush=True)
    for side in () if options.side else SIDES:
        older = {"PYTHONPATH": options.baseline} if options.baseline and side == "loop" else {}
        environment = os.environ | {"MGARCH_JAX_CACHE": "off"} | older
        subprocess.run([sys.executable, __file__, "--side", side], env=environment, check=True)
