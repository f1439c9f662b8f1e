"""Where the front door runs a job: on the accelerator if it can fill it, and otherwise on the CPU.

A solver's step costs an accelerator hundreds of launches, however little they do.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax

from mgarch_jax.core import device

# From about these sizes an H100 should overtake its host. See docs/accelerators.md.
_SERIES = 50
_MEMBERS_PER_CORE = 256
_PATH_NUMBERS = 10_000_000

_moved_to: ContextVar[Any] = ContextVar("moved_to", default=None)


def fills_accelerator(n: int, members: int = 1, paths: int = 0) -> bool:
    """For so many fits of `n` series, or so many simulated `paths` of them."""
    return (
        n >= _SERIES
        or members >= _MEMBERS_PER_CORE * device.cores()
        or paths * n**2 >= _PATH_NUMBERS
    )


def _has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def callers_choice() -> Any:
    """The default device, if the caller has set one."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return None if default is None or default is _moved_to.get() else device.default()


@contextmanager
def placed(is_large: bool) -> Iterator[None]:
    if not _has_accelerator() or callers_choice() is not None:
        yield
        return
    chosen = None if is_large else device.host()
    token = _moved_to.set(chosen)
    try:
        with jax.default_device(chosen):
            yield
    finally:
        _moved_to.reset(token)
