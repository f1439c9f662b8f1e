"""What `log_returns` says of its result, in the `attrs` of a pandas object.

Pandas carries `attrs` through arithmetic, so a bare label would outlive a rescaling. The mark
therefore holds a Bloom filter of the values. Any selection of rows or columns still passes it, and
other numbers do not. It is plain JSON, so that the table can still be written to Parquet.
"""

import base64
from functools import lru_cache
from typing import Any

import numpy as np

from mgarch_jax.analysis.profits import KINDS, Returns
from mgarch_jax.core.errors import InputError, check_choice
from mgarch_jax.data.table import Span, Table

_KEY = "mgarch_jax"
_BITS_PER_VALUE, _FEWEST_BITS = 4, 4096


def _places(values: np.ndarray, size: int) -> np.ndarray:
    """A hash of each value in single precision, so that a cast keeps the mark."""
    with np.errstate(over="ignore"):
        bits = values.astype(np.float32).view(np.uint32).astype(np.uint64)
    return ((bits * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) % np.uint64(size)


def leave_mark(data: Any, kind: Returns, values: np.ndarray, excused: tuple[Span, ...]) -> None:
    """Say on the pandas object `data` that these of its `values` are of this `kind`."""
    is_set = np.zeros(8 * (max(_BITS_PER_VALUE * values.size, _FEWEST_BITS) // 8), bool)
    is_set[_places(values, len(is_set))] = True
    packed = base64.b64encode(np.packbits(is_set).tobytes()).decode()
    data.attrs[_KEY] = {"returns": kind, "values": packed, "excused": list(map(list, excused))}


@lru_cache(maxsize=1)
def _unpacked(packed: str) -> np.ndarray:
    """The members of a batch mostly share one."""
    return np.unpackbits(np.frombuffer(base64.b64decode(packed), np.uint8)).view(bool)


def read_mark(data: Any, values: np.ndarray) -> tuple[Returns | None, tuple[Span, ...]]:
    """The kind of `values`, if they are still those that were marked, and the excused holes."""
    if not (mark := data.attrs.get(_KEY)):
        return None, ()
    is_set = _unpacked(mark["values"])
    # Zero is zero in any units. A few corrected values leave the rest what they were.
    tells = np.isfinite(values) & (values != 0)
    strangers = (tells & ~is_set[_places(values, len(is_set))]).sum(0)
    is_intact = tells.any() and (strangers <= 0.02 * tells.sum(0)).all()
    return mark["returns"] if is_intact else None, tuple(map(tuple, mark["excused"]))


def kind_of(table: Table, returns: Returns | None) -> Returns | None:
    """What the user says that the data are, or else what they are known to be."""
    check_choice("returns", returns, (None, *KINDS))
    if returns is not None and returns.startswith("simple"):
        is_ruin = table.values < (-100 if returns.endswith("percent") else -1)
        if is_ruin.any():
            row, column = np.argwhere(is_ruin)[0]
            raise InputError(
                f"Under returns={returns!r}, the {table.values[row, column]:g} in "
                f"{table.cell(row, column)} is a loss of more than everything. Name another kind."
            )
    return returns or table.returns  # type: ignore[return-value]
