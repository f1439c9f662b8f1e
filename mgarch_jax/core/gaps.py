"""Rows in which some series were not seen: their moments, and the law of what is missing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from mgarch_jax.core.kernels.linalg import (
    Stack,
    congruence,
    diagonal,
    invert,
    matmul,
    matvec,
    outer,
)
from mgarch_jax.core.types import Matrix, Numbers, Panel, Rows, Vector

Seen = Bool[Array, "... N"]

_LEAST_EIGENVALUE = 1e-3


class Presence(NamedTuple):
    """A series is `listed` from the first row in which it is `seen`."""

    seen: Seen
    listed: Seen

    @staticmethod
    def of(seen: Seen, *, has_begun: bool = False) -> "Presence":
        return Presence(seen, (seen.cumsum(0) > 0) | has_begun)

    def columns(self, index: Array) -> "Presence":
        return Presence(self.seen[:, index], self.listed[:, index])


def masked(covariance: Stack, seen: Seen) -> Stack:
    """With the identity's rows and columns for what was not seen."""
    identity = jnp.broadcast_to(jnp.eye(seen.shape[-1], dtype=covariance.dtype), covariance.shape)
    return jnp.where(seen[..., :, None] & seen[..., None, :], covariance, identity)


def sum_seen(values: Panel, presence: Presence | None) -> Rows:
    return (values if presence is None else jnp.where(presence.seen, values, 0)).sum(1)


def lifted(correlation: Matrix) -> Matrix:
    """Correlations that were estimated pair by pair, shrunk until they are positive definite."""
    weakest = jnp.linalg.eigh(lax.stop_gradient(correlation))[1][:, 0]
    lift = jnp.maximum(_LEAST_EIGENVALUE - weakest @ correlation @ weakest, 0)
    return (correlation + lift * jnp.eye(len(correlation), dtype=lift.dtype)) / (1 + lift)


def shared_covariance(e: Panel, weights: Rows, seen: Seen) -> Matrix:
    """Each variance from its series' rows, and each correlation from those that its pair shares."""
    e, counted = jnp.where(seen, e, 0), jnp.where(seen, weights[:, None], 0)
    squares = (e**2).T @ counted
    variances = diagonal(squares) / counted.sum(0)
    if e.shape[1] == 1:
        return variances[None]
    sizes = squares * squares.T
    correlation = (e * weights[:, None]).T @ e * lax.rsqrt(jnp.where(sizes > 0, sizes, 1))
    return jnp.where(seen.all(), correlation, lifted(correlation)) * outer(jnp.sqrt(variances))


def given_seen(covariance: Matrix, e: Vector, seen: Seen, tail: Numbers) -> tuple[Vector, Matrix]:
    """The mean and covariance of `e` given its seen entries. `tail` is a t law's `1 / (nu - 2)`."""
    is_seen, is_unseen = (mask[:, None] & mask[None, :] for mask in (seen, ~seen))
    precision = jnp.where(is_seen, invert(masked(covariance, seen))[0], 0)
    e = jnp.where(seen, e, 0)
    scale = (1 + tail * (precision * outer(e)).sum()) / (1 + tail * seen.sum(dtype=e.dtype))
    mean = jnp.where(seen, e, matvec(matmul(covariance, precision), e))
    return mean, jnp.where(is_unseen, scale * (covariance - congruence(covariance, precision)), 0)
