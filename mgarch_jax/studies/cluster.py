"""Send a study's work to a Dask cluster, whole, and only to workers that run the same package."""

import io
import pickle
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import MISSING, field, fields
from functools import partial
from typing import Any
from uuid import uuid4
from weakref import WeakKeyDictionary, WeakValueDictionary

import equinox as eqx

from mgarch_jax.compiling import background
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Tree

_FIELD = ("default", "default_factory", "init", "repr", "compare", "kw_only")

# A worker builds each class once, so that it compiles for it once.
_tokens = WeakKeyDictionary[type, str]()
_classes = WeakValueDictionary[str, type]()


def client_of(executor: Any) -> Any:
    """The Dask client that `executor` is or came from, if any."""
    client = getattr(executor, "_client", executor)
    return client if hasattr(client, "get_executor") else None


def _outline(token: str, meta: type, name: str, bases: Any, options: dict[str, Any]) -> type:
    """A class with its fields, to which the pickle then adds its methods."""
    if (cls := _classes.get(token)) is None:
        body = {option: field(**settings) for option, settings in options.items()}
        cls = meta(name, bases, {"__annotations__": dict.fromkeys(options, Any), **body})
        _classes[token], _tokens[cls] = cls, token
    return cls


def _packed(work: Any) -> bytes:
    """Cloudpickle makes a class from `__main__` empty, and fills it afterwards.

    Equinox reads the fields when the class is made, so all its instances would compare equal.
    """
    import cloudpickle

    class Packer(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            recipe = super().reducer_override(value)
            is_spec = isinstance(value, type) and issubclass(value, eqx.Module)
            if recipe is NotImplemented or not is_spec:
                return recipe
            options = {
                one.name: {key: v for key in _FIELD if (v := getattr(one, key)) is not MISSING}
                | {"metadata": dict(one.metadata)}
                for one in fields(value)
            }
            token = _tokens.setdefault(value, uuid4().hex)
            _classes[token] = value
            outline = token, type(value), value.__name__, value.__bases__, options
            return _outline, outline, *recipe[2:]

    Packer(file := io.BytesIO()).dump(work)
    return file.getvalue()


def _release_reader() -> Callable[[], str]:
    # A nested function travels by value, so it runs whatever a worker has installed.
    def release() -> str:
        import hashlib
        import importlib
        from pathlib import Path

        try:
            package = importlib.import_module("mgarch_jax")
        except ImportError:
            return "no copy"
        folder, source = Path(package.__path__[0]), hashlib.sha256()
        for path in sorted(folder.rglob("*.py"), key=lambda path: path.parts):
            source.update(path.read_text("utf-8").encode())
        return f"version {package.__version__} (source {source.hexdigest()[:8]})"

    return release


def _check_release(ours: str, theirs: str, worker: str) -> None:
    if theirs != ours:
        raise InputError(
            f"The Dask worker {worker} has {theirs} of mgarch-jax, and this process has {ours}. "
            "Install the same one on every worker, and restart them."
        )


def _on_worker(release: str, packed: bytes, chunk: Tree) -> Tree:
    from distributed import get_worker

    worker = get_worker()
    # It may have joined since the study began.
    _check_release(release, _release_reader()(), worker.address)
    key = worker.get_current_task()

    def check_still_wanted() -> None:
        """Dask cannot stop a running task, and a worker that is closing waits for it."""
        state = getattr(worker.state.tasks.get(key), "state", None)
        if state == "cancelled" or worker.status.name in ("closing", "closed"):
            raise KeyboardInterrupt

    try:
        with background.noting_interrupts():
            return background.awaited(partial(pickle.loads(packed), chunk), check_still_wanted)
    except KeyboardInterrupt:
        raise CancelledError from None


def shipped(client: Any, work: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
    """`work` as a task for the client's workers."""
    read = _release_reader()
    ours = read()
    for worker, theirs in client.run(read).items():
        _check_release(ours, theirs, worker)
    return partial(_on_worker, ours, _packed(work))
