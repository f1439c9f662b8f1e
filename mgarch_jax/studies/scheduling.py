"""Spread a batch over cores, devices or an executor."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import ExitStack
from functools import partial
from operator import itemgetter
from queue import SimpleQueue
from typing import Any, NamedTuple

import jax

from mgarch_jax.compiling import background, stacks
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

Work = Callable[[Tree], Tree]


class Job(NamedTuple):
    """A task for `stacked` members of so many `rows`. A CPU takes at most `per_call` in a call."""

    task: calls.Task
    plans: Sequence[Plan]
    rows: int
    stacked: Tree
    per_call: int


class _Place(NamedTuple):
    platform: str
    devices: tuple[Any, ...]
    threads: int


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

    def gather(self, bar: Any, *job: Any) -> Tree:
        """All the results of a `Job`, in the members' order. A progress `bar` counts them."""
        return self.gather_all(bar, [Job(*job)])[0]

    def gather_all(self, bar: Any, jobs: Sequence[Job]) -> list[Tree]:
        """The same for several jobs, which compile side by side."""
        found: list[dict[int, Tree]] = [{} for _ in jobs]
        for (number, chunk), results in self._finished(jobs):
            found[number][chunk.start] = results
            bar.update(chunk.stop - chunk.start)
        return [stacks.joined([parts[start] for start in sorted(parts)]) for parts in found]

    def run(self, *job: Any) -> Iterator[tuple[slice, Tree]]:
        """Each chunk of a `Job`'s members with its results, as they finish."""
        return ((chunk, results) for (_, chunk), results in self._finished([Job(*job)]))

    def _finished(self, jobs: Sequence[Job]) -> Iterator[tuple[tuple[int, slice], Tree]]:
        pieces = defaultdict(list)
        for number, job in enumerate(jobs):
            place, work, chunks = self._divided(job)
            work = cluster.shipped(self.client, work) if self.client else work
            for rank, chunk in enumerate(chunks):
                pieces[place].append((rank, (number, chunk), work, stacks.take(job.stacked, chunk)))
        for place, own in pieces.items():
            # Each job's first chunk comes early, since the rest wait for its compilation.
            in_order = [piece[1:] for piece in sorted(own, key=itemgetter(0))]
            if self.executor is not None:
                yield from _completed(self.executor.submit, in_order)
                continue
            with background.Pool(place.threads) as pool:
                yield from _completed(partial(pool.submit, _on_idle_device(*place)), in_order)

    def _divided(self, job: Job) -> tuple[_Place, Work, list[slice]]:
        count, footprint = stacks.length(job.stacked), sizing.Footprint.of(job.plans, job.rows)
        is_large = placement.fills_accelerator(job.plans[0].n, members=count)
        with placement.placed(is_large):
            platform, chosen = device.platform(), placement.callers_choice()
            devices = [chosen] if chosen else jax.local_devices(backend=device.default().platform)
            # A spare thread keeps the cores busy while another waits for the interpreter's lock.
            threads = self.threads or max(len(devices), (device.cores() + 1) * (platform == "cpu"))
            size = footprint.per_cpu_call(job.per_call)
            if platform == "cpu":
                chunks = _shrinking(count, size, threads)
            else:
                most = min(sizing.affordable(footprint.member), math.ceil(count / threads))
                size = sizing.even_share(count, self.chunk_size or most)
                chunks, size = _equal(count, size), sizing.rounded_up(size)
        chunks = _equal(count, self.chunk_size) if self.chunk_size else chunks
        work = partial(_as_caller, scoped_settings(), is_large, job.task, footprint, size)
        return _Place(platform, tuple(devices), threads), work, chunks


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
    platform: str, devices: tuple[Any, ...], threads: int
) -> Callable[[Work, Tree], Tree]:
    idle = SimpleQueue[Any]()
    for thread in range(threads):
        idle.put(devices[thread % len(devices)])

    def placed(work: Work, chunk: Tree) -> Tree:
        place = idle.get()
        try:
            with jax.default_device(place), device.tracing_for(platform):
                return work(chunk)
        finally:
            idle.put(place)

    return placed


def _completed(
    submit: Callable[[Work, Tree], Future[Tree]], pieces: list[tuple[Any, Work, Tree]]
) -> Iterator[tuple[Any, Tree]]:
    futures = {submit(work, chunk): name for name, work, chunk in pieces}
    try:
        with background.noting_interrupts():
            for future in as_completed(list(futures)):
                yield futures.pop(future), future.result()
    finally:
        # From the last, or each that is cancelled would make room for the next to start.
        for future in reversed(futures):
            future.cancel()
