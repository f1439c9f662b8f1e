"""Nested parameters: merging them, and fitting a user's values to a template."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from mgarch_jax.core.errors import InputError, suggestion
from mgarch_jax.core.networks import Network
from mgarch_jax.core.types import Params, Tree

Path = tuple[str | int, ...]


def children(tree: Tree) -> dict[str | int, Tree] | None:
    """The branches of a dict or tuple; None for a leaf."""
    if isinstance(tree, dict):
        return tree
    return dict(enumerate(tree)) if isinstance(tree, tuple) else None


def _like(template: Tree, branches: dict[Any, Tree]) -> Tree:
    """The inverse of `children`."""
    if isinstance(template, Network):
        return template.holding(branches)
    return tuple(branches.values()) if isinstance(template, tuple) else branches


def leaves_by_path(tree: Tree, prefix: Path = ()) -> dict[Path, Tree]:
    branches = children(tree)
    if branches is None:
        return {prefix: tree}
    nested = (leaves_by_path(branch, (*prefix, key)) for key, branch in branches.items())
    return {path: leaf for group in nested for path, leaf in group.items()}


def rebuild(template: Tree, leaves: Mapping[Path, Tree], prefix: Path = ()) -> Tree:
    """The groups of `template`, holding those of its leaves that `leaves` has."""
    branches = children(template)
    if branches is None:
        return leaves[prefix]
    kept = {
        key: rebuild(branch, leaves, (*prefix, key))
        for key, branch in branches.items()
        if children(branch) is not None or (*prefix, key) in leaves
    }
    return _like(template, kept)


def merge(base: Tree, overrides: Tree) -> Tree:
    """`base` with the leaves of `overrides`, at any depth."""
    if isinstance(overrides, dict):
        changed = {k: merge(base[k], v) if k in base else v for k, v in overrides.items()}
        return _like(base, {**base, **changed})
    if isinstance(overrides, tuple):
        return tuple(merge(*pair) for pair in zip(base, overrides, strict=True))
    return overrides


def describe(name: str, path: Path) -> str:
    return name + "".join(f"[{key!r}]" for key in path)


def _gather(name: str, template: Tree, given: Tree, path: Path) -> dict[Path, Tree]:
    """The user's values by path. A key may skip levels where that leaves no doubt."""
    branches = children(template)
    if branches is None:
        return {path: given}
    if isinstance(template, tuple) and isinstance(given, Sequence) and len(given) == len(template):
        given = dict(enumerate(given))
    if isinstance(template, Network) and not isinstance(given, Mapping):
        given = template.weights_of(describe(name, path), given)
    if not isinstance(given, Mapping):
        raise InputError(f"{describe(name, path)} must be a dict with keys from {list(branches)}.")
    found: dict[Path, Tree] = {}
    for key, value in given.items():
        route = (key,) if key in branches else _route(describe(name, path), template, key)
        inner = template
        for step in route:
            inner = inner[step]
        for where, leaf in _gather(name, inner, value, (*path, *route)).items():
            if where in found:
                raise InputError(f"{describe(name, where)} is given twice. Keep one.")
            found[where] = leaf
    return found


def _route(name: str, template: Tree, key: str | int) -> Path:
    paths = leaves_by_path(template)
    routes = list(dict.fromkeys(path[: path.index(key) + 1] for path in paths if key in path))
    if len(routes) == 1:
        return routes[0]
    if routes:
        options = " or ".join(describe(name, route) for route in routes)
        raise InputError(f"{key!r} in {name} is ambiguous. Write {options}.")
    known = dict.fromkeys(step for path in paths for step in path if isinstance(step, str))
    raise InputError(f"{name} has {key!r}, which this model lacks. {suggestion(key, known)}")


