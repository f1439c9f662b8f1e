"""Seeded property tests of the constraints, the algebra and the scans."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mgarch_jax as mg
from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.kernels import linalg, special
from mgarch_jax.core.passes import convolution
from mgarch_jax.core.passes.blocks import blockwise

Y = np.random.default_rng(0).normal(size=(300, 3))


def smallest_eigenvalue(matrices):
    return np.linalg.eigvalsh(matrices).min()


def arch_weights(p):
    h = [p["alpha"][0], p["alpha"][0] * p["beta"][0]]
    for _ in range(50):
        h.append(p["beta"][0] * h[-1] + p["beta"][1] * h[-2])
    return np.array(h)


CONSTRAINTS = [
    (
        mg.GARCH(2, 2),
        1,
        lambda p: (
            p["omega"] > 0
            and min(*p["alpha"], *p["beta"]) >= 0
            and p["alpha"].sum() + p["beta"].sum() < 1
        ),
    ),
    (
        mg.GJR(2, 1),
        1,
        lambda p: (
            (p["alpha"] + p["gamma"] >= 0).all()
            and (p["alpha"] + p["gamma"] / 2).sum() + p["beta"][0] < 1
        ),
    ),
    (
        mg.GARCH(1, 2, positivity="nelson-cao"),
        1,
        lambda p: arch_weights(p).min() >= 0 and p["alpha"][0] + p["beta"].sum() < 1,
    ),
    (mg.EGARCH(1, 3), 1, lambda p: abs(np.roots([1, *-p["beta"]])).max() < 1),
    (
        mg.QGARCH(2, 1),
        1,
        lambda p: p["omega"] > p["psi"] @ np.linalg.solve(p["A"] + 1e-8 * np.eye(2), p["psi"]) / 4,
    ),
    (
        mg.BEKK(2, 1, "diagonal"),
        3,
        lambda p: (
            ((p["A"] ** 2).sum(0) + p["B"][0] ** 2).max() < 1 and (p["A"][:, 0, 0] >= 0).all()
        ),
    ),
    (
        mg.DVEC(),
        3,
        lambda p: (
            min(smallest_eigenvalue(p["A"]), smallest_eigenvalue(p["B"])) > -1e-12
            and (np.diag(p["C"]) >= 0).all()
        ),
    ),
    (mg.ECCC(), 3, lambda p: smallest_eigenvalue(p["R"]) > 0 and (np.diag(p["R"]) == 1).all()),
]


@pytest.mark.parametrize(("process", "n", "holds"), CONSTRAINTS)
def test_every_unconstrained_vector_meets_the_constraints(process, n, holds):
    y = Y[:, :n]
    size = len(
        jax.eval_shape(lambda y: mg.unconstrain(process, mg.estimate(process, y).params, y), y)
    )
    draws = 2 * np.random.default_rng(1).normal(size=(100, size))
    params = jax.tree.map(
        np.asarray, jax.jit(jax.vmap(lambda free: mg.constrain(process, free, y)))(draws)
    )
    assert all(
        holds(jax.tree.map(lambda leaf, i=i: leaf[i], params)["volatility"]) for i in range(100)
    )


def test_fixed_entries_leave_the_others_their_whole_range():
    fixed = {
        "alpha": jnp.array([jnp.nan, 0.1]),
        "beta": jnp.array([0.7]),
        "R": jnp.full((3, 3), jnp.nan).at[2, 1].set(-0.4),
    }
    space = Space(
        float,
        {"alpha": jnp.array([1.0, 0.3]), "beta": jnp.array([0.3]), "R": jnp.array([0.5, 0.2, 0.9])},
        fixed=fixed,
    )
    alpha, beta = space.simplex(alpha=(2,), beta=(1,))
    assert_allclose([*alpha, *beta], [0.2, 0.1, 0.7])
    assert_allclose(space.correlation("R", 3), [[1, 0.5, 0.2], [0.5, 1, -0.4], [0.2, -0.4, 1]])


@pytest.mark.parametrize("order", [2, 5, 27, 110])
def test_mahalanobis_and_its_derivatives_match_lapack(order):
    rng = np.random.default_rng(order)
    root, e, change = (
        rng.normal(size=(3, order, 2 * order)),
        rng.normal(size=(3, order)),
        rng.normal(size=(3, order, order)),
    )

    def along(kernel):
        def total(step):
            return sum(
                part.sum()
                for part in kernel(root @ root.mT + step * (change + change.mT), e * (1 + step))
            )

        return jax.jit(lambda: (total(0.0), jax.grad(total)(0.0), jax.hessian(total)(0.0)))()

    expected = along(
        lambda h, e: (
            (e * jnp.linalg.solve(h, e[..., None])[..., 0]).sum(-1),
            jnp.linalg.slogdet(h)[1],
        )
    )
    assert_allclose(along(linalg.mahalanobis), expected, rtol=1e-9)
    assert np.isnan(jax.jit(linalg.mahalanobis)(-root @ root.mT, e)[1]).all()


def test_the_vectorised_logarithm_matches_numpy():
    x = np.concatenate(
        [
            np.exp(np.linspace(-700, 700, 9001)),
            1 + 1e-6 * Y[:, 0],
            [1, 0, -1, np.inf, np.nan],
            [2.3e-308, 3e-308, 1.7e308],
            np.linspace(0.5, 2, 2001),
        ]
    )
    with np.errstate(all="ignore"):
        assert_allclose(jax.jit(special.log)(x), np.log(x), rtol=1e-15)


@pytest.mark.parametrize("order", [3, 5, 6, 13])
def test_a_log_determinant_survives_any_units_and_two_negative_pivots(order):
    root = np.random.default_rng(order).normal(size=(order, 2 * order))
    matrices = np.array([1e-50, 1, 1e50])[:, None, None] * (root @ root.T)
    assert_allclose(linalg.invert(matrices)[1], np.linalg.slogdet(matrices)[1], rtol=1e-12)
    assert np.isnan(linalg.invert(np.diag([-1.0, -1, *np.ones(order - 2)]))[1])


@pytest.mark.parametrize("width", [2**11, 2**20], ids=["kept", "redone"])
@pytest.mark.parametrize("order", [1, 2, 5, 14])
def test_rows_that_come_with_a_gradient_through_blocks_can_be_differentiated(order, width):
    """The sandwich takes its scores so, and there JAX may drop a function's own derivative rule."""
    matrices = (2 + Y[:64, :1, None] ** 2) * np.eye(order)

    def log_dets(state, block):
        return state, linalg.mahalanobis(block, block[:, 0])[1] + special.log(block[:, 0, 0])

    def total(scale):
        rows = blockwise(log_dets, 0.0, scale * matrices, width)
        return rows.sum(), rows

    curvature, scores = jax.jit(jax.jacfwd(jax.grad(total, has_aux=True)))(3.0)
    assert_allclose(scores, (order + 1) / 3, rtol=1e-12)
    assert_allclose(curvature, -64 * (order + 1) / 9, rtol=1e-12)


