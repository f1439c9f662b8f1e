"""The Monte Carlo tables of Darolles, Francq and Laurent. Every fit starts from the data alone."""

import argparse
import time

import jax
import numpy as np
import pandas as pd

import mgarch_jax as mg

MODEL = mg.Model(mg.CholeskyGARCH("own"), mg.ZeroMean())


def design(m):
    """The paper's betas; at ten series they are not invertible, so those are gentler."""
    below, (w, tau) = np.tri(m, k=-1), (0.1, 0.2) if m == 5 else (0.02, 0.05)
    return {
        "omega": np.full(m, 0.1),
        "alpha": 0.1,
        "beta": 0.8,
        "w": w * below,
        "tau": tau * below,
        "c": 0.8 * below,
    }


def by_group(study):
    """Means over each kind of parameter, and how often the truth is below its 5% and 95% bounds."""
    table = study.table()
    converged = (study.status == "CONVERGED")[table.index.get_level_values("method")].to_numpy()
    z = ((study.true - study.estimates) / study.std_errors).where(converged)
    table["rmse-se"] = table["rmse"] - table["mean_std_error"]
    table["5%"], table["95%"] = (
        100 * (z < limit).sum() / z.notna().sum() for limit in (-1.645, 1.645)
    )
    groups = table.index.get_level_values("parameter").str.extract(r"([a-z]+)")[0].to_numpy()
    table = table[["bias", "rmse-se", "5%", "95%", "coverage", "failures"]]
    overall = table.groupby("method").mean().assign(group="ALL").set_index("group", append=True)
    return pd.concat([table.groupby(["method", groups]).mean(), overall]).round(4)


def check_optima(truth, params, n, count, seed):
    """Count the EbE fits that fail, or end over a point below a fit started at the truth."""
    with jax.enable_x64(True):
        keys = (jax.random.fold_in(jax.random.key(seed), i) for i in range(count))
        samples = [np.asarray(mg.simulate(truth, params, key, n, burn=500).returns) for key in keys]
    from_truth = mg.fit_many(MODEL, samples, start=design(samples[0].shape[1]))
    cases = list(zip(samples, from_truth, strict=True))
    # The global search begins with the local fit, so only that one's misses can be its own.
    for search in ("local", "global"):
        fits = mg.fit_many(MODEL, [y for y, _ in cases], search=search) if cases else []
        missed = [
            (case, fit.converged)
            for case, fit in zip(cases, fits, strict=True)
            if not fit.converged or fit.loglik < case[1].loglik - 1
        ]
        cases, low = [case for case, _ in missed], sum(converged for _, converged in missed)
        print(f"{search}: of {count}, {low} converge low and {len(missed) - low} fail", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--large", type=int, default=800, help="replications at ten series")
    parser.add_argument("--methods", nargs="+", help="ebe and qmle by default")
    parser.add_argument(
        "--cases",
        nargs="+",
        default=["normal-1000", "normal-2000", "t-1000", "t-2000", "large-4000"],
    )
    parser.add_argument(
        "--check-optima",
        action="store_true",
        help="in place of the tables, compare with fits from the true parameters",
    )
    parser.add_argument("--search", choices=["local", "global"], help="global by default")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.check_optima and (options.methods or options.search):
        parser.error("--check-optima always fits by EbE, with both searches")
    for case in options.cases:
        law, n = case.split("-")
        truth, params = MODEL, design(10 if law == "large" else 5)
        if law == "t":
            truth, params = (
                mg.Model(MODEL.volatility, MODEL.mean, mg.Independent(mg.StudentT())),
                params | {"nu": 7},
            )
        count, methods = options.replications, options.methods or ["ebe", "qmle"]
        if law == "large":
            count, methods = options.large, ["ebe"]
        if options.check_optima:
            check_optima(truth, params, int(n), count, options.seed)
            continue
        began, how = time.perf_counter(), {"fit_model": MODEL, "search": options.search}
        study = mg.monte_carlo(truth, params, int(n), count, options.seed, methods, **how)
        seconds = time.perf_counter() - began
        print(f"\n{case}: {count} replications in {seconds:.0f} s\n{by_group(study)}", flush=True)
