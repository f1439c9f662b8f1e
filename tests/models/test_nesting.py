"""Models that are special cases of others, and counts of parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rows import CORRELATION, FULL, GARCH, THREE, C, components, stacked

import mgarch_jax as mg
from mgarch_jax.estimation.plan import plan_for

Y = np.random.default_rng(0).normal(size=(80, 3))


def loglik(process, params, n, init="presample"):
    return mg.loglik(mg.Model(process, mg.ZeroMean(), init=init), params, Y[:, :n])


def test_dcc_without_lags_is_ccc():
    assert_allclose(
        loglik(mg.DCC(p=0, q=0), {**THREE, "S": CORRELATION}, 3),
        loglik(mg.CCC(), {**THREE, "R": CORRELATION}, 3),
        rtol=1e-13,
    )


def test_diagonal_bekk_is_the_vector_dvec():
    a, b = [0.3, -0.2], [0.9, 0.85]
    diagonal = loglik(mg.BEKK(kind="diagonal"), {"C": C, "A": np.diag(a), "B": np.diag(b)}, 2)
    assert_allclose(
        loglik(mg.DVEC(a="vector", b="vector"), {"C": C, "a": a, "b": b}, 2), diagonal, rtol=1e-13
    )


@pytest.mark.parametrize(
    ("process", "params", "n"),
    [
        (mg.BEKK(), {"C": C, **FULL}, 2),
        (
            mg.DVEC(a="scalar", b="vector", targeting=True),
            {"S": CORRELATION, "a": 0.1, "b": [0.9, 0.89, 0.9]},
            3,
        ),
        (mg.FactorGARCH(2), {"margins": stacked(2, **GARCH), **components(2)}, 3),
    ],
)
def test_the_vec_form_has_the_same_likelihood(process, params, n):
    model, converted = mg.to_vec(mg.Model(process, mg.ZeroMean()), params)
    assert isinstance(model.volatility, mg.VEC)
    assert_allclose(mg.loglik(model, converted, Y[:, :n]), loglik(process, params, n), rtol=1e-12)


def test_aparch_with_squares_is_gjr():
    power = loglik(mg.APARCH(), {**GARCH, "gamma": 0.3, "delta": 2}, 1)
    assert_allclose(
        loglik(mg.GJR(), {**GARCH, "alpha": 0.1 * 0.7**2, "gamma": 0.4 * 0.3}, 1), power, rtol=1e-12
    )
    taylor_schwert = loglik(mg.TARCH(asymmetric=False), GARCH, 1)
    assert_allclose(
        loglik(mg.APARCH(), {**GARCH, "gamma": 0, "delta": 1}, 1), taylor_schwert, rtol=1e-12
    )


def test_the_component_model_is_a_garch22():
    """Engle and Lee (1999), from each model's long-run state."""
    w, r, f, a, b = 0.02, 0.98, 0.04, 0.1, 0.6
    model, params = (
        mg.Model(mg.ComponentGARCH(), mg.ZeroMean(), init="unconditional"),
        {"omega": w, "rho": r, "phi": f, "alpha": a, "beta": b},
    )
    reduced = {
        "omega": (1 - a - b) * w,
        "alpha": [a + f, -f * (a + b) - a * r],
        "beta": [r + b - f, f * (a + b) - b * r],
    }
    found = mg.filter(model, params, Y[:, 0])
    garch = mg.Model(mg.GARCH(2, 2), mg.ZeroMean(), init="unconditional")
    ahead = [
        mg.forecast(*pair, Y[:, 0], 5).covariance for pair in ((model, params), (garch, reduced))
    ]
    assert_allclose(*ahead, rtol=1e-12)
    assert_allclose(
        found.loglik.sum(), loglik(mg.GARCH(2, 2), reduced, 1, "unconditional"), rtol=1e-12
    )
    assert_allclose(
        found.components["permanent"] + found.components["transitory"], found.covariance[:, 0]
    )


