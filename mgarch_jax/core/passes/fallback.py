"""The one rule for subclasses: a shortcut is dropped once a part that it spells out is replaced."""

from collections.abc import Mapping
from typing import Any

# A shortcut's name, with its plain form and the members that it is built on.
Shortcuts = Mapping[str, tuple[Any, tuple[str, ...]]]


def drop_outdated(cls: type, shortcuts: Shortcuts) -> None:
    """Give `cls` the plain form of each shortcut that was written before one of its parts."""

    def written_in(name: str) -> type:
        return next(base for base in cls.__mro__ if name in vars(base))

    def is_replaced(part: str, since: type) -> bool:
        was = getattr(since, part, None)
        if was is None or getattr(was, "__isabstractmethod__", False):
            return False
        return cls.__mro__.index(written_in(part)) < cls.__mro__.index(since)

    for name, (plain, parts) in shortcuts.items():
        has_shortcut = getattr(cls, name, plain) is not plain
        if has_shortcut and any(is_replaced(part, written_in(name)) for part in parts):
            setattr(cls, name, plain)
