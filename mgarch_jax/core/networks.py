"""An Equinox module as a group of parameters."""

from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax

from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Tree


@dataclass(frozen=True)
class _Skeleton:
    """A module without its weights. One that is built afresh, lambdas and all, equals the last."""

    structure: Any
    names: tuple[str, ...]
    signature: tuple[Any, ...]
    others: dict[str, Any] = field(compare=False)


@jax.tree_util.register_pytree_with_keys_class
class Network(dict[str, Any]):
    """A module's weights by name, such as `"layers.0.weight"`. Call it as you would the module."""

    def __init__(self, weights: Tree, skeleton: _Skeleton) -> None:
        super().__init__(weights)
        self._skeleton = skeleton

    @staticmethod
    def of(name: str, module: Any) -> "Network":
        paths, structure = jax.tree.flatten_with_path(module)
        leaves = {jax.tree_util.keystr(at, simple=True, separator="."): leaf for at, leaf in paths}
        weights = {key: leaf for key, leaf in leaves.items() if eqx.is_inexact_array(leaf)}
        others = {key: leaf for key, leaf in leaves.items() if key not in weights}
        if not isinstance(module, eqx.Module) or any(map(eqx.is_array, others.values())):
            raise InputError(f"{name} must be an Equinox module whose arrays are all floating.")
        signature = tuple(getattr(leaf, "__code__", leaf) for leaf in others.values())
        return Network(weights, _Skeleton(structure, tuple(leaves), signature, others))

    def weights_of(self, name: str, module: Any) -> "Network":
        found = Network.of(name, module)
        if found._skeleton != self._skeleton:
            raise InputError(f"{name} differs from the model's module in more than its weights.")
        return found

    def holding(self, values: Tree) -> "Network":
        """The same module with other values under its names."""
        return Network(values, self._skeleton)

    @property
    def module(self) -> Any:
        """The Equinox module with these weights."""
        skeleton = self._skeleton
        leaves = {**skeleton.others, **self}
        return jax.tree.unflatten(skeleton.structure, [leaves[name] for name in skeleton.names])

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.module(*args, **options)

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        names = tuple(sorted(self))
        return [(jax.tree_util.DictKey(n), self[n]) for n in names], (names, self._skeleton)

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> "Network":
        return cls(zip(static[0], leaves, strict=True), static[1])
