"""`jax.jit` with the CPU compiler options that suit long scans over small arrays."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

R = TypeVar("R")

_CPU_OPTIONS: dict[str, Any] = {
    # Library kernels for reductions take longer to set up than these sums take to run.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Where XLA still has its older emitters, they compile faster.
    "xla_cpu_use_fusion_emitters": False,
    # The first pass splits each long sum into stages, which stops it fusing with its terms. The
    # second, like Eigen's threads, shares out operations that are over before a thread can wake.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
    # Otherwise a loop copies its state at every step.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}


@cache
def compiler_options() -> dict[str, Any]:
    """The options for this backend and version, for `jax.jit(f, compiler_options=...)`.

    The library applies them to its own calls. XLA takes them only from the outermost `jit`, so
    pass them to yours to get the same speed inside it.
    """
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in _CPU_OPTIONS.items() if _is_known(name, value)}


def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def is_outermost() -> bool:
    return get_opaque_trace_state() == _top_level()


@cache
def _top_level() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def compiled(*static: str) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Like `jax.jit` with these static arguments, and tuned when it is the outermost call."""

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        nested = jax.jit(function, static_argnames=static)

        @cache
        def outermost() -> Callable[..., R]:
            return jax.jit(function, static_argnames=static, compiler_options=compiler_options())

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> R:
            return (outermost() if is_outermost() else nested)(*args, **kwargs)

        return call

    return decorate
