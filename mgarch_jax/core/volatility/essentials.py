"""The six methods that define a volatility process."""

from abc import abstractmethod

import equinox as eqx

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import UnstatedError
from mgarch_jax.core.stage import Guess
from mgarch_jax.core.types import (
    Matrix,
    Params,
    Tree,
    Vector,
)


class Essentials(eqx.Module):
    """A recursion for `H_t`. Its state before row t holds all that `H_t` depends on.

    `coefs` are the parameters, unless the process overrides `prepare`.
    """

    @abstractmethod
    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        """State the parameters and their constraints."""

    @abstractmethod
    def guesses(self, sample: Sample) -> list[Guess]:
        """Where the solver may start, most promising first."""

    @abstractmethod
    def start(self, coefs: Params, sample: Sample) -> Tree:
        """The state before the first row, under `sample.init`."""

    @abstractmethod
    def step(self, coefs: Params, state: Tree, e: Vector) -> Tree:
        """The state after a shock `e`."""

    @abstractmethod
    def covariance(self, coefs: Params, state: Tree) -> Matrix: ...

    def expected_step(self, coefs: Params, state: Tree) -> Tree:
        """The state after a shock that is not known yet. Without it, forecasts are simulated."""
        raise UnstatedError(f"{self} gives no expected_step, which this needs. Write that method.")
