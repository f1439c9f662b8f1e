"""The one way that an output reaches the disk."""

import errno
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mgarch_jax.core.errors import InputError


def check_writable(path: Path) -> None:
    if path.is_dir() or not path.resolve().parent.is_dir():
        raise InputError(f"Cannot write {str(path)!r}: it must be a file in a folder that exists.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))


def holds_something(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _take_permissions(draft: Path, old: os.stat_result) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(draft, old.st_uid, -1)
        try:
            os.chown(draft, -1, old.st_gid)
        except OSError:
            # What one group was allowed must not pass to another.
            mode &= ~stat.S_IRWXG if draft.stat().st_gid != old.st_gid else mode
    draft.chmod(mode)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path`, and its permissions, only once it is whole."""
    path = Path(path)
    check_writable(path)
    old = path.stat() if path.exists() else None
    if old and not stat.S_ISREG(old.st_mode):
        # A pipe or a device holds nothing to lose, and must stay what it is.
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    draft, mode = path.with_name(f".{uuid.uuid4().hex}.part"), 0o600 if old else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old:
            _take_permissions(draft, old)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
