"""A new process imports, fits, prints a summary and forecasts: its time over that of arch's.

"First" has an empty cache folder, and "again" the folder that it left. Runs alternate, and each
figure is a median.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from statistics import median

from jobs import ECB

ARCH = f"""
import numpy as np, pandas as pd
from arch import arch_model
y = 100 * np.log(pd.read_csv({str(ECB)!r}, index_col=0, parse_dates=True)).diff().dropna()
fit = arch_model(y["USD"]).fit(disp="off")
print(fit.summary(), fit.forecast(horizon=10).variance)
"""
OURS = """
import mgarch_jax as mg
fit = mg.fit(mg.{}(), mg.log_returns(mg.datasets.ecb_rates()).iloc[:, :{}])
print(fit.summary(), fit.forecast(10))
"""
SERIES = {"GARCH": 1, "DCC": 5, "BEKK": 3}


def seconds(script, cache="off"):
    environment = os.environ | {"MGARCH_JAX_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    seconds("import arch, mgarch_jax")
    times = defaultdict(list)
    for _ in range(parser.parse_args().rounds):
        for model, series in SERIES.items():
            times["arch"].append(seconds(ARCH))
            with tempfile.TemporaryDirectory() as folder:
                for run in ("first", "again"):
                    times[model, run].append(seconds(OURS.format(model, series), folder))
    peer = median(times["arch"])
    print(f"arch: {peer:.2f} s\n\n| Model | First ever | Again |\n|---|---|---|")
    for model, series in SERIES.items():
        ours = (median(times[model, run]) for run in ("first", "again"))
        print(f"| {model}, {series} series |", *(f"{s:.1f} s, {s / peer:.2f}x |" for s in ours))
