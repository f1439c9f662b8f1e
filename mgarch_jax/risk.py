"""Portfolios, hedges, systemic risk and connectedness, and tests of value at risk.

Portfolios and hedges take a batch too, and give a column for each member. So do the tests, for
tables of dates by members.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mgarch_jax.analysis import risk as formulas
from mgarch_jax.core.errors import InputError, check_flag, check_probability
from mgarch_jax.data.arguments import by_column, finite_table, one_series
from mgarch_jax.data.conversion import read_table
from mgarch_jax.data.levels import check_not_levels
from mgarch_jax.data.table import Table, align_columns, align_rows
from mgarch_jax.fitted.measures import hedges
from mgarch_jax.fitted.measures.connectedness import connectedness
from mgarch_jax.fitted.measures.hedges import dead_series, hedge_table
from mgarch_jax.fitted.measures.systemic import covar, delta_covar, long_run_mes, mes, srisk
from mgarch_jax.studies.batches.columns import are_columns, taking_batches, tested_in_turn

__all__ = [
    "beta_turnover",
    "christoffersen",
    "connectedness",
    "covar",
    "delta_covar",
    "hedge_ratios",
    "hedge_table",
    "hedge_weights",
    "kupiec",
    "long_run_mes",
    "mes",
    "minimum_variance_weights",
    "portfolio_variance",
    "srisk",
    "tracking_error",
]

hedge_ratios, hedge_weights = map(taking_batches, (hedges.hedge_ratios, hedges.hedge_weights))


def _labelled_covariance(source: Any) -> tuple[np.ndarray, Table]:
    if not hasattr(source, "covariance") or not hasattr(source, "columns"):
        raise InputError("Give a Fit, one of its forecasts, or a Backtest.")
    covariance = source.covariance
    return covariance, Table(covariance[:, 0], source.index, tuple(source.columns))


@taking_batches
def portfolio_variance(source: Any, weights: Any) -> Any:
    """`w' H w` for each row of a `Fit`, forecast or `Backtest`. `weights` may vary by row."""
    covariance, like = _labelled_covariance(source)
    if np.ndim(weights) == 2:
        weights = align_columns("weights", finite_table("weights", weights, like), like).values
    else:
        weights = by_column("weights", weights, like)[None]
    return pd.Series((weights[:, None] @ covariance @ weights[..., None])[:, 0, 0], like.index)


@taking_batches
def minimum_variance_weights(source: Any, *, keep_dead: bool = False) -> pd.DataFrame:
    """The weights that sum to one and have the least variance, for each row.

    A series that is not trading has almost no variance, and gets no weight.
    """
    covariance, like = _labelled_covariance(source)
    is_live, weights = ~dead_series(source, keep_dead).to_numpy(), np.zeros(like.values.shape)
    for start, stop in pairwise([0, *np.flatnonzero(np.diff(is_live, axis=0).any(1)) + 1, None]):
        live, own = np.flatnonzero(is_live[start]), covariance[start:stop]
        own = own if len(live) == len(like.columns) else own[:, live[:, None], live]
        weights[start:stop, live] = np.linalg.solve(own, np.ones(len(live)))
    return like.label(weights / weights.sum(1, keepdims=True), like.index)


def _check_returns(table: Table, allow_levels: bool) -> None:
    check_flag("allow_levels", allow_levels)
    if not allow_levels:
        check_not_levels("returns", table)


def tracking_error(
    betas: pd.DataFrame, returns: Any, y: Any, *, allow_levels: bool = False
) -> pd.Series:
    """Column `y` of `returns` less its hedge: the `betas` times the columns that they name."""
    hedge = finite_table("betas", betas)
    table = read_table("returns", returns)
    rows = align_rows("returns", replace(table, row_labels=table.index), hedge, hedge).values
    factors = [table.position(name, "betas") for name in hedge.columns]
    used = [table.position(y, "y"), *factors]
    names = tuple(table.columns[at] for at in used)
    _check_returns(Table(table.values[:, used], names=names), allow_levels)
    return pd.Series(
        rows[:, table.position(y, "y")] - (rows[:, factors] * hedge.values).sum(1),
        hedge.index,
        name=y,
    )


def beta_turnover(betas: Any) -> pd.Series:
    """The sum of the absolute changes in each column of `betas`."""
    table = finite_table("betas", betas)
    return pd.Series(np.abs(np.diff(table.values, axis=0)).sum(0), table.columns)


def _breaches(returns: Any, value_at_risk: Any, level: float, allow_levels: bool) -> np.ndarray:
    check_probability("level", level)
    table = one_series("returns", returns)
    _check_returns(table, allow_levels)
    limits = one_series("value_at_risk", value_at_risk, table).values
    if level < 0.5 or (limits < 0).all():
        raise InputError(
            "Give the level as 0.99, not 0.01, and the value at risk as a positive loss."
        )
    return (table.values < -limits)[:, 0]


def kupiec(
    returns: Any, value_at_risk: Any, level: float = 0.99, *, allow_levels: bool = False
) -> Any:
    """Whether the losses in `returns` exceed `value_at_risk` at the rate `1 - level`."""
    if are_columns(returns, value_at_risk):
        test = partial(kupiec, level=level, allow_levels=allow_levels)
        return tested_in_turn(test, returns, value_at_risk)
    return formulas.kupiec(_breaches(returns, value_at_risk, level, allow_levels), 1 - level)


def christoffersen(
    returns: Any, value_at_risk: Any, level: float = 0.99, *, allow_levels: bool = False
) -> tuple[Any, Any]:
    """The test that breaches are independent, and the joint test of that and of their rate.

    `returns` and `value_at_risk` are as in `kupiec`.
    """
    if are_columns(returns, value_at_risk):
        both = partial(christoffersen, level=level, allow_levels=allow_levels)
        return (
            tested_in_turn(lambda *own: both(*own)[0], returns, value_at_risk),
            tested_in_turn(lambda *own: both(*own)[1], returns, value_at_risk),
        )
    return formulas.christoffersen(
        _breaches(returns, value_at_risk, level, allow_levels), 1 - level
    )
