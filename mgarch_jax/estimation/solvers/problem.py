"""What a solver is given, and the test of an optimum that all solvers share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from mgarch_jax.core.constraints import transforms
from mgarch_jax.core.kernels.linalg import small_product, solve_definite
from mgarch_jax.core.types import Numbers, Scalar, Tree
from mgarch_jax.estimation.settings import SETTINGS
from mgarch_jax.estimation.solvers.objectives import Objective

Coordinates = Float[Array, " P"]
Curvature = Float[Array, "P P"]
Mask = Bool[Array, " P"]


class Tolerances(NamedTuple):
    """Squared distances from the optimum, in standard errors."""

    aim: float
    accept: float
    accept_at_kink: float

    @staticmethod
    def of(dtype: DTypeLike) -> "Tolerances":
        if jnp.finfo(dtype).bits == 64:
            return Tolerances(1e-9, 1e-6, 1e-4)
        return Tolerances(1e-5, 1e-2, 1e-2)


class Kinks(NamedTuple):
    """The objective includes a `cost`, which has a V in each coordinate `at` a point, or NaN.

    A step stays on one side of each, and may end on it (Andrew and Gao 2007).
    """

    at: Coordinates
    cost: Callable[[Coordinates], Scalar]

    def steepest(self, x: Coordinates, gradient: Coordinates) -> tuple[Coordinates, Coordinates]:
        """The shortest subgradient, and the part of it that jumps at the kinks."""
        own = jnp.where(jnp.isnan(self.at), 0, jax.grad(self.cost)(x))
        smooth = gradient - own
        pull = jnp.where(x == self.at, -jnp.clip(smooth, -jnp.abs(own), jnp.abs(own)), own)
        return smooth + pull, pull

    def sides(self, x: Coordinates, gradient: Coordinates) -> Coordinates:
        """1 or -1 for the side that a step keeps to, and 0 on a kink that holds it."""
        return jnp.sign(jnp.where(x == self.at, -gradient, x - self.at))


class Problem(NamedTuple):
    """Minimise an objective in a box."""

    objective: Objective
    lower: Coordinates
    upper: Coordinates
    held: Mask
    kinks: Kinks | None = None

    def on_bound(self, x: Coordinates) -> Mask:
        return transforms.on_bound(x, self.lower, self.upper) & ~self.held

    def frozen(self, x: Coordinates, gradient: Coordinates) -> Mask:
        """The coordinates that are fixed, or pressed against a bound."""
        outward = jnp.where(x - self.lower < self.upper - x, gradient > 0, gradient < 0)
        frozen = self.held | (self.on_bound(x) & outward)
        return frozen if self.kinks is None else frozen | (self.kinks.sides(x, gradient) == 0)

    def after(self, x: Coordinates, step: Coordinates) -> Coordinates:
        """Rounding must neither leave the box nor miss a kink."""
        moved = jnp.clip(x + step, self.lower, self.upper)
        if self.kinks is None:
            return moved
        rounding = 1000 * jnp.finfo(x.dtype).eps * jnp.abs(x)
        return jnp.where(jnp.abs(moved - self.kinks.at) <= rounding, self.kinks.at, moved)

    def lands(self, x: Coordinates, moved: Coordinates) -> Bool[Array, ""]:
        """Whether a move reaches another bound or kink."""
        reached = self.on_bound(moved) & ~self.on_bound(x)
        if self.kinks is not None:
            reached |= (moved == self.kinks.at) & (x != self.kinks.at)
        return reached.any()


def restrict(matrix: Curvature, frozen: Mask) -> Curvature:
    """Replace the rows and columns of frozen coordinates by those of the identity."""
    return jnp.where(
        frozen[:, None] | frozen[None, :], jnp.eye(len(matrix), dtype=matrix.dtype), matrix
    )


def damp(outer_product: Curvature, unit: Coordinates | float = 1.0) -> Curvature:
    rounding = 8 * jnp.finfo(outer_product.dtype).eps * jnp.diagonal(outer_product)
    return outer_product + jnp.diag(SETTINGS.damping * unit + rounding)


def newton_step(
    problem: Problem, x: Coordinates, gradient: Coordinates, curvature: Curvature
) -> Coordinates:
    """Descend the quadratic model, freezing each coordinate that reaches its limit."""

    def reach(room: Array) -> Array:
        # Stopping short of a distant bound keeps one poor model from ending in a corner.
        cautious = jnp.maximum(SETTINGS.fraction_to_bound * room, jnp.minimum(room, SETTINGS.snap))
        return jnp.minimum(cautious, jnp.maximum(1, jnp.abs(x)))

    below, above = -reach(x - problem.lower), reach(problem.upper - x)
    if problem.kinks is not None:
        sides, gap = problem.kinks.sides(x, gradient), problem.kinks.at - x
        below = jnp.where(sides > 0, jnp.maximum(below, gap), below)
        above = jnp.where(sides < 0, jnp.minimum(above, gap), above)

    def advance(carry: Tree) -> Tree:
        step, frozen, _ = carry
        pull = jnp.where(frozen, 0, gradient + (curvature * step[None]).sum(1))
        move = -solve_definite(restrict(curvature, frozen), pull)
        fractions = jnp.where(move == 0, jnp.inf, (jnp.where(move < 0, below, above) - step) / move)
        fraction = jnp.clip(fractions.min(), 0, 1)
        return step + fraction * move, frozen | (fractions <= fraction), fraction < 1

    # A start that is yet to be evaluated has no gradient, and needs no factorisation.
    start = (jnp.zeros_like(x), problem.frozen(x, gradient), (gradient != 0).any())
    return lax.while_loop(lambda carry: carry[2], advance, start)[0]


def score_statistic(
    problem: Problem,
    x: Coordinates,
    gradients: Float[Array, "G P"],
    curvature: Curvature,
    enough: Numbers,
) -> tuple[Scalar, Scalar]:
    """`g' C^-1 g` over the free coordinates: at `gradients[0]`, and at its least over their hull.

    With the outer product of scores for `C` this is the score test, which no change of units
    moves. At a kink no gradient vanishes, but a mixture of those on either side does; it is
    sought only if the first figure is more than `enough`.
    """
    frozen = problem.frozen(x, gradients[0])
    free = jnp.where(frozen[None], 0, gradients)
    gram = small_product(free, solve_definite(restrict(curvature, frozen), free.T))
    corners = jnp.eye(len(gram), dtype=gram.dtype)

    def shorten(_: Array, mix: Array) -> Array:
        pull = gram @ mix
        towards = corners[jnp.argmin(pull)] - mix
        length = -(towards @ pull) / (towards @ gram @ towards)
        return mix + jnp.clip(jnp.nan_to_num(length), 0, 1) * towards

    # Unless some gradient opposes the first, no mixture is much shorter.
    may_shorten = (gram[0, 0] > enough) & (gram[0].min() < gram[0, 0] / 2)
    steps = jnp.where(may_shorten, SETTINGS.mixing_steps, 0)
    mix = lax.fori_loop(0, steps, shorten, corners[0])
    return gram[0, 0], mix @ gram @ mix
