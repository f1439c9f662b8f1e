"""Questions about traces and jaxprs."""

from functools import cache
from typing import Any

import jax

from mgarch_jax.core.compat import find

_trace_state = find("jax.extend.core:get_opaque_trace_state")
_prune = find("jax.interpreters.partial_eval:dce_jaxpr")

# Within it, operations run at once, whatever transforms the caller is in.
eagerly = find("jax.core:eval_context") or jax.ensure_compile_time_eval


def is_traced(value: Any) -> bool:
    return any(base.__name__ == "Tracer" for base in type(value).__mro__)


def is_literal(atom: Any) -> bool:
    return hasattr(atom, "val")


def is_outermost() -> bool:
    """Whether the caller is known to be under no transform."""
    return _trace_state is not None and bool(_trace_state() == _top_level())


@cache
def _top_level() -> Any:
    with eagerly():
        return _trace_state()


def may_read(jaxpr: Any, position: int) -> bool:
    """Whether its results may depend on that argument."""
    return _prune is None or bool(_prune(jaxpr, [True] * len(jaxpr.outvars))[1][position])
