"""What a recursion's own code shows of its structure."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from mgarch_jax.core.compat.tracing import may_read
from mgarch_jax.core.types import Tree


def is_affine(function: Callable[[Tree], Tree], point: Tree) -> bool:
    """Whether its derivative is worked out without reading the point."""
    flat, unravel = ravel_pytree(point)
    if not flat.size or not jnp.issubdtype(flat.dtype, jnp.floating):
        return not flat.size

    def slope(flat: Array, change: Array) -> Tree:
        return jax.jvp(lambda flat: function(unravel(flat)), (flat,), (change,))[1]

    return not may_read(jax.make_jaxpr(slope)(flat, flat).jaxpr, -2)
