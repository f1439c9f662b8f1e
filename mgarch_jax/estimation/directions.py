"""Work that is repeated for each coordinate: all at once, in groups, or in turn."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mgarch_jax.core import device
from mgarch_jax.core.passes import choose
from mgarch_jax.core.types import Tree


class Directions(NamedTuple):
    """One pass holds about `width` numbers. If it `is_vectorised`, a batch would only slow it."""

    width: int
    is_vectorised: bool = False

    def over_basis(self, function: Callable[[Array], Tree], like: Array) -> Tree:
        """`function` of each basis vector, stacked: all at once if memory allows."""
        basis = jnp.eye(len(like), dtype=like.dtype)
        at_once = 1 if self.is_vectorised else device.numbers_per_pass() // max(self.width, 1)
        if at_once >= len(like):
            return jax.vmap(function)(basis)
        if at_once < 2 or not choose.has_lanes():
            return lax.map(function, basis)
        # Whole groups, so that the function is compiled once.
        groups = jnp.pad(basis, ((0, -len(like) % at_once), (0, 0))).reshape(-1, at_once, len(like))
        found = lax.map(jax.vmap(function), groups)
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: len(like)], found)

    def sum_and_gradient(self, function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        if not self.is_vectorised:
            return jax.value_and_grad(lambda x: function(x).sum())(x)
        # JAX then has one linearisation to trace, for this and for `derivatives`.
        terms, linear = jax.linearize(function, x)
        return terms.sum(), jax.linear_transpose(linear, x)(jnp.ones_like(terms))[0]

    def derivatives(self, function: Callable[[Array], Tree], x: Array) -> Tree:
        """The derivative of `function` in each coordinate, on a leading axis."""
        if self.is_vectorised:
            return self.over_basis(jax.linearize(function, x)[1], x)
        return self.over_basis(lambda direction: jax.jvp(function, (x,), (direction,))[1], x)
