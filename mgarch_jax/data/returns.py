"""From prices to returns."""

from typing import Any

import numpy as np

from mgarch_jax.core.errors import InputError, check_choice
from mgarch_jax.data.arguments import Missing, read_returns
from mgarch_jax.data.conversion import read_table


def log_returns(prices: Any, *, missing: Missing = "raise") -> Any:
    """`100 log(p_t / p_{t-1})`, oldest first and one row shorter: pandas if the input has labels.

    With `missing="drop"`, rows with a gap go first, so that a return spans the gap.
    """
    check_choice("missing", missing, ("raise", "drop"))
    given = read_table("prices", prices)
    table, _ = read_returns(given, missing=missing, name="prices")
    if len(table) < 2:
        raise InputError("prices needs at least two complete rows.")
    if (table.values <= 0).any():
        row, column = np.argwhere(table.values <= 0)[0]
        raise InputError(
            f"prices has {table.values[row, column]:g} in {table.cell(row, column)}. Prices "
            "must be positive: correct it or, if these are returns, use them as they are."
        )
    returns = 100 * np.log(table.values[1:] / table.values[:-1])
    if given.row_labels is None:
        return returns[:, 0] if table.is_series else returns
    return table.label(returns, table.index[1:])
