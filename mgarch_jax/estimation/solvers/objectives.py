"""What a solver asks of a loss: its sum, its gradient and the outer product of its scores."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mgarch_jax.core.passes import wide
from mgarch_jax.core.passes.wide import Coordinates, Likelihood, Sums
from mgarch_jax.core.types import Rows, Scalar
from mgarch_jax.estimation.directions import Directions

Map = Callable[[Coordinates], Coordinates]

# With so few coordinates, forward mode gives all the scores for the price of a gradient.
FEW_COORDINATES = 3


class Objective(Protocol):
    @property
    def rows(self) -> int: ...

    def loss(self, x: Coordinates) -> Scalar: ...

    def has_outer_product(self, size: int) -> bool:
        """Whether `sums` gives it, for so many coordinates."""

    def sums(self, x: Coordinates) -> Sums: ...

    def outer_product(self, x: Coordinates) -> Float[Array, "P P"]: ...

    def after(self, first: Map) -> "Objective":
        """The same loss in the coordinates that `first` maps from."""


class ByRows(NamedTuple):
    """From each row's loss."""

    losses: Callable[[Coordinates], Rows]
    rows: int
    directions: Directions

    def loss(self, x: Coordinates) -> Scalar:
        return self.losses(x).sum()

    def has_outer_product(self, size: int) -> bool:
        return size <= FEW_COORDINATES

    def sums(self, x: Coordinates) -> Sums:
        if not self.has_outer_product(len(x)):
            return Sums(*self.directions.sum_and_gradient(self.losses, x), None)
        along = jax.vmap(lambda d: jax.jvp(self.losses, (x,), (d,)), out_axes=(None, 0))
        losses, scores = along(jnp.eye(len(x), dtype=x.dtype))
        return Sums(losses.sum(), scores.sum(1), scores @ scores.T)

    def outer_product(self, x: Coordinates) -> Float[Array, "P P"]:
        scores = self.directions.derivatives(self.losses, x)
        return scores @ scores.T

    def after(self, first: Map) -> "ByRows":
        return self._replace(losses=lambda z: self.losses(first(z)))


class SideBySide(NamedTuple):
    """Minus a log-likelihood, by one of the wide passes."""

    likelihood: Likelihood
    rows: int
    run: Callable[[Likelihood, Coordinates], Sums]

    def loss(self, x: Coordinates) -> Scalar:
        return self.sums(x).value

    def has_outer_product(self, size: int) -> bool:
        return self.run is wide.forward

    def sums(self, x: Coordinates) -> Sums:
        value, gradient, outer_product = self.run(self.likelihood, x)
        return Sums(-value, -gradient, outer_product)

    def outer_product(self, x: Coordinates) -> Float[Array, "P P"]:
        return wide.outer_product(self.likelihood, x)

    def after(self, first: Map) -> "SideBySide":
        params, recurrence = self.likelihood
        return self._replace(likelihood=Likelihood(lambda z: params(first(z)), recurrence))


def convex_curvature(function: Callable[[Coordinates], Scalar], x: Coordinates) -> Array:
    """The positive part of its Hessian."""
    sizes, directions = jnp.linalg.eigh(
        jnp.nan_to_num(jax.hessian(function)(x), posinf=0, neginf=0)
    )
    return (directions * jnp.maximum(sizes, 0)[None]) @ directions.T


class Penalised(NamedTuple):
    """Another objective plus a `cost`. The curvature of its `smooth` part joins the scores'."""

    inner: Objective
    cost: Callable[[Coordinates], Scalar]
    smooth: Callable[[Coordinates], Scalar]

    @property
    def rows(self) -> int:
        return self.inner.rows

    def loss(self, x: Coordinates) -> Scalar:
        return self.inner.loss(x) + self.cost(x)

    def has_outer_product(self, size: int) -> bool:
        return False

    def sums(self, x: Coordinates) -> Sums:
        (value, gradient, _), (cost, slope) = self.inner.sums(x), jax.value_and_grad(self.cost)(x)
        return Sums(value + cost, gradient + slope, None)

    def outer_product(self, x: Coordinates) -> Float[Array, "P P"]:
        return self.inner.outer_product(x) + convex_curvature(self.smooth, x)

    def after(self, first: Map) -> "Penalised":
        inner = self.inner.after(first)
        return Penalised(inner, lambda z: self.cost(first(z)), lambda z: self.smooth(first(z)))
