"""The cells of a study: for each, a length, a model and its parameters."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import is_dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mgarch_jax.core import limits, trees
from mgarch_jax.core.errors import InputError, check_count, suggestion
from mgarch_jax.core.types import Params
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.data.table import Table
from mgarch_jax.estimation.plan import plan_for
from mgarch_jax.fitted import host
from mgarch_jax.fitted.named_values import given_values
from mgarch_jax.fitted.record import names_of
from mgarch_jax.fitted.reports.labels import describe, model_name
from mgarch_jax.models.model import Model, as_model, structure
from mgarch_jax.pure import arguments

STRUCTURAL = ("n", "model", "dist")
_RESERVED = ("method", "parameter", "statistic", "replication", "params", "x")
_MOST_CELLS = 10_000


class Design(NamedTuple):
    """A cell as the user wrote it: what its results are called, and what it sets."""

    labels: dict[str, Any]
    settings: dict[str, Any]


class Cell(NamedTuple):
    """`x` has a row for each that is drawn. A user's own draws may have no `params`."""

    design: Design
    n: int
    model: Model
    params: Params | None
    x: Table
    # The names, among the settings and the study's parameters, that its model has.
    used: frozenset[str]


def label_of(value: Any) -> Any:
    if isinstance(value, Model | Volatility):
        return model_name(as_model(value))
    if is_dataclass(value) or callable(value):
        return describe(value)
    if value is None or isinstance(value, str):
        return value
    plain = np.asarray(value).tolist()
    return str(plain) if np.ndim(value) else plain


def _is_missing(value: Any) -> bool:
    return value is None or value is pd.NA or (isinstance(value, float) and np.isnan(value))


def _levels(name: str, values: Any) -> list[Design]:
    """A dict names the levels, and a level that is a dict sets several things at once."""
    if isinstance(values, Mapping):
        return [
            Design({name: label}, dict(value) if isinstance(value, Mapping) else {name: value})
            for label, value in values.items()
        ]
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"designs[{name!r}] must be a list of values, such as [{values!r}].")
    return [Design({name: label_of(value)}, {name: value}) for value in values]


def _crossed(levels: tuple[Design, ...]) -> Design:
    names = [name for level in levels for name in level.settings]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two variables of designs set {twice[0]!r}. Keep one.")
    return Design(
        *({k: v for part in parts for k, v in part.items()} for parts in zip(*levels, strict=True))
    )


def _listed(rows: list[Mapping[str, Any]], usual: dict[str, Any]) -> list[Design]:
    """Whatever a row leaves out keeps the study's own value."""
    names, found = list(dict.fromkeys(name for row in rows for name in row)), []
    for row in rows:
        settings = {name: value for name, value in row.items() if not _is_missing(value)}
        # A column of a DataFrame that has a gap holds floats.
        if isinstance(n := settings.get("n"), float) and n.is_integer():
            settings["n"] = int(n)
        found.append(Design({k: label_of((usual | settings).get(k)) for k in names}, settings))
    return found


def read_designs(designs: Any, model: Model, n: int | None) -> list[Design]:
    if designs is None:
        return [Design({}, {})]
    if isinstance(designs, pd.DataFrame):
        designs = designs.to_dict("records")
    if isinstance(designs, Mapping):
        levels = [_levels(name, values) for name, values in designs.items()]
        if np.prod([len(own) for own in levels], dtype=float) > _MOST_CELLS:
            raise InputError(f"designs has more than the limit of {_MOST_CELLS:,} cells.")
        found = list(map(_crossed, product(*levels))) if levels else []
    elif isinstance(designs, list | tuple) and all(isinstance(row, Mapping) for row in designs):
        found = _listed(list(designs), {"n": n, "model": model, "dist": model.dist})
    else:
        found = []
    if not found or not found[0].labels:
        raise InputError(
            'designs must be a dict of lists, such as {"n": [500, 2000]}, or a list of dicts or a '
            "DataFrame with a row for each cell."
        )
    for name in {name for design in found for part in design for name in part}:
        if not isinstance(name, str) or name in _RESERVED:
            raise InputError(f"A variable of designs cannot be called {name!r}. Rename it.")
    if len({tuple(design.labels.values()) for design in found}) < len(found):
        raise InputError("designs has the same cell twice. Drop one, or name the levels by a dict.")
    if n is not None and all("n" in design.settings for design in found):
        raise InputError("Every cell of designs has its own n. Leave out the argument n.")
    return found


