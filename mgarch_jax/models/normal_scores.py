"""The map from a law's draws to normal draws of the same rank, and back.

JAX cannot differentiate the incomplete beta function in its parameters. So a law with no closed
form gets a table, made by integrating its density, through which derivatives of any order pass.
"""

from functools import cache
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from mgarch_jax.core.distribution import Law
from mgarch_jax.core.types import Params
from mgarch_jax.models.distributions import JohnsonSU, Normal

# The table is even in s, where z = sinh(_BEND sinh(s / _BEND)) / _SHARPEST. That is fine enough for
# the peak of a t with barely two degrees of freedom, and wide enough for its tails.
_CELLS, _BEND, _SHARPEST = 4096, 6.0, 8.0

Column = Float[Array, " G"]


def _from_grid(s: Array) -> Array:
    return jnp.sinh(_BEND * jnp.sinh(s / _BEND)) / _SHARPEST


def _to_grid(z: Array) -> Array:
    return _BEND * jnp.arcsinh(jnp.arcsinh(_SHARPEST * z) / _BEND)


@cache
def _grid(bits: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The reach in s; and z and log dz/ds at each cell's left edge and three Gauss points."""
    reach = float(_BEND * np.arcsinh((90 if bits == 64 else 16) / _BEND))
    offsets = np.append(0, (1 + np.polynomial.legendre.leggauss(3)[0]) / 2)
    s = reach * (2 * (np.arange(_CELLS + 1) + offsets[:, None]) / _CELLS - 1)
    inner = _BEND * np.sinh(s / _BEND)
    return (
        reach,
        np.sinh(inner) / _SHARPEST,
        np.log(np.cosh(inner) * np.cosh(s / _BEND) / _SHARPEST),
    )


def _hermite(at: Array, rise: Array, first: Array, second: Array) -> Array:
    """The cubic on [0, 1] from zero to `rise`, with the slopes `first` and `second` at its ends."""
    return at * (first + at * (3 * rise - 2 * first - second + at * (first + second - 2 * rise)))


class _Table(eqx.Module):
    """The normal score at each edge, and its slope for each cell."""

    scores: Column
    slopes: Column

    @staticmethod
    def of(law: Law) -> "_Table":
        reach, z, log_stretch = _grid(jnp.finfo(law.dtype).bits)
        width, dtype = 2 * reach / _CELLS, law.dtype
        log_mass = law.log_density(jnp.asarray(z, dtype)[..., None]) + log_stretch.astype(dtype)
        cells = jnp.array([5, 8, 5], dtype) @ jnp.exp(log_mass[1:, :-1]) * (width / 18)
        # Each tail is summed from its own end, so that it keeps its digits.
        below, above = cells[: _CELLS // 2].cumsum(), cells[: _CELLS // 2 : -1].cumsum()[::-1]
        tails = jnp.pad(jnp.concatenate([below, above]), 1) / cells.sum()
        # Below this, a third derivative of the quantile would overflow.
        least = float(jnp.finfo(dtype).tiny) ** (1 / 3.2)
        sides = np.where(np.arange(_CELLS + 1) > _CELLS // 2, -1, 1).astype(dtype)
        scores = sides * ndtri(jnp.maximum(tails, least))
        log_slopes = log_mass[0] - Normal().log_density({}, scores[:, None])
        return _Table(scores, width * jnp.where(tails > least, jnp.exp(log_slopes), 1))

    @property
    def _reach(self) -> float:
        return _grid(jnp.finfo(self.scores.dtype).bits)[0]

    def to_normal(self, z: Array) -> Array:
        at = jnp.clip((_to_grid(z) / self._reach + 1) * (_CELLS / 2), 0, _CELLS - 1)
        cell = at.astype(jnp.int32)
        low, high = self.scores[cell], self.scores[cell + 1]
        inside = at - cell.astype(at.dtype)
        return low + _hermite(inside, high - low, self.slopes[cell], self.slopes[cell + 1])

    def from_normal(self, normal: Array) -> Array:
        normal = jnp.clip(normal, 0.98 * self.scores[0], 0.98 * self.scores[-1])
        cell = jnp.searchsorted(self.scores, normal).clip(1, _CELLS) - 1
        low, rise = self.scores[cell], self.scores[cell + 1] - self.scores[cell]
        slopes = rise / self.slopes[cell], rise / self.slopes[cell + 1]
        at = cell.astype(rise.dtype) + _hermite((normal - low) / rise, jnp.ones_like(rise), *slopes)
        return _from_grid((at * (2 / _CELLS) - 1) * self._reach)


class _Unchanged(eqx.Module):
    def to_normal(self, z: Array) -> Array:
        return z

    def from_normal(self, normal: Array) -> Array:
        return normal


class _Johnson(eqx.Module):
    params: Params

    def to_normal(self, z: Array) -> Array:
        return JohnsonSU().to_normal(self.params, z)

    def from_normal(self, normal: Array) -> Array:
        return JohnsonSU().from_normal(self.params, normal)


NormalScores: TypeAlias = _Table | _Unchanged | _Johnson


def normal_scores(law: Law) -> NormalScores:
    """For a law of one series."""
    if type(law.dist) is Normal:
        return _Unchanged()
    return _Johnson(law.params) if type(law.dist) is JohnsonSU else _Table.of(law)
