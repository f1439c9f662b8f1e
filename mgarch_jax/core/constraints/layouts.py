"""Which entries of a parameter are distinct, which are tied, and which are structural zeros."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool
from numpy.typing import NDArray

from mgarch_jax.core.types import Shape

# Shaped like the parameter: each entry numbers its coordinate from 0, or is -1 if it has none.
Layout: TypeAlias = NDArray[np.int_]


def as_layout(shape: Shape | Layout) -> Layout:
    if isinstance(shape, np.ndarray):
        return shape
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def where(mask: NDArray[np.bool_]) -> Layout:
    """A coordinate for each true entry."""
    return np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)


def square(order: int, kind: str) -> Layout:
    """A `"full"`, `"lower"` triangular, `"diagonal"` or `"scalar"` matrix."""
    identity = np.eye(order, dtype=bool)
    if kind == "scalar":
        return identity.astype(int) - 1
    masks = {"full": np.ones_like(identity), "lower": np.tri(order, dtype=bool)}
    return where({**masks, "diagonal": identity}[kind])


def symmetric(order: int, *, diagonal: bool = True) -> Layout:
    lower = where(np.tri(order, k=0 if diagonal else -1, dtype=bool))
    return np.maximum(lower, lower.T)


def repeat(layout: Layout, count: int) -> Layout:
    """`count` independent copies on a leading axis."""
    copies = [np.where(layout < 0, -1, layout + i * size(layout)) for i in range(count)]
    return np.array(copies, dtype=int).reshape(count, *layout.shape)


def size(layout: Layout) -> int:
    return int(layout.max(initial=-1)) + 1


def representatives(layout: Layout) -> NDArray[np.int_]:
    """The flat position of each coordinate's first entry."""
    numbers, positions = np.unique(layout, return_index=True)
    return positions[numbers >= 0]


def _is_dense(layout: Layout) -> bool:
    return np.array_equal(layout.ravel(), np.arange(layout.size))


def extract(layout: Layout, entries: Array) -> Array:
    flat = jnp.broadcast_to(entries, layout.shape).ravel()
    return flat if _is_dense(layout) else flat[representatives(layout)]


def embed(layout: Layout, coordinates: Array) -> Array:
    if _is_dense(layout):
        return coordinates.reshape(layout.shape)
    return jnp.append(coordinates, jnp.zeros(1, coordinates.dtype))[layout]


def clear(layout: Layout, entries: Array) -> Array:
    """Put zeros where the layout has them."""
    entries = jnp.broadcast_to(entries, layout.shape)
    return entries if _is_dense(layout) else jnp.where(layout >= 0, entries, 0)


def share_ties(layout: Layout, fixed: Array) -> Array:
    """Spread each fixed value over the free (NaN) entries that are tied to it."""
    if _is_dense(layout):
        return fixed
    given = jnp.where(jnp.isnan(fixed), -jnp.inf, fixed)
    shared = jnp.full(size(layout) + 1, -jnp.inf, fixed.dtype).at[layout].max(given)[layout]
    return jnp.where(jnp.isnan(fixed) & (layout >= 0) & (shared > -jnp.inf), shared, fixed)


def admits(layout: Layout, values: Array, given: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether the given values respect the ties and the zeros."""
    return (~given | (embed(layout, extract(layout, values)) == values)).all()
