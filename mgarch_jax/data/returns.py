"""From prices to returns."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError, check_choice
from mgarch_jax.data.arguments import Missing, read_returns
from mgarch_jax.data.conversion import read_table


def log_returns(
    prices: Any,
    *,
    missing: Missing = "raise",
    nonpositive: Literal["raise", "differences", "gap"] = "raise",
) -> Any:
    """`100 log(p_t / p_{t-1})`, oldest first and one row shorter: pandas if the input has labels.

    `prices` has a row for each date.

    The first return after a gap spans it, so no move is lost. `missing="keep"` leaves the gap in
    its own column as NaN, and `"drop"` drops its row from every column.

    A price of zero or below has no logarithm. `nonpositive="differences"` gives `p_t - p_{t-1}`
    for the whole of that column. `"gap"` makes the price a gap, which is kept unless dropped.
    """
    check_choice("nonpositive", nonpositive, ("raise", "differences", "gap"))
    given = read_table("prices", prices)
    table, _ = read_returns(given, missing=missing, name="prices")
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
    with np.errstate(divide="ignore", invalid="ignore"):
        returns = np.where((table.values <= 0).any(0), now - last, 100 * np.log(now / last))
    if given.row_labels is None:
        return returns[:, 0] if table.is_series else returns
    return table.label(returns, table.index[1:])
