"""Work on other threads, so that Ctrl-C reaches the caller and the process can then exit.

XLA cannot stop a program. It runs each thread's programs in order, and waits at exit for any that
no thread holds. So a program that is given up must have been started by a daemon, which holds it.
"""

import atexit
import gc
import io
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any
from weakref import WeakSet

import jax

# Windows delivers Ctrl-C only between waits.
_GLANCE = 0.1
# After an interrupt, what ends within these seconds does so before Python is torn down.
_GRACE = 1.0

_started = WeakSet[threading.Thread]()
_was_interrupted = threading.Event()


def start(name: str, work: Callable[..., None], *arguments: Any) -> threading.Thread:
    """The process waits for it at exit, unless it has been interrupted."""
    thread = threading.Thread(target=work, args=arguments, name=f"mgarch-jax {name}", daemon=True)
    thread.start()
    _started.add(thread)
    return thread


@atexit.register
def _finish() -> None:
    deadline = time.monotonic() + _GRACE
    for thread in list(_started):
        thread.join(max(deadline - time.monotonic(), 0) if _was_interrupted.is_set() else None)
    # XLA's compiler aborts a process that is torn down around it.
    while compilers := [t for t in list(_started) if t.name.endswith("compiler") and t.is_alive()]:
        if getattr(sys, "last_type", None) is KeyboardInterrupt:
            _die_of_interrupt()
        compilers[0].join()


def _die_of_interrupt() -> None:
    """As Python is about to, but without the tearing down."""
    atexit.unregister(_finish)
    atexit._run_exitfuncs()
    for file in gc.get_objects():
        if issubclass(type(file), io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            with suppress(OSError, ValueError):
                file.flush()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.raise_signal(signal.SIGINT)


def when_ready(results: Any) -> Any:
    """A daemon that waits inside JAX aborts a process that is exiting, so this waits outside."""
    began = time.monotonic()
    for leaf in jax.tree.leaves(results):
        while not leaf.is_ready():
            time.sleep(min((time.monotonic() - began) / 50, _GLANCE))
    return jax.block_until_ready(results)


@contextmanager
def noting_interrupts() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        _was_interrupted.set()
        raise


def _settle(future: Future[Any], work: Callable[..., Any], *arguments: Any) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(work(*arguments))
        except BaseException as error:
            future.set_exception(error)


def awaited(work: Callable[[], Any], check: Callable[[], None] = lambda: None) -> Any:
    """The result of `work`, unless a signal or the repeated `check` raises first."""
    future = Future[Any]()
    thread = threading.Thread(target=_settle, args=(future, work), daemon=True)
    thread.start()
    while not future.done():
        check()
        with suppress(TimeoutError):
            future.exception(_GLANCE)
    thread.join()
    return future.result()


class Pool(Executor):
    """Unlike the standard pool's threads, these do not hold up an interrupted process."""

    def __init__(self, threads: int) -> None:
        self._jobs = SimpleQueue[Any]()
        self._threads = [start("worker", self._serve) for _ in range(threads)]

    def _serve(self) -> None:
        for job in iter(self._jobs.get, None):
            _settle(*job)

    def submit(self, work: Callable[..., Any], /, *arguments: Any) -> Future[Any]:  # type: ignore[override]
        self._jobs.put((future := Future[Any](), work, *arguments))
        return future

    def __exit__(self, failure: Any, *_: Any) -> None:
        for _thread in self._threads:
            self._jobs.put(None)
        for thread in self._threads if failure is None else ():
            thread.join()
