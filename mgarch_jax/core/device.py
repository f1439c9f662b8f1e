"""The one place that decides how to run, for the device that the work will run on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import jax

from mgarch_jax.core.compat.tracing import is_traced
from mgarch_jax.core.types import Tree

_platform: ContextVar[str | None] = ContextVar("platform", default=None)
_lanes: ContextVar[int] = ContextVar("lanes", default=0)


def platform(arguments: Tree = None) -> str:
    """The one that is being traced for, else that of any placed argument, else the default."""
    if chosen := _platform.get():
        return chosen
    usual = jax.default_backend()
    for leaf in jax.tree.leaves(arguments) if usual != "cpu" else ():
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return next(iter(leaf.devices())).platform
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(default, "platform", default) or usual


def is_accelerator() -> bool:
    return platform() != "cpu"


@contextmanager
def tracing_for(name: str) -> Iterator[None]:
    """Take that platform's branches, wherever the result then runs."""
    token = _platform.set(name)
    # An accelerator's float32 products keep only about three digits, unless they are told not to.
    is_unset = name != "cpu" and jax.config.jax_default_matmul_precision is None  # type: ignore[attr-defined]
    try:
        with jax.default_matmul_precision("highest") if is_unset else nullcontext():
            yield
    finally:
        _platform.reset(token)


def lanes() -> int:
    """How many members of the batch that is being traced run side by side; 0 if it is unknown."""
    return _lanes.get()


@contextmanager
def in_lanes(count: int) -> Iterator[None]:
    token = _lanes.set(count)
    try:
        yield
    finally:
        _lanes.reset(token)


def host() -> Any:
    """The CPU, unless JAX was told to leave it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def numbers_per_block() -> int:
    """A block of rows, with its tangents, should stay in a CPU's cache or keep a GPU busy."""
    return 2**22 if is_accelerator() else 2**14


def numbers_per_pass() -> int:
    """For several tangents at once. On an accelerator each member of a batch takes as many."""
    return 2**19 if is_accelerator() else 2**24


def default() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def memory_bytes() -> int | None:
    """What the default device can hold, if it says."""
    return (default().memory_stats() or {}).get("bytes_limit")
