"""What the search asks of a solver."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from mgarch_jax.core.types import Scalar, Tree
from mgarch_jax.estimation.solvers.problem import Coordinates, Problem


class StoppingRule(NamedTuple):
    """A run that `is_coarse` only comes close to an optimum, and verifies nothing.

    It stops early if it starts above `start_cutoff`, or gains too slowly to come below `cutoff`.
    With more `patience` it counts on its recent gain for longer. One that `is_far` from any optimum
    learns from each failed step, and keeps a trust region.
    """

    is_coarse: Bool[Array, ""]
    cutoff: Scalar
    start_cutoff: Scalar
    patience: Scalar
    is_far: Bool[Array, ""]


class Solution(NamedTuple):
    x: Coordinates
    loss: Scalar
    status: Int[Array, ""]
    on_boundary: Bool[Array, ""]
    evaluations: Int[Array, ""]


class Minimiser(Protocol):
    """One run, in rounds: `step` while it `is_stepping`, and then `test` for an optimum."""

    @property
    def tests_cheaply(self) -> bool: ...

    def init(self) -> Tree: ...

    def is_stepping(self, state: Tree) -> Array: ...

    def step(self, state: Tree) -> Tree: ...

    def test(self, state: Tree, is_due: Array | bool = True) -> Tree:
        """In a batch it runs for all the members, and counts for those where it `is_due`."""

    def is_unfinished(self, state: Tree) -> Array: ...

    def result(self, state: Tree) -> Solution: ...


Method = Callable[[Problem, Coordinates, StoppingRule], Minimiser]


def minimise(run: Minimiser) -> Solution:
    def one_round(state: Tree) -> Tree:
        return run.test(lax.while_loop(run.is_stepping, run.step, state))

    return run.result(lax.while_loop(run.is_unfinished, one_round, run.init()))


def select(condition: Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
