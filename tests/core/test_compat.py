"""Without the names that JAX may drop, the library is slower but still right."""

import json

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from processes import run

import mgarch_jax as mg

BEFORE = """
import pkgutil

def vanished(name):
    raise AttributeError(name)

pkgutil.resolve_name = vanished
"""
SCRIPT = """
import json, jax, numpy as np

jax.config.update("jax_enable_x64", True)
y = mg.log_returns(mg.datasets.ecb_rates()).iloc[:300, :2].to_numpy()
bekk = {"mu": np.zeros(2), "C": 0.2 * np.eye(2), "A": 0.3 * np.eye(2), "B": 0.9 * np.eye(2)}
slope = jax.grad(lambda b: mg.loglik(mg.BEKK(), bekk | {"B": b * np.eye(2)}, y))(0.9)
fit = mg.fit(mg.FIGARCH(50), y[:, 0], search="local")
print(json.dumps([float(slope), fit.loglik, fit.forecast(3).covariance[-1].item()]))
"""


@pytest.mark.slow
def test_gradients_fits_and_forecasts_stay_the_same(ecb):
    slope, *found = json.loads(run(SCRIPT, BEFORE))
    y = ecb.iloc[:300, :2].to_numpy()

    def loglik(b):
        params = {"C": 0.2 * np.eye(2), "A": 0.3 * np.eye(2)[None], "B": b * np.eye(2)[None]}
        return oracles.log_densities({}, y, oracles.bekk(params, y)).sum()

    assert_allclose(slope, (loglik(0.9 + 1e-6) - loglik(0.9 - 1e-6)) / 2e-6, rtol=1e-6)
    fit = mg.fit(mg.FIGARCH(50), y[:, 0], search="local")
    assert_allclose(found, [fit.loglik, fit.forecast(3).covariance[-1].item()], rtol=1e-4)
