"""The Monte Carlo tables of Darolles, Francq and Laurent, and one for their triangular model."""

import argparse

import numpy as np
import pandas as pd

import mgarch_jax as mg

MODEL = mg.Model(mg.CholeskyGARCH("own"), mg.ZeroMean())
TRIANGULAR = mg.Model(mg.CholeskyGARCH("triangular", "triangular"), mg.ZeroMean())
ESTIMATORS = {
    "EbE": {"method": "ebe"},
    "QMLE": {"method": "qmle"},
    "EbE-local": {"method": "ebe", "search": "local"},
    "EbE-true": {"method": "ebe", "start": "true"},
    "QMLE-true": {"method": "qmle", "start": "true"},
}


def design(m):
    """The paper's betas; at ten series they are not invertible, so those are gentler."""
    below, (w, tau) = np.tri(m, k=-1), (0.1, 0.2) if m == 5 else (0.02, 0.05)
    betas = {"w": w * below, "tau": tau * below, "c": 0.8 * below}
    return {"omega": np.full(m, 0.1), "alpha": 0.1, "beta": 0.8, **betas}


def triangular():
    """The paper gives no values. Each equation feels its own factor, and the earlier ones less."""
    below, later = np.tri(3, k=-1), np.tri(3) * [0, 1, 1]
    variances = {"gamma_plus": [0.06, 0.04, 0.04], "gamma_minus": [0.14, 0.06, 0.06]}
    variances |= {"omega": np.full(3, 0.1), "alpha": 0.05 * later * (1 + np.eye(3)), "beta": 0.8}
    betas = {"s_plus": 0.1 * below, "s_minus": 0.05 * below, "c": 0.8 * below}
    return variances | betas | {"w": 0.1 * below, "tau": 0.1 * below[..., None] * later[:, None]}


LAWS = {"normal": {}, "t": {"dist": mg.Independent(mg.StudentT()), "nu": 7}}
CASES = {f"{law}-{n}": {"n": n, **design(5), **LAWS[law]} for law in LAWS for n in (1000, 2000)}
CASES |= {"large-4000": {"n": 4000, **design(10)}, "triangular-2000": {"n": 2000, **triangular()}}


def by_group(study):
    """Means over each kind of parameter, and how often the truth is below its 5% and 95% bounds."""
    found = study.table(0.9, ["bias", "rmse", "mean_std_error", "too_high", "too_low", "failures"])
    table = found[["bias", "bias_mcse", "rmse", "failures"]].assign(
        excess=found.rmse - found.mean_std_error,
        p5=100 * found.too_high,
        p95=100 - 100 * found.too_low,
    )
    kinds = table.index.get_level_values("parameter").str.extract(r"([a-z_]+)")[0].to_numpy()
    groups = (
        table.groupby(["method", own], sort=False) for own in (kinds, np.full(len(kinds), "ALL"))
    )
    return pd.concat([group.mean() for group in groups]).round(4)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=["EbE", "QMLE"])
    parser.add_argument("--checkpoint", help="a file from which to resume, and which may grow")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for case in options.cases:
        model = TRIANGULAR if case.startswith("triangular") else MODEL
        study = mg.monte_carlo(
            model,
            {},
            designs={"case": {case: CASES[case]}},
            fit_model={name: {"model": model, **ESTIMATORS[name]} for name in options.estimators},
            replications=options.replications,
            key=options.seed,
            checkpoint=options.checkpoint,
        )
        print(f"\n{case}\n{by_group(study).to_string()}", flush=True)
        if "EbE-true" in options.estimators:
            low = study.loglik[study.status == "CONVERGED"].lt(study.loglik["EbE-true"] - 1, axis=0)
            print("Over a point below EbE-true:", low.sum().to_dict())
