"""Prices and other levels, told from returns."""

import numpy as np

from mgarch_jax.core.errors import InputError
from mgarch_jax.core.mean import Mean
from mgarch_jax.data.table import Table

_FEWEST_ROWS = 10
# Realized volatilities have autocorrelations up to 0.9, but move by over 12% from row to row.
_WANDERING, _SLOW, _STEADY = 0.95, 0.9, 0.11
# In a short sample a random walk's autocorrelation may be this many rows' worth below one.
_SHORTFALL = 60
# In standard deviations. The Swiss franc's leap of 2015 was 32.
_RARE_RETURN, _NO_RETURN = 20, 50
_REMEDY = "The models are for returns: see mg.log_returns."


def may_be_levels(values: np.ndarray, lengths: np.ndarray | int) -> np.ndarray:
    """A quick screen of `(..., rows, columns)`: returns change sign on every other row."""
    is_up, lengths = values > 0, np.asarray(lengths)[..., None]
    is_used = (np.arange(1, values.shape[-2]) < lengths)[..., None]
    return 4 * ((is_up[..., 1:, :] != is_up[..., :-1, :]) & is_used).sum(-2) < lengths


def _autocorrelation(series: np.ndarray) -> float:
    """By von Neumann's ratio, which a trend in a short sample does not pull down."""
    spread = series.var()
    return float(1 - np.mean(np.diff(series) ** 2) / (2 * spread)) if spread > 0 else 0.0


def _typical_change(series: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(np.log(series))))) if series.min() > 0 else np.inf


def _wanders(series: np.ndarray, x: np.ndarray) -> bool:
    is_known = np.isfinite(series) & np.isfinite(x).all(1)
    if is_known.sum() < _FEWEST_ROWS:
        return False
    series = series[is_known] / (np.abs(series[is_known]).max() or 1)
    # A few bad ticks must not hide the rest.
    ends = np.quantile(series, 0.01, method="higher"), np.quantile(series, 0.99, method="lower")
    clipped = np.clip(series, *ends)
    least = _WANDERING
    if _typical_change(clipped) < _STEADY:
        least = float(np.clip(1 - _SHORTFALL / len(series), 0.3, _SLOW))
    if not x.shape[1] or _autocorrelation(clipped) <= least:
        return _autocorrelation(clipped) > least
    design = np.column_stack([np.ones(len(series)), x[is_known]])
    return _autocorrelation(series - design @ np.linalg.lstsq(design, series)[0]) > least


def check_not_levels(
    name: str, table: Table, mean: Mean | None = None, x: Table | None = None
) -> None:
    """Refuse a column that wanders, unless the lags or regressors of its `mean` follow it."""
    for column in np.flatnonzero(may_be_levels(table.values, len(table))):
        means = getattr(mean, "means", ())
        own = means[column] if len(means) == len(table.columns) else mean
        if own is not None and own.lags:
            continue
        read = table.values[:, :0]
        if own is not None and x is not None:
            read = x.values[:, [at for at in own.columns(len(x.columns)) if at < len(x.columns)]]
        if _wanders(table.values[:, column], read):
            other = "" if mean is None else " A mean with lags, such as VAR(1), takes levels."
            raise InputError(
                f"{name} column {table.columns[column]!r} wanders, as prices do. {_REMEDY}{other} "
                "To use it as it is, pass allow_levels=True."
            )


def _leaps(new: np.ndarray, old: np.ndarray, has_signs: np.ndarray) -> np.ndarray:
    """The cells that lie too far above all the rows before them."""
    largest = np.fmax.accumulate(np.vstack([np.fmax.reduce(np.abs(old)), np.abs(new)]))[:-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        records, sizes = new / largest, new / np.nanstd(old, 0)
    # A realized measure, which has no sign, can leap far beyond its record.
    is_far = (records > np.where(has_signs, 3, 30)) & (sizes > _NO_RETURN)
    # A lesser leap is a real one if a fall, beside it or after it, shows that these are returns.
    is_doubted = ~np.logical_or.accumulate((new[::-1, has_signs] <= 0).any(1))[::-1, None]
    is_large = has_signs & (records > 3)
    is_whole_row = is_large.sum(1, keepdims=True) > max(has_signs.sum() / 2, 1)
    return is_far | (is_doubted & is_large & (is_whole_row | (sizes > _RARE_RETURN)))


def check_like_before(name: str, new: Table, old: Table) -> None:
    """Refuse prices among the rows that follow `old`, even a single one."""
    has_signs = (old.values < 0).sum(0) > 0.1 * (np.abs(old.values) > 0).sum(0)
    is_price, spread = _leaps(new.values, old.values, has_signs), np.nanstd(old.values, 0)
    for column in np.flatnonzero(has_signs):
        rows = np.flatnonzero(~np.isnan(new.values[:, column]))
        series = new.values[rows, column]
        if len(rows) > 1 and series.min() > 0:
            # Returns do not stay at one value, least of all a large one.
            is_large = series.min() > 6 * spread[column]
            limit = _STEADY if is_large or len(rows) > 9 else 0.03 * (len(rows) > 4)
            is_price[rows[0], column] |= _typical_change(series) < limit
    if is_price.any():
        row, column = np.argwhere(is_price)[0]
        raise InputError(
            f"{name} has {new.values[row, column]:g} in {new.cell(row, column)}, which looks like "
            f"prices: the fit's rows have a standard deviation of {spread[column]:.3g}. {_REMEDY} "
            "If it is a real return, pass allow_levels=True."
        )
