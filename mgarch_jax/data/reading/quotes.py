"""Which column of an asset's quotes is its price: by name, or in any language by value."""

import re
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError
from mgarch_jax.data.reading.cells import plain

# The first of these that quotes have is the price.
_PRICES = (
    *("adjclose", "adjustedclose", "adjusted", "closeadjusted", "closeadj", "adjprice"),
    *("close", "closelast", "price", "last"),
)
_QUOTES = {"open", "high", "low", "volume", "vol"}
_CLOSE = re.compile("schluss|cl[oô]ture|cierre|chiusura|fechamento|zamkni|закр|收[盘盤]|終値|종가")
_MOST_FIELDS, _MOST_FIELDS_WITH_ADJUSTED = 20, 8


def prices_by_name(fields: list[str], are_quotes: bool = False) -> list[str]:
    """Those of the fields that are prices, best first; none unless they are quotes."""
    by_plain = {plain(field): field for field in fields}
    if not are_quotes and not _QUOTES & set(by_plain):
        return []
    return [by_plain[name] for name in _PRICES if name in by_plain]


def _ranges(values: np.ndarray) -> list[tuple[Any, Any, Any, list[Any]]]:
    """Each high and low, narrowest first, with the columns between them.

    Unlike separate prices, two of those cross, and the range is about a day's move.
    """
    sample = values[:: len(values) // 500 + 1].T
    is_above = sample[:, None] >= sample
    holds, found = is_above.mean(2) > 0.98, []
    for high, low in zip(*np.nonzero(holds & ((sample > 0).mean(1) > 0.98)), strict=True):
        inner = [at for at in np.flatnonzero(holds[high] & holds[:, low]) if at not in (high, low)]
        crossed = ~is_above[np.ix_(inner, inner)].all(2)
        if (crossed & crossed.T).any():
            width = np.median(values[:, high] - values[:, low])
            if width < 8 * np.median(np.abs(np.diff(values[:, inner], axis=0))):
                found.append((width, high, low, inner))
    return sorted(found)


def _open_and_close(values: np.ndarray, inner: list[int], names: list[str]) -> tuple[int, int]:
    """An open lies near the close before it. A close is two days' trading from the open before."""

    def moves(pair: tuple[int, int]) -> np.ndarray:
        return np.abs(values[1:, pair[0]] - values[:-1, pair[1]])

    pairs = [
        (a, b) for a, b in permutations(inner, 2) if np.mean(values[:, a] == values[:, b]) < 0.9
    ]
    first, second = min(pairs or permutations(inner, 2), key=lambda pair: np.median(moves(pair)))
    near, far = moves((first, second)), moves((second, first))
    if np.median(near) < np.median(far) / 2 or np.sign(far - near).sum() > 3 * len(near) ** 0.5:
        return first, second
    for pair in ((first, second), (second, first)):
        if [bool(_CLOSE.search(plain(names[at]))) for at in pair] == [False, True]:
            return pair
    raise InputError(
        f"it holds quotes, and either {names[first]!r} or {names[second]!r} is the close. Choose "
        "with columns="
    )


def price_by_value(table: pd.DataFrame) -> str | None:
    """The close, or any adjusted close, if the columns are one asset's quotes, oldest first."""
    if not 4 <= table.shape[1] <= _MOST_FIELDS:
        return None
    is_seen = ~np.isnan(values := table.to_numpy())
    is_filled = is_seen.mean(0) > 0.5
    values, names = (
        values[is_seen[:, is_filled].all(1)][:, is_filled],
        list(table.columns[is_filled]),
    )
    if len(values) < 4 or not (ranges := _ranges(values)):
        return None
    _, high, low, inner = ranges[0]
    if any(set(other).isdisjoint(inner) for *_, other in ranges):
        raise InputError("it holds several sets of quotes. Choose their prices with columns=")
    first, close = _open_and_close(values, inner, names)
    with np.errstate(all="ignore"):
        ratios = values / values[:, [close]]
        # An adjusted price keeps its ratio to the close between one dividend and the next.
        is_adjusted = (np.abs(ratios[1:] / ratios[:-1] - 1) < 1e-3).mean(0) > 0.6
    # So do a market value and a price-earnings ratio, which wider files have.
    is_adjusted &= (ratios[-1] < 1000) & (len(names) <= _MOST_FIELDS_WITH_ADJUSTED)
    is_adjusted[[high, low, first, close]] = False
    return names[is_adjusted.argmax() if is_adjusted.any() else close]