def test_blocks_give_the_same_rows_as_one_pass():
    def run(total, rows):
        return total + rows.sum(), total + rows.cumsum()

    assert_allclose(blockwise(run, 0.0, jnp.asarray(Y[:101, 0]), 2**20), Y[:101, 0].cumsum())


@pytest.mark.parametrize(
    ("process", "n", "params"),
    [
        (mg.GARCH(2, 2), 1, {"omega": 0.1, "alpha": [0.05, 0.05], "beta": [0.5, 0.3]}),
        (
            mg.BEKK(),
            2,
            {
                "C": [[0.3, 0], [0.1, 0.3]],
                "A": [[0.3, 0.1], [0, 0.3]],
                "B": [[0.9, 0.05], [-0.02, 0.9]],
            },
        ),
        (
            mg.DCC(),
            3,
            {"omega": 0.1, "alpha": 0.1, "beta": 0.8, "a": 0.05, "b": 0.9, "S": np.eye(3)},
        ),
    ],
)
def test_the_parallel_scan_equals_the_sequential_one(process, n, params):
    def value_and_grad(scan):
        model = mg.Model(process, mg.ZeroMean(), scan=scan)
        return jax.jit(jax.value_and_grad(lambda y: mg.loglik(model, params, y)))(Y[:37, :n])

    for parallel, sequential in zip(
        value_and_grad("parallel"), value_and_grad("sequential"), strict=True
    ):
        assert_allclose(parallel, sequential, rtol=1e-10)


def test_a_batch_of_convolutions_can_feed_a_triangular_solve():
    # LAPACK asks for column-major arrays, which XLA's CPU transform cannot give.
    rows, weights, lower = Y.T, Y[:9, 0], np.tri(3)

    @jax.jit
    def solved(rows, weights):
        sums = jax.vmap(convolution.convolve, (0, None))(rows, weights)
        return jax.scipy.linalg.solve_triangular(lower, sums, lower=True)

    expected = np.linalg.solve(lower, [np.convolve(row, weights) for row in rows])
    assert_allclose(solved(rows, weights), expected, atol=1e-12)


@pytest.mark.parametrize("order", [1, 5, 6])
def test_a_small_system_is_solved_only_if_it_is_positive_definite(order):
    rng = np.random.default_rng(order)
    factor, vector = rng.normal(size=(order, 2 * order)), rng.normal(size=order)
    units = np.logspace(-4, 4, order)
    matrix = factor @ factor.T
    found = linalg.solve_definite(matrix * np.outer(units, units), vector * units)
    assert_allclose(found * units, np.linalg.solve(matrix, vector), rtol=1e-11)
    matrix[-1, -1] = -1
    assert np.isnan(linalg.solve_definite(matrix, vector)).all()
