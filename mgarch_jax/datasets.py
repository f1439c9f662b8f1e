"""Data that ships with the package."""

from importlib.resources import files

import pandas as pd

__all__ = ["ecb_rates"]


def ecb_rates() -> pd.DataFrame:
    """Euro reference rates for USD, JPY, GBP, AUD and CAD, 1999-01-04 to 2025-12-31, oldest first.

    Source: the European Central Bank, which publishes them free of charge. They are units of each
    currency per euro. The other currencies and later dates of its history file were cut, and no
    value was changed.
    """
    with (files(__package__) / "data" / "ecb_rates.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip", index_col=0, parse_dates=True)
