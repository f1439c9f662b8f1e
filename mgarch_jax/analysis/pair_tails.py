"""One of a normal or t pair, given that the other lies in a range. Both have unit variance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr, ndtri, stdtr, stdtrit

_GRID = 33


def _unit_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """A double-exponential rule on (0, 1), whose nodes crowd at the ends, where tails lie."""
    grid = np.linspace(-3.1, 3.1, count)
    nodes = expit(np.pi * np.sinh(grid))
    weights = np.cosh(grid) * nodes * (1 - nodes)
    return nodes, weights / weights.sum()


class Pair(NamedTuple):
    """`nu` is infinite for the normal law."""

    nu: float

    def cdf(self, x: float) -> float:
        return ndtr(x) if np.isinf(self.nu) else stdtr(self.nu, x / np.sqrt(1 - 2 / self.nu))

    def quantile(self, chance: np.ndarray) -> np.ndarray:
        if np.isinf(self.nu):
            return ndtri(chance)
        return stdtrit(self.nu, chance) * np.sqrt(1 - 2 / self.nu)

    def _given(
        self, rho: np.ndarray, chances: tuple[float, float], count: int
    ) -> tuple[np.ndarray, ...]:
        """The first one's centre and scale at points of the other's range, and their weights."""
        nodes, weights = _unit_rule(count)
        x = self.quantile(chances[0] + (chances[1] - chances[0]) * nodes)
        widening = 1 + (x**2 - 3) / (self.nu + 1)
        return rho[:, None] * x, np.sqrt((1 - rho[:, None] ** 2) * widening), weights

    def conditional_quantile(
        self, rho: np.ndarray, chances: tuple[float, float], probability: float
    ) -> np.ndarray:
        """Given that the other lies between its quantiles at `chances`."""
        centre, scale, weights = self._given(rho, chances, 301)
        point = np.zeros_like(rho)
        for step in 12 * 0.5 ** np.arange(38):
            z = (np.sinh(point)[:, None] - centre) / scale
            below = (ndtr(z) if np.isinf(self.nu) else stdtr(self.nu + 1, z)) @ weights
            point += np.where(below < probability, step, -step)
        return np.sinh(point)

    def conditional_mean(
        self, rho: np.ndarray, chances: tuple[float, float], of: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The mean of a function of the first, given the same."""
        centre, scale, weights = self._given(rho, chances, 81)
        nodes = _unit_rule(81)[0]
        z = ndtri(nodes) if np.isinf(self.nu) else stdtrit(self.nu + 1, nodes)
        return of(centre[..., None] + scale[..., None] * z) @ weights @ weights


def along(function: Callable[[np.ndarray], np.ndarray], rho: np.ndarray) -> np.ndarray:
    """A smooth function of the correlation along a path, from its values at a few."""
    angles = np.arcsin(rho)
    if len(rho) <= _GRID or np.ptp(angles) < 1e-9:
        return function(rho) if len(rho) <= _GRID else np.repeat(function(rho[:1]), len(rho))
    domain = angles.min(), angles.max()
    curve = np.polynomial.Chebyshev.interpolate(lambda at: function(np.sin(at)), _GRID - 1, domain)
    return curve(angles)
