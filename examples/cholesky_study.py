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


def shortfalls(study, truth, params, n):
    """For each equation of each EbE fit, how far it ends below a fit started at the truth."""

    def equation_logliks(params, y):
        parts = mg.filter(MODEL, params, y).components
        v, g = y - np.einsum("tij,tj->ti", parts["beta"], y), parts["factor_variance"]
        return -(v**2 / g + np.log(g)).sum(0) / 2

    with jax.enable_x64(True):
        keys = (jax.random.fold_in(jax.random.key(0), i) for i in range(len(study.status)))
        samples = [np.asarray(mg.simulate(truth, params, key, n, burn=500).returns) for key in keys]
        start = design(samples[0].shape[1])
        ours, best = (mg.fit_many(MODEL, samples, start=given) for given in (None, start))
        return np.array(
            [
                equation_logliks(b.params, y) - equation_logliks(a.params, y)
                for y, a, b in zip(samples, ours, best, strict=True)
            ]
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--large", type=int, default=800, help="replications at ten series")
    parser.add_argument("--methods", nargs="+", default=["ebe", "qmle"])
    parser.add_argument(
        "--cases",
        nargs="+",
        default=["normal-1000", "normal-2000", "t-1000", "t-2000", "large-4000"],
    )
    parser.add_argument(
        "--check-optima", action="store_true", help="also refit from the true parameters"
    )
    options = parser.parse_args()
    for case in options.cases:
        law, n = case.split("-")
        truth, params = MODEL, design(10 if law == "large" else 5)
        if law == "t":
            truth, params = (
                mg.Model(MODEL.volatility, MODEL.mean, mg.Independent(mg.StudentT())),
                params | {"nu": 7},
            )
        count, methods = (
            (options.large, ["ebe"]) if law == "large" else (options.replications, options.methods)
        )
        began = time.perf_counter()
        study = mg.monte_carlo(truth, params, int(n), count, 0, methods, fit_model=MODEL)
        seconds = time.perf_counter() - began
        print(f"\n{case}: {count} replications in {seconds:.0f} s\n{by_group(study)}", flush=True)
        if options.check_optima:
            gaps = shortfalls(study, truth, params, int(n))
            is_low = (gaps.sum(1) > 1) & (study.status["ebe"] == "CONVERGED")
            print(f"Equation fits within 0.5 of those from the truth: {np.mean(gaps < 0.5):.2%}")
            print(f"Fits that converge over a point below those: {is_low.mean():.2%}")
