"""Sizes beyond which a file is refused, before it is unpacked or split."""

from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError

MOST_ROWS = 10_000_000
ALWAYS_UNPACKED = 64_000_000
_MOST_EXPANSION = 50


def check_table(rows: int, columns: int) -> None:
    """One of the columns may hold the dates."""
    limits.check_shape("it", rows, max(columns - 1, 1))
    if rows > MOST_ROWS:
        raise InputError(f"it has {rows:,} rows; the limit is {MOST_ROWS:,}")


def most_unpacked(packed: int) -> int:
    return max(ALWAYS_UNPACKED, _MOST_EXPANSION * packed)


def check_unpacked(packed: int, unpacked: int) -> None:
    if unpacked > most_unpacked(packed):
        raise InputError(
            f"it unpacks to more than {most_unpacked(packed):,} bytes, the limit for a file of "
            "its size"
        )
