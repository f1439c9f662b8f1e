"""An append-only log of a study's finished replications."""

import json
import os
from base64 import b64decode, b64encode
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from mgarch_jax.core.errors import InputError
from mgarch_jax.pure.arguments import Search

_KIND = "mgarch-jax checkpoint"
_ONE_CELL, _FORMAT = 3, 4

Finished = tuple[np.ndarray, np.ndarray]


def _decoded(chunk: dict[str, Any]) -> Finished:
    if "indices" not in chunk:
        rows = [np.hstack([np.hstack(method) for method in row]) for row in chunk.values()]
        return np.array(list(chunk), int), np.stack(rows)
    indices = np.frombuffer(b64decode(chunk["indices"], validate=True), "<i8")
    outcomes = np.frombuffer(b64decode(chunk["outcomes"], validate=True), "<f8")
    return indices, outcomes.reshape(len(indices), -1)


class Checkpoint:
    """JSON lines: a header that identifies the study, then one line for each finished chunk.

    A line holds its replications' `indices` and `outcomes` as little-endian arrays in base 64, and
    names its `cell` unless that is the whole `study`, as it is up to format 3. Up to format 2 a
    line held lists by index, and such a file goes on with lines of arrays.

    `cells` has each one's fingerprint, and how many numbers an outcome has. The file may hold
    others too. `draws` names the random generator. `search` is the one that the study began with.
    Format 1 knew only the local one.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        study: str,
        cells: list[tuple[str, int]],
        draws: str,
        search: Search | None,
    ) -> None:
        self.path, self._study, self._cells = Path(path), study, [name for name, _ in cells]
        self.search: Search = search or "global"
        header = {
            "kind": _KIND,
            "format": _ONE_CELL if self._cells == [study] else _FORMAT,
            "study": study,
            "draws": draws,
            "search": self.search,
        }
        content = self.path.read_bytes() if self.path.exists() else b""
        # A kill may cut the last line short, even the header.
        whole = content[: content.rfind(b"\n") + 1]
        is_new = not whole and json.dumps(header).encode().startswith(content)
        chunks = {} if is_new else self._read(whole, draws, search)
        self.finished = [self._joined(chunks.get(name, []), width) for name, width in cells]
        if is_new:
            self._write("wb", header)
        else:
            os.truncate(self.path, len(whole))

    def _refusal(self, cause: str, remedy: str = "Choose another path.") -> InputError:
        return InputError(f"checkpoint={str(self.path)!r} {cause}. {remedy}")

    def _read(self, whole: bytes, draws: str, search: Search | None) -> dict[str, list[Finished]]:
        chunks = defaultdict(list)
        try:
            found, *lines = map(json.loads, whole.splitlines())
            kind, version, owner = found["kind"], found["format"], found["study"]
            for line in lines if version in range(1, _FORMAT + 1) else ():
                chunks[line.get("cell", owner)].append(_decoded(line))
        except (ValueError, KeyError, TypeError, AttributeError):
            kind = None
        if kind != _KIND:
            raise self._refusal("is not an intact checkpoint")
        if version not in range(1, _FORMAT + 1):
            raise self._refusal(f"has format {version}", "Upgrade mgarch-jax.")
        if owner != self._study or found.get("draws", draws) != draws:
            raise self._refusal("belongs to a study with other settings")
        self.search = found.get("search", "local")
        if search not in (None, self.search):
            raise self._refusal(
                f"was written under search={self.search!r}",
                "Leave search out to resume it, or choose another path.",
            )
        return chunks

    def _joined(self, chunks: list[Finished], width: int) -> Finished:
        if any(rows.shape[1] != width or (indices < 0).any() for indices, rows in chunks):
            raise self._refusal("is damaged")
        indices, outcomes = zip((np.zeros(0, int), np.zeros((0, width))), *chunks, strict=True)
        return np.concatenate(indices), np.concatenate(outcomes)

    def add(self, cell: int, indices: np.ndarray, outcomes: np.ndarray) -> None:
        arrays = {"indices": indices.astype("<i8"), "outcomes": outcomes.astype("<f8")}
        line = {name: b64encode(array.tobytes()).decode() for name, array in arrays.items()}
        self._write(
            "ab", line if self._cells == [self._study] else {"cell": self._cells[cell], **line}
        )

    def _write(self, mode: str, line: Any) -> None:
        with self.path.open(mode) as file:
            file.write(json.dumps(line).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
