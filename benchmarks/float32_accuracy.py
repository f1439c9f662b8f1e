"""What float32 costs: estimates and standard errors against float64, on the ECB returns."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import mgarch_jax as mg

jax.config.update("jax_enable_x64", True)
returns = mg.log_returns(mg.datasets.ecb_rates()).to_numpy()


def fitted(process, y):
    found = mg.estimate(process, y)
    errors = mg.std_errors(process, found.params, y)
    estimates = {
        group: {name: found.params[group][name] for name in errors[group]} for group in errors
    }
    return found, ravel_pytree(estimates)[0], ravel_pytree(errors)[0]


for process, n in ((mg.GARCH(), 1), (mg.BEKK(), 2), (mg.DCC(), 3)):
    wide, estimates, errors = fitted(process, returns[:, :n])
    narrow, rough_estimates, rough_errors = fitted(process, returns[:, :n].astype(np.float32))
    print(
        f"{process}: {mg.Status(int(narrow.status)).name}; "
        f"estimates within {np.nanmax(abs(rough_estimates - estimates) / errors):.1g} s.e., "
        f"errors within {np.nanmax(abs(rough_errors / errors - 1)):.2%}, "
        f"log-likelihood within {abs(narrow.loglik - wide.loglik):.1g}"
    )
