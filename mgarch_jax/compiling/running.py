"""Run a program from memory, else from the folder, else by compiling it."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import jax

from mgarch_jax.compiling import background, folder
from mgarch_jax.compiling.keys import key_of
from mgarch_jax.compiling.program import Program
from mgarch_jax.compiling.waiting import waiting_for
from mgarch_jax.core import device
from mgarch_jax.core.compat import serialised

# JAX keeps these for each thread, and they change what a program computes.
SCOPED_SETTINGS = ("threefry_partitionable", "default_prng_impl", "default_matmul_precision")
# Each executable holds many of the process's memory maps.
_MOST_IN_MEMORY = 200

Arguments = tuple[Any, ...]
Entry = tuple[Path | None, str | None, bytes | None]
Calls = Callable[[], Iterable[tuple[Program, Arguments]]]


class _Signature(NamedTuple):
    program: Program
    static: Arguments
    tree: Any
    leaves: Arguments
    settings: Arguments


class _Kept(NamedTuple):
    """An executable from the folder, with its entry there."""

    executable: Any
    place: Path
    key: str


_executables: OrderedDict[_Signature, Future[Any]] = OrderedDict()
# The keys of kept programs that failed to run. A read-only folder would go on offering them.
_spoilt: set[str] = set()
_lock = threading.Lock()
_expected: ContextVar[Calls | None] = ContextVar("expected", default=None)


def scoped_settings() -> dict[str, Any]:
    return {name: getattr(jax.config, f"jax_{name}") for name in SCOPED_SETTINGS}


def forget() -> None:
    with _lock:
        _executables.clear()
        _spoilt.clear()


@contextmanager
def expecting(calls: Calls) -> Iterator[None]:
    """If a program must be compiled here, prepare these likely next ones meanwhile."""
    token = _expected.set(calls)
    try:
        yield
    finally:
        _expected.reset(token)


def _kind(leaf: Any) -> Any:
    if isinstance(leaf, bool | int | float) and not hasattr(leaf, "dtype"):
        return type(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def _split(program: Program, args: Arguments) -> tuple[_Signature, Arguments]:
    dynamic = tuple(
        arg for arg, is_static in zip(args, program.is_static, strict=False) if not is_static
    )
    leaves, tree = jax.tree.flatten(dynamic)
    static, settings = (
        tuple(compress(args, program.is_static)),
        (device.platform(), device.lanes(), device.default(), *scoped_settings().values()),
    )
    return _Signature(program, static, tree, tuple(map(_kind, leaves)), settings), dynamic


def _look_up(signature: _Signature) -> Entry:
    """The folder, the program's key there, and its entry, as far as each exists."""
    place = folder.location()
    key = key_of(*signature) if place else None
    return place, key, folder.read(place, key) if place and key else None


def _loaded(entry: Entry, dynamic: Arguments) -> _Kept | None:
    place, key, payload = entry
    if not (place and key and payload) or key in _spoilt:
        return None
    executable = serialised.from_bytes(payload, dynamic)
    return _Kept(executable, place, key) if executable else None


def _begin(signature: _Signature, args: Arguments, dynamic: Arguments, future: Future[Any]) -> bool:
    """Load the program, or trace it and set it compiling. Says if it will be new to the folder."""
    place, key, _ = entry = _look_up(signature)
    if loaded := _loaded(entry, dynamic):
        future.set_result(loaded)
        return False
    lowered = signature.program.jitted(device.platform()).lower(*args)
    # A program that comes out of JAX's own cache is serialised without its kernels.
    key = None if jax.config.jax_compilation_cache_dir else key  # type: ignore[attr-defined]

    def finish() -> None:
        try:
            with jax.enable_x64(True):
                executable = lowered.compile()
        except BaseException as error:
            _fail(signature, future, error)
            return
        # Once a program has sorted anything, XLA can no longer serialise it.
        payload = serialised.to_bytes(executable) if key else None
        future.set_result(executable)
        if place and key and payload:
            folder.write(place, key, payload)

    # XLA compiles without the interpreter's lock, so this thread is free to trace the next program.
    background.start("compiler", finish)
    return bool(key)


def _fail(signature: _Signature, future: Future[Any], error: BaseException) -> None:
    with _lock:
        _executables.pop(signature, None)
    future.set_exception(error)


def _obtain(signature: _Signature, args: Arguments, dynamic: Arguments) -> tuple[Future[Any], bool]:
    with _lock:
        if (future := _executables.get(signature)) is not None:
            return future, False
        future = _executables[signature] = Future()
        while len(_executables) > _MOST_IN_MEMORY:
            _executables.popitem(last=False)
    try:
        return future, _begin(signature, args, dynamic, future)
    except BaseException as error:
        _fail(signature, future, error)
        raise


def _prepare(calls: Calls, awaited: Future[Any]) -> None:
    # Whatever fails here fails again, and is reported, if it is ever asked for.
    with suppress(Exception):
        for program, args in calls():
            if awaited.done():
                return
            signature, dynamic = _split(program, args)
            _obtain(signature, args, dynamic)


def run(program: Program, args: Arguments) -> Any:
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans:
        return program.jitted(device.platform())(*args)
    signature, dynamic = _split(program, args)
    with background.noting_interrupts():
        found = _ready(signature, args, dynamic)
        if isinstance(found, _Kept):
            try:
                return _execute(found.executable, dynamic)
            except Exception as error:
                if "RESOURCE_EXHAUSTED" in str(error):
                    raise
            _drop(signature, found)
            return run(program, args)
        return _execute(found, dynamic)


def _drop(signature: _Signature, kept: _Kept) -> None:
    folder.drop(kept.place, kept.key)
    with _lock:
        _spoilt.add(kept.key)
        _executables.pop(signature, None)


def _execute(executable: Any, dynamic: Arguments) -> Any:
    """To its end, since only then is a failure known."""
    place = device.default()

    def results() -> Any:
        with jax.enable_x64(True), jax.default_device(place):
            return background.when_ready(executable(*dynamic))

    if threading.current_thread() is not threading.main_thread():
        return results()
    return background.awaited(results)


def executable_for(program: Program, args: Arguments) -> tuple[Any, Arguments]:
    """With those of the arguments that it takes."""
    signature, dynamic = _split(program, args)
    found = _ready(signature, args, dynamic)
    return found.executable if isinstance(found, _Kept) else found, dynamic


def _ready(signature: _Signature, args: Arguments, dynamic: Arguments) -> Any:
    with _lock:
        if (future := _executables.get(signature)) is not None:
            _executables.move_to_end(signature)
    if future is None or not future.done():
        with waiting_for("compiling, which happens once for each model and size"):
            future, is_new = _obtain(signature, args, dynamic)
            if is_new and (calls := _expected.get()):
                _prepare(calls, future)
            future.result()
    return future.result()
