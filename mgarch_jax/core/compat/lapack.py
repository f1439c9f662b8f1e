"""Keep a batch of LAPACK calls on the thread that reaches it, where jaxlib would hang.

Before 0.11.1, jaxlib shares a large batch out to XLA's pool of threads and blocks until it is done.
Programs run on that same pool, so once each of its threads waits in such a call, none is left to do
the work. A study, with a program on every core, soon gets there; on two cores one program can.
So within the library's programs, which are known by name, a batch is lowered to a loop over parts
too small to be shared out. Everything else is lowered as JAX would.
"""

import math
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mgarch_jax.core.compat import find
from mgarch_jax.core.types import Tree

mlir = find("jax.interpreters.mlir")
_CALL = find("jax.extend.core.primitives:jit_p")
_HAS_TABLES = all(hasattr(mlir, name) for name in ("_lowerings", "_platform_specific_lowerings"))
_CAN_HANG = (find("jaxlib.version:__version_info__") or (1,)) < (0, 11, 1)
_MARK = "mgarch_jax_"
# jaxlib shares a batch out from this many operations.
_SHARED_WORK = 200_000
# No less than jaxlib's count of the operations on one real matrix, over the cube of its order.
_WEIGHTS = {"cholesky": 1, "lu": 1, "triangular_solve": 1, "eigh": 5}
_WEIGHTS |= dict.fromkeys(("qr", "svd", "eig", "schur"), 32)

_is_within_ours: ContextVar[bool] = ContextVar("is_within_ours", default=False)


def guarded_name(name: str) -> str:
    """A jitted function of this name cannot hang so, under any transform or outer `jit`."""
    if _CAN_HANG and _HAS_TABLES and _CALL is not None:
        _register()
    return _MARK + name.lstrip("_")


@cache
def _register() -> None:
    usual = mlir._lowerings | mlir._platform_specific_lowerings["cpu"]
    mlir.register_lowering(_CALL, partial(_lower_call, usual[_CALL].rule), cacheable=False)
    for name in _WEIGHTS:
        routine = getattr(lax.linalg, f"{name}_p")
        mlir.register_lowering(routine, partial(_lower, routine, usual[routine].rule), "cpu")


def _lower_call(usual: Any, context: Any, *operands: Any, name: str, **params: Any) -> Any:
    token = _is_within_ours.set(_is_within_ours.get() or name.startswith(_MARK))
    try:
        return usual(context, *operands, name=name, **params)
    finally:
        _is_within_ours.reset(token)


def _is_ours(context: Any) -> bool:
    outermost = context.module_context.module.operation.attributes["sym_name"].value
    return _is_within_ours.get() or _MARK in outermost


def _lower(routine: Any, usual: Any, context: Any, *operands: Any, **params: Any) -> Any:
    first, last = context.avals_in[0], context.avals_in[-1]
    can_loop = isinstance(first.size * last.size, int) and not any(first.sharding.spec)
    if not (can_loop and _is_ours(context)):
        return usual(context, *operands, **params)
    weight = _WEIGHTS[routine.name] * (4 if jnp.iscomplexobj(first) else 1)
    work = weight * math.prod(last.shape[-2:]) * first.shape[-1]
    batch, part = first.shape[:-2], max(1, (_SHARED_WORK - 1) // max(work, 1))
    if math.prod(batch) <= part:
        return usual(context, *operands, **params)

    def in_parts(*arrays: Array) -> Tree:
        flat = [array.reshape(math.prod(batch), *array.shape[-2:]) for array in arrays]
        results = lax.map(lambda one: routine.bind(*one, **params), flat, batch_size=part)
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

    return mlir.lower_fun(in_parts, routine.multiple_results)(context, *operands)
