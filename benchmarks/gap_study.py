"""What gaps cost a DCC: 5% of the cells go, and the last series starts 40% of the way in."""

import sys

import jax
import numpy as np
import pandas as pd
from jobs import data_folder

import mgarch_jax as mg

CORRELATION = np.array([[1, 0.6, 0.3], [0.6, 1, 0.4], [0.3, 0.4, 1]])
MARGINS = {"omega": [0.05] * 3, "alpha": 0.08, "beta": 0.87}
PARAMS = {"mu": 0.0, "margins": MARGINS, "a": 0.04, "b": 0.93, "S": CORRELATION}
TRUE = pd.Series(
    {"a[1]": 0.04, "b[1]": 0.93, "0.alpha[1]": 0.08, "2.alpha[1]": 0.08, "2.beta[1]": 0.87}
)


def with_gaps(y, seed):
    y = np.where(np.random.default_rng(seed).random(y.shape) < 0.05, np.nan, y)
    y[: int(0.4 * len(y)), -1] = np.nan
    return y


def on_stocks():
    stocks = mg.read_file(data_folder() / "us_stocks_250_daily_logret_2002_2012.csv").to_numpy()
    for first in range(0, 250, 50):
        y = stocks[:, first : first + 5]
        whole, gapped = mg.fit(mg.DCC(), y), mg.fit(mg.DCC(), with_gaps(y, first), missing="keep")
        apart = (whole.pairs() - gapped.pairs()).iloc[len(y) // 2 :].abs().mean(axis=None)
        print(f"From stock {first}: {gapped.nobs} rows, later correlations {apart:.4f} apart")


def in_simulation(replications):
    keys = jax.random.split(jax.random.key(0), replications)
    whole = [np.asarray(mg.simulate(mg.DCC(), PARAMS, key, 2000, burn=500).returns) for key in keys]
    gapped = [with_gaps(y, seed) for seed, y in enumerate(whole)]
    # As many rows as the late series keeps.
    short = [y[-1140:] for y in whole]
    for name, samples in (("Short", short), ("Complete", whole), ("With gaps", gapped)):
        fits = mg.fit_many(mg.DCC(), samples, missing="keep")
        table = pd.concat([fit.table().loc[TRUE.index] for fit in fits if fit.converged])
        true = TRUE[table.index]
        errors = (table["estimate"] - true).groupby(level=0)
        covered = ((table["lower"] < true) & (true < table["upper"])).groupby(level=0).mean()
        found = {"bias": errors.mean(), "its error": errors.sem(), "coverage": covered}
        print(f"{name}: {fits!r}\n{pd.DataFrame(found).round(4)}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    on_stocks()
    in_simulation(int(sys.argv[1]) if sys.argv[1:] else 500)
