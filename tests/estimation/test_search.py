"""The global search, against restarts of SciPy's optimiser on a NumPy loop and known optima."""

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from processes import run
from scipy import optimize, signal

import mgarch_jax as mg
from mgarch_jax.extend import Guess, Volatility

STOCKS = "us_stocks_250_daily_logret_2002_2012"


def garch_by_scipy(y):
    """The highest of twelve local optima, without any of the library."""

    def loss(x):
        e, alpha, beta = y - x[0], x[2] * x[3], x[2] * (1 - x[3])
        squares = np.append(np.mean(e**2), e[:-1] ** 2)
        h = signal.lfilter([1], [1, -beta], x[1] + alpha * squares, zi=[beta * squares[0]])[0]
        return (np.log(2 * np.pi * h) + e**2 / h).sum() / 2

    bounds = [(-1, 1), (1e-8, 10), (0, 1), (0, 1)]
    starts = [[0, (1 - p) * y.var(), p, a] for p in (0.3, 0.8, 0.97, 0.999) for a in (0, 0.05, 0.6)]
    return -min(optimize.minimize(loss, start, bounds=bounds).fun for start in starts)


@pytest.fixture(scope="module")
def noise():
    """Fat tails with no clustering, whose likelihood has several optima."""
    return np.random.default_rng(1).standard_t(3, size=(40, 500))


@pytest.fixture(scope="module")
def contested(noise):
    """A sample on which the local search ends well below the best."""
    return max(
        noise,
        key=lambda y: mg.fit(mg.GARCH(), y).loglik - mg.fit(mg.GARCH(), y, search="local").loglik,
    )


@pytest.mark.slow
def test_the_default_reaches_what_restarts_reach_and_a_local_search_does_not(noise):
    best = np.array([garch_by_scipy(y) for y in noise])
    found, local = (mg.fit_many(mg.GARCH(), noise, search=s).table() for s in (None, "local"))
    assert found["converged"].all() and (found["loglik"] > best - 0.5).all()
    assert (local["loglik"] < best - 1).any() and found["on_boundary"].any()


def test_every_entry_point_takes_the_search(contested):
    best, local = (mg.fit(mg.GARCH(), contested, search=s).loglik for s in ("global", "local"))
    assert best > local + 1
    for search, loglik in (("global", best), ("local", local)):
        ranking = mg.select([mg.GARCH()], contested, search=search)
        assert_allclose(ranking.table["loglik"], loglik)
        assert list(ranking.table["on_boundary"]) == [ranking.best.on_boundary]
        assert_allclose(mg.estimate(mg.GARCH(), contested, search=search).loglik, loglik)
    with pytest.raises(mg.InputError, match="Did you mean 'global'"):
        mg.fit(mg.GARCH(), contested, search="globl")


def test_a_start_means_a_search_from_there_unless_more_is_asked(contested, compilations):
    fit = mg.fit(mg.GARCH(), contested)
    compilations.clear()
    rival = mg.fit(mg.GARCH(), contested, search="local")
    held = {"mean": rival.params["mean"], "volatility": rival.params["volatility"]}
    stayed, left = (mg.fit(mg.GARCH(), contested, start=held, search=s) for s in (None, "global"))
    assert rival.loglik - 1e-6 < stayed.loglik < fit.loglik - 0.1
    assert_allclose(left.loglik, fit.loglik)
    assert fit.optimum(1).converged
    assert not compilations


def test_each_rival_is_an_optimum_and_is_saved(contested, tmp_path):
    fit = mg.fit(mg.GARCH(), contested)
    table = fit.optima
    assert len(table) > 1 and table["starts"].min() >= 1
    assert_allclose(table["loglik"], fit.loglik - table["shortfall"], atol=1e-4, rtol=0)
    for number, row in table.iterrows():
        rival = fit.optimum(number)
        e, own = contested - rival.params["mean"]["mu"], rival.params["volatility"]
        h = oracles.garch(own, e)
        assert_allclose(row["loglik"], -(np.log(2 * np.pi * h) + e**2 / h).sum() / 2)
        assert_allclose(row["persistence"], own["alpha"] + own["beta"])
        assert rival.converged and ("not the highest" in str(rival)) == (number > 0)
    fit.optimum(1).save(tmp_path / "rival")
    pd.testing.assert_frame_equal(mg.load(tmp_path / "rival").optima, table, atol=1e-5)
    with pytest.raises(mg.InputError, match="not a row"):
        fit.optimum(len(table))


def test_the_summary_speaks_of_close_rivals_only(noise, ecb):
    fits = mg.fit_many(mg.GARCH(), noise)
    close = [fit.optima["shortfall"][1:].min() < 3 for fit in fits]
    assert any(close) and close == ["A rival optimum lies" in str(fit) for fit in fits]
    settled = mg.fit(mg.GARCH(), ecb["USD"].iloc[2200:2700])
    assert len(settled.optima) == 1 and "optim" not in str(settled)


