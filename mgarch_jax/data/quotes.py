"""Which column of an asset's quotes is its price: by name, or in any language by value."""

from itertools import combinations

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError
from mgarch_jax.data.layout import plain

# The first of these that quotes have is the price.
_PRICES = (
    *("adjclose", "adjustedclose", "adjusted", "closeadjusted", "closeadj", "adjprice"),
    *("close", "closelast", "price", "last"),
)
_QUOTES = {"open", "high", "low", "volume", "vol"}
MOST_FIELDS = 8


def prices_by_name(fields: list[str], are_quotes: bool = False) -> list[str]:
    """Those of the fields that are prices, best first; none unless they are quotes."""
    by_plain = {plain(field): field for field in fields}
    if not are_quotes and not _QUOTES & set(by_plain):
        return []
    return [by_plain[name] for name in _PRICES if name in by_plain]


def _are_quotes(high: np.ndarray, low: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    """Unlike four separate prices, the inner two cross, and the range is about a day's move."""
    inner = np.stack([first, second])
    return bool(
        np.mean((high >= inner.max(0)) & (low <= inner.min(0)) & (low > 0)) > 0.98
        and (first > second).any()
        and (first < second).any()
        and np.median(high - low) < 8 * np.median(np.abs(np.diff(inner)))
    )


def _close(table: pd.DataFrame, first: str, second: str, is_split: bool) -> str:
    """Of the open and the close, the close. The range usually stands between them."""
    earlier, later = table[first], table[second]
    gaps = (earlier - later.shift()).abs().median(), (later - earlier.shift()).abs().median()
    if is_split or gaps[0] < gaps[1] / 2:
        return second
    if gaps[1] < gaps[0] / 2:
        return first
    raise InputError(
        f"it holds quotes, and either {first!r} or {second!r} is the close. Choose with columns="
    )


def price_by_value(numbers: pd.DataFrame) -> str | None:
    """The close, or any adjusted close, if the columns are one asset's quotes, oldest first."""
    table = numbers.dropna(axis=1, how="all").dropna()
    if not 4 <= table.shape[1] <= MOST_FIELDS or len(table) < 4:
        return None
    names = list(table.columns)
    for four in combinations(names, 4):
        low, *inner, high = table[list(four)].mean().sort_values().index
        first, second = sorted(inner, key=names.index)
        if not _are_quotes(*table[[high, low, first, second]].to_numpy().T):
            continue
        close = _close(table, first, second, four[0] == first and four[-1] == second)
        ratios = table.drop(columns=list(four)).div(table[close], axis=0)
        # An adjusted price keeps its ratio to the close between one dividend and the next.
        is_adjusted = ((ratios / ratios.shift() - 1).abs() < 1e-3).iloc[1:].mean() > 0.6
        return next(iter(ratios.columns[is_adjusted]), close)
    return None
