"""How often EGARCH converges on windows of 500 rows, of exchange rates and of single stocks."""

import warnings

import numpy as np
from jobs import data_folder

import mgarch_jax as mg

warnings.simplefilter("ignore", mg.ConvergenceWarning)
rates = mg.log_returns(mg.datasets.ecb_rates()).to_numpy()
stocks = mg.read_file(data_folder() / "us_stocks_250_daily_logret_2002_2012.csv").to_numpy()
firsts = np.random.default_rng(0).integers(len(stocks) - 500, size=1000)
panels = {
    "ECB": [y[at : at + 500] for y in rates.T for at in range(0, len(y) - 499, 50)],
    "Stocks": [stocks[at : at + 500, number % 250] for number, at in enumerate(firsts)],
}
for law in (mg.Normal(), mg.StudentT()):
    for name, windows in panels.items():
        table = mg.fit_many(mg.Model(mg.EGARCH(), dist=law), windows).table()
        converged, flagged = table["converged"].sum(), table["on_boundary"].sum()
        print(f"{name}, {law}: {converged} of {len(table)} converge, {flagged} on a boundary")
