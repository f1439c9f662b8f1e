"""The folder of kept programs. An entry is code, so only its owner may be able to write it.

Every failure here is silent, and costs only a compilation.
"""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

LARGEST_BYTES = 500_000_000
_SUFFIX = ".program"
_OFF = ("", "0", "off", "false", "no", "none")


def location() -> Path | None:
    chosen = os.environ.get("MGARCH_JAX_CACHE")
    with suppress(RuntimeError):  # there may be no home
        if chosen is not None:
            return None if chosen.strip().lower() in _OFF else Path(chosen).expanduser()
        from platformdirs import user_cache_path

        place = user_cache_path("mgarch-jax", appauthor=False, opinion=False) / "programs"
        return place if place.is_absolute() else None
    return None


def _is_private(status: os.stat_result) -> bool:
    # Windows keeps a user's own folders private by other means.
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _digest(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def read(folder: Path, key: str) -> bytes | None:
    path = folder / f"{key}{_SUFFIX}"
    with suppress(OSError):
        if not _is_private(folder.stat()):
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            digest, payload = file.read(32), file.read()
        with suppress(OSError):
            path.touch()
        return payload if digest == _digest(key, payload) else None
    return None


def write(folder: Path, key: str, payload: bytes) -> None:
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            return
        # Another process sees the whole entry or none of it.
        handle, draft = tempfile.mkstemp(_SUFFIX, ".", folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(key, payload) + payload)
            os.replace(draft, folder / f"{key}{_SUFFIX}")
        finally:
            Path(draft).unlink(missing_ok=True)
        _drop_least_recently_used(folder)


def drop(folder: Path, key: str) -> None:
    with suppress(OSError):
        (folder / f"{key}{_SUFFIX}").unlink()


def _drop_least_recently_used(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.iterdir() if path.suffix == _SUFFIX]
    room = LARGEST_BYTES
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        room -= status.st_size
        if room < 0:
            path.unlink(missing_ok=True)
