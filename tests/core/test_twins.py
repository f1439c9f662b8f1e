"""Each pass of the table beside the plain scan of `step`: value, gradient and Hessian.

These compile with LLVM's optimiser, as users' programs do, and the rest of the suite does not.
"""

from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats

import mgarch_jax as mg
from mgarch_jax.core.data import Sample, columns_of
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.kernels import packed
from mgarch_jax.core.passes import (
    band,
    choose,
    convolution,
    linear,
    linearised,
    low_rank,
    plain,
    scalar,
    segments,
    strips,
    sweeps,
)

RNG = np.random.default_rng(0)
# A prime number of rows, so that the last segment and the last block are both partly spare.
E = RNG.standard_t(4, (307, 3)) @ np.array([[1, 0.5, 0], [0, 2, -1], [0, 0, 0.1]])
C = 0.3 * np.linalg.cholesky(np.cov(E.T))
TURN = np.array([[0.8, -0.5, 0], [0.5, 0.8, 0.02], [0, 0.01, -0.97]])
FULL = {"C": C, "A": 0.2 * RNG.normal(size=(1, 3, 3)), "B": TURN[None]}
DIAGONAL = {"C": C, "A": np.diag([0.3, -0.2, 0.1])[None], "B": np.diag([0.9, 0.95, -0.99])[None]}
CASES = {
    "full": (mg.BEKK(), FULL, oracles.bekk),
    "diagonal": (mg.BEKK(kind="diagonal"), DIAGONAL, oracles.bekk),
    "two terms": (
        mg.BEKK(k=2),
        FULL | {name: np.stack([0.9 * FULL[name], 0.3 * FULL[name].mT], 1) for name in "AB"},
        oracles.bekk,
    ),
    "asymmetric": (
        mg.BEKK(asymmetry=("sign", "joint", "shift")),
        FULL | {"G": FULL["A"].mT, "J": 0.3 * TURN[None], "g": np.array([0.2, -0.1, 0.0])},
        oracles.bekk,
    ),
    "dvec": (
        mg.DVEC(a="vector", b="scalar"),
        {"C": C, "a": np.array([[0.3, 0.1, -0.2]]), "b": np.array([0.9])},
        oracles.dvec,
    ),
}


GARCH = {"omega": 0.1, "alpha": np.array([0.1]), "beta": np.array([0.8])}
EGARCH = GARCH | {"gamma": np.array([-0.05])}
U = RNG.standard_t(5, (len(E), 21)) + RNG.normal(size=(len(E), 1))


def dcc(n, **options):
    """A fixed target need not have a unit diagonal."""
    params = {"a": np.array([0.04]), "b": np.array([0.9]), "S": np.cov(U[:, :n].T) / 2}
    if options.get("asymmetric"):
        params |= {"g": np.array([0.02]), "Nbar": np.cov(np.minimum(U[:, :n], 0).T)}
    return mg.DCC(**options).correlation, params, U[:, :n] / 1.6


def twin(name, process, params, e, used, parallel=False, is_quick=False, **limits):
    marks = [pytest.mark.xdist_group(name), *[pytest.mark.slow] * (not is_quick)]
    return pytest.param(process, params, e, used, parallel, limits, id=name, marks=marks)


TWINS = [
    twin("scalar", mg.GARCH(), GARCH, E[:, :1], (scalar, "path"), is_quick=True),
    twin("in sequence", mg.BEKK(), FULL, E[:100], (linear, "in_sequence")),
    twin("doubling", mg.BEKK(), FULL, E[:100], (linear, "by_doubling"), parallel=True),
    twin("linearised", mg.EGARCH(), EGARCH, E[:, :1], (linearised, "in_sequence")),
    twin("sweeps", mg.EGARCH(), EGARCH, E[:, :1], (sweeps, "path"), parallel=True),
    twin(
        "convolution",
        mg.FIGARCH(50),
        {"omega": 0.1, "d": 0.4, "phi": 0.2, "beta": 0.4},
        E[:, :1],
        (convolution, "path"),
    ),
    twin("segments", mg.BEKK(), FULL, E, (segments, "loglik"), is_quick=True),
    twin("segments in blocks", *CASES["diagonal"][:2], E, (segments, "loglik"), numbers=300),
    twin("packed strips", *dcc(5), (strips, "loglik"), is_quick=True),
    twin("strips in blocks", *dcc(2, asymmetric=True), (strips, "loglik"), numbers=100),
    twin("dense strips", *dcc(21, corrected=True), (strips, "loglik")),
    twin("low rank", *dcc(21), (low_rank, "loglik"), many=21),
    twin("blocks", *dcc(21, equicorrelation=True), (plain, "in_blocks")),
]


