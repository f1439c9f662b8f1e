import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import mgarch_jax as mg
from mgarch_jax.core import quadratic_form
from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.kernels import bivariate, packed, segments
from mgarch_jax.core.quadratic_form import solver_loglik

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


def rows(loglik, process, params, e):
    law = Law(mg.StudentT(), {"nu": params["nu"]}, e.dtype)
    coefs, sample = process.prepare(params, law), Sample(e, e[:, :0], jnp.ones(len(e), e.dtype))
    return loglik(process, coefs, process.start(coefs, sample), sample, law)


def case(name, n):
    """The process on the first `n` series, its parameters and oracle, and those series."""
    process, params, oracle = CASES[name]
    cut = {key: value[tuple(slice(n) for _ in value.shape)] for key, value in params.items()}
    return process, cut | {"nu": 6.0}, oracle, E[:, :n]


def row_by_row(process, *rest):
    return process.loglik(*rest)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("n", "numbers"), [(3, 2**17), (3, 300), (2, 2**17)], ids=["whole", "blocks", "pair"]
)
def test_the_fast_pass_gives_the_likelihood_of_a_plain_loop(name, n, numbers, monkeypatch):
    process, params, oracle, e = case(name, n)
    monkeypatch.setattr(quadratic_form, "_NUMBERS_PER_BLOCK", numbers)
    monkeypatch.setattr(type(process), "loglik", None)
    found = jax.jit(lambda params, e: rows(solver_loglik, process, params, e))(params, e)
    assert_allclose(found, oracles.log_densities(params, e, oracle(params, e)), rtol=1e-9)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize(("name", "numbers"), [("full", 2**17), ("diagonal", 300)])
def test_the_fast_pass_has_the_derivatives_of_a_plain_loop(name, n, numbers, monkeypatch):
    process, params, _, e = case(name, n)
    monkeypatch.setattr(quadratic_form, "_NUMBERS_PER_BLOCK", numbers)
    x, unravel = ravel_pytree((params, e))
    direction, weights = (np.random.default_rng(1).normal(size=n) for n in (len(x), len(E)))

    def derivatives(loglik):
        def total(x):
            return weights @ rows(loglik, process, *unravel(x))

        return jax.jit(lambda x: jax.jvp(jax.value_and_grad(total), (x,), (direction,)))(x)

    found, expected = (jax.tree.leaves(derivatives(f)) for f in (solver_loglik, row_by_row))
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, atol=1e-10 * np.abs(other).max())


def test_a_pairs_recursion_takes_a_batch_by_either_loop():
    memory, first, drive = 0.3 * RNG.normal(size=(2, 4, 3, 3)), np.ones(3), E[:9].T
    level, expected = np.broadcast_to(first, (2, 4, 3)), []
    for push in drive.T:
        expected.append(level)
        level = (memory @ level[..., None])[..., 0] + push
    for scan in (bivariate.scan, lambda *run: bivariate._plain(*run, direction=1)[1]):
        batched = jax.vmap(jax.vmap(lambda memory, scan=scan: scan(memory, first, drive)))
        assert_allclose(jax.jit(batched)(memory), np.stack(expected, -1), rtol=1e-12)


def test_a_pair_has_a_density_only_if_its_covariance_is_positive_definite():
    entries = np.array([[2.0, 1, 3], [-2, 1, -3], [1, 2, 1]])
    distance, log_det = bivariate.mahalanobis(entries.T, jnp.ones((3, 2)))
    assert_allclose([distance[0], log_det[0]], [3 / 5, np.log(5)])
    assert np.isnan(log_det[1:]).all()


def test_a_subclass_keeps_its_own_recursion():
    class Damped(mg.BEKK):
        def feedback(self, coefs, level):
            return super().feedback(coefs, level) / 4

    params = FULL | {"nu": 6.0}
    found = jax.jit(lambda params, e: rows(solver_loglik, Damped(), params, e))(params, E)
    covariances = oracles.bekk(params | {"B": params["B"] / 2}, E)
    assert_allclose(found, oracles.log_densities(params, E, covariances), rtol=1e-9)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_a_packed_matrix_has_a_determinant_only_if_it_is_positive_definite(dtype, rtol):
    factors, e = (np.random.default_rng(2).normal(size=(9, 6, *more)) for more in ((12,), ()))
    matrices = factors @ factors.mT
    # Two negative eigenvalues leave the determinant positive.
    matrices[0] = np.diag([1, -1, -1, 1, 1, 1])
    triangles = matrices[:, *np.triu_indices(6)]
    distance, log_det = jax.jit(packed.mahalanobis)(triangles.T.astype(dtype), e.T.astype(dtype))
    assert np.isnan(log_det[0]) and distance.dtype == log_det.dtype == dtype
    assert_allclose(log_det[1:], np.linalg.slogdet(matrices[1:])[1], rtol=rtol)
    assert_allclose(distance, (e * np.linalg.solve(matrices, e[..., None])[..., 0]).sum(1), rtol)


def test_joining_segments_restores_the_rows():
    for length in (40, 128, 129, 307):
        assert (segments.join(segments.cut(E[:length])[1], length) == E[:length, 1]).all()
