"""The lower tail of simulated returns, gathered a batch at a time, with its sampling error."""

import numpy as np


class TailSample:
    """For each step ahead, the moments of all draws, and enough of the lowest for the quantile."""

    def __init__(self, probability: float) -> None:
        self.probability, self.count = probability, 0
        self._lowest: list[np.ndarray] = []
        self._moments: list[np.ndarray] = []

    def add(self, returns: np.ndarray) -> None:
        """Take in `(steps, paths)` draws."""
        paths = returns.shape[1]
        expected = self.probability * paths
        kept = min(int(expected + 10 * expected**0.5) + 20, paths)
        self._lowest.append(np.partition(returns, kept - 1, axis=1)[:, :kept].copy())
        self._moments.append(np.stack([returns.sum(1), (returns**2).sum(1)]))
        self.count += paths

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation."""
        mean, square = np.sum(self._moments, axis=0) / self.count
        return mean, np.sqrt(square - mean**2)

    def tail(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The quantile, the mean below it, and the largest relative standard error among them."""
        lowest, rank = np.sort(np.hstack(self._lowest), axis=1), self.probability * self.count
        at, wander = max(round(rank), 1), max(round(rank**0.5), 1)
        quantile, beyond = lowest[:, at - 1], lowest[:, :at] - lowest[:, at - 1 : at]
        shortfall = quantile + beyond.mean(1)
        upper = min(at - 1 + wander, lowest.shape[1] - 1)
        errors = (
            (lowest[:, upper] - lowest[:, max(at - 1 - wander, 0)]) / 2,
            np.sqrt((beyond**2).sum(1)) / at,
        )
        sizes = np.maximum(np.abs([quantile, shortfall]), self.moments[1][None])
        return quantile, shortfall, float(np.max(errors / sizes)) if at > 1 else np.inf
