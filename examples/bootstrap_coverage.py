"""How often a bootstrap's 90% and 95% intervals cover a GARCH's persistence."""

import sys
import warnings

import jax
import numpy as np

import mgarch_jax as mg

TRUTH = {"mu": 0.0, "omega": 0.05, "alpha": 0.1, "beta": 0.85}
LAWS = {"normal": (mg.Normal(), {}), "t(5)": (mg.StudentT(), {"nu": 5.0})}


def covers(y, seed):
    found = mg.bootstrap(mg.fit(mg.GARCH(), y), 199, seed, progress=False)
    ends = (found.intervals(persistence, level).iloc[0] for level in (0.9, 0.95))
    return [end["lower"] <= 0.95 <= end["upper"] for end in ends]


def persistence(params):
    return params["volatility"]["alpha"] + params["volatility"]["beta"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mg.MGARCHWarning)
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 300)
    for name, (dist, shape) in LAWS.items():
        model = mg.Model(mg.GARCH(), dist=dist)
        draws = (
            mg.simulate(model, TRUTH | shape, jax.random.key(s), 2000, burn=500) for s in seeds
        )
        rates = 100 * np.mean([covers(draw.returns, seed) for seed, draw in enumerate(draws)], 0)
        print(f"{name}: {rates[0]:.1f}% and {rates[1]:.1f}%", flush=True)
