"""Each test statistic on independent draws, and on draws that break its null."""

import numpy as np
import pytest

import mgarch_jax as mg
from mgarch_jax.analysis import diagnostics as tests


def clustered(z):
    return z * np.sqrt(0.6 + 0.4 * np.roll(z, 1, axis=0) ** 2)


def leveraged(z):
    return z * np.sqrt(1 + np.minimum(np.roll(z, 1, axis=0), 0) ** 2)


def drifting(z):
    rho = 0.8 * np.sin(np.arange(len(z)) / 50)
    return np.column_stack([z[:, 0], rho * z[:, 0] + np.sqrt(1 - rho**2) * z[:, 1]])


def correlated(z):
    return z + 0.25 * np.roll(z, 1, axis=0)


def lagged_rises(z):
    return -leveraged(-z)


def persistent(z):
    return (z + np.roll(z, 1, axis=0)) / np.sqrt(2)


def bias(which, jointly):
    return lambda z: tests.sign_bias(z[:, 0], z[:, 0], None, jointly)[which]


def after_falls(z):
    return z * np.where(np.roll(z, 1, axis=0) < 0, 1.6, 1)


def christoffersen(which):
    return lambda z: mg.risk.christoffersen(z[:, 0], np.full(len(z), 1.281552), 0.9)[which]


SIZE_AND_POWER = {
    "arch-lm": (lambda z: tests.arch_lm(z[:, 0], 3), clustered),
    "lee-king": (lambda z: tests.lee_king(z[:, 0], 2), clustered),
    "sign-bias": (bias(0, jointly=False), after_falls),
    "negative-size": (bias(1, jointly=False), leveraged),
    "positive-size": (bias(2, jointly=False), lagged_rises),
    "sign-bias-among-three": (bias(0, jointly=True), after_falls),
    "negative-size-among-three": (bias(1, jointly=True), leveraged),
    "positive-size-among-three": (bias(2, jointly=True), lagged_rises),
    "joint-bias": (bias(3, jointly=True), leveraged),
    "ljung-box": (lambda z: tests.ljung_box(z[:, 0], 5, ""), correlated),
    "ljung-box-squares": (lambda z: tests.ljung_box(z[:, 0] ** 2, 5, ""), clustered),
    "robust-portmanteau": (lambda z: tests.robust_portmanteau(z, 5, ""), correlated),
    "portmanteau": (lambda z: tests.portmanteau(z, 5, ""), correlated),
    "portmanteau-squares": (lambda z: tests.portmanteau(z**2, 3, ""), clustered),
    "normality": (lambda z: tests.jarque_bera(z[:, 0]), lambda z: z * np.exp(0.4 * z[:, ::-1])),
    "constant-correlation": (lambda z: tests.constant_correlation(z, 3), drifting),
    "mean": (lambda z: mg.evaluate.mean_test(correlated(z[:, 0])), lambda z: z + 0.15),
    "diebold-mariano": (lambda z: mg.evaluate.diebold_mariano(*z.T**2), lambda z: z * [1, 1.2]),
    "kupiec": (
        lambda z: mg.risk.kupiec(z[:, 0], np.full(len(z), 1.644854), 0.95),
        lambda z: 1.3 * z,
    ),
    "independence": (christoffersen(0), persistent),
    "conditional-coverage": (christoffersen(1), persistent),
}


@pytest.mark.parametrize(("test", "alternative"), SIZE_AND_POWER.values(), ids=SIZE_AND_POWER)
@pytest.mark.slow
def test_size_and_power(test, alternative):
    samples = np.random.default_rng(0).normal(size=(3000, 1000, 2))
    assert abs(np.mean([test(z).p_value < 0.05 for z in samples]) - 0.05) < 0.025
    assert np.mean([test(alternative(z)).p_value < 0.05 for z in samples[:100]]) > 0.9
