"""Losses of covariance forecasts, and tests that compare them."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from mgarch_jax.analysis import comparison, results
from mgarch_jax.analysis.results import TestResult
from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError, check_choice, check_count, check_probability
from mgarch_jax.data.arguments import finite_table, one_series
from mgarch_jax.data.conversion import read_table
from mgarch_jax.data.table import Table, check_finite
from mgarch_jax.fitted import host

__all__ = ["diebold_mariano", "loss", "loss_by_element", "mean_test", "model_confidence_set"]


def _errors(source: Any) -> tuple[Table, np.ndarray]:
    if not hasattr(source, "residuals"):
        raise InputError("Give a Fit, for losses in sample, or a Backtest.")
    covariance = getattr(source, "error_covariance", source.covariance)
    errors = read_table("residuals", source.residuals)
    check_finite("residuals", errors, allow_gaps=True)
    if not errors.has_gaps:
        return errors, covariance
    has_value = ~np.isnan(errors.values).all(1)
    return errors.rows(has_value), covariance[has_value]


def loss(source: Any, kind: str = "qlike") -> pd.Series:
    """Each row's loss for a `Fit` or a `Backtest`, against the products of its residuals.

    `kind` names the loss.

    `"mae"`, `"mse"`, `"hmae"` and `"hmse"` average over the `N^2` entries; the last two take each
    error relative to its forecast. `"qlike"` is `log det H + e' H^-1 e`.
    A row with gaps has the loss of the series that were seen, and one with none seen is left out.
    """
    check_choice("kind", kind, (*comparison.ELEMENTWISE_LOSSES, "qlike"))
    errors, covariance = _errors(source)
    if kind != "qlike":
        return pd.Series(
            np.nanmean(comparison.elementwise_loss(kind, errors.values, covariance), (1, 2)),
            errors.index,
            name=kind,
        )
    try:
        return pd.Series(comparison.qlike(errors.values, covariance), errors.index, name=kind)
    except np.linalg.LinAlgError:
        raise InputError("QLIKE needs positive definite forecasts, and some are not.") from None


def loss_by_element(source: Any, kind: str = "mse") -> pd.DataFrame:
    """The mean loss of each variance and covariance.

    `source` and `kind` are as in `loss`.
    """
    check_choice("kind", kind, comparison.ELEMENTWISE_LOSSES)
    errors, covariance = _errors(source)
    return pd.DataFrame(
        np.nanmean(comparison.elementwise_loss(kind, errors.values, covariance), 0),
        errors.columns,
        errors.columns,
    )


def _zero_mean(name: str, series: np.ndarray, lags: int | None) -> TestResult:
    check_count("lags", 0 if lags is None else lags)
    if not np.ptp(series):
        raise InputError(f"The {name} test needs a series that varies.")
    return results.normal(name, comparison.hac_t_ratio(series, lags))


def mean_test(series: Any, lags: int | None = None) -> TestResult:
    """A t-test of a zero mean, with Newey and West's standard error and by default their lags.

    `series` holds the values to test.
    """
    return _zero_mean("Zero mean", one_series("series", series).values[:, 0], lags)


def diebold_mariano(first: Any, second: Any, lags: int | None = None) -> TestResult:
    """Whether two series of losses have the same mean.

    A negative statistic favours `first` over `second`.
    """
    table = one_series("first", first)
    return _zero_mean(
        "Diebold-Mariano", (table.values - one_series("second", second, table).values)[:, 0], lags
    )


def model_confidence_set(
    losses: Any, key: Any, *, size: float = 0.1, draws: int = 10_000, block: int = 5
) -> pd.DataFrame:
    """The models, one a column of `losses`, that a block bootstrap cannot tell from the best.

    `size` is the level of the tests. The bootstrap makes `draws` samples from blocks of `block`
    rows.
    """
    check_probability("size", size)
    check_count("draws", draws, 1)
    check_count("block", block, 1)
    table = finite_table("losses", losses)
    if table.values.shape[1] < 2 or 2 * block > len(table):
        raise InputError(
            "losses needs a column for each of two or more models, and two blocks of rows."
        )
    limits.check_result(
        "The bootstrap", 4 * draws * table.values.shape[1] ** 2, "Use fewer draws or models."
    )
    with host.float64():
        rng = np.random.default_rng(np.asarray(jax.random.key_data(host.as_key(key))))
    p_values = comparison.confidence_set_p_values(table.values, draws, block, rng)
    columns = {"mean_loss": table.values.mean(0), "p_value": p_values, "included": p_values > size}
    return pd.DataFrame(columns, pd.Index(table.columns, name="model"))
