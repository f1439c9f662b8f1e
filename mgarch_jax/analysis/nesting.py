"""Whether one model nests another, found from what the two do and not from what they are called.

It does if some values of its parameters give every row of a sample the other's log-likelihood.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

Rows = Callable[[np.ndarray], np.ndarray]

# In root mean square. Models that merely resemble each other differ a hundred times as much.
_SAME = 1e-5
_EXACT = 1e-11
_MOST_STEPS = 100
_DAMPINGS = (1e-14, 1e-10, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e3)


def _size(gaps: np.ndarray) -> float:
    with np.errstate(over="ignore"):
        return float(np.nan_to_num(np.sqrt(np.mean(gaps**2)), nan=np.inf, posinf=np.inf))


def is_match(gaps: np.ndarray) -> bool:
    return _size(gaps) < _SAME


def _unit_columns(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.linalg.norm(slopes := np.nan_to_num(slopes, posinf=0, neginf=0), axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    return slopes / sizes, sizes


def _closest(gaps: Rows, slopes: Rows, point: np.ndarray) -> np.ndarray:
    """Levenberg and Marquardt's method, trying each damping, for as long as it gains."""
    size, slow_steps = _size(gaps(point)), 0
    for _ in range(_MOST_STEPS):
        if not _EXACT < size < np.inf or slow_steps == 5:
            break
        columns, units = _unit_columns(slopes(point))
        left, values, right = np.linalg.svd(columns, full_matrices=False)
        pull = values * (gaps(point) @ left)
        trials = [point - pull / (values**2 + damping) @ right / units for damping in _DAMPINGS]
        best, trial = min(((_size(gaps(one)), one) for one in trials), key=lambda pair: pair[0])
        if not best < size:
            break
        point, size, slow_steps = trial, best, (slow_steps + 1) * (best > 0.99 * size)
    return point


def matching_points(gaps: Rows, slopes: Rows, starts: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """From each start that leads to any, values at which the rows' `gaps` vanish.

    `slopes` is their Jacobian.
    """
    found = (_closest(gaps, slopes, start) for start in starts)
    return (point for point in found if is_match(gaps(point)))


def unidentified(gaps: Rows, slopes: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Which values of a matching point could be others, and match as well."""
    columns, units = _unit_columns(slopes)
    # Rounding leaves a trace of a slope where there is none.
    is_flat = units * np.abs(point) < 1e-9 * np.sqrt(len(slopes))
    is_flat = (is_flat & (np.abs(point) > 1e-9)) | ~columns.any(0)
    _, values, right = np.linalg.svd(columns[:, ~is_flat], full_matrices=False)
    is_loose = np.zeros(len(point), bool)
    is_loose[~is_flat] = np.linalg.norm(right[values < 1e-7], axis=0) > 1e-3
    # A zero that enters only squared has no slope either.
    for at in np.flatnonzero(is_flat):
        moved = np.where(np.arange(len(point)) == at, 0.9 * point[at] + 0.01, point)
        is_loose[at] = is_match(gaps(moved))
    return is_loose


def restrictions(large: np.ndarray, small: np.ndarray, count: int) -> np.ndarray:
    """The `count` combinations of the larger model's parameters that the smaller cannot move.

    `large` and `small` are each row's scores in the two models, where they match.
    """
    columns, units = _unit_columns(large)
    moves = np.linalg.lstsq(columns, _unit_columns(small)[0], rcond=1e-9)[0]
    normals = np.linalg.svd(moves)[0][:, -count:].T
    return np.where(np.abs(normals) > 1e-6, normals, 0) * units
