"""Specification tests on NumPy arrays of residuals."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mgarch_jax.analysis.results import TestResult, chi_squared, normal


def _with_lags(series: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    windows = sliding_window_view(series, lags + 1, axis=0).reshape(-1, lags + 1)
    return windows[:, -1], windows[:, :-1]


def _regress(y: np.ndarray, *regressors: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """With a constant: the slopes, their classical covariance, and R squared."""
    x = np.column_stack(regressors)
    x, y = x - x.mean(0), y - y.mean()
    size = np.linalg.norm(x, axis=0)
    size[size == 0] = 1
    inverse = np.linalg.pinv((x / size).T @ (x / size), hermitian=True) / np.outer(size, size)
    slopes = inverse @ (x.T @ y)
    unexplained = ((y - x @ slopes) ** 2).sum()
    return slopes, inverse * unexplained / (len(y) - x.shape[1] - 1), 1 - unexplained / (y @ y)


def arch_lm(z: np.ndarray, lags: int) -> TestResult:
    """Engle (1982): `T R^2` of the squares on their lags."""
    squares, past = _with_lags(z**2, lags)
    return chi_squared("ARCH-LM", len(squares) * _regress(squares, past)[2], lags)


def lee_king(z: np.ndarray, lags: int) -> TestResult:
    """Lee and King (1993), studentised: ARCH makes the sum of the lags' correlations positive."""
    squares, past = _with_lags(z**2, lags)
    return normal(
        "Lee-King", np.sqrt(len(squares)) * np.corrcoef(squares, past.sum(1))[0, 1], one_sided=True
    )


def sign_bias(
    e: np.ndarray, z: np.ndarray, scores: np.ndarray | None, jointly: bool
) -> list[TestResult]:
    """Engle and Ng (1993): `z^2` on the sign and the signed sizes of the last shock.

    The three t-ratios come from one regression if `jointly`, else from one each. `scores` holds
    the derivatives of `log h`, which allow for the variance having been estimated.
    """
    falls = (e[:-1] < 0).astype(float)
    terms = {
        "Sign bias": falls,
        "Negative size bias": falls * e[:-1],
        "Positive size bias": (1 - falls) * e[:-1],
    }
    squares, controls = z[1:] ** 2, [] if scores is None else [scores[1:]]
    slopes, covariance, _ = _regress(squares, *terms.values(), *controls)
    ratios = slopes[:3] / np.sqrt(np.diag(covariance)[:3])
    if not jointly:
        alone = (_regress(squares, term, *controls) for term in terms.values())
        ratios = np.array([slope[0] / np.sqrt(variance[0, 0]) for slope, variance, _ in alone])
    joint = _wald(slopes[:3], covariance[:3, :3])
    return [*map(normal, terms, ratios), chi_squared("Joint sign and size bias", joint, 3)]


def _wald(slopes: np.ndarray, covariance: np.ndarray) -> float:
    errors = np.sqrt(np.diag(covariance))
    return float(
        slopes / errors @ np.linalg.pinv(covariance / np.outer(errors, errors)) @ (slopes / errors)
    )


def cross_correlations(z: np.ndarray, lags: int) -> np.ndarray:
    """Entry `[k, i, j]` correlates series i with series j `k` rows earlier, for k = 0..lags."""
    unit = (z - z.mean(0)) / (z.std(0) * np.sqrt(len(z)))
    return np.stack([unit[lag:].T @ unit[: len(z) - lag] for lag in range(lags + 1)])


def ljung_box(z: np.ndarray, lags: int, name: str, fitted: int = 0) -> TestResult:
    rows, squares = len(z), cross_correlations(z[:, None], lags)[1:, 0, 0] ** 2
    return chi_squared(
        name, rows * (rows + 2) * (squares / (rows - np.arange(1, lags + 1))).sum(), lags - fitted
    )


def portmanteau(z: np.ndarray, lags: int, name: str, fitted: int = 0) -> TestResult:
    """Hosking (1980). `fitted` counts the autoregressive and moving-average coefficients."""
    rows, n = z.shape
    correlations = cross_correlations(z, lags)
    inverse = np.linalg.inv(correlations[0])
    terms = (correlations[1:] * (inverse @ correlations[1:] @ inverse)).sum((1, 2))
    return chi_squared(
        name, rows**2 * (terms / (rows - np.arange(1, lags + 1))).sum(), n * n * lags - fitted
    )


def jarque_bera(z: np.ndarray) -> TestResult:
    unit = (z - z.mean()) / z.std()
    return chi_squared(
        "Jarque-Bera", len(z) / 6 * ((unit**3).mean() ** 2 + ((unit**4).mean() - 3) ** 2 / 4), 2
    )


def constant_correlation(u: np.ndarray, lags: int) -> TestResult:
    """Engle and Sheppard (2001): whitened cross products, pooled, on their lags.

    Whitening by the sample's own moments makes their mean zero, so the constant adds no degree
    of freedom.
    """
    values, vectors = np.linalg.eigh(u.T @ u / len(u))
    z = u @ (vectors / np.sqrt(values)) @ vectors.T
    # Summing the moments a series at a time keeps all T N^2 products out of memory.
    moments, count = np.zeros((lags + 1, lags + 1)), 0
    for i in range(1, u.shape[1]):
        windows = np.column_stack(_with_lags(z[:, :i] * z[:, i : i + 1], lags))
        moments, count = moments + windows.T @ windows, count + len(windows)
    explained = moments[0, 1:] @ np.linalg.solve(moments[1:, 1:], moments[0, 1:])
    return chi_squared(
        "Constant correlation", count * explained / (moments[0, 0] - explained), lags
    )
