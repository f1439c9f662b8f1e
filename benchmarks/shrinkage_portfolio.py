"""The minimum-variance portfolio of 460 stocks out of sample, with and without shrinkage.

Each model is fitted once, to the first 1,250 returns. The weights are reset every 21 days.
"""

import time

import jax
import numpy as np
from jobs import data_folder

import mgarch_jax as mg

FITTED, HOLDING = 1250, 21


def portfolio_returns(model, returns):
    fit = mg.fit(model, returns.iloc[:FITTED])
    y, state, found = returns.to_numpy(), fit.state, []
    for first in range(FITTED, len(y), HOLDING):
        path = mg.filter(model, fit.params, y[first : first + HOLDING], state=state)
        weights = np.linalg.solve(path.covariance[0], np.ones(y.shape[1]))
        found.append(y[first : first + HOLDING] @ weights / weights.sum())
        state = path.state
    return np.concatenate(found)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    returns = mg.log_returns(mg.read_file(data_folder() / "us_stocks_460_prices_2006_2014.csv"))
    print(f"Equal weights: {returns.iloc[FITTED:].mean(axis=1).std() * 252**0.5:.2f}% a year")
    for shrinkage in (False, True, "nonlinear"):
        began = time.perf_counter()
        found = portfolio_returns(mg.DCC(composite=True, shrinkage=shrinkage), returns)
        seconds = time.perf_counter() - began
        print(
            f"shrinkage={shrinkage!r}: {found.std() * 252**0.5:.2f}%, in {seconds:.0f} s",
            flush=True,
        )
