from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arch.univariate import SkewStudent
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mgarch_jax as mg

LAWS = [
    (mg.Normal(), {}),
    (mg.StudentT(), {"nu": 5.0}),
    (mg.GED(), {"nu": 1.3}),
    (mg.GeneralizedT(), {"eta": 1.5, "nu": 7.0}),
    (mg.SkewT(), {"nu": 6.0, "skew": -0.3}),
]
GRID = np.array([-4.0, -0.7, 0.0, 0.2, 2.5])


def density(dist, params):
    params = jax.tree.map(jnp.asarray, params)
    compiled = jax.jit(lambda z: jnp.exp(dist.log_density(params, z[None])))
    return lambda z: float(compiled(z))


def integral(function, lower=-np.inf, upper=np.inf):
    ends = [lower, *[0.0] * bool(lower < 0 < upper), upper]
    return sum(integrate.quad(function, a, b, epsabs=1e-11)[0] for a, b in pairwise(ends))


@pytest.mark.parametrize(("dist", "params"), LAWS)
def test_density_moments_quantiles_and_sampler_agree(dist, params):
    pdf, params = density(dist, params), jax.tree.map(jnp.asarray, params)
    assert_allclose(
        [integral(lambda z, k=k: z**k * pdf(z)) for k in range(3)], [1, 0, 1], atol=1e-7
    )
    halves = [
        integral(lambda z: abs(z) ** 1.4 * pdf(z), *ends) for ends in ((-np.inf, 0), (0, np.inf))
    ]
    assert_allclose(dist.partial_moments(params, jnp.array(1.4)), halves, rtol=1e-7)
    assert_allclose(
        dist.negative_share(params, float), integral(lambda z: z * z * pdf(z), upper=0), rtol=1e-7
    )
    probabilities = np.array([0.001, 0.05, 0.5, 0.9])
    quantiles = jax.jit(dist.quantile)(params, probabilities)
    assert_allclose([integral(pdf, upper=float(q)) for q in quantiles], probabilities, atol=1e-7)
    draws = dist.sample(params, jax.random.key(0), (20_000, 1), float)[:, 0]
    assert stats.kstest(draws, jax.jit(lambda z: dist.cdf(params, z))).pvalue > 0.01


def test_densities_match_other_libraries():
    expected = [
        stats.norm.logpdf(GRID),
        stats.t.logpdf(GRID, 5, scale=np.sqrt(3 / 5)),
        stats.gennorm.logpdf(GRID, 1.3, scale=1 / stats.gennorm.std(1.3)),
        None,
        SkewStudent().loglikelihood([6.0, -0.3], GRID, np.ones(5), individual=True),
    ]
    for (dist, params), values in zip(LAWS, expected, strict=True):
        if values is not None:
            assert_allclose(
                dist.log_density(jax.tree.map(jnp.asarray, params), GRID[:, None]),
                values,
                rtol=1e-10,
            )
    assert_allclose(
        mg.GeneralizedT().log_density({"eta": 2.0, "nu": 5.0}, GRID[:, None]),
        expected[1],
        rtol=1e-10,
    )


@pytest.mark.parametrize(
    ("dist", "params", "n"),
    [
        (mg.StudentT(), {"nu": 7.0}, 3),
        (mg.SkewT(), {"nu": 8.0, "skew": 0.3}, 1),
        (mg.Independent(mg.StudentT()), {"nu": np.array([5.0, 9.0])}, 2),
    ],
)
@pytest.mark.slow
def test_information_is_the_variance_of_the_score(dist, params, n):
    rng, params = np.random.default_rng(0), jax.tree.map(jnp.asarray, params)
    shift, stretch = rng.normal(size=n), rng.normal(size=(n, n))
    change = jax.tree.map(lambda leaf: 0.3 * leaf, params)
    z = dist.sample(params, jax.random.key(0), (200_000, n), float)

    def log_density(step):
        root = jnp.eye(n) + step * stretch
        moved = jax.tree.map(lambda leaf, by: leaf + step * by, params, change)
        return (
            dist.log_density(moved, (z - step * shift) @ jnp.linalg.inv(root).T)
            - jnp.linalg.slogdet(root)[1]
        )

    scores = jax.jit(jax.jacfwd(log_density))(0.0)
    assert_allclose(
        jax.jit(dist.information)(params, shift, stretch, change), scores.var(), rtol=0.02
    )
