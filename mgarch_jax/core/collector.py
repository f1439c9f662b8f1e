"""Python's garbage collector, kept out of work that makes only long-lived objects."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """Afterwards all objects count as old, which spares two passes over them."""
    with paused():
        yield
        # Thawing would also undo a freeze of the caller's.
        if not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
