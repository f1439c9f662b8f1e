"""EGARCH-t on every 500-row window, 50 rows apart, of each ECB series, in two units."""

import warnings

import numpy as np
import pandas as pd

import mgarch_jax as mg

warnings.simplefilter("ignore", mg.ConvergenceWarning)
returns = mg.log_returns(mg.datasets.ecb_rates())
windows = [
    returns[name].to_numpy()[at : at + 500]
    for name in returns
    for at in range(0, len(returns) - 499, 50)
]
model = mg.Model(mg.EGARCH(), dist=mg.StudentT())
percent, decimal = (mg.fit_many(model, [y * unit for y in windows]).table() for unit in (1, 0.01))
print(pd.crosstab(percent["status"].rename("percent"), decimal["status"].rename("decimal")))
both, failed = percent["converged"] & decimal["converged"], percent[~percent["converged"]]
gaps = (decimal["loglik"] - 500 * np.log(100) - percent["loglik"])[both].abs()
print(f"Where both converged, {(gaps > 1e-3).sum()} log-likelihoods differ by more than 0.001.")
print(f"Of the failures, {(failed['alpha[1]'] < 0).mean():.0%} have alpha < 0.")
