"""Losses of covariance forecasts, and tests that compare them, on NumPy arrays."""

import numpy as np

from mgarch_jax.estimation.sandwich import newey_west_lags

ELEMENTWISE_LOSSES = ("mae", "mse", "hmae", "hmse")
_DRAWS_PER_PASS = 250


def elementwise_loss(kind: str, residuals: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Of each entry of `H_t` against `e_t e_t'`. The "h" forms take the error relative to `H_t`."""
    error = residuals[:, :, None] * residuals[:, None, :] - covariance
    error = error / covariance if kind.startswith("h") else error
    return np.abs(error) if kind.endswith("mae") else error**2


def qlike(residuals: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """`log det H + e' H^-1 e`, over the residuals that are not NaN."""
    seen = ~np.isnan(residuals)
    if not seen.all():
        covariance = np.where(seen[:, None] & seen[..., None], covariance, np.eye(seen.shape[1]))
    root = np.linalg.cholesky(covariance)
    z = np.linalg.solve(root, np.nan_to_num(residuals)[..., None])
    return 2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum(1) + (z**2).sum((1, 2))


def hac_t_ratio(series: np.ndarray, lags: int | None) -> float:
    """The mean over its Newey-West standard error."""
    lags = int(newey_west_lags(len(series))) if lags is None else lags
    sums = np.convolve(series - series.mean(), np.ones(lags + 1))
    return float(series.sum() / np.sqrt(sums @ sums / (lags + 1)))


def _bootstrap_means(
    losses: np.ndarray, draws: int, block: int, rng: np.random.Generator
) -> np.ndarray:
    """Means of circular block resamples, less the sample's."""
    rows = len(losses)
    centred = losses - losses.mean(0)
    totals = np.vstack(
        [np.zeros(losses.shape[1]), np.cumsum(np.vstack([centred, centred]), axis=0)]
    )
    lengths = np.diff([*range(0, rows, block), rows])
    means = []
    for done in range(0, draws, _DRAWS_PER_PASS):
        starts = rng.integers(rows, size=(min(_DRAWS_PER_PASS, draws - done), len(lengths)))
        means.append((totals[starts + lengths] - totals[starts]).sum(1) / rows)
    return np.vstack(means)


def confidence_set_p_values(
    losses: np.ndarray, draws: int, block: int, rng: np.random.Generator
) -> np.ndarray:
    """Hansen, Lunde and Nason (2011), with the range statistic."""
    means, resampled = losses.mean(0), _bootstrap_means(losses, draws, block, rng)
    gaps = resampled[:, :, None] - resampled[:, None, :]
    errors = np.sqrt((gaps**2).mean(0)) + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        ratios, null_ratios = (means[:, None] - means[None, :]) / errors, gaps / errors
    left, p_values, running = list(range(len(means))), np.ones(len(means)), 0.0
    while len(left) > 1:
        observed = ratios[np.ix_(left, left)]
        running = max(
            running, (null_ratios[:, left][:, :, left].max((1, 2)) >= observed.max()).mean()
        )
        p_values[left.pop(int(observed.max(1).argmax()))] = running
    return p_values
