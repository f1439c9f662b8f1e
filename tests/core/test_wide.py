"""The wide passes on what the shared suite's rows lack: gaps, limits that bind, eased phases."""

import jax.numpy as jnp
import numpy as np
import pytest
from rows import BETAS, DYNAMICS, FULL, GARCH, PAIR, THREE, TWO, C, arrays
from twins import check_twins

import mgarch_jax as mg
from mgarch_jax.core.passes import choose

Y = np.random.default_rng(1).standard_t(5, (50, 3))
GAPS = np.where(np.random.default_rng(2).uniform(size=Y.shape) < 0.15, np.nan, Y)
EGARCH = {"omega": 0.0, "alpha": [-0.1], "gamma": [0.05], "beta": [0.99]}


class Sorted(mg.GARCH):
    """Its step has a primitive that cannot be spelt out."""

    def impulse(self, coefs, shock):
        return coefs["alpha"] * jnp.sort(jnp.append(shock, 0.0))[0] ** 2


def params(n, mean=(), dist=(), **volatility):
    return arrays(
        {"mean": {"mu": [0.1] * n, **dict(mean)}, "volatility": volatility, "dist": dict(dist)}
    )


ARMA_T = mg.Model(mg.GARCH(), mg.VARMA(1, 1), mg.StudentT())
ARMA = {"phi": [[[0.5]]], "theta": [[[0.2]]]}
LAGS = {**EGARCH, "beta": [0.7, 0.29]}
CASES = {
    "arma-t-gaps": (ARMA_T, params(1, ARMA, {"nu": 6.0}, **GARCH), GAPS[:, :1]),
    "egarch-at-its-limit": (mg.Model(mg.EGARCH()), params(1, **EGARCH), Y[:, :1] / 2),
    "own-model": (mg.Model(Sorted()), params(1, **GARCH), Y[:, :1]),
}
SLOW = {
    "egarch-lags-gaps": (mg.Model(mg.EGARCH(1, 2)), params(1, **LAGS), GAPS[:, :1] / 2),
    "dcc-gaps": (mg.Model(mg.DCC()), params(2, margins=TWO, S=PAIR, **DYNAMICS), GAPS[:, :2]),
    "bekk-gaps": (mg.Model(mg.BEKK()), params(2, C=C, **FULL), GAPS[:, :2]),
}


@pytest.mark.parametrize(
    "name", [*CASES, *(pytest.param(at, marks=pytest.mark.slow) for at in SLOW)]
)
def test_the_wide_pass_is_the_plain_one(name):
    assert all(check_twins(*(CASES | SLOW)[name]))


def test_reverse_mode_carries_a_limits_cost_too(monkeypatch):
    monkeypatch.setattr(choose, "_MOST_FORWARD", 0)
    model, values, y = CASES["egarch-at-its-limit"]
    process = model.bind(values, float)
    assert sum(process.strain(*process.start(mg.extend.Data.of(y))).values()).min() > 0
    assert all(check_twins(model, values, y))


@pytest.mark.slow
@pytest.mark.parametrize("ease", [0.1, -0.1])
def test_a_cholesky_equation_is_eased_alike(ease):
    values = params(3, margins=THREE, **BETAS)
    assert all(check_twins(mg.Model(mg.CholeskyGARCH("product")), values, Y, ease=ease))
