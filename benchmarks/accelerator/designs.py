"""The models that are simulated, and the processes that run them."""

import os
import warnings
from contextlib import contextmanager
from multiprocessing import get_context

import jax
import numpy as np

import mgarch_jax as mg
from mgarch_jax.core import device

SPAWN = get_context("spawn")
GARCH = {"omega": 0.05, "alpha": [0.08], "beta": [0.87]}


def margins(n):
    return {name: np.array([value] * n) for name, value in GARCH.items()}


def dcc(n):
    dynamics = {"a": [0.12 / n], "b": [0.97 - 0.12 / n], "S": 0.4 + 0.6 * np.eye(n)}
    return mg.DCC(), {"mu": np.zeros(n), "margins": margins(n), **dynamics}


BELOW = np.tri(2, k=-1)
DESIGNS = {
    "GARCH": (mg.GARCH(), {"mu": 0.0, **GARCH}),
    "EGARCH": (mg.EGARCH(), {"mu": 0, "omega": 0, "alpha": 0.15, "gamma": -0.08, "beta": 0.96}),
    "DCC": dcc(3),
    "BEKK": (
        mg.BEKK(),
        {
            "mu": np.zeros(2),
            "C": [[0.25, 0], [0.1, 0.25]],
            "A": [[[0.3, 0.05], [-0.03, 0.3]]],
            "B": [[[0.92, -0.02], [0.01, 0.92]]],
        },
    ),
    "Cholesky": (
        mg.CholeskyGARCH("product"),
        {
            "mu": np.zeros(2),
            "margins": margins(2),
            **{"w": 0.1 * BELOW, "tau": [0.08 * BELOW], "c": [0.8 * BELOW]},
        },
    ),
}


def drawn(design, rows):
    """The same sample in every process, to the last digit."""
    with jax.enable_x64(True), jax.default_device(device.host()), device.tracing_for("cpu"):
        return np.asarray(mg.simulate(*design, jax.random.key(0), rows, burn=200).returns)


@contextmanager
def on(side):
    """`"cpu"`, `"gpu"`, `"auto"` for the library's choice, or `"rehearsal"`."""
    # Some of many thousand fits fail, and a study counts those.
    warnings.simplefilter("ignore", mg.MGARCHWarning)
    if side in ("cpu", "rehearsal"):
        jax.config.update("jax_platforms", "cpu")
    if side == "rehearsal":
        with device.tracing_for("gpu"):
            yield
    else:
        with jax.default_device(jax.devices("gpu")[0] if side == "gpu" else None):
            yield


def share_the_card():
    """By default the first process to start would take three quarters of its memory."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


def machine(rehearse):
    card = "No GPU, a rehearsal" if rehearse else jax.devices("gpu")[0].device_kind
    return f"{card}; {device.cores()} cores; JAX {jax.__version__}"
