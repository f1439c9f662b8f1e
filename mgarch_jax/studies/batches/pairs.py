"""A panel's columns as the members of a batch, two or more at a time."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError
from mgarch_jax.data.conversion import read_table


def pairs(data: Any, on: Any = None) -> dict[Any, pd.DataFrame]:
    """Members for `fit_many` from the columns of a panel: every pair, under its two names.

    With `on`, a column or a list of them, each other column follows those, under its own name. So
    `betas()` gives its betas on them. A member runs from the first row on which all its columns
    have a value to the last.
    """
    table = read_table("data", data)
    frame = pd.DataFrame(table.values, table.index, pd.Index(table.columns, tupleize_cols=False))
    frame.attrs = getattr(data, "attrs", {})
    is_seen, every = ~np.isnan(table.values), range(len(table.columns))
    if on is None:
        chosen = {(table.columns[i], table.columns[j]): [i, j] for i, j in combinations(every, 2)}
    else:
        factors = [table.position(name, "on") for name in (on if isinstance(on, list) else [on])]
        chosen = {table.columns[at]: [*factors, at] for at in every if at not in factors}
    if not chosen:
        raise InputError("data needs two or more columns, and one that is not in on=.")

    def member(columns: list[int]) -> pd.DataFrame:
        shared = np.flatnonzero(is_seen[:, columns].all(1))
        return frame.iloc[slice(shared[0], shared[-1] + 1) if len(shared) else slice(None), columns]

    return {name: member(columns) for name, columns in chosen.items()}