# Table 3.1 of Kastner (2006), at 2, 5 and 10 series.
@pytest.mark.parametrize(
    ("process", "counts"),
    [
        (mg.VEC(), (21, 465)),
        (mg.BEKK(), (11, 65, 255)),
        (mg.DVEC(), (9, 45, 165)),
        (mg.DCC(), (9, 27, 77)),
        (mg.CCC(), (7, 25, 75)),
        (mg.DVEC(a="vector", b="vector"), (7, 25, 75)),
        (mg.DVEC(a="scalar", b="scalar"), (5, 17, 57)),
    ],
)
def test_parameter_counts(process, counts):
    for n, count in zip((2, 5, 10), counts, strict=False):
        plan = plan_for(mg.Model(process, mg.ZeroMean()), None, n, 0)
        assert (
            sum(block.size * block.stage.members for block in plan.blocks) + plan.count_targets({})
            == count
        )


def test_a_request_that_cannot_be_served_is_refused_with_its_count():
    with pytest.raises(mg.InputError, match=r"88,410 parameters.*DCC"):
        mg.fit(mg.VEC(), np.random.default_rng(0).normal(size=(100, 20)))
    with pytest.raises(mg.InputError, match=r"6,105 parameters.*DCC"):
        mg.fit(mg.Model(mg.VEC(), mg.ZeroMean()), np.random.default_rng(0).normal(size=(100, 10)))


@pytest.mark.slow
@pytest.mark.xdist_group("asymmetric")
def test_every_asymmetric_bekk_scores_at_least_the_symmetric_one(ecb):
    """The symmetric optimum is the best that is known from R's BEKKs and a tighter optimiser."""
    y = ecb.iloc[:, :2] - ecb.iloc[:, :2].mean()
    for form in ("sign", "joint", "shift", "size"):
        fit = mg.fit(mg.Model(mg.BEKK(asymmetry=form), mg.ZeroMean(), init="first"), y)
        assert fit.converged and fit.loglik >= -10958.29114


def test_select_ranks_on_the_same_rows(ecb):
    y = ecb["JPY"].iloc[:1000]
    found = mg.select([mg.GARCH(), mg.Model(mg.GARCH(), mg.VAR(2))], y, "aic")
    assert [fit.nobs for fit in found.fits.values()] == [998, 998]
    assert_allclose(
        found.table["aic"],
        np.sort(
            [2 * k - 2 * fit.loglik for k, fit in zip((4, 6), found.fits.values(), strict=True)]
        ),
    )
    assert (
        found.fits["GARCH(1, 1)"].loglik
        == mg.fit(mg.GARCH(), y.iloc[2:]).loglik
        <= found.table["loglik"].max()
    )


@pytest.mark.slow
@pytest.mark.xdist_group("many-series")
def test_shrinkage_given_portfolios_and_a_margin_law(ecb):
    y = ecb.iloc[:500, :3]
    fit = mg.fit(
        mg.Model(mg.DCC(margin_dist=mg.StudentT(), composite="all", shrinkage=True), mg.ZeroMean()),
        y,
    )
    alone = mg.fit(mg.Model(mg.GARCH(), mg.ZeroMean(), mg.StudentT()), y["JPY"])
    assert_allclose(
        fit.params["volatility"]["margins"]["nu"][1], alone.params["dist"]["nu"], rtol=1e-5
    )
    u = (y / fit.volatility).to_numpy()
    u = u / np.sqrt((u**2).mean(0))
    sample = u.T @ u / 500
    intensity = (
        sum(((np.outer(row, row) - sample) ** 2).sum() for row in u)
        / 500**2
        / ((sample - np.eye(3)) ** 2).sum()
    )
    assert_allclose(fit.params["volatility"]["S"], (1 - intensity) * sample + intensity * np.eye(3))
    with pytest.raises(mg.InputError, match="composite"):
        fit.std_errors("hessian")

    weights = np.array([0.5, 0.3, 0.2])
    factor = mg.fit(mg.Model(mg.FactorGARCH(), mg.ZeroMean()), y, fixed={"portfolios": weights})
    portfolio = mg.fit(mg.Model(mg.GARCH(), mg.ZeroMean()), y @ weights)
    assert_allclose(mg.risk.portfolio_variance(factor, weights), portfolio.volatility**2, rtol=1e-4)


def test_adcc_costs_one_parameter_more_than_dcc():
    def count(process):
        plan = plan_for(mg.Model(process), None, 10, 0)
        return sum(b.size * b.stage.members for b in plan.blocks) + plan.count_targets({})

    assert (count(mg.DCC()), count(mg.DCC(asymmetric=True))) == (87, 88)
