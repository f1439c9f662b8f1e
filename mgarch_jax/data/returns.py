"""From prices to returns."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError, check_choice, check_flag
from mgarch_jax.data import holes
from mgarch_jax.data.alerts import DataWarning, warn
from mgarch_jax.data.arguments import Missing, read_returns
from mgarch_jax.data.conversion import read_table
from mgarch_jax.data.marks import leave_mark
from mgarch_jax.data.table import Table


def _spans_long_gap(table: Table) -> np.ndarray:
    """For each return, whether its two prices lie further apart than a closure would put them."""
    if (times := holes.seconds(table.row_labels)) is None:
        return np.zeros(table.values[1:].shape, bool)
    is_seen = ~np.isnan(table.values)
    last = np.fmax.accumulate(np.where(is_seen, times[:, None], np.nan))
    return is_seen[1:] & (times[1:, None] - last[:-1] > holes.longest_step(times))


def _without_long_returns(returns: Table, is_long: np.ndarray, missing: Missing) -> Table:
    row, column = np.argwhere(is_long)[0]
    warn(
        f"The return in {returns.cell(row, column)} would span weeks without a price, so it was "
        f"left out ({is_long.sum()} in all). To keep it, pass allow_holes=True.",
        DataWarning,
    )
    if missing == "drop":
        return returns.rows(np.flatnonzero(~is_long.any(1)))
    return replace(returns, values=np.where(is_long, np.nan, returns.values))


def log_returns(
    prices: Any,
    *,
    missing: Missing = "raise",
    nonpositive: Literal["raise", "differences", "gap"] = "raise",
    allow_holes: bool = False,
) -> Any:
    """`100 log(p_t / p_{t-1})`, oldest first and one row shorter: pandas if the input has labels.

    `prices` has a row for each date.

    A pandas result is marked as log percent returns, so that a fit can value a portfolio. The mark
    survives a choice of rows or columns, but no arithmetic.

    The first return after a gap spans it. `missing="keep"` leaves the gap in its own column as NaN,
    and `"drop"` drops its row from every column. After a gap that is longer than a closure, that
    return is a gap too, unless `allow_holes`.

    A price of zero or below has no logarithm. `nonpositive="differences"` gives `p_t - p_{t-1}`
    for the whole of that column. `"gap"` makes the price a gap, which is kept unless dropped.
    """
    check_choice("nonpositive", nonpositive, ("raise", "differences", "gap"))
    check_flag("allow_holes", allow_holes)
    given = read_table("prices", prices)
    table, _ = read_returns(given, missing=missing, name="prices")
    if not allow_holes:
        holes.check_no_holes("prices", table)
    is_unloggable = table.values <= 0
    if is_unloggable.any() and nonpositive == "raise":
        row, column = np.argwhere(is_unloggable)[0]
        raise InputError(
            f"prices has {table.values[row, column]:g} in {table.cell(row, column)}, which has no "
            'logarithm. If it is real, pass nonpositive="differences" for that column, or '
            'nonpositive="gap". If these are returns, use them as they are.'
        )
    if nonpositive == "gap":
        table = replace(table, values=np.where(is_unloggable, np.nan, table.values))
        table, _ = read_returns(
            table, missing="drop" if missing == "drop" else "keep", name="prices"
        )
    if len(table) < 2:
        raise InputError("prices needs at least two complete rows.")
    now, last = table.values[1:], pd.DataFrame(table.values).ffill().to_numpy()[:-1]
    is_differenced = (table.values <= 0).any(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        returns = np.where(is_differenced, now - last, 100 * np.log(now / last))
    if given.row_labels is None:
        return returns[:, 0] if table.is_series else returns
    found = replace(table, values=returns, row_labels=table.index[1:])
    is_long = _spans_long_gap(table)
    if is_long.any() and not allow_holes:
        found = _without_long_returns(found, is_long, missing)
    labelled = found.label(found.values, found.index)
    # Every hole that is left has been asked for, and a fit need not ask again.
    excused = found.excused + holes.spans_of_holes(found)
    if is_differenced.all():
        leave_mark(labelled, "additive", found.values, excused)
    else:
        leave_mark(labelled, "log percent", found.values[:, ~is_differenced], excused)
    return labelled
