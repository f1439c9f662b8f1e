"""Python's garbage collector, kept out of work that makes only long-lived objects."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused() -> Iterator[None]:
    """Afterwards all objects count as old, which spares two passes over them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
        # Thawing would also undo a freeze of the caller's.
        if not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
    finally:
        if was_enabled:
            gc.enable()
