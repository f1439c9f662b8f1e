"""The library's warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_silenced: ContextVar[tuple[type, ...]] = ContextVar("silenced", default=())


class MGARCHWarning(UserWarning):
    """The base of all warnings from this library."""


class ConvergenceWarning(MGARCHWarning):
    """An estimate is not a verified optimum."""


class DataWarning(MGARCHWarning):
    """Some of the data was left out, or cannot all be used."""


class InvertibilityWarning(MGARCHWarning):
    """A fitted filter does not forget its start, so its paths cannot be trusted."""


class IndefiniteWarning(MGARCHWarning):
    """A forecast or simulated covariance is not positive definite."""


@contextmanager
def silencing(category: type[MGARCHWarning]) -> Iterator[None]:
    """In this thread alone, where `warnings.catch_warnings` would act on the whole process."""
    token = _silenced.set((*_silenced.get(), category))
    try:
        yield
    finally:
        _silenced.reset(token)


def warn(message: str, category: type[MGARCHWarning]) -> None:
    """Warn, pointing at the first caller outside the library."""
    if issubclass(category, _silenced.get()):
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mgarch_jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
