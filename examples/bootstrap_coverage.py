"""How often a bootstrap's 90% and 95% intervals cover a GARCH's persistence."""

import sys

import numpy as np

import mgarch_jax as mg

TRUTH = {"mu": 0.0, "omega": 0.05, "alpha": 0.1, "beta": 0.85, "nu": 5.0}
LAWS = {"dist": {"normal": mg.Normal(), "t(5)": mg.StudentT()}}


def persistence(params):
    return params["volatility"]["alpha"] + params["volatility"]["beta"]


def covers(cell, index):
    found = mg.bootstrap(cell.replication(index), 199, index, progress=False)
    ends = (found.intervals(persistence, level).iloc[0] for level in (0.9, 0.95))
    return [end["lower"] <= 0.95 <= end["upper"] for end in ends]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 300
    study = mg.monte_carlo(mg.GARCH(), TRUTH, 2000, count, 0, designs=LAWS, fit_model=mg.GARCH())
    for law in LAWS["dist"]:
        rates = 100 * np.mean([covers(study.cell(dist=law), i) for i in range(count)], 0)
        print(f"{law}: {rates[0]:.1f}% and {rates[1]:.1f}%", flush=True)
