"""The ridge and the lasso."""

from collections.abc import Iterable
from numbers import Real

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarch_jax.core import trees
from mgarch_jax.core.errors import InputError, check_flag, suggestion
from mgarch_jax.core.types import Numbers, Params, Scalar, Tree


def magnitude(values: Array) -> Array:
    """The absolute value, whose slope at zero is that of one side."""
    return jnp.where(values >= 0, values, -values)


def is_named(name: str, path: trees.Path) -> bool:
    return f".{name}." in f".{'.'.join(map(str, path))}."


class Shrinkage(eqx.Module):
    """A sum over the entries of some parameters, which any stage can take its own part of."""

    strength: Numbers
    names: tuple[str, ...] = eqx.field(static=True)
    off_diagonal: bool = eqx.field(static=True)

    def __init__(self, strength: Numbers, *names: str, off_diagonal: bool = False) -> None:
        kind = type(self).__name__
        check_flag("off_diagonal", off_diagonal)
        if not isinstance(strength, Real | np.ndarray | jax.Array) or isinstance(strength, bool):
            raise InputError(f'{kind} takes its strength first, as in {kind}(10.0, "A").')
        is_known = not isinstance(strength, jax.Array)
        if is_known and not (np.isfinite(strength) & (np.asarray(strength) >= 0)).all():
            raise InputError(f"The strength of {kind} must be finite and not negative.")
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError(f'{kind} needs the names of parameters, as in {kind}(10.0, "A", "B").')
        self.strength, self.names, self.off_diagonal = strength, names, off_diagonal

    def weights(self, shapes: dict[trees.Path, Tree]) -> dict[trees.Path, Tree]:
        """Each entry's strength, for the parameters that it names among `shapes`."""
        chosen = {path for name in self.names for path in _matches(name, shapes)}
        return {path: self._over(path, np.shape(shapes[path])) for path in shapes if path in chosen}

    def _over(self, path: trees.Path, shape: tuple[int, ...]) -> Tree:
        name, given = trees.describe("params", path), np.shape(self.strength)
        if len(given) > len(shape) or given != shape[len(shape) - len(given) :]:
            raise InputError(f"The penalty's strength has shape {given}, and {name} has {shape}.")
        if not self.off_diagonal:
            return self.strength * np.ones(shape, bool)
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise InputError(f"The penalty has off_diagonal=True, but {name} is no square matrix.")
        return self.strength * np.broadcast_to(~np.eye(shape[-1], dtype=bool), shape)

    def _terms(self, params: Params) -> Iterable[tuple[Array, Array]]:
        leaves = trees.leaves_by_path(params)
        return ((weight, jnp.asarray(leaves[at])) for at, weight in self.weights(leaves).items())


def _matches(name: str, shapes: dict[trees.Path, Tree]) -> list[trees.Path]:
    if found := [path for path in shapes if is_named(name, path)]:
        return found
    known = dict.fromkeys(key for path in shapes for key in path if isinstance(key, str))
    raise InputError(
        f"penalty names {name!r}, which is no estimated parameter. {suggestion(name, known)}"
    )


class Ridge(Shrinkage):
    """The penalty `strength * sum(entry^2)`, over the parameters in `names`.

    A name is any key of the parameters, as in `Ridge(10.0, "A", "B")`. `off_diagonal` leaves the
    diagonal of each matrix alone. `strength` may be traced, and may have a value for each entry.
    """

    def __call__(self, params: Params) -> Scalar:
        return jnp.asarray(sum((weight * leaf**2).sum() for weight, leaf in self._terms(params)))


class Lasso(Shrinkage):
    """The penalty `strength * sum(abs(entry))`, which sets some entries to exactly zero.

    `names` and `off_diagonal` are as in `Ridge`.
    """

    def __call__(self, params: Params) -> Scalar:
        terms = ((weight * magnitude(leaf)).sum() for weight, leaf in self._terms(params))
        return jnp.asarray(sum(terms))
