"""`jax.jit` with the CPU compiler options that suit long scans over small arrays."""

import inspect
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, update_wrapper, wraps
from typing import Any, Generic, TypeVar

import jax

from mgarch_jax.core import device
from mgarch_jax.core.compat import lapack
from mgarch_jax.core.compat.tracing import is_outermost

R = TypeVar("R")

_CPU_OPTIONS: dict[str, Any] = {
    # Library kernels for products are faster than Eigen's, but those for reductions take longer
    # to set up than these sums take to run.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # Where XLA still has its older emitters, they compile faster.
    "xla_cpu_use_fusion_emitters": False,
    # The first pass splits each long sum into stages, which stops it fusing with its terms. The
    # second, like Eigen's threads, shares out operations that are over before a thread can wake.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
    # Otherwise a loop copies its state at every step.
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # Each part of the code costs a copy and a pipeline of its own, whether or not a core is free.
    "xla_cpu_parallel_codegen_split_count": min(2 * device.cores(), 32),
}
# Without LLVM's optimiser a program compiles about three times as fast, and runs five times slower.
_HASTY_OPTIONS = {"xla_backend_optimization_level": 0}


def compiler_options() -> dict[str, Any]:
    """The options for this backend and version, for `jax.jit(f, compiler_options=...)`.

    The library applies them to its own calls. XLA takes them only from the outermost `jit`, so
    pass them to yours to get the same speed inside it.
    """
    return {} if device.is_accelerator() else dict(_known_cpu_options())


@cache
def _known_cpu_options() -> dict[str, Any]:
    if _are_known(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _are_known({name: value})}


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


class Program(Generic[R]):
    """Like `jax.jit` with some static arguments, and tuned when it is the outermost call.

    One that `is_hasty` is tuned for a short compilation, not for a short run.
    """

    def __init__(self, function: Callable[..., R], static: tuple[str, ...], is_hasty: bool) -> None:
        update_wrapper(self, function)
        self.function, self._static, self._is_hasty = function, static, is_hasty
        self.is_static = [name in static for name in inspect.signature(function).parameters]
        self._jitted: dict[tuple[str, int, bool], Any] = {}

    def jitted(self, platform: str, *, is_tuned: bool = True) -> Any:
        """Each platform and width has its own, since JAX would reuse one's trace for another."""
        lanes = device.lanes()
        if (key := (platform, lanes, is_tuned)) not in self._jitted:

            @wraps(self.function)
            def traced(*args: Any) -> R:
                with device.tracing_for(platform), device.in_lanes(lanes):
                    return self.function(*args)

            traced.__name__ = lapack.guarded_name(traced.__name__)
            options = self._cpu_options() if is_tuned and platform == "cpu" else None
            jitted = jax.jit(traced, static_argnames=self._static, compiler_options=options)
            self._jitted.setdefault(key, jitted)
        return self._jitted[key]

    def _cpu_options(self) -> dict[str, Any]:
        return _known_cpu_options() | (_HASTY_OPTIONS if self._is_hasty else {})

    def __call__(self, *args: Any) -> R:
        if not is_outermost():
            return self.jitted(device.platform(), is_tuned=False)(*args)
        run = runner.get()
        return self.jitted(device.platform(args))(*args) if run is None else run(self, args)


# Within the front door, this runs programs from the executables that it keeps.
runner: ContextVar[Callable[[Program, tuple[Any, ...]], Any] | None] = ContextVar(
    "runner", default=None
)


def compiled(*static: str, is_hasty: bool = False) -> Callable[[Callable[..., R]], Program[R]]:
    return lambda function: Program(function, static, is_hasty)
