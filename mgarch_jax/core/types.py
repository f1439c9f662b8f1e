"""Type aliases, and the field that keeps a specification static."""

from typing import Any, Literal, TypeAlias

import equinox as eqx
from jaxtyping import Array, Float

Tree: TypeAlias = Any
Params: TypeAlias = dict[str, Any]
Shape: TypeAlias = tuple[int, ...]
Numbers: TypeAlias = Array | float
Init: TypeAlias = Literal["presample", "first", "backcast", "unconditional"]

Scalar: TypeAlias = Float[Array, ""]
Vector: TypeAlias = Float[Array, " N"]
Matrix: TypeAlias = Float[Array, "N N"]
Rows: TypeAlias = Float[Array, " T"]
Panel: TypeAlias = Float[Array, "T N"]
Matrices: TypeAlias = Float[Array, "T N N"]
Regressors: TypeAlias = Float[Array, "T K"]
RegressorRow: TypeAlias = Float[Array, " K"]


def option(default: Any, *, kw_only: bool = False) -> Any:
    """A field of a specification: part of its hash, and never traced."""
    return eqx.field(static=True, default=default, kw_only=kw_only)


def constant(value: Any) -> Any:
    """A field of a base class that this subclass does not let its user choose."""
    return eqx.field(static=True, default=value, init=False, repr=False)


def listed_option(default: Any) -> Any:
    """An option that may also be given for each series, in a list or a tuple."""
    return eqx.field(static=True, default=default, converter=_as_tuple)


def _as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
