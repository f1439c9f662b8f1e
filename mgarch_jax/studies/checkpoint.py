"""An append-only log of a study's finished replications."""

import json
import os
from pathlib import Path
from typing import Any

from mgarch_jax.core.errors import InputError

_KIND = "mgarch-jax checkpoint"
_FORMAT = 1


class Checkpoint:
    """JSON lines: a header that identifies the study, then one line for each finished chunk."""

    def __init__(self, path: str | os.PathLike[str], study: str) -> None:
        self.path, self.finished = Path(path), dict[int, Any]()
        header = {"kind": _KIND, "format": _FORMAT, "study": study}
        content = self.path.read_bytes() if self.path.exists() else b""
        # A kill may cut the last line short, even the header.
        whole = content[: content.rfind(b"\n") + 1]
        if not whole and json.dumps(header).encode().startswith(content):
            self._write("wb", header)
            return
        try:
            found, *chunks = map(json.loads, whole.splitlines())
            kind, version, owner = found["kind"], found["format"], found["study"]
            self.finished = {
                int(index): outcome for chunk in chunks for index, outcome in chunk.items()
            }
        except (ValueError, KeyError, TypeError, AttributeError):
            kind = None
        if kind != _KIND:
            raise InputError(
                f"checkpoint={str(path)!r} is not an intact checkpoint. Choose another path."
            )
        if version != _FORMAT:
            raise InputError(f"checkpoint={str(path)!r} has format {version}. Upgrade mgarch-jax.")
        if owner != study:
            raise InputError(
                f"checkpoint={str(path)!r} belongs to a study with other settings. Choose "
                "another path."
            )
        os.truncate(self.path, len(whole))

    def add(self, outcomes: dict[int, Any]) -> None:
        self._write("ab", outcomes)

    def _write(self, mode: str, line: Any) -> None:
        with self.path.open(mode) as file:
            file.write(json.dumps(line).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
