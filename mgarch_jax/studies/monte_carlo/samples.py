"""A replication's sample, from a cell's model or from a user's own function."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from mgarch_jax.compiling.program import compiled
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Panel, Params, Regressors, Tree
from mgarch_jax.models.model import Model
from mgarch_jax.pure import arguments
from mgarch_jax.pure.passes import simulate
from mgarch_jax.statistics.member import Own
from mgarch_jax.studies.monte_carlo.designs import STRUCTURAL, Cell


@dataclass(frozen=True)
class Sampler:
    """What decides the program that draws. A user's `draw` gets the `plain` settings untraced."""

    model: Model
    n: int
    hold_back: int
    burn: int
    generator: str
    is_partitionable: bool
    draw: Own | None = None
    plain: tuple[tuple[str, Any], ...] = ()


class Values(NamedTuple):
    """What may differ between cells that share that program."""

    params: Params | None
    numbers: dict[str, Tree]


def for_cell(sampler: Sampler, cell: Cell) -> tuple[Sampler, Values]:
    own = {k: v for k, v in cell.design.settings.items() if sampler.draw and k not in STRUCTURAL}
    numbers = {
        name: np.asarray(value)
        for name, value in own.items()
        if isinstance(value, float | np.floating | list | np.ndarray | jax.Array)
    }
    plain = tuple((name, value) for name, value in own.items() if name not in numbers)
    for name, _ in (item for item in plain if not isinstance(item[1], Hashable)):
        raise InputError(f"{name!r} in designs must be numbers, text or something else hashable.")
    return replace(sampler, model=cell.model, n=cell.n, plain=plain), Values(cell.params, numbers)


def _own_cell(sampler: Sampler, x: Regressors, values: Values) -> dict[str, Any]:
    usual = {"n": sampler.n, "model": sampler.model, "dist": sampler.model.dist, "x": x}
    return {**usual, "params": values.params, **dict(sampler.plain), **values.numbers}


def _own_rows(
    draw: Callable[..., Tree], key: Array, cell: Mapping[str, Any], x: Regressors
) -> tuple[Panel, Regressors | None]:
    found = draw(key, cell)
    y, own_x = found if type(found) is tuple and len(found) == 2 else (found, None)
    if not isinstance(y, jax.Array):
        raise InputError("draw must return a JAX array of returns, or a pair of those and x.")
    y = arguments.as_rows("What draw returns", y, x.dtype)
    if len(y) != len(x):
        raise InputError(f'draw gave {len(y)} rows, where cell["n"] and hold_back make {len(x)}.')
    if own_x is not None and (own_x := arguments.as_rows("x", own_x, x.dtype)).shape != x.shape:
        raise InputError(
            f"draw gave regressors of shape {own_x.shape}. Give x= in that shape, to name them."
        )
    return y, own_x


def rows(
    sampler: Sampler, key_data: Array, x: Regressors, values: Values, index: Array
) -> tuple[Panel, Regressors | None]:
    """The returns, and the regressors if any of those are drawn too."""
    key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=sampler.generator), index)
    if sampler.draw is not None:
        return _own_rows(sampler.draw.function, key, _own_cell(sampler, x, values), x)
    path = simulate(sampler.model, values.params, key, len(x), x=x, burn=sampler.burn)
    return path.returns, getattr(path, "x", None)


one_sample = compiled("sampler", is_hasty=True)(rows)


class _Watched(Mapping[str, Any]):
    def __init__(self, cell: dict[str, Any], read: set[str]) -> None:
        self._cell, self._read = cell, read

    def __getitem__(self, name: str) -> Any:
        self._read.add(name)
        return self._cell[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cell)

    def __len__(self) -> int:
        return len(self._cell)


def count_series(sampler: Sampler, values: Values, x: np.ndarray, read: set[str]) -> int:
    """Without drawing. Whatever a user's function reads of its cell is added to `read`."""
    if sampler.draw is None:
        return arguments.infer_series(sampler.model, values.params, x.shape[1])[0]

    def returns(draw: Callable[..., Tree], x: Regressors, values: Values) -> Panel:
        key = jax.random.key(0, impl=sampler.generator)
        return _own_rows(draw, key, _Watched(_own_cell(sampler, x, values), read), x)[0]

    try:
        return jax.eval_shape(partial(returns, sampler.draw.function), x, values).shape[1]
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "draw must be a pure JAX function, as under jax.jit: use jax.random and jax.numpy. A "
            "cell's floats are traced, so use jnp.where on them in place of if."
        ) from error