def test_a_margins_rival_is_named_and_the_later_stage_solved_again(contested, ecb):
    y = pd.DataFrame({"calm": ecb["USD"].to_numpy()[2200:2700], "wild": contested})
    fit, alone = mg.fit(mg.CCC(), y), mg.fit(mg.GARCH(), contested)
    assert set(fit.optima["part"]) == {"wild"}
    assert_allclose(fit.optima["shortfall"], alone.optima["shortfall"], atol=1e-4)
    rival = fit.optimum(1)
    assert_allclose(rival.volatility["wild"], alone.optimum(1).volatility, rtol=1e-3)
    u = (rival.residuals / rival.volatility).to_numpy()
    cosine = u[:, 0] @ u[:, 1] / np.linalg.norm(u, axis=0).prod()
    assert_allclose(rival.params["volatility"]["R"][0, 1], cosine)


class TwoWells(Volatility):
    """A constant variance that comes near the sample's twice, and reaches it only below zero."""

    def declare(self, space, scale, law):
        space.between("place", lower=-2.0, upper=2.0)

    def guesses(self, sample):
        return [Guess({"place": 1.2})]

    def start(self, coefs, sample):
        return ()

    def step(self, coefs, state, e):
        return ()

    def covariance(self, coefs, state):
        return (1.5 + (coefs["place"] ** 2 - 1) ** 2 + coefs["place"] / 2).reshape(1, 1)


def test_a_users_model_is_searched_inside_jit():
    y, model = np.random.default_rng(0).normal(size=200), mg.Model(TwoWells(), mg.ZeroMean())
    y *= np.sqrt(1.2 / np.mean(y**2))
    found, local = (
        jax.jit(lambda y, s=s: mg.estimate(model, y, search=s))(y) for s in (None, "local")
    )
    assert_allclose(found.loglik, -100 * (np.log(2 * np.pi * 1.2) + 1))
    assert local.converged and local.loglik < found.loglik - 1


def test_a_back_test_searches_afresh_and_follows_rivals(contested):
    y = np.append(contested, contested[:260])
    options = {"window": 500, "refit_every": 10, "progress": False}
    found, local = (mg.backtest(mg.GARCH(), y, search=s, **options) for s in ("global", "local"))
    best = [garch_by_scipy(y[at : at + 500]) for at in (0, 250)]
    assert (found.refits["loglik"].iloc[[0, 25]] > np.array(best) - 0.1).all()
    assert found.refits["loglik"].sum() > local.refits["loglik"].sum() + 1


def test_the_stationarity_bound_is_named():
    y = np.random.default_rng(0).normal(size=500) * np.exp(np.arange(500) / 150)
    text = " ".join(str(mg.fit(mg.GARCH(), y)).split())
    assert "(on the stationarity bound)" in text and "stationary=False" in text
    assert "(covariance stationary)" not in text


@pytest.mark.slow
def test_bekk_on_three_stocks_crosses_a_plateau(data_folder):
    """The best known optimum is from random restarts, each of them run to its end."""
    program = f"""
import pandas as pd
y = pd.read_csv({str(data_folder / f"{STOCKS}.csv")!r})[["SWK", "RL", "EXPD"]].iloc[54:2554]
fit = mg.fit(mg.BEKK(), y)
print(fit.converged, fit.loglik)
"""
    # The suite's unoptimised programs would take minutes.
    converged, loglik = run(program, XLA_FLAGS="").split()
    assert converged == "True" and float(loglik) > -15321.45


@pytest.mark.slow
def test_signed_spillovers_that_alternate_cycle_or_creep_along_their_limit(data_folder):
    """Each best known optimum is from 300 random restarts, of which one to seven reach it."""
    windows = {
        ("MCD", "GILD", 1201): -3688.81,
        ("FRX", "TAP", 82): -3928.20,
        ("UTX", "CTAS", 1134): -3670.62,
        ("LM", "ECL", 1418): -4336.43,
    }
    program = f"""
import pandas as pd
y = pd.read_csv({str(data_folder / f"{STOCKS}.csv")!r})
for *pair, first in {list(windows)}:
    fit = mg.fit(mg.ECCC(signed=True), y[pair].iloc[first : first + 1000])
    print(fit.loglik if fit.converged else "nan")
"""
    found = np.array(run(program, XLA_FLAGS="").split(), float)
    assert (found > list(windows.values())).all()


@pytest.mark.slow
@pytest.mark.xdist_group("bekk search")
def test_bekk_on_two_stocks_in_either_order(third_party):
    """The best known optimum is from random restarts."""
    y = third_party(STOCKS)[["APD", "HES"]].iloc[1090:2090]
    fit, swapped = mg.fit(mg.BEKK(), y), mg.fit(mg.BEKK(), y[["HES", "APD"]])
    assert fit.converged and fit.loglik > -4294.69
    assert_allclose(swapped.optima["loglik"], fit.optima["loglik"], atol=1e-4, rtol=0)
    assert_allclose(swapped.covariance[:, ::-1, ::-1], fit.covariance, rtol=1e-6, atol=1e-8)
    close = fit.optima.index[fit.optima["shortfall"] <= 3]
    for pair in (("APD", "HES"), ("HES", "APD")):
        tests = [fit.optimum(at).spillover_test(*pair, method="wald") for at in close]
        assert tests[0].p_value < 1e-3
        assert ("other verdict" in tests[0].note) == any(test.p_value > 0.05 for test in tests)