def bound(process, params, e, parallel=False):
    law = Law(mg.StudentT(), {"nu": params["nu"]}, e.dtype)
    sample = Sample(e, e[:, :0], jnp.ones(len(e), e.dtype), parallel=parallel)
    coefs = process.prepare(params, law)
    return coefs, process.start(coefs, sample), sample, law


def by_steps(process, coefs, state, sample, law):
    def one_row(state, e):
        root = jnp.linalg.cholesky(process.covariance(coefs, state))
        density = law.log_density(jnp.linalg.solve(root, e)) - jnp.log(jnp.diag(root)).sum()
        return process.step(coefs, state, e), density

    return lax.scan(one_row, state, sample.e)[1]


def assert_twins(fast, slow, params, e):
    def symmetric(given):
        params, e = given
        return {k: (v + v.T) / 2 if k in ("S", "Nbar") else v for k, v in params.items()}, e

    x, unravel = ravel_pytree((params | {"nu": 6.0}, e))
    direction, weights = (np.random.default_rng(1).normal(size=n) for n in (len(x), len(e)))

    def derivatives(rows, optimisation):
        def total(x):
            return weights @ rows(*symmetric(unravel(x)))

        def every_order(x):
            return total(x), jax.jvp(jax.value_and_grad(total), (x,), (direction,))

        options = mg.compiler_options() | {"xla_backend_optimization_level": optimisation}
        return jax.tree.leaves(jax.jit(every_order, compiler_options=options)(x))

    for one, other in zip(derivatives(fast, 3), derivatives(slow, 0), strict=True):
        assert_allclose(one, other, atol=1e-10 * np.abs(other).max(), equal_nan=False)


@pytest.mark.parametrize(("process", "params", "e", "used", "parallel", "limits"), TWINS)
def test_a_pass_is_the_plain_scan(process, params, e, used, parallel, limits, monkeypatch):
    monkeypatch.setattr(*used, watched := mock.Mock(wraps=getattr(*used)))
    monkeypatch.setattr(choose, "_MANY_SERIES", limits.get("many", 200))
    if "numbers" in limits:
        monkeypatch.setattr(used[0], "_NUMBERS_PER_BLOCK", limits["numbers"])
    assert_twins(
        lambda *given: process.loglik(*bound(process, *given, parallel)),
        lambda *given: by_steps(process, *bound(process, *given)),
        params,
        e,
    )
    assert watched.called


@pytest.mark.slow
def test_a_band_is_the_plain_scans_of_its_pairs():
    process, params, u = dcc(3, asymmetric=True)

    def at_once(*given):
        coefs, _, sample, law = bound(process, *given)
        return choose.over_neighbours(process, coefs, sample, law)

    def in_turn(*given):
        coefs, _, sample, law = bound(process, *given)

        def of_pair(pair):
            own, columns = process.select_series(coefs, pair), columns_of(sample, pair)
            return by_steps(process, own, process.start(own, columns), columns, law)

        return jax.vmap(of_pair)(jnp.array([[0, 1], [1, 2]])).sum(0)

    with mock.patch.object(band, "loglik", wraps=band.loglik) as watched:
        assert_twins(at_once, in_turn, params, u)
    assert watched.called


