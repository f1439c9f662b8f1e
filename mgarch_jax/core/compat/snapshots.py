"""A caller's function as it is now: its operations, apart from the arrays that it closes over.

Such a pair can go into a compiled program. The arrays are arguments, so they may be traced and may
change for free. The operations key the program, so no later call gets an earlier closure's numbers.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from mgarch_jax.core.compat.tracing import is_literal, is_traced, may_read
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Tree


@dataclass(frozen=True)
class _Code:
    """Two are equal if they compute the same values and derivatives."""

    digest: str
    jaxpr: Any = field(compare=False)
    # What another process needs to trace it again.
    source: tuple[Callable[..., Array], Tree, bool] = field(compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _traced_again, (*self.source, self.digest)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Snapshot:
    """It takes arguments of the shapes that it was made for, and gives one array."""

    held: tuple[Array, ...]
    code: _Code = field(metadata={"static": True})

    @staticmethod
    def of(function: Callable[..., Array], *shapes: Tree) -> "Snapshot":
        # JAX remembers a function's trace, though what it closes over may have changed since.
        closed = jax.make_jaxpr(lambda *given: function(*given))(*shapes)
        jaxpr, held = closed.jaxpr, tuple(map(_kept, closed.consts, closed.jaxpr.constvars))

        def total(given: Tree, held: Tree) -> Array:
            return _evaluate(jaxpr, held, given).sum()

        # The gradient shows any custom rules.
        both = jax.make_jaxpr(eqx.filter_value_and_grad(total))(shapes, held)
        digest = hashlib.sha256(str(both).encode())
        for constant in _constants(both):
            digest.update(constant)
        source = function, shapes, bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        return Snapshot(held, _Code(digest.hexdigest(), jaxpr, source))

    def __call__(self, *given: Tree) -> Array:
        return _evaluate(self.code.jaxpr, self.held, given)

    def reads(self) -> Tree:
        """Shaped like its arguments: whether the result may depend on each."""
        leaves, structure = jax.tree.flatten(self.code.source[1])
        traced = jax.make_jaxpr(lambda own, given: own(*given))(self, self.code.source[1])
        found = [may_read(traced.jaxpr, at) for at in range(-len(leaves), 0)]
        return jax.tree.unflatten(structure, found)


def _evaluate(jaxpr: Any, held: Tree, given: Tree) -> Array:
    return jax.core.eval_jaxpr(jaxpr, held, *jax.tree.leaves(given))[0]


def _kept(value: Any, variable: Any) -> Any:
    """A NumPy array is copied, since its owner may write to it."""
    return value if isinstance(value, jax.Array) else np.array(value, variable.aval.dtype)


def _constants(node: Any) -> Iterator[bytes]:
    """The numbers within a jaxpr, which its text may leave out."""
    if isinstance(node, tuple | list):
        for item in node:
            yield from _constants(item)
    elif hasattr(node, "eqns"):
        jaxpr = getattr(node, "jaxpr", node)
        atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
        literals = [atom.val for atom in atoms if is_literal(atom)]
        yield from map(_as_bytes, (*getattr(node, "consts", ()), *literals))
        yield from _constants([list(equation.params.values()) for equation in jaxpr.eqns])


def _as_bytes(value: Any) -> bytes:
    if is_traced(value):
        raise InputError("A custom derivative must take its traced values as arguments.")
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def _traced_again(function: Callable[..., Array], shapes: Tree, x64: bool, digest: str) -> _Code:
    with jax.enable_x64(x64):
        code = Snapshot.of(function, *shapes).code
    if code.digest != digest:
        raise InputError(f"{function} no longer computes what it did when it was given.")
    return code
