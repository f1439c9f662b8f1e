"""A step that is spelt out is the same step, and a subclass runs its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import solve_triangular
from numpy.testing import assert_allclose

import mgarch_jax as mg
from mgarch_jax.core import device
from mgarch_jax.core.kernels import linalg
from mgarch_jax.core.passes.spelt import spelt_scan

RNG = np.random.default_rng(0)
COEFS, ROWS = RNG.normal(size=(3, 3)), RNG.normal(size=(37, 3))


def definite(a):
    return a @ a.T + jnp.eye(3)


def solve(left_side, lower, transpose_a):
    options = {"left_side": left_side, "lower": lower, "transpose_a": transpose_a}
    return lambda a, s: lax.linalg.triangular_solve(definite(a), s, **options)


SPELT = {
    "products": lambda a, s: jnp.einsum("ij,kj->ki", a, s) + (a[None] @ s[None])[0].max(1),
    "moves": lambda a, s: jnp.concatenate(
        [s[::-1][:2], jnp.pad(a[np.array([2]), 1:], ((0, 0), (1, 0)))]
    ),
    "updates": lambda a, s: s.at[np.array([0, 0]), 1].add(a[0, :2]).at[2].set(a[1]),
    "cholesky": lambda a, s: jnp.linalg.cholesky(definite(a + s)),
    "unit solve": lambda a, s: solve_triangular(a, s, lower=True, unit_diagonal=True),
    "inner scan": lambda a, s: linalg.invert(definite(a + s))[0],
    "powers": lambda a, s: (1 + s**2) ** -2 * jnp.where(a > s, jnp.tril(a), jnp.exp(s)),
    **{f"solve {bits}": solve(*map(bool, bits)) for bits in np.ndindex(2, 2, 2)},
}
UNKNOWN = {"sort": lambda a, s: jnp.sort(a + s), "moving index": lambda a, s: a[s.argmax(0)]}


@pytest.mark.parametrize("name", SPELT | UNKNOWN)
def test_a_spelt_step_is_the_same_and_any_other_falls_back(name):
    def step(a, state, row):
        state = jnp.tanh((SPELT | UNKNOWN)[name](a, state)) / 2 + row[None]
        return state, state.sum(0)

    def spelt(a):
        return spelt_scan.scan(step, a, np.eye(3), jnp.asarray(ROWS[:3]), is_final=True)

    (loop,) = (e for e in jax.make_jaxpr(spelt)(COEFS).eqns if e.primitive.name == "scan")
    assert all(not v.aval.shape for v in loop.outvars[:-1]) == (name in SPELT)
    expected = lax.scan(
        lambda state, row: step(jnp.asarray(COEFS), state, row), jnp.eye(3), ROWS[:3]
    )
    for found, wanted in zip(jax.jit(spelt)(COEFS), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-11)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_large_state_takes_every_row_once_and_in_order(reverse, monkeypatch):
    monkeypatch.setattr(spelt_scan, "MOST_ROWS_AT_ONCE", 4)
    memory = np.linspace(0.1, 0.9, 45)

    def discounted(rows):
        step = lambda memory, state, row: (memory * state + row, None)  # noqa: E731
        return spelt_scan.scan(step, memory, np.zeros(45), rows, reverse=reverse, is_final=True)[0]

    ages = np.arange(37)[:: 1 if reverse else -1]
    assert_allclose(jax.jit(jax.vmap(discounted, 1))(ROWS), ROWS.T @ memory ** ages[:, None])


def test_a_step_that_will_be_differentiated_keeps_its_own_rules():
    double_slope = jax.custom_jvp(lambda x: x)
    double_slope.defjvps(lambda change, *_: 2 * change)

    def last(first):
        step = lambda _, state, row: (double_slope(state) + row, None)  # noqa: E731
        return spelt_scan.scan(step, None, first, jnp.zeros(3), is_final=False)[0]

    assert jax.grad(last)(1.0) == 8


class Capped(mg.GARCH):
    def step(self, coefs, state, e):
        return jnp.minimum(super().step(coefs, state, e), 1.2)


class FallsOnly(mg.GARCH):
    def impulse(self, coefs, shock):
        return coefs["alpha"] * jnp.minimum(shock, 0) ** 2


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize(
    ("process", "news", "cap"),
    [(Capped(), np.square, 1.2), (FallsOnly(), lambda e: np.minimum(e, 0) ** 2, np.inf)],
    ids=["step", "impulse"],
)
def test_a_subclass_is_filtered_by_its_own_recursion(process, news, cap, platform):
    e = ROWS.ravel()
    h = [0.1 + 0.3 * news(e).mean() + 0.6 * (e**2).mean()]
    for shock in e[:-1]:
        h.append(min(0.1 + 0.3 * news(shock) + 0.6 * h[-1], cap))
    with device.tracing_for(platform):
        found = mg.loglik(process, {"mu": 0.0, "omega": 0.1, "alpha": 0.3, "beta": 0.6}, e)
    assert_allclose(found, -(np.log(2 * np.pi * np.array(h)) + e**2 / h).sum() / 2, rtol=1e-12)


def test_a_shock_that_reads_the_state_is_given_it():
    class Standardised(mg.GARCH):
        def shock(self, coefs, state, e):
            return e / jnp.sqrt(state[0])

    e, h = ROWS.ravel(), [(ROWS**2).mean()]
    for shock in e[:-1]:
        h.append(0.1 + 0.3 * shock**2 / h[-1] + 0.6 * h[-1])
    params = {"mu": 0.0, "omega": 0.1, "alpha": 0.3, "beta": 0.6}
    found = mg.filter(mg.Model(Standardised(), init="first"), params, e)
    assert_allclose(found.covariance.ravel(), h, rtol=1e-12)


def test_a_subclass_with_its_own_step_has_no_stages_that_would_ignore_it():
    class Renamed(mg.DCC):
        pass

    class Changed(mg.DCC):
        def step(self, coefs, state, e):
            return super().step(coefs, state, e / 2)

    assert Renamed().methods == ("two-step", "qmle") and Changed().methods == ("qmle",)