@pytest.mark.parametrize(("name", "n"), [*((name, 3) for name in CASES), ("asymmetric", 2)])
def test_segments_give_the_likelihood_of_a_numpy_loop(name, n, monkeypatch):
    (process, params, oracle), e = CASES[name], E[:, :n]
    params = {key: value[tuple(slice(n) for _ in value.shape)] for key, value in params.items()}
    params["nu"] = 6.0
    monkeypatch.setattr(plain, "in_blocks", None)
    found = jax.jit(lambda *given: process.loglik(*bound(process, *given)))(params, e)
    assert_allclose(found, oracles.log_densities(params, e, oracle(params, e)), rtol=1e-9)


@pytest.mark.parametrize("n", [2, pytest.param(21, marks=pytest.mark.slow)])
def test_strips_have_the_scores_and_hessian_of_the_plain_scan_in_their_weights(n):
    process, params, u = dcc(n)

    def derivatives(loglik):
        def rows(x):
            own = params | {"a": x[:1], "b": x[1:2], "nu": x[2]}
            coefs, state, *rest = bound(process, own, jnp.asarray(u))
            return loglik(coefs, state + 0.3 * np.eye(n), *rest)

        return jax.jit(lambda x: (jax.jacfwd(rows)(x), jax.hessian(lambda x: rows(x).sum())(x)))

    fast, slow = derivatives(process.loglik), derivatives(partial(by_steps, process))
    # A fit can stop with no memory, where zero is raised to the power of zero.
    for x in np.array([[0.04, 0.9, 7.0], [0.04, 0.0, 7.0]]):
        for one, other in zip(fast(x), slow(x), strict=True):
            assert_allclose(one, other, atol=1e-10 * np.abs(other).max(), equal_nan=False)


def test_a_users_model_gets_a_pass_by_stating_its_form(monkeypatch):
    class Smoothed(mg.extend.Volatility):
        declare = guesses = None

        def start(self, coefs, sample):
            return jnp.ones(1)

        def step(self, coefs, state, e):
            return coefs["beta"] * state + 0.1 * e**2

        def covariance(self, coefs, state):
            return state[None]

        def path_form(self, coefs, state, sample):
            return mg.extend.Linear(lambda c, s: c["beta"] * s, coefs, state, 0.1 * sample.e**2)

    monkeypatch.setattr(scalar, "path", watched := mock.Mock(wraps=scalar.path))
    given = bound(Smoothed(), {"beta": 0.9, "nu": 6.0}, jnp.asarray(E[:, :1]))
    assert_allclose(Smoothed().loglik(*given), by_steps(Smoothed(), *given), rtol=1e-12)
    assert watched.called


def test_a_subclass_keeps_its_own_recursion():
    class Damped(mg.BEKK):
        def feedback(self, coefs, level):
            return super().feedback(coefs, level) / 4

    params = FULL | {"nu": 6.0}
    found = jax.jit(lambda *given: Damped().loglik(*bound(Damped(), *given)))(params, E)
    covariances = oracles.bekk(params | {"B": params["B"] / 2}, E)
    assert_allclose(found, oracles.log_densities(params, E, covariances), rtol=1e-9)
    assert not Damped().exchangeable and mg.BEKK().exchangeable


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_a_packed_matrix_has_a_density_only_if_it_is_positive_definite(dtype, rtol):
    factors, e = (np.random.default_rng(2).normal(size=(9, 6, *more)) for more in ((12,), ()))
    matrices = factors @ factors.mT
    # Two negative eigenvalues leave the determinant positive.
    matrices[0] = np.diag([1, -1, -1, 1, 1, 1])
    triangles, law = matrices[:, *np.triu_indices(6)], Law(mg.Normal(), {}, np.dtype(dtype))
    found = packed.log_density(law, *(jnp.asarray(a.T, dtype) for a in (triangles, e)), False)
    assert np.isnan(found[0]) and found.dtype == dtype
    expected = map(stats.multivariate_normal.logpdf, e[1:], [None] * 8, matrices[1:])
    assert_allclose(found[1:], list(expected), rtol=rtol)
