"""Data padded to a few sizes, so that samples of similar length share a compilation."""

from functools import lru_cache

import numpy as np

from mgarch_jax.pure.arguments import Observations

# Beyond this many series a pass outweighs a compilation: rows are not padded, and the
# log-likelihood waits until it is asked for.
WIDE = 32


def padded_length(rows: int, n: int) -> int:
    """Four sizes for each doubling."""
    step = max(2 ** (max(rows - 1, 1).bit_length() - 3), 64)
    return rows if n > WIDE else -(-rows // step) * step


def _repeated(rows: np.ndarray, length: int) -> np.ndarray:
    if not rows.shape[1]:
        return np.empty((length, 0))
    return np.concatenate([rows[: length - at] for at in range(0, length, len(rows))])


@lru_cache(maxsize=4)
def _weights(weighted: int, length: int) -> np.ndarray:
    """The members of a batch mostly share them."""
    weights = (np.arange(length) < weighted).astype(np.float64)
    weights.flags.writeable = False
    return weights


def observe(
    y: np.ndarray,
    x: np.ndarray,
    weighted: int | None = None,
    length: int | None = None,
    *,
    has_gaps: bool = False,
) -> Observations:
    """Padded rows, of which the first `weighted` are the estimation sample."""
    length = length or padded_length(*y.shape)
    weights = _weights(len(y) if weighted is None else weighted, length)
    y, x = _repeated(y, length), _repeated(x, length)
    observed = ~np.isnan(y) if has_gaps else None
    return Observations(y, x, weights, None, observed, aligned=True)  # type: ignore[arg-type]
