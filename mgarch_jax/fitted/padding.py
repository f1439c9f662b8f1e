"""Data padded to a few sizes, so that samples of similar length share a compilation."""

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
    return np.concatenate([rows[: length - at] for at in range(0, length, len(rows))])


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
    weights = np.zeros(length)
    weights[: len(y) if weighted is None else weighted] = 1
    y, x = (_repeated(part, length) for part in (y, x))
    observed = ~np.isnan(y) if has_gaps else None
    return Observations(y, x, weights, None, observed, aligned=True)  # type: ignore[arg-type]
