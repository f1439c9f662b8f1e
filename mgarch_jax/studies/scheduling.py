"""Spread a batch over cores, devices or an executor."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, nullcontext
from functools import partial
from itertools import chain
from operator import itemgetter
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mgarch_jax.core import device
from mgarch_jax.core.compilation import compiled
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Tree
from mgarch_jax.fitted import host
from mgarch_jax.fitted.executables.running import scoped_settings

T = TypeVar("T")
R = TypeVar("R")
Static = tuple[Any, ...]

# A member of up to this many numbers takes about as long to dispatch as to fit, so several share
# a call.
_SMALL_MEMBER = 20_000
_PER_CALL = 32
# Other generators draw other numbers under vmap.
THREEFRY = "threefry2x32"
_MEMORY_SHARE = 0.8
# For each kind of chunk, how many members the device can take at once.
_affordable: dict[Any, int] = {}


def usual_chunk(count: int, on_cpu: int) -> int:
    """An accelerator fills up a short chunk, so there they are all of about one size."""
    if device.is_accelerator():
        return math.ceil(count / math.ceil(count / device.CHUNK))
    return min(count, on_cpu)


@compiled("function", "static")
def _at_once(function: Callable[..., Tree], static: Static, stacked: Tree, count: int) -> Tree:
    return jax.vmap(partial(function, *static))(*stacked)


@compiled("function", "static")
def _in_turn(function: Callable[..., Tree], static: Static, stacked: Tree, count: int) -> Tree:
    def member(index: Array | int) -> Tree:
        return function(*static, *jax.tree.map(itemgetter(index), stacked))

    def add(index: Array, found: Tree) -> Tree:
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), found, member(index))

    shapes = jax.eval_shape(member, 0)
    blank = jax.tree.map(lambda leaf: jnp.zeros((_PER_CALL, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(0, count, add, blank)


def map_members(
    function: Callable[..., Tree],
    static: Static,
    members: Sequence[tuple[Tree, ...]],
    size: int,
    may_vectorise: bool = True,
) -> list[Tree]:
    """`function(*static, *member)` for up to `size` members of one shape, as NumPy values."""
    if may_vectorise and device.is_accelerator():
        return _within_memory(function, static, members, size)
    if sum(map(np.size, jax.tree.leaves(members[0]))) > _SMALL_MEMBER:
        return [host.to_numpy(function(*static, *member)) for member in members]
    call, starts = partial(_in_turn, function, static), range(0, len(members), _PER_CALL)
    parts = (_in_one_call(call, members[at : at + _PER_CALL], _PER_CALL) for at in starts)
    return list(chain.from_iterable(parts))


def _within_memory(
    function: Callable[..., Tree], static: Static, members: Sequence[Tree], size: int
) -> list[Tree]:
    """All at once if the device can hold them, and otherwise in parts that it can."""
    shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(members[0]))
    known, found = (function, static, shapes, size), list[Tree]()
    while len(found) < len(members):
        part = _affordable.get(known, size)
        rest = members[len(found) :][:part]
        if known not in _affordable and (room := device.memory_bytes()):
            needed = _memory_needed(function, static, _stacked(rest, part))
            _affordable[known] = int(np.clip(part * _MEMORY_SHARE * room / needed, 1, part))
            continue
        try:
            found += _in_one_call(partial(_at_once, function, static), rest, part)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error) or part == 1:
                raise
            _affordable[known] = part // 2
    return found


def _memory_needed(function: Callable[..., Tree], static: Static, stacked: Tree) -> int:
    lowered = _at_once.jitted(device.platform()).lower(function, static, stacked, 0)
    use = lowered.compile().memory_analysis()
    return max(use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes, 1)


def _stacked(members: Sequence[Tree], size: int) -> Tree:
    # A short chunk is filled up, so that it shares the others' compilation.
    filled = [*members, *[members[-1]] * (size - len(members))]
    return jax.tree.map(lambda *leaves: np.array(leaves), *filled)


def _in_one_call(
    call: Callable[[Tree, int], Tree], members: Sequence[Tree], size: int
) -> list[Tree]:
    leaves, structure = jax.tree.flatten(host.to_numpy(call(_stacked(members, size), len(members))))
    places = [(member, ...) for member in range(len(members))]
    return [jax.tree.unflatten(structure, map(itemgetter(place), leaves)) for place in places]


def as_executor(executor: Any) -> Executor | None:
    """A Dask client has an executor of the standard kind."""
    executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be a Dask client or a concurrent.futures.Executor.")
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "executor forks its workers, and JAX hangs in a forked process. Leave executor out, "
            'which uses every core, or give it mp_context=multiprocessing.get_context("spawn").'
        )
    return executor


def _as_caller(settings: dict[str, Any], task: Callable[[T], R], chunk: T) -> R:
    with ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        with host.float64():
            return task(chunk)


def run_chunks(
    task: Callable[[T], R], chunks: Sequence[T], executor: Executor | None = None
) -> Iterator[tuple[T, R]]:
    """Each chunk with its result, as they finish. With no executor, threads share them out."""
    task = partial(_as_caller, scoped_settings(), task)
    if executor is not None:
        yield from _completed(executor, task, chunks)
        return
    platform = device.platform()
    chosen, idle = jax.config.jax_default_device, SimpleQueue[Any]()  # type: ignore[attr-defined]
    devices = jax.local_devices() if chosen is None else [chosen]
    # A spare thread keeps the cores busy while another waits for the interpreter's lock.
    workers = len(devices) if device.is_accelerator() else max(len(devices), device.cores() + 1)
    for worker in range(workers):
        idle.put(devices[worker % len(devices)])

    def on_idle_device(chunk: T) -> R:
        place = idle.get()
        try:
            with (
                jax.default_device(place) if len(devices) > 1 or chosen else nullcontext(),
                device.tracing_for(platform),
            ):
                return task(chunk)
        finally:
            idle.put(place)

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
