"""Models as JSON, and back. Only the library's own classes are ever rebuilt."""

from dataclasses import MISSING, fields, is_dataclass
from numbers import Integral
from typing import Any

from mgarch_jax.core.errors import InputError
from mgarch_jax.models import catalogue
from mgarch_jax.models.means import MixedMean

MOST_NESTING = 20
_CLASSES = {name: getattr(catalogue, name) for name in catalogue.__all__}


def encode(spec: Any) -> Any:
    """Options left at their defaults are left out, so that adding an option changes nothing."""
    if spec is None or isinstance(spec, bool | float | str):
        return spec
    if isinstance(spec, Integral):
        return int(spec)
    if isinstance(spec, MixedMean):
        return encode(spec.means)
    if isinstance(spec, tuple):
        return [encode(item) for item in spec]
    if not is_dataclass(spec):
        return {"custom": getattr(spec, "__name__", type(spec).__name__)}
    name = type(spec).__name__
    values = {field.name: (getattr(spec, field.name), field.default) for field in fields(spec)}
    options = {
        key: encode(value)
        for key, (value, default) in values.items()
        if default is MISSING or value != default
    }
    return {"class" if _CLASSES.get(name) is type(spec) else "custom": name, "options": options}


def decode(stored: Any, depth: int = 0) -> Any:
    if depth > MOST_NESTING:
        raise InputError(f"its model is nested more than the limit of {MOST_NESTING} deep")
    if isinstance(stored, list):
        return tuple(decode(item, depth + 1) for item in stored)
    if not isinstance(stored, dict):
        return stored
    if "custom" in stored:
        raise InputError(
            f"its model holds your own {stored['custom']!r}. Pass the model: mg.load(path, "
            "model=...)"
        )
    if stored["class"] not in _CLASSES:
        raise InputError(f"its model {stored['class']!r} is unknown. Upgrade mgarch-jax")
    return _CLASSES[stored["class"]](
        **{name: decode(value, depth + 1) for name, value in stored["options"].items()}
    )
