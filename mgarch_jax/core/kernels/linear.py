"""A hand-written loop for `s <- carry(coefs, s) + drive[t]`, made differentiable to any order.

Its tangent obeys the same recursion, and its transpose is that recursion from the last row back.
So one loop serves for all, and JAX never has to differentiate or batch the loop itself.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool

from mgarch_jax.core.types import Scalar, Tree

# The last state, and the one before each row, in the shapes of the first state and of the drive.
Run = tuple[Array, Array]
# From `coefs`, `first` and `drive`, a `direction` of 1 or -1, and the `rank` of any batch.
Loop = Callable[..., Run]

read = partial(lax.dynamic_slice, allow_negative_indices=False)
write = partial(lax.dynamic_update_slice, allow_negative_indices=False)


def keeping(state: Scalar, condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """`condition`. JAX 0.10 keeps a state in a register only if the loop's condition reads it."""
    return condition & ((state == state) | (state != state))


def in_turn(
    one_path: Callable[..., tuple[Array, Array]],
    coefs: Array,
    first: Array,
    drive: Array,
    *,
    direction: int,
    rank: int,
) -> Run:
    """A `Loop` over the members of a batch, each of which fills in its share of one array.

    `one_path(direction, drive, states, member, coefs, first)` gives that array and a last state.
    """
    fill, blank = partial(one_path, direction, drive), jnp.zeros_like(drive)
    if not drive.size:
        return first, blank
    if not rank:
        states, last = fill(blank, (), coefs, first)
        return last, states
    members = tuple(index.ravel() for index in jnp.indices(first.shape[:rank]))
    rows = members, lax.collapse(coefs, 0, rank), lax.collapse(first, 0, rank)
    states, last = lax.scan(lambda states, one: fill(states, *one), blank, rows)
    return last.reshape(first.shape), states


def over_batch(function: Callable[..., Tree], rank: int) -> Callable[..., Tree]:
    return over_batch(jax.vmap(function), rank - 1) if rank else function


class LinearRecursion:
    """`carry` is linear in each argument. `transposed` gives the coefficients of its transpose.

    The `loop` gets a batch on leading axes. Arrays that are spread over devices take `plain`
    instead, which has no `rank` and must be ordinary JAX code.
    """

    def __init__(
        self,
        name: str,
        loop: Loop,
        plain: Loop,
        carry: Callable[[Array, Array], Array],
        transposed: Callable[[Array], Array],
    ) -> None:
        self._plain, self._carry, self._transposed = plain, carry, transposed
        self._primitive = primitive = Primitive(name)
        primitive.multiple_results = True
        primitive.def_impl(jax.jit(loop, static_argnames=("direction", "rank")))
        primitive.def_abstract_eval(lambda coefs, first, drive, **_: (first, drive))
        mlir.register_lowering(primitive, mlir.lower_fun(loop))
        ad.primitive_jvps[primitive] = self._jvp
        ad.primitive_transposes[primitive] = self._transpose
        batching.primitive_batchers[primitive] = self._batch

    def __call__(self, *operands: Array, direction: int = 1, rank: int = 0) -> Run:
        if all(jax.typeof(operand).sharding.mesh.empty for operand in operands):
            last, states = self._primitive.bind(*operands, direction=direction, rank=rank)
            return last, states
        return over_batch(partial(self._plain, direction=direction), rank)(*operands)

    def _jvp(self, primals: Tree, tangents: Tree, **settings: int) -> tuple[Run, Run]:
        run = self(*primals, **settings)
        d_first, d_drive = map(ad.instantiate_zeros, tangents[1:])
        if not isinstance(tangents[0], ad.Zero):
            d_drive += over_batch(self._carry, settings["rank"])(tangents[0], run[1])
        return run, self(primals[0], d_first, d_drive, **settings)

    def _transpose(
        self, pulls: Tree, coefs: Array, *given: Tree, direction: int, rank: int
    ) -> Tree:
        coefs = over_batch(self._transposed, rank)(coefs)
        pulled = self(coefs, *map(ad.instantiate_zeros, pulls), direction=-direction, rank=rank)
        pairs = zip(pulled, given, strict=True)
        return None, *(pull if ad.is_undefined_primal(operand) else None for pull, operand in pairs)

    def _batch(self, operands: Tree, axes: Tree, *, direction: int, rank: int) -> Tree:
        leading = jax.vmap(lambda *operands: operands, tuple(axes))(*operands)
        return self(*leading, direction=direction, rank=rank + 1), (0, 0)
