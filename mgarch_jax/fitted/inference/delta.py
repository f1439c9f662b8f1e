"""The delta method: each row's influence on a function of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import trees
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.estimation.inference import sandwich
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.estimation.inference.sandwich import Reason
from mgarch_jax.estimation.plan import Plan, flatten
from mgarch_jax.fitted import host
from mgarch_jax.fitted.record import Record
from mgarch_jax.fitted.reports.coefficients import NOTES, coefficient_table

Function = Callable[[Params], Any]
# Along a bound the entries' errors cancel, but for rounding and the bound's own margin.
_CANCELLED = 1e-6


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reusable:
    """`function(*static, *arrays, params)`, compiled once for all the fits of a model."""

    function: Callable[..., Tree] = field(metadata={"static": True})
    static: tuple[Any, ...] = field(default=(), metadata={"static": True})
    arrays: tuple[Tree, ...] = ()

    def __call__(self, params: Params) -> Tree:
        return self.function(*self.static, *self.arrays, params)


def moved(plan: Plan, params: Params, change: Any) -> Params:
    """The parameters after a change in each distinct entry, targets included."""
    shifts = trees.leaves_by_path(sandwich.spread(plan, change, True, fill=0))
    leaves = trees.leaves_by_path(params)
    return trees.rebuild(params, {path: leaf + shifts[path] for path, leaf in leaves.items()})


def _value_and_jacobian(
    plan: Plan, function: Function, params: Params, change: Array
) -> tuple[Array, Array]:
    def value(change: Array) -> Array:
        return flatten(function(moved(plan, params, change))).astype(change.dtype)

    derive = jax.jacfwd if len(change) <= len(jax.eval_shape(value, change)) else jax.jacrev
    return value(change), derive(value)(change)


_reused = compiled("plan")(_value_and_jacobian)


def linearised(
    record: Record, function: Function
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """The flattened value and Jacobian of `function`, after a given change in the entries."""
    if not callable(function):
        raise InputError(
            'Give a function of the parameters, such as lambda p: p["volatility"]["alpha"].'
        )
    # A user's function is traced afresh, since what it closes over may have changed.
    arguments = (record.plan, function, record.params)
    both = (
        partial(_reused, *arguments)
        if isinstance(function, Reusable)
        else jax.jit(partial(_value_and_jacobian, *arguments))
    )

    def evaluate(change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with host.float64():
            return host.to_numpy(both(jnp.asarray(change)))

    return evaluate


class Propagated(NamedTuple):
    value: np.ndarray
    influence: np.ndarray
    reasons: np.ndarray  # for each value, the gravest reason among the entries that it reads

    @property
    def std_errors(self) -> np.ndarray:
        """An entry that is fixed or on a boundary counts as known."""
        errors = np.sqrt((self.influence**2).sum(1))
        return np.where((errors > 0) & (self.reasons < Reason.NOT_IDENTIFIED), errors, np.nan)


def propagate(record: Record, value: np.ndarray, jacobian: np.ndarray, kind: Kind) -> Propagated:
    reads_targets = bool(jacobian[:, sandwich.entry_count(record.plan, False) :].any())
    influence, reasons = host.to_numpy(record.inference(kind, reads_targets))
    jacobian = jacobian[:, : len(reasons)]
    influence = np.nan_to_num(influence)
    found, gravest = jacobian @ influence, np.where(jacobian != 0, reasons, 0).max(1)
    uncancelled = np.abs(jacobian) @ np.linalg.norm(influence, axis=1)
    is_pinned = np.linalg.norm(found, axis=1) < _CANCELLED * uncancelled
    found[is_pinned] = 0
    cause = Reason.ON_BOUNDARY if record.on_boundary else Reason.FIXED
    return Propagated(value, found, np.maximum(gravest, is_pinned * int(cause)))


def through(record: Record, function: Function, kind: Kind) -> Propagated:
    return propagate(
        record,
        *linearised(record, function)(np.zeros(sandwich.entry_count(record.plan, True))),
        kind,
    )


def value_names(values: Tree) -> list[str]:
    """A name for each number that a user's function returns."""
    return [
        jax.tree_util.keystr(path, simple=True, separator=".")
        + (f"[{at}]" if leaf.size > 1 else "")
        or "value"
        for path, leaf in jax.tree.leaves_with_path(values)
        for at in range(leaf.size)
    ]


def delta_method(record: Record, function: Function, kind: Kind, level: float) -> pd.DataFrame:
    found = through(record, function, kind)
    with host.float64():
        names = value_names(jax.eval_shape(function, record.params))
    notes = [
        f"reads an entry that is {NOTES[Reason(code)]}" if code else "" for code in found.reasons
    ]
    return coefficient_table(names, found.value, found.std_errors, level).assign(note=notes)