def _keys(tree: Any) -> set[str]:
    return {step for path in trees.leaves_by_path(tree) for step in path if isinstance(step, str)}


def _pruned(given: Any, known: set[str]) -> Any:
    """Without the parameters that a cell's model lacks."""
    if not isinstance(given, Mapping):
        return given
    kept = (key for key in given if key in known or not isinstance(key, str))
    return {key: _pruned(given[key], known) for key in kept}


def _replaced(given: Any, changes: dict[str, Any]) -> Any:
    if not isinstance(given, Mapping):
        return given
    return {key: _replaced(changes.get(key, value), changes) for key, value in given.items()}


def _names_in(model: Model, k: int) -> set[str] | None:
    """The keys of its parameters, for whichever number of series it first takes."""
    for series in range(1, limits.MOST_SERIES + 1):
        with suppress(InputError):
            return _keys(structure(model, series, k)[0])
    return None


def _parameters(model: Model, usual: Any, design: Design, x: Table) -> tuple[Params, set[str]]:
    """The study's parameters after a cell's changes, and the names of either that were used."""
    k = x.values.shape[1]
    changes = {name: value for name, value in design.settings.items() if name not in STRUCTURAL}
    known = _names_in(model, k) if design.labels and isinstance(usual, dict) else None
    given, whole = usual, {}
    if known is not None:
        whole = {name: value for name, value in changes.items() if name in known}
        # An array may change the number of series. One number fills the shape that it finds.
        arrays = {name: value for name, value in whole.items() if np.ndim(value)}
        added = {name: value for name, value in whole.items() if name not in _keys(usual)}
        given = _replaced(_pruned(usual, known), arrays) | added
    series, _ = arguments.infer_series(model, given, k)
    params = host.to_numpy(arguments.parameters(model, given, series, k, np.float64))
    if not changes:
        return params, _keys(given)
    plan, like = plan_for(model, None, series, k), Table(np.zeros((0, series)))
    entries = {name.replace(" ", "") for name in names_of(plan, like, x, True)}
    single = {name: value for name, value in changes.items() if name.replace(" ", "") in entries}
    leaves = trees.leaves_by_path(params)
    for part in (whole, single):
        for path, leaf in trees.leaves_by_path(
            given_values("designs", plan, part, like, x)
        ).items():
            leaves[path] = np.where(np.isnan(leaf), leaves[path], leaf)
    return trees.rebuild(params, leaves), {*_keys(given), *whole, *single}


def _cell(design: Design, model: Model, params: Any, n: Any, x: Table | None, extra: int) -> Cell:
    settings = design.settings
    n, model = settings.get("n", n), as_model(settings.get("model", model))
    model = replace(model, dist=settings["dist"]) if "dist" in settings else model
    check_count("n", n, 1)
    limits.check_shape("Each sample", n + extra, 1)
    if x is None:
        # The measures are drawn, so any positive numbers can hold their places.
        shape = n + extra, len(model.volatility.measure_columns)
        x = Table(np.random.default_rng(0).uniform(1, 2, shape))
    x = x.rows(slice(n + extra))
    found, used = (None, set()) if params is None else _parameters(model, params, design, x)
    return Cell(design, int(n), model, found, x, frozenset(used))


def read_cells(
    designs: Any, model: Model, params: Any, n: int | None, x: Table | None, hold_back: int
) -> list[Cell]:
    """Call it under `host.float64`."""
    params = dict(params) if isinstance(params, Mapping) else params
    cells = [_cell(one, model, params, n, x, hold_back) for one in read_designs(designs, model, n)]
    if x is not None:
        arguments.regressors("x", x.values, max(cell.n for cell in cells) + hold_back, np.float64)
    check_all_used("params", _keys(params), cells, set())
    return cells


def check_all_used(argument: str, names: set[str], cells: list[Cell], read: set[str]) -> None:
    """A name may mean nothing to one cell's model, but not to all."""
    known = sorted({name for cell in cells for name in _keys(cell.params)})
    for name in sorted(names.difference(read, *(cell.used for cell in cells))):
        raise InputError(
            f"{argument} has {name!r}, which no model of the study has, and no draw= reads. "
            + suggestion(name, known)
        )
