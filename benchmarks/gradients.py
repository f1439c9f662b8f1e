"""The public likelihood's value and gradient, beside the scan that one would write by hand.

Times are in milliseconds, on 2,500 rows of Dow stocks. It needs MGARCH_JAX_DATA.
"""

import argparse
import timeit
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jobs import columns, data_folder

import mgarch_jax as mg

BATCH = 16


def normal(e, covariance):
    return jax.scipy.stats.multivariate_normal.logpdf(e, jnp.zeros_like(e), covariance)


def naive_garch(params, y):
    def step(h, e):
        after = params["omega"] + params["alpha"] * e**2 + params["beta"] * h
        return after, -(jnp.log(2 * jnp.pi * h) + e**2 / h) / 2

    e = y[:, 0] - params["mu"]
    return jax.lax.scan(step, e.var(), e)[1].sum()


def naive_dcc(params, y):
    own, a, b = params["margins"], params["a"], params["b"]

    def step(state, e):
        h, q = state
        u, unit = e / jnp.sqrt(h), jnp.sqrt(h / jnp.diag(q))
        after = (
            own["omega"] + own["alpha"] * e**2 + own["beta"] * h,
            (1 - a - b) * params["S"] + a * jnp.outer(u, u) + b * q,
        )
        return after, normal(e, q * jnp.outer(unit, unit))

    e = y - params["mu"]
    return jax.lax.scan(step, (e.var(0), params["S"]), e)[1].sum()


def naive_bekk(params, y):
    root, shock, memory = (params[name] for name in "CAB")

    def step(h, e):
        news = shock @ e
        return root @ root.T + jnp.outer(news, news) + memory @ h @ memory.T, normal(e, h)

    e = y - params["mu"]
    return jax.lax.scan(step, e.T @ e / len(e), e)[1].sum()


def garch(y):
    return mg.GARCH(), naive_garch, {"mu": 0.05, "omega": 0.05, "alpha": 0.08, "beta": 0.9}


def dcc(y):
    ones = np.ones(y.shape[1])
    margins = {"omega": 0.05 * ones, "alpha": 0.08 * ones, "beta": 0.9 * ones}
    rest = {"a": 0.01, "b": 0.97, "S": np.corrcoef(y.T)}
    return mg.DCC(), naive_dcc, {"mu": y.mean(0), "margins": margins, **rest}


def bekk(y):
    root, identity = 0.2 * np.linalg.cholesky(np.cov(y.T)), np.eye(y.shape[1])
    params = {"mu": y.mean(0), "C": root, "A": 0.25 * identity, "B": 0.95 * identity}
    return mg.BEKK(), naive_bekk, params


JOBS = {"garch": (garch, 1), "dcc-5": (dcc, 5), "dcc-20": (dcc, 20), "bekk-3": (bekk, 3)}


def milliseconds(function, *arguments):
    def run():
        jax.block_until_ready(function(*arguments))

    run()
    count = max(3, int(0.3 / timeit.timeit(run, number=1)))
    return 1000 * min(timeit.repeat(run, number=1, repeat=count))


def measure(name):
    build, n = JOBS[name]
    y = 100 * columns(data_folder() / "dow_30_1987_2009.csv", n)[-2500:]
    model, naive, params = build(y)
    params, y = jax.device_put((jax.tree.map(np.float64, params), y))
    both = jax.value_and_grad(partial(mg.loglik, model))
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf] * BATCH), params)
    plain = milliseconds(jax.jit(both), params, y)
    tuned = milliseconds(jax.jit(both, compiler_options=mg.compiler_options()), params, y)
    mapped = milliseconds(jax.jit(jax.vmap(both, (0, None))), batch, y) / BATCH
    by_hand = milliseconds(jax.jit(jax.value_and_grad(naive)), params, y)
    cells = (f"{time:.3g}" for time in (plain, tuned, mapped, by_hand))
    print(f"| {name} |", " | ".join(cells), f"| {by_hand / plain:.1f}x |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=JOBS, help=", ".join(JOBS))
    jax.config.update("jax_enable_x64", True)
    print(f"| Job | Plain jit | With options | Each of {BATCH} in vmap | Naive scan | Speed-up |")
    print("|---" * 6 + "|")
    for name in parser.parse_args().names:
        measure(name)
