"""The accelerator's branches, run on any device, on windows of single stocks.

It counts the share of a batch's evaluations that are useful, and how often the Newton sweeps
of a recursion that is not linear fall back on a loop. It needs MGARCH_JAX_DATA.
"""

import argparse
from functools import partial
from unittest import mock

import jax
import numpy as np
from optima import FAMILIES, windows_of

import mgarch_jax as mg
from mgarch_jax.core import device
from mgarch_jax.core.passes import sweeps
from mgarch_jax.estimation.solvers import quasi_newton


def watched(x, note):
    """`x`, which `note` sees, with the axes of any batch, each time that it is computed."""
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(lambda x: (note(x), x)[1], shape, x, vmap_method="expand_dims")


def useful_share(model, ys, search):
    made, evaluate = [], quasi_newton._evaluate

    def counted(problem, x):
        return evaluate(problem, watched(x, lambda x: made.append(x.size // x.shape[-1])))

    jax.clear_caches()
    with mock.patch.object(quasi_newton, "_evaluate", counted), device.tracing_for("gpu"):
        found = jax.vmap(partial(mg.estimate, model, search=search))(ys)
        return int(found.evaluations.sum()) / sum(made)


def fallback_shares(model, ys):
    """For each fit, the share of its passes that the sweeps left unfinished."""
    unfinished, finish = [], sweeps._finished

    def counted(step, coefs, rows, path, known):
        known = watched(known, lambda known: unfinished.append(known < len(path) - 1))
        return finish(step, coefs, rows, path, known)

    def share(y):
        unfinished.clear()
        jax.block_until_ready(mg.estimate(model, y))
        return np.concatenate(list(map(np.ravel, unfinished))).mean()

    jax.clear_caches()
    with mock.patch.object(sweeps, "_finished", counted), device.tracing_for("gpu"):
        return list(map(share, ys))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lanes", nargs="*", default=["garch"], help=", ".join(FAMILIES))
    parser.add_argument("--sweeps", nargs="*", default=["egarch", "cholesky"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def job(name, count):
        windows = windows_of(FAMILIES[name]._replace(windows=count), seed=2026)
        return eval(FAMILIES[name].model, vars(mg)), np.stack([y for y, _ in windows])

    for name in options.lanes:
        for search in ("local", "global"):
            print(
                f"{name}, {search}: {useful_share(*job(name, 1000), search):.0%} useful", flush=True
            )
    for name in options.sweeps:
        median, most = np.quantile(fallback_shares(*job(name, 10)), [0.5, 1])
        print(f"{name}: {median:.0%} of passes fall back at the median, {most:.0%} at most")
