"""Hedges of one series with another."""

from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError, check_flag
from mgarch_jax.data.dead import dead_after, dead_in_hindsight
from mgarch_jax.fitted.fit import Fit
from mgarch_jax.fitted.forecasts import LabelledForecast


def dead_series(source: Any, keep_dead: bool) -> pd.DataFrame:
    """On each row of a fit, forecast or back-test, which series cannot be traded."""
    check_flag("keep_dead", keep_dead)
    is_dead = np.zeros((len(source.index), len(source.columns)), bool)
    if isinstance(source, Fit):
        is_dead |= dead_in_hindsight(source._record.data.values)[-len(is_dead) :]
    elif isinstance(source, LabelledForecast):
        is_dead |= dead_after(source._like.values)[-1]
    else:
        is_dead |= getattr(source, "_is_dead", False)
    # If nothing trades, there is nothing else to hold.
    is_dead &= ~is_dead.all(1, keepdims=True) & (not keep_dead)
    return pd.DataFrame(is_dead, source.index, source.columns)


class _Paths(NamedTuple):
    ratios: pd.DataFrame
    weights: pd.DataFrame


def _paths(source: Any, pairs: tuple[Any, ...], keep_dead: bool) -> _Paths:
    if not hasattr(source, "pairs") or len(source.columns) < 2:
        raise InputError("Give a Fit of two or more series, one of its forecasts, or a Backtest.")
    if not pairs:
        size = 5 * len(source.index) * len(source.columns) ** 2
        limits.check_result("The table of hedges", size, "Name some pairs.")
    shared = source.pairs(*(pairs or permutations(source.columns, 2)), of="covariance")
    if any(asset == hedge for asset, hedge in shared.columns):
        raise InputError("A series cannot hedge itself. Name two different columns.")
    variances = source.volatility**2
    own, other = (variances[list(side)].to_numpy() for side in zip(*shared.columns, strict=True))
    shared.columns.names = ["asset", "hedge"]
    weights = ((other - shared) / (own + other - 2 * shared)).clip(0, 1)
    dead = dead_series(source, keep_dead)
    no_asset, no_hedge = (dead[list(side)].to_numpy() for side in zip(*shared.columns, strict=True))
    weights = weights.mask(no_asset, 0).mask(no_hedge, 1).mask(no_asset & no_hedge)
    return _Paths((shared / other).mask(no_hedge), weights)


def hedge_ratios(source: Any, *pairs: Any, keep_dead: bool = False) -> pd.DataFrame:
    """How much of the hedge to sell for each unit of the asset, `H_ij / H_jj`, on each row.

    `source` is a `Fit`, a forecast or a `Backtest`. Name an asset and its hedge, or several such
    `pairs`, or none for every ordered pair. It is NaN while the hedge is not trading.
    """
    return _paths(source, pairs, keep_dead).ratios


def hedge_weights(source: Any, *pairs: Any, keep_dead: bool = False) -> pd.DataFrame:
    """The asset's weight in the least risky long portfolio of each pair (Kroner and Ng 1998).

    `source` and `pairs` are as in `hedge_ratios`.
    """
    return _paths(source, pairs, keep_dead).weights


def hedge_table(source: Any, *pairs: Any, keep_dead: bool = False) -> pd.DataFrame:
    """For each asset and hedge, the mean `hedge_ratio`, the mean `weight` and the `effectiveness`.

    Effectiveness is the share of the asset's variance that the hedge removes. From a `Fit` it is
    in sample, and from a `Backtest` out of sample. `pairs` is as in `hedge_ratios`.
    """
    ratios, weights = _paths(source, pairs, keep_dead)
    if not hasattr(source, "residuals"):
        raise InputError("A forecast has no returns to hedge. Use hedge_ratios or hedge_weights.")
    returns = source.mean + source.residuals
    asset, hedge = (returns[list(side)].to_numpy() for side in zip(*ratios.columns, strict=True))
    hedged = asset - ratios.to_numpy() * hedge
    unhedged = np.where(np.isnan(hedged), np.nan, asset)
    effectiveness = 1 - np.nanvar(hedged, 0) / np.nanvar(unhedged, 0)
    columns = {"hedge_ratio": ratios.mean(), "weight": weights.mean()}
    return pd.DataFrame(columns).assign(effectiveness=effectiveness)
