"""Tail risk of a law, tests of value-at-risk breaches, and hedge ratios."""

import jax.numpy as jnp
import numpy as np
from scipy.special import xlogy

from mgarch_jax.analysis.results import TestResult, chi_squared
from mgarch_jax.core.distribution import Law, half_line
from mgarch_jax.core.types import Scalar


def lower_tail(law: Law, probability: Scalar, sign: Scalar) -> tuple[Scalar, Scalar]:
    """The quantile of `sign * z` for one component, and its mean below that."""
    quantile = law.dist.quantile(law.params, jnp.where(sign > 0, probability, 1 - probability))
    nodes, weights = half_line(law.dtype)
    points = quantile - sign * nodes
    mass = weights * jnp.exp(law.log_density(points[:, None]))
    return sign * quantile, sign * (mass @ points) / mass.sum()


def hedge_ratios(covariance: np.ndarray, target: int, factors: list[int]) -> np.ndarray:
    """`H_xx^-1 H_xy`."""
    rows = covariance[..., factors, :]
    return np.linalg.solve(rows[..., factors], rows[..., [target]])[..., 0]


def _bernoulli(hits: float, trials: float, probability: float | None = None) -> float:
    probability = hits / max(trials, 1) if probability is None else probability
    return xlogy(hits, probability) + xlogy(trials - hits, 1 - probability)


def kupiec(breaches: np.ndarray, probability: float) -> TestResult:
    """Kupiec (1995): whether breaches come at the stated rate."""
    hits, trials = breaches.sum(), len(breaches)
    return chi_squared(
        "Kupiec", 2 * (_bernoulli(hits, trials) - _bernoulli(hits, trials, probability)), 1
    )


def christoffersen(breaches: np.ndarray, probability: float) -> tuple[TestResult, TestResult]:
    """Christoffersen (1998): whether breaches cluster; then that jointly with their rate."""
    before, after = breaches[:-1], breaches[1:]
    markov = sum(
        _bernoulli(after[before == state].sum(), (before == state).sum()) for state in (False, True)
    )
    independence = 2 * (markov - _bernoulli(after.sum(), len(after)))
    joint = independence + kupiec(breaches, probability).statistic
    return (
        chi_squared("Independence", independence, 1),
        chi_squared("Conditional coverage", joint, 2),
    )
