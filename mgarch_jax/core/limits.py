"""Sizes beyond which a request is refused at once, before it can exhaust memory."""

from mgarch_jax.core.errors import InputError

MOST_SERIES = 1_000
MOST_VALUES = 50_000_000
MOST_RESULT_VALUES = 500_000_000
LARGEST_CSV_BYTES = 200_000_000


def check_shape(name: str, rows: int, columns: int) -> None:
    if columns > MOST_SERIES:
        hint = " Rows are dates: is it transposed?" if rows < columns else ""
        raise InputError(f"{name} has {columns:,} columns; the limit is {MOST_SERIES:,}.{hint}")
    if rows * columns > MOST_VALUES:
        raise InputError(f"{name} has {rows * columns:,} values; the limit is {MOST_VALUES:,}.")


def check_result(what: str, values: int, remedy: str) -> None:
    if values > MOST_RESULT_VALUES:
        raise InputError(
            f"{what} would hold {values:,} numbers; the limit is {MOST_RESULT_VALUES:,}. {remedy}"
        )
