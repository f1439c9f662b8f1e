"""Awkward data ends at an optimum or with an honest status."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mgarch_jax as mg

pytestmark = pytest.mark.filterwarnings("ignore::mgarch_jax.ConvergenceWarning")


def assert_no_neighbour_is_higher(fit, y):
    """Probe along each unconstrained coordinate, without the solver's gradients."""

    @jax.jit
    def probes(params, y):
        free = mg.unconstrain(fit.model, params, y)
        steps = 1e-4 * np.concatenate([np.eye(len(free)), -np.eye(len(free))])
        return jax.lax.map(
            lambda step: mg.loglik(fit.model, mg.constrain(fit.model, free + step, y), y), steps
        )

    probes = PROBES.setdefault((fit.model, len(y)), probes)
    found = probes(fit.params, np.asarray(y))
    assert np.isfinite(found).all() and found.max() <= fit.loglik + 1e-4


PROBES = {}


@pytest.mark.slow
@pytest.mark.xdist_group("windows")
def test_egarch_t_on_short_windows_in_two_units(ecb):
    """Every 50th row is in benchmarks/egarch_windows.py; this takes every 500th."""
    model = mg.Model(mg.EGARCH(), dist=mg.StudentT())
    windows = [
        ecb[column].to_numpy()[at : at + 500] for column in ecb for at in range(0, 6400, 500)
    ]
    percent, decimal = (
        mg.fit_many(model, [window * unit for window in windows]) for unit in (1, 0.01)
    )
    assert percent.converged.all() and decimal.converged.all()
    for window, first, second in zip(windows, percent, decimal, strict=True):
        if "invertible" not in " ".join(first._record.binding_limits):
            assert_no_neighbour_is_higher(first, window)
        assert_allclose(second.loglik - 500 * np.log(100), first.loglik, atol=1e-3, rtol=0)


def test_garch_on_independent_noise():
    samples = np.random.default_rng(0).normal(size=(30, 1000))
    fits = mg.fit_many(mg.GARCH(), samples)
    assert fits.converged.all() and any(fit.on_boundary for fit in fits)
    for y, fit in zip(samples, fits, strict=True):
        assert fit.loglik >= -500 * (np.log(2 * np.pi * y.var()) + 1) - 1e-6
        assert_no_neighbour_is_higher(fit, y)
    flagged = next(fit for fit in fits if fit.params["volatility"]["alpha"] == 0)
    assert (
        flagged.table()["note"]["alpha[1]"] == "on a boundary"
        and not (flagged.table()["std_error"] == 0).any()
    )
    assert "boundary" in str(flagged)


@pytest.mark.slow
@pytest.mark.parametrize("model", [mg.Model(mg.GARCH()), mg.Model(mg.APARCH(), mg.ZeroMean())])
def test_zeros_and_an_outlier(ecb, model):
    y = ecb["USD"].to_numpy()[:1000] * (np.random.default_rng(0).random(1000) > 0.6)
    y[600] = 50 * y.std()
    fit = mg.fit(model, y)
    assert fit.converged
    assert_no_neighbour_is_higher(fit, y)
    assert "Log-likelihood" in str(fit)


def test_a_failure_warns_and_still_prints(ecb):
    with pytest.warns(mg.ConvergenceWarning, match="not finite"):
        fit = mg.fit(
            mg.Model(mg.GARCH(stationary=False), init="unconditional"),
            ecb["USD"].iloc[:1000],
            fixed={"beta": 1.5},
        )
    assert fit.status == mg.Status.NO_FINITE_START and not fit.converged
    assert "WARNING" in str(fit)


@pytest.mark.slow
def test_narch_settles_on_the_cusps_of_a_small_power(third_party):
    windows = third_party("us_stocks_250_daily_logret_2002_2012").iloc[500:1000, :30]
    fits = mg.fit_many(mg.NARCH(), windows)
    cusped = [fit for fit in fits if fit.params["volatility"]["delta"] < 0.5]
    assert fits.converged.mean() > 0.9 and len(cusped) > 3


@pytest.mark.slow
@pytest.mark.parametrize("q", [1, 2])
def test_an_overdifferenced_series_ends_at_an_invertible_moving_average(q):
    model, rng = mg.Model(mg.ConstantCovariance(), mg.VARMA(1, q)), np.random.default_rng(0)
    for y in (*np.diff(rng.normal(size=(10, 61))), *rng.standard_t(3, (30, 60))):
        fit = mg.fit(model, y)
        roots = np.roots([1, *fit.params["mean"]["theta"].ravel()])
        assert fit.converged and abs(roots).max() <= 1 + 1e-6
