"""The solver's pass over a recursion for `vech H` that is linear in outer products of shocks."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import NamedTuple, cast

import equinox as eqx
from jaxtyping import Array

from mgarch_jax.core import device
from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Distribution, Law, Spherical
from mgarch_jax.core.kernels import bivariate, packed, segments
from mgarch_jax.core.kernels.blocks import blockwise
from mgarch_jax.core.kernels.segments import State, Weights
from mgarch_jax.core.types import Panel, Params, Rows, Shape, Tree
from mgarch_jax.core.volatility import Volatility

# Wide matrices fill the vector registers by themselves.
_SERIES = range(2, 14)
_FEWEST_ROWS = 128
_NUMBERS_PER_BLOCK = 2**17

# From each row's Mahalanobis distance and `log det H`.
Density = Callable[[Rows, Rows], Rows]


class QuadraticForm(NamedTuple):
    """`h <- intercept + memory h`, plus the `impulse` of each of `weights` on a row of `shocks`."""

    first: State
    intercept: State
    memory: Weights
    weights: tuple[Weights, ...]
    shocks: tuple[Panel, ...]

    def loglik(self, e: Panel, law: Law) -> Rows:
        assert isinstance(law.dist, Spherical)
        run = self._of_pair if e.shape[1] == 2 else self._in_segments
        radial = partial(law.dist.log_radial, law.params)
        return run(e, lambda distance, log_det: radial(distance, e.shape[1]) - log_det / 2)

    def _of_pair(self, e: Panel, density: Density) -> Rows:
        impulses = map(bivariate.impulse, self.weights, self.shocks)
        drive = reduce(add, impulses, self.intercept[:, None])
        return density(*bivariate.mahalanobis(bivariate.scan(self.memory, self.first, drive), e))

    def _in_segments(self, e: Panel, density: Density) -> Rows:
        def one_block(first: State, rows: Tree) -> tuple[State, Rows]:
            (e, shocks), length = rows, len(rows[0])
            impulses = map(segments.impulse, self.weights, map(segments.cut, shocks))
            drive = reduce(add, impulses, self.intercept[:, None])
            path = segments.segmented_scan(self.memory, first, drive)
            found = density(*packed.mahalanobis(path, segments.cut(e)))
            level, push = (segments.row_of(part, length - 1) for part in (path, drive))
            return segments.weigh(self.memory, level) + push, segments.join(found, length)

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


def has_fast_pass(
    process: Volatility, dist: Distribution, shape: Shape, *, has_gaps: bool, parallel: bool
) -> bool:
    """For residuals of this `shape`."""
    is_quadratic = isinstance(process, Quadratic) and process._is_quadratic
    is_plain = isinstance(dist, Spherical) and not (has_gaps or parallel or device.is_accelerator())
    return is_quadratic and is_plain and shape[0] >= _FEWEST_ROWS and shape[1] in _SERIES


def solver_loglik(
    process: Volatility, coefs: Params, state: Tree, sample: Sample, law: Law
) -> Rows:
    """`process.loglik`, by its `QuadraticForm` where that is faster.

    The public passes do without it: it compiles more slowly, and is slow under `vmap`.
    """
    has_gaps = sample.presence is not None
    if has_fast_pass(
        process, law.dist, sample.e.shape, has_gaps=has_gaps, parallel=sample.parallel
    ):
        return cast(Quadratic, process)._quadratic_form(coefs, state, sample).loglik(sample.e, law)
    return process.loglik(coefs, state, sample, law)
