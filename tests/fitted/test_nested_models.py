"""Likelihood ratios and true values exist only for nested models, and boundaries have their law."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgarch_jax as mg
from mgarch_jax.analysis import results

TRUTH = {"mu": 0.1, "omega": 0.1, "alpha": 0.16, "beta": 0.75}
STUDENT = mg.Model(mg.GARCH(), dist=mg.StudentT())


class Rooted(mg.extend.Univariate):
    """A GJR whose `alpha` is the root of the response to rises, and `gamma` of that to falls."""

    def declare(self, space, scale, law):
        space.above("omega", unit=scale.y[0] ** 2, strict=True)
        for name in ("alpha", "gamma", "beta"):
            space.between(name, (1,), lower=0.0, upper=1.0)

    def adjust_guess(self, alpha, beta, variance):
        return {"alpha": alpha**0.5, "gamma": alpha**0.5}

    def impulse(self, coefs, shock):
        return (coefs["alpha"] ** 2 * (shock > 0) + coefs["gamma"] ** 2 * (shock < 0)) * shock**2

    def expected_impulse(self, coefs, level):
        return (coefs["alpha"] ** 2 + coefs["gamma"] ** 2) * level / 2


@pytest.fixture(scope="module")
def fit(ecb):
    return lambda model: mg.fit(model, ecb["JPY"].iloc[2000:3000], search="local")


def test_models_that_are_not_nested_have_no_likelihood_ratio(fit):
    garch = fit(mg.GARCH())
    with pytest.raises(mg.InputError, match="not nested"):
        fit(mg.EGARCH()).lr_test(garch)


@pytest.mark.slow
def test_a_robust_ratio_does_not_depend_on_how_a_model_is_written():
    y = np.asarray(mg.simulate(STUDENT, TRUTH | {"nu": 5.0}, jax.random.key(0), 1000).returns)
    garch, *larger = (
        mg.fit(model, y, search="local") for model in (mg.GARCH(), Rooted(), mg.GJR())
    )
    ours, known = (one.lr_test(garch) for one in larger)
    assert ours.name == "Robust LR"
    assert_allclose(ours.statistic, known.statistic, rtol=0.1)


def test_one_restriction_on_a_boundary_has_half_the_p_value(fit):
    garch, student = fit(mg.GARCH()), fit(STUDENT)
    z = garch.table()["z"]
    assert_allclose(garch.wald_test("alpha[1]").p_value, stats.norm.sf(z["alpha[1]"]))
    assert_allclose(garch.wald_test("mu").p_value, 2 * stats.norm.sf(abs(z["mu"])))
    both = garch.wald_test(["alpha[1]", "mu"])
    assert_allclose(both.p_value, stats.chi2.sf(both.statistic, [1, 2]).mean())
    ratio = 2 * (student.loglik - garch.loglik)
    assert_allclose(student.lr_test(garch).p_value, stats.chi2.sf(ratio, 1) / 2)


@pytest.mark.parametrize("count", [2, 3])
def test_several_boundaries_have_the_chances_of_their_orthants(count):
    """Kudo (1963) gives the weights for equal correlations in closed form."""
    covariance = 0.4 * np.eye(count) + 0.6
    found = results.on_boundary(results.chi_squared("", 4.0, count), covariance).p_value
    every = 0.5**count + np.arcsin(0.6) * {2: 1 / 2, 3: 3 / 4}[count] / np.pi
    none = 1 / 8 + 3 * np.arcsin(-0.6 / 1.6) / (4 * np.pi)
    weights = [0.5, every] if count == 2 else [0.5 - every, 0.5 - none, every]
    assert_allclose(found, stats.chi2.sf(4.0, np.arange(count) + 1) @ weights, rtol=0.03)


def true_values(model, params, fit_model, **options):
    options |= {"fit_model": fit_model, "kind": None, "progress": False, "search": "local"}
    return mg.monte_carlo(model, params, 1000, 2, 0, **options).true["qmle"]


@pytest.mark.slow
def test_true_values_are_those_at_which_the_fitted_model_is_the_drawing_one():
    ged = mg.Model(mg.GARCH(), dist=mg.GED())
    assert true_values(ged, TRUTH | {"nu": 1.3}, STUDENT).isna().all()
    assert_allclose(true_values(mg.GARCH(), TRUTH, STUDENT), [*TRUTH.values(), np.nan])
    assert_allclose(true_values(mg.GARCH(), TRUTH, Rooted()), [0.1, 0.1, 0.4, 0.4, 0.75], rtol=1e-7)


@pytest.mark.slow
def test_a_gaussian_fit_has_the_true_moments_unless_it_cannot_reach_them():
    params = TRUTH | {"nu": 6.0}
    assert list(true_values(STUDENT, params, mg.GARCH())) == list(TRUTH.values())
    assert true_values(STUDENT, params, mg.GARCH(), fixed={"beta": 0.7}).isna().all()
    explosive = mg.Model(mg.GARCH(stationary=False), dist=mg.StudentT())
    assert true_values(explosive, params | {"beta": 0.85}, mg.GARCH()).isna().all()
