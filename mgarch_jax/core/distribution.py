"""The interface of an innovation law."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.gaps import Presence, masked
from mgarch_jax.core.kernels.linalg import (
    Scalars,
    Stack,
    Vectors,
    cholesky,
    diagonal,
    mahalanobis,
    solve_lower,
)
from mgarch_jax.core.types import Params, Scalar, Shape


def half_line(dtype: DTypeLike, spread: float = 1.0) -> tuple[Array, Array]:
    """Nodes and weights of a double-exponential rule on (0, inf), dense around one."""
    # The span is the widest whose nodes can be raised to the fourth power.
    span = np.arcsinh(min(40, np.log(jnp.finfo(dtype).max) / 5) / spread)
    grid, step = np.linspace(-span, span, 241, retstep=True)
    nodes = np.exp(spread * np.sinh(grid))
    return jnp.asarray(nodes, dtype), jnp.asarray(step * spread * np.cosh(grid) * nodes, dtype)


class Distribution(eqx.Module):
    """A law for `z_t`, of zero mean and identity covariance.

    A subclass gives `log_density`, `sample` and `cdf`, and declares any parameters. Quantiles,
    moments and the information then follow numerically; override those known in closed form.
    """

    multivariate: ClassVar[bool] = False
    # Whether each `component` has parameters of its own.
    has_margins: ClassVar[bool] = False

    @property
    def margin_count(self) -> int | None:
        """The number of components, if they differ in kind and so cannot be indexed by a tracer."""
        return None

    def declare(self, space: Space, n: int) -> None:
        """State the parameters for `n` series, and their constraints."""

    def guess(self, n: int) -> Params:
        return {}

    @abstractmethod
    def log_density(self, params: Params, z: Vectors) -> Scalars: ...

    @abstractmethod
    def sample(self, params: Params, key: PRNGKeyArray, shape: Shape, dtype: DTypeLike) -> Array:
        """Draws whose last axis is the series."""

    @abstractmethod
    def cdf(self, params: Params, z: Array) -> Array:
        """The distribution function of one component."""

    def quantile(self, params: Params, probability: Array) -> Array:
        """The inverse of `cdf`."""

        def bisect(step: Array, point: Array) -> Array:
            below = self.cdf(params, jnp.sinh(point)) < probability
            return point + jnp.where(below, 16, -16) * 0.5 ** step.astype(point.dtype)

        point = jnp.sinh(lax.fori_loop(0, 58, bisect, jnp.zeros_like(probability)))
        inside = (probability > 0) & (probability < 1)
        return jnp.where(inside, point, jax.scipy.special.ndtri(probability))

    def quadrature(self, params: Params, dtype: DTypeLike) -> tuple[Array, Array]:
        """Points and probabilities that integrate against one component's density."""
        nodes, weights = half_line(dtype)
        points = jnp.concatenate([-nodes, nodes])
        return points, jnp.tile(weights, 2) * jnp.exp(self.log_density(params, points[:, None]))

    def partial_moments(self, params: Params, power: Scalar) -> tuple[Scalar, Scalar]:
        """`E |z|^power` over the negative and over the positive values of one component."""
        points, mass = self.quadrature(params, power.dtype)
        terms = mass * jnp.abs(points) ** power
        return jnp.where(points < 0, terms, 0).sum(), jnp.where(points > 0, terms, 0).sum()

    def negative_share(self, params: Params, dtype: DTypeLike) -> Scalar | float:
        """`E z^2 1(z < 0)`."""
        # As a ratio it stays right when heavy tails leave part of each integral off the grid.
        negative, positive = self.partial_moments(params, jnp.asarray(2, dtype))
        return negative / (negative + positive)

    def component(self, params: Params, index: int | Array) -> tuple["Distribution", Params]:
        """The law of one component, and its parameters."""
        return self, params

    def log_likelihood(self, params: Params, e: Vectors, covariance: Stack) -> Scalars:
        """The log density of `e = L z`, with `L` the Cholesky factor of `covariance`."""
        root = cholesky(covariance)
        return self.log_density(params, solve_lower(root, e)) - jnp.log(diagonal(root)).sum(-1)

    def information(self, params: Params, shift: Vectors, stretch: Stack, change: Params) -> Array:
        """The variance of the score in one direction.

        The direction takes `z` to `z + shift + stretch @ z` and `params` to `params + change`.
        """
        points, mass = self.quadrature(params, shift.dtype)
        gradient = jax.grad(lambda p, z: self.log_density(p, z[None]), (0, 1))
        by_params, by_z = jax.vmap(gradient, (None, 0))(params, points)
        scores = [-by_z, -by_z * points - 1, *jax.tree.leaves(by_params)]
        moves = [shift[..., 0], stretch[..., 0, 0], *jax.tree.leaves(change)]
        direction = jnp.stack(jnp.broadcast_arrays(*moves), axis=-1)
        weighted = jnp.where(mass[None] > 0, jnp.stack(scores) * jnp.sqrt(mass)[None], 0)
        return (direction @ (weighted @ weighted.T) * direction).sum(-1)


