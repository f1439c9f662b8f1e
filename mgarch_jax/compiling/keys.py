"""A name for all that decides what a program computes. A stale one would be a wrong answer."""

import hashlib
import os
import platform
import sys
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np
import scipy

from mgarch_jax.compiling.program import Program
from mgarch_jax.core import IMPORTED_AT, device
from mgarch_jax.estimation.plan import Plan

_PACKAGE = Path(__file__).parents[1]
_IDLE_SETTINGS = ("cache", "log", "dump", "traceback", "default_device")


class _ForeignError(Exception):
    """Something whose code or value the key does not cover."""


def _is_ours(code: Any) -> bool:
    """Whether this is a function or class that the package's source defines at its top level."""
    module = sys.modules.get(getattr(code, "__module__", ""))
    is_named = getattr(module, getattr(code, "__qualname__", ""), None) is code
    return is_named and code.__module__.startswith(f"{_PACKAGE.name}.")


def _is_patched(cls: type) -> bool:
    """Whether a method has been replaced by one from elsewhere."""
    members = (member for base in cls.__mro__ if _is_ours(base) for member in vars(base).values())
    functions = (getattr(member, "fget", member) for member in members)
    # `functools.wraps` copies a function's names, but not the globals in which it was written.
    homes = {
        f.__globals__.get("__name__", "").partition(".")[0]
        for f in functions
        if isinstance(f, FunctionType) and f.__module__
    }
    return not homes <= {_PACKAGE.name, "equinox", "dataclasses", "reprlib"}


def _identity(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.integer):
        return repr(value)
    if type(value) in (tuple, list):
        return [_identity(item) for item in value]
    if isinstance(value, Plan):
        return _identity(("plan", value.model, value.method, value.n, value.k))
    if isinstance(value, FunctionType | Program | type) and _is_ours(value):
        return value.__module__, value.__qualname__  # type: ignore[union-attr]
    if is_dataclass(value) and not isinstance(value, type) and not _is_patched(type(value)):
        return _identity((type(value), [getattr(value, field.name) for field in fields(value)]))
    raise _ForeignError


def _structure(tree: Any) -> Any:
    kind, extra = tree.node_data() or (None, None)
    name = kind.__name__ if kind in (dict, list, tuple, type(None)) else _identity(kind)
    return name, _identity(extra), [_structure(child) for child in tree.children()]


def _processor() -> str:
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        return str([line for line in first if line.startswith(("model", "flags", "Feat", "CPU"))])
    # Where the instruction set cannot be read, only the same machine is safe.
    return f"{platform.node()} {platform.processor()}"


@cache
def _sources() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))


@cache
def _installation(place: Any) -> str:
    source = hashlib.sha256()
    for path in _sources():
        source.update(f"{path.relative_to(_PACKAGE)}\0".encode() + path.read_bytes())
    versions = [module.__version__ for module in (jax, jaxlib, equinox, np, scipy)]
    machine = [platform.machine(), _processor(), place.device_kind, place.client.platform_version]
    return str([source.hexdigest(), sys.version, versions, machine, os.environ.get("XLA_FLAGS")])


def _source_is_what_runs() -> bool:
    """After an edit, the files no longer describe the code in memory."""
    return bool(_sources()) and all(path.stat().st_ctime < IMPORTED_AT for path in _sources())


def key_of(program: Program, static: Any, tree: Any, leaves: Any, scope: Any) -> str | None:
    """None if the program may not be kept: it holds a user's code, or the source has changed."""
    try:
        if not _source_is_what_runs():
            return None
        settings = sorted(
            (name, str(value))
            for name, value in jax.config.values.items()
            if not any(word in name for word in _IDLE_SETTINGS)
        )
        name = program.function.__module__, program.function.__qualname__
        parts = [
            _installation(device.default()),
            settings,
            scope,
            name,
            _identity(static),
            _structure(tree),
            leaves,
        ]
    except (_ForeignError, OSError):
        return None
    return hashlib.sha256(str(parts).encode()).hexdigest()
