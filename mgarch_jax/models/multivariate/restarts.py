"""Where other optima lie if `A` and `B` are full matrices of any sign, for standardised series.

On single stocks a BEKK's higher optima mostly have a `B` that turns or reflects some direction, so
that the covariances oscillate, and an intercept close to singular. Those of signed spillovers
mostly have a direction that never fades: it keeps its level, alternates, or follows a slow wave.
"""

from functools import lru_cache

import numpy as np

_COUNT, _SIGNED_COUNT = 480, 120
_GOLDEN = (5**0.5 - 1) / 2
_MOST_PERSISTENT = 0.995
_SHAPES = ("long", "turn", "reflect", "drift", "fade", "turn", "short", "drift")


def _turn(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def _memory(shape: str, n: int, share: float, rng: np.random.RandomState) -> np.ndarray:
    """`B` in a basis of its own. Over the starts of one shape, `share` covers [0, 1) evenly."""
    if shape == "short":
        return 0.55 / np.sqrt(n) * rng.normal(size=(n, n))
    if shape == "long":
        return 0.985 * np.eye(n) + 0.015 / np.sqrt(n) * rng.normal(size=(n, n))
    memory = 0.97 * np.eye(n)
    if shape == "fade":
        memory[-1, -1] = 1.8 * share - 0.85
    elif shape == "reflect":
        memory[-1, -1] = -0.97
    else:
        angle = (share - 0.5) * (np.pi if shape == "turn" else 0.6)
        memory[-2:, -2:] = 0.965 * _turn(angle)
        memory[0, 0] *= -1 if n > 2 and shape == "turn" and rng.rand() < 0.5 else 1
    return memory


@lru_cache
def whitened_restarts(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A BEKK's stacks of `C`, `A` and `B`, each with the identity for its long-run covariance."""
    # NumPy keeps this generator's stream the same in every release.
    rng, starts = np.random.RandomState(0), []
    for number in range(_COUNT):
        shape = _SHAPES[number % len(_SHAPES)]
        rounds, place = divmod(number, len(_SHAPES))
        earlier = rounds * _SHAPES.count(shape) + _SHAPES[:place].count(shape)
        memory = _memory(shape, n, (0.8 + earlier * _GOLDEN) % 1, rng)
        basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
        basis[:, 0] *= np.sign(np.linalg.det(basis))
        signs = np.where(rng.rand(n) < 0.25, -1, 1)
        shock = np.diag(rng.uniform(0.5, 1, n) * signs) + 0.5 / np.sqrt(n) * rng.normal(size=(n, n))
        shock *= {"long": 0.13, "short": 0.45}.get(shape, 0.22)
        memory = basis @ memory @ basis.T
        carried = shock @ shock.T + memory @ memory.T
        shrink = min(1, _MOST_PERSISTENT / np.linalg.eigvalsh(carried)[-1])
        intercept = np.linalg.cholesky(np.eye(n) - shrink * carried)
        starts.append((intercept, shock * shrink**0.5, memory * shrink**0.5))
    intercepts, shocks, memories = map(np.array, zip(*starts, strict=True))
    return intercepts, shocks, memories


def _one_mixture_apart(
    memory: float, n: int, rng: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """One mixture of the variances has this `memory`, and takes no news."""
    direction = rng.normal(size=n)
    mixture = direction + 0.7 * np.linalg.norm(direction) / np.sqrt(n) * rng.normal(size=n)
    apart = np.outer(direction, mixture) / (direction @ mixture)
    rest, response = np.eye(n) - apart, rng.uniform(0.01, 0.07)
    return response * rest, memory * apart + (rng.uniform(0.95, 0.995) - response) * rest


def _lasting(n: int, rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
    return _one_mixture_apart(0.999, n, rng)


def _alternating(n: int, rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
    return _one_mixture_apart(0.05 * rng.rand() ** 3 - 0.999, n, rng)


def _cycling(n: int, rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
    """The variances follow a wave of 60 to 2,000 rows, and take hardly any news."""
    memory = 0.99 * np.eye(n)
    memory[-2:, -2:] = 0.997 * _turn(np.exp(rng.uniform(np.log(0.003), np.log(0.1))))
    basis = rng.normal(size=(n, n))
    return 0.002 * np.eye(n), basis @ memory @ np.linalg.inv(basis)


def _mixing(n: int, rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
    """`B` turns, reflects or shears the variances."""
    spread = rng.choice([0.05, 0.3, 1.0, 4.0])
    memory = np.eye(n) + spread * rng.normal(size=(n, n))
    memory *= (0.995 - 0.4 * rng.rand() ** 3) / np.abs(np.linalg.eigvals(memory)).max()
    # A response much larger would take most of these to a negative variance.
    shock = np.diag(rng.uniform(0, 0.04 / (1 + spread), n))
    shrink = min(1, _MOST_PERSISTENT / np.abs(np.linalg.eigvals(shock + memory)).max())
    return shrink * shock, shrink * memory


@lru_cache
def signed_restarts(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Stacks of `A` and `B` for variances that spill over."""
    rng, kinds = np.random.RandomState(0), (_lasting, _mixing, _alternating, _cycling)
    starts = [draw(n, rng) for draw in kinds * (_SIGNED_COUNT // len(kinds))]
    shocks, memories = map(np.array, zip(*starts, strict=True))
    return shocks, memories
