"""On an accelerator, a single fit whose likelihood loops over rows goes to the CPU."""

import pytest
from numpy.testing import assert_allclose

import mgarch_jax as mg
from mgarch_jax.core import device
from mgarch_jax.estimation.plan import plan_for
from mgarch_jax.fitted import placement

STAYS = [mg.GARCH(), mg.APARCH(), mg.DCC(), mg.BEKK(), mg.VEC(), mg.ECCC(), mg.GOGARCH()]
STAYS += [mg.EGARCH(), mg.DCC(corrected=True), mg.CholeskyGARCH(), mg.BEKK(asymmetry="size")]
MOVES = [mg.EGARCH(2, 2), mg.CholeskyGARCH(beta_lags=(6, 1))]


@pytest.mark.parametrize("process", STAYS + MOVES, ids=str)
def test_only_a_likelihood_that_loops_over_rows_moves(process):
    plan = plan_for(
        mg.Model(process), None, 1 if isinstance(process, mg.extend.Univariate) else 3, 0
    )
    with device.tracing_for("gpu"), placement.best_device(plan, False):
        assert device.is_accelerator() == (process in STAYS)


@pytest.mark.slow
def test_a_staged_fit_by_an_accelerators_branches_is_the_same(ecb):
    y = ecb.iloc[2000:2500, :3]
    with device.tracing_for("gpu"):
        table = mg.fit(mg.DCC(), y).table()
    assert_allclose(table.iloc[:, :2], mg.fit(mg.DCC(), y).table().iloc[:, :2], rtol=1e-4)
