"""The factors of a factor model, and how much of the series' variance each explains."""

import jax
import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError
from mgarch_jax.core.volatility.capabilities import HasFactors
from mgarch_jax.fitted import host
from mgarch_jax.fitted.record import Record
from mgarch_jax.fitted.reports.labels import factor_names


def _maps(record: Record) -> tuple[np.ndarray, np.ndarray]:
    process = record.plan.model.volatility
    if not isinstance(process, HasFactors):
        raise InputError("Only FactorGARCH, OGARCH and GOGARCH have factors.")
    with host.float64():
        return host.to_numpy(process.maps(jax.device_put(record.params["volatility"])))


def factors(record: Record) -> pd.DataFrame:
    weights, _ = _maps(record)
    return pd.DataFrame(
        record.path("residuals") @ weights, record.index, factor_names(weights.shape[1])
    )


def explained_variance(record: Record) -> pd.DataFrame:
    _, loadings = _maps(record)
    own = record.params["volatility"]
    # The factors have unit variance, and a rotation leaves the sum of their parts as it is.
    shares = loadings**2 / (np.diag(own["Psi"]) + (own["loadings"] ** 2).sum(1))[:, None]
    overall = {"share": shares.mean(0), "cumulative": shares.mean(0).cumsum()}
    names = factor_names(len(shares.T))
    return pd.concat(
        [pd.DataFrame(overall, names), pd.DataFrame(shares.T, names, record.data.columns)], axis=1
    )
