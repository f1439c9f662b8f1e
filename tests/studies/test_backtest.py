import numpy as np
import pytest
from numpy.testing import assert_allclose

import mgarch_jax as mg

FAMILIES = {
    "one series": (mg.Model(mg.GARCH(targeting=True), mg.InMean(mg.VARMA()), init="backcast"), 1),
    "correlation": (mg.DCC(), 2),
    "covariance": (mg.BEKK(kind="scalar", targeting=True), 2),
    "factor": (mg.OGARCH(1), 2),
    "cholesky": (mg.CholeskyGARCH(), 2),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mgarch_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "family",
    [pytest.param(name, marks=pytest.mark.xdist_group(f"ahead-{name}")) for name in FAMILIES],
)
def test_later_rows_change_no_forecast(ecb, family):
    model, n = FAMILIES[family]
    y = ecb.iloc[:640, :n]
    changed = y.copy()
    changed.iloc[615:] = 3 * changed.iloc[615:] + 1
    before, after = (
        mg.backtest(model, data, 600, refit_every=10, horizon=2, progress=False)
        for data in (y, changed)
    )
    known = before.origins < y.index[615]
    assert known.sum() == 16 and np.isfinite(before.covariance).all()
    assert np.array_equal(before.covariance[known], after.covariance[known])
    assert np.array_equal(before.mean[known], after.mean[known])
    assert not np.allclose(before.covariance[16], after.covariance[16])


@pytest.mark.parametrize("window", [None, 1000])
def test_forecasts_are_those_of_a_fit_to_each_window(ecb, window):
    y = ecb["JPY"].iloc[:1024]
    test = mg.backtest(
        mg.GARCH(), y, y.index[1005], window, refit_every=7, horizon=3, progress=False
    )
    assert test.converged and list(test.refits.index) == list(y.index[[1004, 1011, 1018]])
    assert test.origins.equals(y.index[1004:1021]) and test.targets.equals(y.index[1007:])
    fit = mg.fit(mg.GARCH(), y.iloc[0 if window is None else 12 : 1012])
    ahead = fit.update(y.iloc[1012:1014]).forecast(3)
    assert_allclose(test.covariance[9], ahead.covariance[2], rtol=1e-5)
    assert_allclose(
        test.risk(level=0.975, method="formula")["value_at_risk"].iloc[9],
        1.959964 * ahead.volatility[3] - ahead.mean[3],
        rtol=1e-5,
    )
    assert_allclose(test.residuals.iloc[9], y.iloc[1016] - ahead.mean[3], atol=1e-6)
    assert "breaches" in mg.plot.breaches(test).get_title()
