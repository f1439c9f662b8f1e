"""An append-only log of a study's finished replications."""

import json
import os
from base64 import b64decode, b64encode
from pathlib import Path
from typing import Any

import numpy as np

from mgarch_jax.core.errors import InputError
from mgarch_jax.pure.arguments import Search

_KIND = "mgarch-jax checkpoint"
_FORMAT = 3


def _decoded(chunk: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    if "indices" not in chunk:
        rows = [np.hstack([np.hstack(method) for method in row]) for row in chunk.values()]
        return np.array(list(chunk), int), np.stack(rows)
    indices = np.frombuffer(b64decode(chunk["indices"], validate=True), "<i8")
    outcomes = np.frombuffer(b64decode(chunk["outcomes"], validate=True), "<f8")
    return indices, outcomes.reshape(len(indices), -1)


class Checkpoint:
    """JSON lines: a header that identifies the study, then one line for each finished chunk.

    A line holds its replications' `indices` and `outcomes`, of `width` numbers each, as
    little-endian arrays in base 64. Up to format 2 it held lists by index, and such a file goes on
    with lines of arrays.

    `draws` names the random generator. `search` is the one that the study began with.
    Format 1 knew only the local one.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        study: str,
        draws: str,
        search: Search | None,
        width: int,
    ) -> None:
        self.path, self.indices, self.outcomes = Path(path), np.zeros(0, int), np.zeros((0, width))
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
            finished = list(map(_decoded, chunks)) if version in range(1, _FORMAT + 1) else []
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
        if any(rows.shape[1] != width or (indices < 0).any() for indices, rows in finished):
            raise InputError(f"checkpoint={str(path)!r} is damaged. Choose another path.")
        self.indices, self.outcomes = map(
            np.concatenate, zip((self.indices, self.outcomes), *finished, strict=True)
        )
        os.truncate(self.path, len(whole))

    def add(self, indices: np.ndarray, outcomes: np.ndarray) -> None:
        arrays = {"indices": indices.astype("<i8"), "outcomes": outcomes.astype("<f8")}
        self._write("ab", {name: b64encode(a.tobytes()).decode() for name, a in arrays.items()})

    def _write(self, mode: str, line: Any) -> None:
        with self.path.open(mode) as file:
            file.write(json.dumps(line).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