def _as_array(name: str, value: Tree, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    try:
        array = (jnp if traced else np).asarray(value, dtype)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers of shape {shape}, not {value!r}.") from None
    if array.shape != shape and array.ndim > 0:
        if array.squeeze().shape != tuple(size for size in shape if size != 1):
            raise InputError(f"{name} has shape {array.shape}; this model needs {shape}.")
        array = array.reshape(shape)
    return array if array.shape == shape else (jnp if traced else np).full(shape, array)


def conform(
    name: str,
    template: Params,
    given: Tree,
    dtype: DTypeLike,
    *,
    layouts: Mapping[Path, np.ndarray] | None = None,
) -> Params:
    """The user's values as arrays shaped like `template`. One number fills a whole parameter.

    With `layouts` any parameters may be left out, and one number leaves structural zeros NaN.
    """
    partial = layouts is not None
    shapes = leaves_by_path(template)
    found = _gather(name, template, given, ())
    missing = [path for path, leaf in shapes.items() if path not in found and leaf.size]
    if missing and not partial:
        listed = ", ".join(
            f"{describe(name, path)} of shape {shapes[path].shape}" for path in missing
        )
        raise InputError(f"This model also needs {listed}.")
    if not partial:
        found = {path: found.get(path, 0.0) for path in shapes}
    arrays = {
        path: _as_array(describe(name, path), value, shapes[path].shape, dtype)
        for path, value in found.items()
    }
    for path, layout in (layouts or {}).items():
        if path in found and not isinstance(found[path], Sequence) and not np.ndim(found[path]):
            arrays[path] = arrays[path] + np.where(layout < 0, np.nan, 0).astype(dtype)
    return rebuild(template, arrays)


def conform_rows(name: str, template: Params, given: Tree, rows: int, dtype: DTypeLike) -> Params:
    """Some parameters with a value for each of `rows`, by path. One number a row fills a value."""
    shapes, arrays = leaves_by_path(template), {}
    for path, value in _gather(name, template, given, ()).items():
        label, shape = describe(name, path), (rows, *shapes[path].shape)
        try:
            found = value if isinstance(value, jax.Array) else np.asarray(value, dtype)
        except (TypeError, ValueError):
            raise InputError(f"{label} must be an array of shape {shape}.") from None
        if found.shape[:1] != (rows,):
            raise InputError(f"{label} has shape {found.shape}; it needs a leading axis of {rows}.")
        if found.ndim == 1:
            column = _as_array(label, value, (rows,), dtype).reshape(rows, *[1] * len(shape[1:]))
            arrays[path] = column * np.ones(shape, dtype)
        else:
            arrays[path] = _as_array(label, value, shape, dtype)
    return rebuild(template, arrays)


def embed(small: Params, like: Params, fill: float = 0.0) -> Params:
    """`small` in the shapes of `like`, with `fill` for whatever it lacks."""
    known, leaves = leaves_by_path(small), {}
    for path, leaf in leaves_by_path(like).items():
        leaves[path] = np.full(leaf.shape, fill, float)
        if path in known and known[path].ndim == len(leaf.shape):
            overlap = tuple(
                slice(min(sizes)) for sizes in zip(leaf.shape, known[path].shape, strict=True)
            )
            leaves[path][overlap] = known[path][overlap]
    return rebuild(like, leaves)


def reordered(params: Params, axes: Mapping[str, str], order: Array) -> Params:
    """The parameters of the series taken in `order`. `axes` marks their trailing axes with "s"."""

    def of_leaf(name: str, leaf: Array) -> Array:
        for axis, letter in enumerate(reversed(axes.get(name, ""))):
            leaf = jnp.take(leaf, order, axis=-1 - axis) if letter == "s" else leaf
        return leaf

    return {name: of_leaf(name, leaf) for name, leaf in params.items()}


def stack(values: Sequence[Tree]) -> Tree:
    """By NumPy unless a value is JAX's, so that what is known stays out of a traced program."""
    xp = jnp if any(isinstance(value, jax.Array) for value in values) else np
    return xp.stack([xp.asarray(value) for value in values])
