"""Beside an accelerator, a job that is too narrow to fill it goes to the CPU."""

import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import mgarch_jax as mg
from mgarch_jax.core import device

# Of two CPU devices, the default one plays the accelerator.
PLACES = """
import jax, numpy as np, mgarch_jax as mg
from mgarch_jax.core import device
from mgarch_jax.fitted import host, placement
from mgarch_jax.compiling import running
jax.config.update("jax_num_cpu_devices", 2)
card, cpu = jax.devices()
placement._has_accelerator, device.host, device.cores = lambda: True, lambda: cpu, lambda: 1
class Placed(Exception):
    pass
def stop(program, args):
    raise Placed("card" if device.default() == card else "cpu")
def place(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except Placed as found:
        print(found)
running.run = stop
y = np.random.default_rng(0).normal(size=(300, 60))
for model, data in (mg.GARCH(), y[:, 0]), (mg.DCC(), y):
    place(mg.fit, model, data)
    place(mg.backtest, model, data, 290, progress=False)
fit = mg.load(SAVED)
place(fit.std_errors)
place(fit.constant_betas_test)
with jax.default_device(card):
    place(fit.std_errors)
device.host = lambda: None
place(fit.std_errors)
"""


def test_every_verb_chooses_its_device_unless_the_caller_has(request):
    saved = request.config.rootpath / "tests" / "promises" / "released" / "600c05e" / "cholesky.fit"
    program = f"SAVED = {str(saved)!r}\n{PLACES}"
    found = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert found == ["cpu", "cpu", "card", "card", "cpu", "cpu", "card", "card"]


@pytest.mark.slow
def test_a_staged_fit_by_an_accelerators_branches_is_the_same(ecb):
    y = ecb.iloc[2000:2500, :3]
    with device.tracing_for("gpu"):
        table = mg.fit(mg.DCC(), y).table()
    assert_allclose(table.iloc[:, :2], mg.fit(mg.DCC(), y).table().iloc[:, :2], rtol=1e-4)
