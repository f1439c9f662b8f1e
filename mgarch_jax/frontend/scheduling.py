"""Spread a batch over cores, devices or an executor."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import nullcontext
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
import numpy as np

from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Tree
from mgarch_jax.frontend import engine

T = TypeVar("T")
R = TypeVar("R")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_vectorised() -> bool:
    """An accelerator wants a chunk at once. A CPU is faster a member at a time."""
    return jax.default_backend() != "cpu"


@cache
def _batched(function: Callable[..., Tree], static: tuple[Any, ...]) -> Callable[..., Tree]:
    return jax.jit(jax.vmap(partial(function, *static)))


def map_members(
    function: Callable[..., Tree],
    static: tuple[Any, ...],
    members: Sequence[tuple[Tree, ...]],
    size: int,
) -> list[Tree]:
    """`function(*static, *member)` for up to `size` members of one shape, as NumPy values."""
    if not is_vectorised():
        return [engine.to_numpy(function(*static, *member)) for member in members]
    # A short chunk is filled up, so that it shares the others' compilation.
    filled = [*members, *[members[-1]] * (size - len(members))]
    found = engine.to_numpy(
        _batched(function, static)(*jax.tree.map(lambda *leaves: np.stack(leaves), *filled))
    )
    return [jax.tree.map(lambda leaf, i=i: leaf[i], found) for i in range(len(members))]


def as_executor(executor: Any) -> Executor | None:
    """A Dask client has an executor of the standard kind."""
    executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be a Dask client or a concurrent.futures.Executor.")
    return executor


def _in_float64(task: Callable[[T], R], chunk: T) -> R:
    with engine.float64():
        return task(chunk)


def run_chunks(
    task: Callable[[T], R], chunks: Sequence[T], executor: Executor | None = None
) -> Iterator[tuple[T, R]]:
    """Each chunk with its result, as they finish. With no executor: a thread per device or core."""
    if executor is not None:
        yield from _completed(executor, partial(_in_float64, task), chunks)
        return
    devices, idle = jax.local_devices(), SimpleQueue[Any]()
    workers = len(devices) if is_vectorised() else max(len(devices), _cores())
    for worker in range(workers):
        idle.put(devices[worker % len(devices)])

    def on_idle_device(chunk: T) -> R:
        device = idle.get()
        try:
            with jax.default_device(device) if len(devices) > 1 else nullcontext():
                return _in_float64(task, chunk)
        finally:
            idle.put(device)

    with ThreadPoolExecutor(workers) as pool:
        yield from _completed(pool, on_idle_device, chunks)


def _completed(
    executor: Executor, task: Callable[[T], R], chunks: Sequence[T]
) -> Iterator[tuple[T, R]]:
    futures = {executor.submit(task, chunk): chunk for chunk in chunks}
    try:
        for future in as_completed(list(futures)):
            yield futures.pop(future), future.result()
    finally:
        for future in futures:
            future.cancel()
