"""Size and power of the ready-made Wald tests: how often each rejects at 5%."""

import sys
import warnings

import jax
import numpy as np

import mgarch_jax as mg

ROWS = 2000
BELOW = np.tri(2, k=-1)


def spillover(size):
    shocks, memory = np.diag([0.3, 0.35]) + size * BELOW, np.diag([0.9, 0.87])
    return {"C": [[0.3, 0], [0.1, 0.3]], "A": shocks, "B": memory}


def no_spillover(fit):
    return fit.spillover_test(0, 1)


def garch(beta):
    return {"omega": 0.05, "alpha": 0.1, "beta": beta}


def betas(tau):
    margins = {"omega": [0.1, 0.1], "alpha": 0.1, "beta": 0.8}
    return margins | {"w": 0.1 * BELOW, "tau": tau * BELOW, "c": 0.8 * BELOW}


# The process that is fitted, the test, and parameters under its null and under an alternative.
TESTS = {
    "No spillover": (mg.BEKK(), no_spillover, spillover(0), spillover(0.15)),
    "IGARCH": (mg.GARCH(stationary=False), mg.Fit.igarch_test, garch(0.9), garch(0.8)),
    "Constant betas": (mg.CholeskyGARCH(), mg.Fit.constant_betas_test, betas(0), betas(0.05)),
}


def rejections(process, test, params, replications):
    model = mg.Model(process, mg.ZeroMean())
    keys = jax.random.split(jax.random.key(0), replications)
    samples = [mg.simulate(model, params, key, ROWS, burn=500).returns for key in keys]
    fits = mg.fit_many(model, samples)
    p_values = np.array([test(fit).p_value if fit.converged else np.nan for fit in fits])
    missing = np.isnan(p_values)
    return f"{np.mean(p_values[~missing] < 0.05):.1%} ({missing.sum()} with no test)"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mg.MGARCHWarning)
    replications = int(sys.argv[1]) if sys.argv[1:] else 500
    for name, (process, test, *designs) in TESTS.items():
        size, power = (rejections(process, test, params, replications) for params in designs)
        print(f"{name}: size {size}, power {power}", flush=True)
