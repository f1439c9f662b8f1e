"""`mg.read_file` beside pandas on clean files, in CPU time.

The two alternate in one process, so that a drift in the machine's speed reaches both.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mgarch_jax as mg

ROUNDS = 7


def prices(rows, series, step="B"):
    moves = np.random.default_rng(0).normal(0, 0.01, (rows, series)) * min(1, 50 / rows**0.5)
    index = pd.date_range("2000-01-03", periods=rows, freq=step, name="date")
    return pd.DataFrame(100 * np.exp(moves.cumsum(0)), index).add_prefix("S").round(4)


def tables():
    """Each with what makes pandas' reading of it a column for each series."""
    yield "2,500 days, 500 series", prices(2500, 500), lambda table: table
    yield "7,000 days, 5 series", prices(7000, 5), lambda table: table
    yield "500,000 minutes, 2 series", prices(500_000, 2, "min"), lambda table: table
    long = prices(2500, 100).melt(var_name="ticker", value_name="close", ignore_index=False)
    yield "2,500 days, 100 series, long", long, lambda t: t.pivot(columns="ticker", values="close")


def seconds(read):
    start = time.process_time()
    read()
    return time.process_time() - start


def compare(name, path, theirs, widen):
    found = mg.read_file(path)
    np.testing.assert_allclose(found, widen(theirs(path))[found.columns], rtol=1e-15)
    jobs = (lambda: mg.read_file(path), lambda: widen(theirs(path)))
    ours, pandas = np.median([[seconds(job) for job in jobs] for _ in range(ROUNDS)], 0)
    times = f"{1000 * ours:.0f} ms | {1000 * pandas:.0f} ms | {ours / pandas:.1f}"
    print(f"| {name} | {path.suffix[1:]} | {times} |")


if __name__ == "__main__":
    print("| Table | File | `read_file` | pandas | Ratio |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        text, typed = Path(folder, "prices.csv"), Path(folder, "prices.parquet")
        for name, table, widen in tables():
            table.to_csv(text)
            table.to_parquet(typed)
            compare(name, text, lambda at: pd.read_csv(at, index_col=0, parse_dates=True), widen)
            compare(name, typed, pd.read_parquet, widen)
