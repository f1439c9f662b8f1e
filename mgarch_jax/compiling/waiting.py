"""Tell someone who is watching what a long wait is for."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_PATIENCE = 2.0
# Only one wait speaks at a time, and it names the latest of those under way.
_voice = threading.Lock()
_lines: list[str] = []


def _is_watched() -> bool:
    with suppress(AttributeError, ValueError):
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    return False


@contextmanager
def waiting_for(what: str) -> Iterator[None]:
    """On a terminal or in a notebook, a line that appears after two seconds and then goes."""
    if not _is_watched():
        yield
        return
    line, is_over = f"mgarch-jax: {what}", threading.Event()

    def speak() -> None:
        if is_over.wait(_PATIENCE) or not _voice.acquire(blocking=False):
            return
        try:
            seconds, text = _PATIENCE, ""
            while not is_over.is_set():
                text = f"{[line, *_lines][-1]} ({seconds:.0f} s)".ljust(len(text))
                print(f"\r{text}", end="", file=sys.stderr, flush=True)
                seconds += not is_over.wait(1)
            print("\r" + " " * len(text) + "\r", end="", file=sys.stderr, flush=True)
        finally:
            _voice.release()

    speaker = threading.Thread(target=speak, daemon=True)
    _lines.append(line)
    speaker.start()
    try:
        yield
    finally:
        is_over.set()
        speaker.join()
        _lines.remove(line)
