"""Spread a batch over cores, devices or an executor."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import ExitStack
from functools import partial
from operator import itemgetter
from queue import SimpleQueue
from typing import Any, NamedTuple

import jax

from mgarch_jax.compiling import background
from mgarch_jax.compiling.running import scoped_settings
from mgarch_jax.core import device
from mgarch_jax.core.errors import InputError, check_count
from mgarch_jax.core.types import Tree
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.fitted import host, placement
from mgarch_jax.studies import calls, cluster, sizing

# Other generators draw other numbers under vmap.
THREEFRY = "threefry2x32"
_FEWEST_PER_CHUNK = 16


class Workers(NamedTuple):
    """An `executor`, or else every local core or device."""

    executor: Executor | None
    threads: int | None
    chunk_size: int | None
    client: Any

    @staticmethod
    def of(executor: Any, chunk_size: int | None = None) -> "Workers":
        check_count("chunk_size", 1 if chunk_size is None else chunk_size, 1)
        client = cluster.client_of(executor)
        threads = (
            sum(client.nthreads().values()) if client else getattr(executor, "_max_workers", None)
        )
        return Workers(_as_executor(executor), threads, chunk_size, client)

    def gather(self, bar: Any, *arguments: Any) -> Tree:
        """All the results of `run`, in the members' order. A progress `bar` counts them."""
        found = {}
        for chunk, results in self.run(*arguments):
            found[chunk.start] = results
            bar.update(chunk.stop - chunk.start)
        return calls.joined([found[start] for start in sorted(found)])

    def run(
        self, task: calls.Task, plans: Sequence[Plan], rows: int, stacked: Tree, per_call: int
    ) -> Iterator[tuple[slice, Tree]]:
        """Each chunk of the `stacked` members with its results, as they finish.

        A CPU takes at most `per_call` members in a call.
        """
        count, footprint = calls.length(stacked), sizing.Footprint.of(plans, rows)
        is_large = placement.fills_accelerator(plans[0].n, members=count)
        with placement.placed(is_large):
            platform, chosen = device.platform(), placement.callers_choice()
            devices = [chosen] if chosen else jax.local_devices(backend=device.default().platform)
            # A spare thread keeps the cores busy while another waits for the interpreter's lock.
            threads = self.threads or max(len(devices), (device.cores() + 1) * (platform == "cpu"))
            size = footprint.per_cpu_call(per_call)
            if platform == "cpu":
                chunks = _shrinking(count, size, threads)
            else:
                most = min(sizing.affordable(footprint.member), math.ceil(count / threads))
                size = sizing.even_share(count, self.chunk_size or most)
                chunks, size = _equal(count, size), sizing.rounded_up(size)
        chunks = _equal(count, self.chunk_size) if self.chunk_size else chunks
        work = partial(_as_caller, scoped_settings(), is_large, task, footprint, size)
        if self.executor is not None:
            sent = cluster.shipped(self.client, work) if self.client else work
            yield from _completed(self.executor, sent, stacked, chunks)
            return
        with background.Pool(threads) as pool:
            placed = _on_idle_device(work, platform, devices, threads)
            yield from _completed(pool, placed, stacked, chunks)


def _equal(count: int, size: int) -> list[slice]:
    return [slice(at, min(at + size, count)) for at in range(0, count, size)]


def _shrinking(count: int, most: int, threads: int) -> list[slice]:
    """Large chunks cost the interpreter little, and small last ones let threads end together."""
    chunks, done, fewest = [], 0, min(_FEWEST_PER_CHUNK, math.ceil(count / (2 * threads)))
    while done < count:
        size = min(max((count - done) // (2 * threads), fewest), most, count - done)
        chunks.append(slice(done, done := done + size))
    return chunks


def _as_executor(executor: Any) -> Executor | None:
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


def _as_caller(settings: dict[str, Any], is_large: bool, *arguments: Any) -> Tree:
    with ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        with host.float64(is_large):
            return calls.in_calls(*arguments)


def _on_idle_device(
    work: Callable[[Tree], Tree], platform: str, devices: list[Any], threads: int
) -> Callable[[Tree], Tree]:
    idle = SimpleQueue[Any]()
    for thread in range(threads):
        idle.put(devices[thread % len(devices)])

    def placed(chunk: Tree) -> Tree:
        place = idle.get()
        try:
            with jax.default_device(place), device.tracing_for(platform):
                return work(chunk)
        finally:
            idle.put(place)

    return placed


def _completed(
    executor: Executor, work: Callable[[Tree], Tree], stacked: Tree, chunks: list[slice]
) -> Iterator[tuple[slice, Tree]]:
    futures = {executor.submit(work, jax.tree.map(itemgetter(at), stacked)): at for at in chunks}
    try:
        with background.noting_interrupts():
            for future in as_completed(list(futures)):
                yield futures.pop(future), future.result()
    finally:
        # From the last, or each that is cancelled would make room for the next to start.
        for future in reversed(futures):
            future.cancel()
