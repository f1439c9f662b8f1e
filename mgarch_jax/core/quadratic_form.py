"""The solver's pass over a recursion for `vech H` that is linear in outer products of shocks."""

from abc import abstractmethod
from functools import reduce
from operator import add
from typing import NamedTuple, cast

import equinox as eqx
from jaxtyping import Array

from mgarch_jax.core import device
from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Law, Spherical
from mgarch_jax.core.kernels import packed, segments
from mgarch_jax.core.kernels.blocks import blockwise
from mgarch_jax.core.kernels.segments import State, Weights
from mgarch_jax.core.types import Panel, Params, Rows, Tree
from mgarch_jax.core.volatility import Volatility

# A pair has a closed-form inverse, and wide matrices fill the registers by themselves.
_SERIES = range(3, 14)
_FEWEST_ROWS = 128
_NUMBERS_PER_BLOCK = 2**17


class QuadraticForm(NamedTuple):
    """`h <- intercept + sum weights[i] vech(s s') + memory h`, with `s` a row of `shocks[i]`."""

    first: State
    intercept: State
    memory: Weights
    weights: tuple[Weights, ...]
    shocks: tuple[Panel, ...]

    def loglik(self, e: Panel, law: Law) -> Rows:
        def one_block(first: State, rows: Tree) -> tuple[State, Rows]:
            assert isinstance(law.dist, Spherical)
            (e, shocks), (length, n) = rows, rows[0].shape
            squares = (packed.outer(segments.cut(shock)) for shock in shocks)
            impulses = map(segments.weigh, self.weights, squares)
            drive = reduce(add, impulses, self.intercept[:, None])
            path = segments.segmented_scan(self.memory, first, drive)
            distance, log_det = packed.mahalanobis(path, segments.cut(e))
            density = law.dist.log_radial(law.params, distance, n) - log_det / 2
            level, push = (segments.row_of(part, length - 1) for part in (path, drive))
            return segments.weigh(self.memory, level) + push, segments.join(density, length)

        rows = e, self.shocks
        return blockwise(one_block, self.first, rows, len(self.first), _NUMBERS_PER_BLOCK)


class Quadratic(eqx.Module):
    """A volatility process that some of its options make a `QuadraticForm`."""

    @property
    @abstractmethod
    def _is_quadratic(self) -> bool:
        """False for the other options, and for a subclass, which may change the recursion."""

    @abstractmethod
    def _quadratic_form(self, coefs: Params, state: Array, sample: Sample) -> QuadraticForm: ...


def suits_segments(process: Volatility, n: int) -> bool:
    is_quadratic = isinstance(process, Quadratic) and process._is_quadratic
    return is_quadratic and n in _SERIES and not device.is_accelerator()


def solver_loglik(
    process: Volatility, coefs: Params, state: Tree, sample: Sample, law: Law
) -> Rows:
    """`process.loglik`, in segments where that is faster.

    The public passes do without them: they compile more slowly, and are slow under `vmap`.
    """
    rows, n = sample.e.shape
    is_plain = isinstance(law.dist, Spherical) and sample.presence is None and not sample.parallel
    if is_plain and rows >= _FEWEST_ROWS and suits_segments(process, n):
        return cast(Quadratic, process)._quadratic_form(coefs, state, sample).loglik(sample.e, law)
    return process.loglik(coefs, state, sample, law)
