"""The lags of a stable recursion, whose coordinates are its partial autocorrelations."""

import jax.numpy as jnp
from jaxtyping import Array

from mgarch_jax.core.constraints import layouts
from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.types import Shape


def stable_lags(space: Space, name: str, shape: Shape | layouts.Layout) -> Array:
    """One recursion along the leading axis for each entry of the others."""
    lags = _declare(space, name, layouts.as_layout(shape), 1)
    if len(lags):
        space.require(name, (jnp.abs(_partial_autocorrelations(lags)) <= 1).all())
    return lags


def invertible_lags(space: Space, name: str, layout: layouts.Layout) -> Array:
    """The same for moving averages, whose shocks follow a recursion of the opposite sign."""
    return _declare(space, name, layout, -1)


def _declare(space: Space, name: str, layout: layouts.Layout, sign: int) -> Array:
    if not len(layout):
        return space.real(name, layout)
    # Partial autocorrelations cannot hold one lag still, so then the lags are left free.
    is_free = jnp.isnan(space.fixed(name, layout.shape)).all(0, keepdims=True)
    limit = jnp.where(is_free, 1 - space.margin, jnp.inf)
    return space.mapped(
        name,
        layout,
        lambda c: jnp.where(is_free, sign * _from_partial_autocorrelations(sign * c), c),
        lambda v: jnp.where(is_free, sign * _partial_autocorrelations(sign * v), v),
        (-limit, limit),
    )


def _from_partial_autocorrelations(partials: Array) -> Array:
    """The Durbin-Levinson recursion: values in (-1, 1) give exactly the stationary lags."""
    lags = partials[:1]
    for partial in partials[1:, None]:
        lags = jnp.concatenate([lags - partial * lags[::-1], partial])
    return lags


def _partial_autocorrelations(lags: Array) -> Array:
    partials = []
    while len(lags):
        partials.append(lags[-1])
        lags = (lags[:-1] + lags[-1:] * lags[:-1][::-1]) / (1 - lags[-1:] ** 2)
    return jnp.stack(partials[::-1])
