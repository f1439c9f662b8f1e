"""P-values that allow for the number of tests. One that is NaN is no test, and stays NaN."""

import numpy as np


def _ascending(p_values: np.ndarray) -> np.ndarray:
    return np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm (1979): the chance of any false rejection, however the tests depend on each other."""
    order, found = _ascending(p_values), np.full(len(p_values), np.nan)
    found[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(found, 1)


def benjamini_hochberg(p_values: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg (1995): the expected share of rejections that are false."""
    from scipy.stats import false_discovery_control  # slow to import

    is_test, found = ~np.isnan(p_values), np.full(len(p_values), np.nan)
    found[is_test] = false_discovery_control(p_values[is_test])
    return found
