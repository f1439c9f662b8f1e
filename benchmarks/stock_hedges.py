"""Out-of-sample hedges of single stocks by a Cholesky GARCH, beside rolling least squares.

It needs MGARCH_JAX_DATA.
"""

import argparse

import numpy as np
import pandas as pd
from jobs import data_folder

import mgarch_jax as mg

WINDOW, SPELL, ROLLING = 1000, 250, 252


def read(folder):
    stocks = mg.read_file(folder / "us_stocks_250_daily_logret_2002_2012.csv")
    french = mg.read_file(folder / "french_3_factors_daily_1994_2016.csv").loc[stocks.index]
    market = (french["Mkt-RF"] + french["RF"]).rename("market")
    return 100 * np.log1p(pd.concat([market, french[["SMB", "HML"]]], axis=1) / 100), stocks


def rolling_betas(y):
    moments = y.rolling(ROLLING).cov().to_numpy().reshape(len(y), y.shape[1], -1)[WINDOW - 1 : -1]
    return np.linalg.solve(moments[:, :-1, :-1], moments[:, :-1, -1:])[..., 0]


def hedge(y):
    found = mg.backtest(mg.CholeskyGARCH(), y, window=WINDOW, refit_every=SPELL, progress=False)
    betas, rows = found.betas().to_numpy(), y.iloc[WINDOW:].to_numpy()
    ours, theirs = (
        np.mean((rows[:, -1] - (b * rows[:, :-1]).sum(1)) ** 2) for b in (betas, rolling_betas(y))
    )
    failed = (~found.refits["converged"]).sum()
    return {"largest beta": abs(betas).max(), "error ratio": ours / theirs, "failed refits": failed}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stocks", type=int, default=250)
    parser.add_argument("--factors", type=int, default=1, choices=(1, 2, 3))
    options = parser.parse_args()
    factors, stocks = read(data_folder())
    found = {
        name: hedge(factors.iloc[:, : options.factors].join(stocks[name]))
        for name in stocks.columns[: options.stocks]
    }
    table = pd.DataFrame(found).T
    print(table.describe().round(3), table.idxmax(), sep="\n")
