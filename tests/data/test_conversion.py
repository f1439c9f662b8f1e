"""Dates keep their zone, whichever library holds them."""

import pandas as pd
import polars as pl
import pytest

import mgarch_jax as mg

DAYS = pd.date_range("2025-12-29", periods=3, tz="Asia/Tokyo")
PRICES = [1.0, 2.0, 4.0]


@pytest.mark.parametrize(
    "prices",
    [
        pl.DataFrame({"day": list(DAYS.to_pydatetime()), "a": PRICES}),
        pl.LazyFrame({"day": list(DAYS.to_pydatetime()), "a": PRICES}),
        pd.DataFrame({"a": PRICES}, DAYS.astype(object)),
        pd.DataFrame({"day": DAYS, "a": PRICES}).convert_dtypes(dtype_backend="pyarrow"),
    ],
    ids=["polars", "lazy polars", "objects", "arrow"],
)
def test_a_zone_is_kept(prices):
    index = mg.log_returns(prices).index
    assert list(index) == list(DAYS[1:]) and str(index.tz) == "Asia/Tokyo"
