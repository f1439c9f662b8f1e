"""An append-only log of a study's finished replications."""

import json
import os
from pathlib import Path
from typing import Any

from mgarch_jax.core.errors import InputError
from mgarch_jax.pure.arguments import Search

_KIND = "mgarch-jax checkpoint"
_FORMAT = 2


class Checkpoint:
    """JSON lines: a header that identifies the study, then one line for each finished chunk.

    `draws` names the random generator. `search` is the one that the study began with.
    Format 1 knew only the local one.
    """

    def __init__(
        self, path: str | os.PathLike[str], study: str, draws: str, search: Search | None
    ) -> None:
        self.path, self.finished = Path(path), dict[int, Any]()
        self.search: Search = search or "global"
        header = {
            "kind": _KIND,
            "format": _FORMAT,
            "study": study,
            "draws": draws,
            "search": self.search,
        }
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
        if version not in range(1, _FORMAT + 1):
            raise InputError(f"checkpoint={str(path)!r} has format {version}. Upgrade mgarch-jax.")
        if owner != study or found.get("draws", draws) != draws:
            raise InputError(
                f"checkpoint={str(path)!r} belongs to a study with other settings. Choose "
                "another path."
            )
        self.search = found.get("search", "local")
        if search not in (None, self.search):
            raise InputError(
                f"checkpoint={str(path)!r} was written under search={self.search!r}. Leave "
                "search out to resume it, or choose another path."
            )
        os.truncate(self.path, len(whole))

    def add(self, outcomes: dict[int, Any]) -> None:
        self._write("ab", outcomes)

    def _write(self, mode: str, line: Any) -> None:
        with self.path.open(mode) as file:
            file.write(json.dumps(line).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
