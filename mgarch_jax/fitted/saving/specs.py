"""Models as JSON, and back. Only the library's own classes are ever rebuilt."""

from dataclasses import MISSING, Field, fields, is_dataclass
from numbers import Integral
from typing import Any

from mgarch_jax.core.errors import InputError
from mgarch_jax.models import catalogue
from mgarch_jax.models.catalogue import CholeskyGARCH
from mgarch_jax.models.means import MixedMean

MOST_NESTING = 20
_CLASSES = {name: getattr(catalogue, name) for name in catalogue.__all__}
# Up to format 2, a saved fit left out each option at its default. These have changed since.
_FIRST_DEFAULTS = {"CholeskyGARCH": {"beta": "product"}}


def _first_default(spec: Any, field: Field[Any]) -> Any:
    """What a file that leaves this option out means by it."""
    if isinstance(spec, CholeskyGARCH) and field.default == "stable":
        return _FIRST_DEFAULTS["CholeskyGARCH"][field.name]
    return field.default


def encode(spec: Any, *, in_full: bool = False) -> Any:
    """Unless `in_full`, without options at their first defaults, so new ones change nothing."""
    if spec is None or isinstance(spec, bool | float | str):
        return spec
    if isinstance(spec, Integral):
        return int(spec)
    if isinstance(spec, MixedMean):
        return encode(spec.means, in_full=in_full)
    if isinstance(spec, tuple):
        return [encode(item, in_full=in_full) for item in spec]
    if not is_dataclass(spec):
        return {"custom": getattr(spec, "__name__", type(spec).__name__)}
    name, options = type(spec).__name__, {}
    for field in fields(spec):
        value, default = getattr(spec, field.name), _first_default(spec, field)
        if default is MISSING or (in_full and field.init) or value != default:
            options[field.name] = encode(value, in_full=in_full)
    return {"class" if _CLASSES.get(name) is type(spec) else "custom": name, "options": options}


def describes(stored: Any, spec: Any) -> bool:
    """Whether `stored` is of this model, whichever of its options at their defaults it has."""
    return _is_within(encode(spec), stored) and _is_within(stored, encode(spec, in_full=True))


def _is_within(part: Any, whole: Any) -> bool:
    if isinstance(part, dict) and isinstance(whole, dict):
        return all(key in whole and _is_within(value, whole[key]) for key, value in part.items())
    if isinstance(part, list) and isinstance(whole, list):
        return len(part) == len(whole) and all(map(_is_within, part, whole))
    return bool(part == whole)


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
    options = {name: decode(value, depth + 1) for name, value in stored["options"].items()}
    return _CLASSES[stored["class"]](**_FIRST_DEFAULTS.get(stored["class"], {}) | options)
