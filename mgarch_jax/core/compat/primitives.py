"""Operations with rules of their own, by an interface that JAX may change."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mgarch_jax.core.compat import find
from mgarch_jax.core.types import Tree

# The last state, and the one before each row, in the shapes of the first state and of the drive.
Run = tuple[Array, Array]
# From `coefs`, `first` and `drive`, a `direction` of 1 or -1, and the `rank` of any batch.
Loop = Callable[..., Run]

_NAMES = (
    "extend.core:Primitive",
    *("interpreters.mlir:register_lowering", "interpreters.mlir:lower_fun"),
    *(f"interpreters.ad:{name}" for name in ("primitive_jvps", "primitive_transposes", "Zero")),
    *(f"interpreters.ad:{name}" for name in ("instantiate_zeros", "is_undefined_primal")),
    *("interpreters.ad:deflinear2", "interpreters.batching:primitive_batchers"),
)
_ARE_THERE = all(find(f"jax.{name}") is not None for name in _NAMES)
if _ARE_THERE:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir


def identity_lowered_by(name: str, on_cpu: Callable[[Array], Array]) -> Tree:
    """An identity that a CPU runs as `on_cpu`, with any batch on leading axes. Or None."""
    if not _ARE_THERE:
        return None
    identity = Primitive(name)

    def batched(arrays: tuple[Array], axes: tuple[int]) -> tuple[Array, int]:
        return identity.bind(jnp.moveaxis(arrays[0], axes[0], 0)), 0

    identity.def_impl(lambda array: array)
    identity.def_abstract_eval(lambda array: array)
    ad.deflinear2(identity, lambda cotangent, _: [identity.bind(cotangent)])
    batching.primitive_batchers[identity] = batched
    mlir.register_lowering(identity, lambda _, array: [array])
    mlir.register_lowering(identity, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    return identity.bind


def over_batch(function: Callable[..., Tree], rank: int) -> Callable[..., Tree]:
    return over_batch(jax.vmap(function), rank - 1) if rank else function


class LinearRecursion:
    """A hand-written `loop` for `s <- carry(coefs, s) + drive[t]`, differentiable to any order.

    Its tangent obeys the same recursion, and its transpose is that recursion from the last row
    back, under the `transposed` coefficients. So JAX never differentiates or batches the loop.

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
        if not _ARE_THERE:
            return
        self._primitive = primitive = Primitive(name)
        primitive.multiple_results = True
        primitive.def_impl(jax.jit(loop, static_argnames=("direction", "rank")))
        primitive.def_abstract_eval(lambda coefs, first, drive, **_: (first, drive))
        mlir.register_lowering(primitive, mlir.lower_fun(loop))
        ad.primitive_jvps[primitive] = self._jvp
        ad.primitive_transposes[primitive] = self._transpose
        batching.primitive_batchers[primitive] = self._batch

    def __call__(self, *operands: Array, direction: int = 1, rank: int = 0) -> Run:
        if _ARE_THERE and all(jax.typeof(operand).sharding.mesh.empty for operand in operands):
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
