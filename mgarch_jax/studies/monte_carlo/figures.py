"""What a paper reports of its replications, each figure with its Monte Carlo standard error.

The errors are those of Morris, White and Crowther (2019), and for a median that of its order
statistics. Everything takes a column for each parameter or test, and leaves out what is NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

Figure = tuple[pd.Series, pd.Series]
_Z = ndtri(0.975)


def mean(values: pd.DataFrame) -> Figure:
    return values.mean(), values.std() / np.sqrt(values.count())


def _root_of_mean(squares: pd.DataFrame) -> Figure:
    found, error = mean(squares)
    return np.sqrt(found), (error / (2 * np.sqrt(found))).mask(found == 0, 0)


def _std(values: pd.DataFrame) -> Figure:
    """Its error does not assume that the values are normal."""
    return _root_of_mean((values - values.mean()) ** 2 * (values.count() / (values.count() - 1)))


def _median(values: pd.DataFrame) -> Figure:
    def error(own: pd.Series) -> float:
        reach = min(_Z / (2 * np.sqrt(max(own.count(), 1))), 0.5)
        return float(np.ptp(own.quantile([0.5 - reach, 0.5 + reach]))) / (2 * _Z)

    return values.median(), values.apply(error).where(values.count() > 1)


def share(holds: pd.DataFrame, among: pd.DataFrame) -> Figure:
    rate = holds.sum() / among.count()
    return rate, np.sqrt(rate * (1 - rate) / among.count())


class Replications(NamedTuple):
    """Of those that converged. An interval reaches so many standard errors to each side."""

    estimates: pd.DataFrame
    misses: pd.DataFrame
    errors: pd.DataFrame
    ratios: pd.DataFrame
    reach: float


FIGURES: dict[str, Callable[[Replications], Figure]] = {
    "mean": lambda r: mean(r.estimates),
    "bias": lambda r: mean(r.misses),
    "rmse": lambda r: _root_of_mean(r.misses**2),
    "mean_std_error": lambda r: mean(r.errors),
    "coverage": lambda r: share(r.ratios.abs() <= r.reach, r.ratios),
    "std": lambda r: _std(r.estimates),
    "median": lambda r: _median(r.estimates),
    "median_bias": lambda r: _median(r.misses),
    "median_abs_error": lambda r: _median(r.misses.abs()),
    "median_std_error": lambda r: _median(r.errors),
    "too_high": lambda r: share(r.ratios > r.reach, r.ratios),
    "too_low": lambda r: share(r.ratios < -r.reach, r.ratios),
}
COUNTS = ("failures", "no_std_error")
USUAL = ("true", "mean", "bias", "rmse", "mean_std_error", "coverage", *COUNTS)


def size_adjusted(p: np.ndarray, null: np.ndarray, level: float) -> tuple[float, float]:
    """How often `p` falls below the value that so many of the `null` cell's p-values fall below.

    The error allows for that value's own, and for the two cells' sharing their random numbers.
    """
    has_p, has_null = ~np.isnan(p), ~np.isnan(null)
    if not has_p.any() or level * has_null.sum() < 1:
        return np.nan, np.nan
    ordered = np.sort(null[has_null])
    rank, span = int(level * len(ordered) + 1e-9), int(np.ceil(_Z * np.sqrt(level * len(ordered))))
    low, critical, high = ordered[np.clip([rank - span, rank, rank + span], 0, len(ordered) - 1)]

    def moved(own: np.ndarray, exists: np.ndarray) -> np.ndarray:
        return (
            np.where(exists, (own < critical) - (own[exists] < critical).mean(), 0) / exists.sum()
        )

    def near(own: np.ndarray) -> float:
        return float(((low <= own) & (own <= high)).mean())

    effects = moved(p, has_p) - near(p[has_p]) / near(ordered) * moved(null, has_null)
    return float((p[has_p] < critical).mean()), float(np.linalg.norm(effects))