class Spherical(Distribution):
    """A law whose density depends on `z` through `z'z` alone, in any dimension."""

    multivariate: ClassVar[bool] = True

    @abstractmethod
    def log_radial(self, params: Params, distance: Scalars, n: int) -> Scalars:
        """The log density in `n` dimensions where `z'z = distance`."""

    def negative_share(self, params: Params, dtype: DTypeLike) -> Scalar | float:
        return 0.5

    def log_density(self, params: Params, z: Vectors) -> Scalars:
        return self.log_radial(params, (z**2).sum(-1), z.shape[-1])

    def log_likelihood(self, params: Params, e: Vectors, covariance: Stack) -> Scalars:
        distance, log_det = mahalanobis(covariance, e)
        return self.log_radial(params, distance, e.shape[-1]) - log_det / 2

    def information(self, params: Params, shift: Vectors, stretch: Stack, change: Params) -> Array:
        n = shift.shape[-1]
        nodes, weights = half_line(shift.dtype, spread=(2 / n) ** 0.5)
        distance = n * nodes
        log_shell = n / 2 * jnp.log(jnp.pi * distance) - gammaln(n / 2)
        mass = weights / nodes * jnp.exp(log_shell + self.log_radial(params, distance, n))

        def radial_scores(distance: Scalar) -> tuple[Float[Array, " P"], Scalar]:
            by_params, by_distance = jax.grad(self.log_radial, (0, 1))(params, distance, n)
            return ravel_pytree(by_params)[0].astype(distance.dtype), -2 * by_distance

        by_params, pull = jax.vmap(radial_scores)(distance)
        by_change = by_params @ ravel_pytree(change)[0].astype(shift.dtype)
        trace = diagonal(stretch).sum(-1)
        strain = (stretch * (stretch + stretch.mT)).sum((-2, -1)) + trace**2
        return (
            mass @ (pull**2 * distance) / n * (shift**2).sum(-1)
            + mass @ (pull * distance) ** 2 / (n * (n + 2)) * strain
            - trace**2
            + 2 * trace * (mass @ (pull * distance * by_change)) / n
            + mass @ by_change**2
        )


class Law(eqx.Module):
    """A distribution at given parameters, as a volatility process sees it."""

    dist: Distribution = eqx.field(static=True)
    params: Params
    dtype: DTypeLike = eqx.field(static=True)

    def log_likelihood(
        self, e: Vectors, covariance: Stack, presence: Presence | None = None
    ) -> Scalars:
        """With a `presence`, the log density of the entries that were seen."""
        if presence is None:
            return self.dist.log_likelihood(self.params, e, covariance)
        if e.shape[-1] == 1:
            return jnp.where(presence.seen[..., 0], self.log_likelihood(e, covariance), 0)
        assert isinstance(self.dist, Spherical)
        distance, log_det = mahalanobis(masked(covariance, presence.seen), e)
        count: Any = presence.seen.sum(-1, dtype=e.dtype)
        return self.dist.log_radial(self.params, distance, count) - log_det / 2

    def log_density(self, z: Vectors) -> Scalars:
        return self.dist.log_density(self.params, z)

    def partial_moments(self, power: ArrayLike) -> tuple[Scalar, Scalar]:
        return self.dist.partial_moments(self.params, jnp.asarray(power, self.dtype))

    @property
    def negative_share(self) -> Scalar | float:
        return self.dist.negative_share(self.params, self.dtype)

    def component(self, index: int | Array) -> "Law":
        return Law(*self.dist.component(self.params, index), self.dtype)

    def each(self, n: int, figure: Callable[["Law"], ArrayLike]) -> Array:
        """A figure of each of `n` components."""

        def one(index: int | Array) -> Array:
            return jnp.asarray(figure(self.component(index)), self.dtype)

        if self.dist.margin_count:
            return jnp.stack([one(index) for index in range(n)])
        return jax.vmap(one)(jnp.arange(n))

    def expect(self, function: Callable[[Scalar], Array]) -> Array:
        """`E function(z)` for one component, by quadrature."""
        points, mass = self.dist.quadrature(self.params, self.dtype)
        # Far out the mass underflows, and the function may not be finite.
        return jnp.tensordot(mass, jax.vmap(function)(jnp.where(mass > 0, points, 1)), axes=1)
