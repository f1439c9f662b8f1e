"""A study's results as plain arrays, and their saved form, which docs/files.md describes."""

import json
import os
import zipfile
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from mgarch_jax.core import trees
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Params
from mgarch_jax.data.table import Table
from mgarch_jax.estimation.plan import plan_for
from mgarch_jax.estimation.status import Status
from mgarch_jax.fitted import host
from mgarch_jax.fitted.saving import specs
from mgarch_jax.fitted.saving.archive import _array, check_format, pack
from mgarch_jax.fitted.saving.indexes import decode_index, decode_label, encode_index, encode_label
from mgarch_jax.models.model import structure
from mgarch_jax.studies.monte_carlo.estimators import Estimator
from mgarch_jax.studies.monte_carlo.recipes import Recipe
from mgarch_jax.studies.monte_carlo.samples import Sampler, Values

FORMAT = 1
KIND = "study"
_PLAIN = [field.name for field in fields(Sampler) if field.name not in ("model", "draw", "plain")]


class Results(NamedTuple):
    """One estimator's. A row has the estimates, errors, log-likelihood, status and statistics."""

    parameters: tuple[str, ...]
    statistics: tuple[str, ...]
    true: np.ndarray
    outcomes: np.ndarray


class Part(NamedTuple):
    """One cell. A file cannot hold the `recipe` of a user's own code."""

    labels: dict[str, Any]
    results: dict[str, Results]
    recipe: Recipe | None


def _by_path(tree: Params) -> dict[str, Any]:
    leaves = trees.leaves_by_path(tree).items()
    # JSON has no NaN, and NumPy reads None as one.
    return {"/".join(map(str, at)): np.where(np.isnan(v), None, v).tolist() for at, v in leaves}  # type: ignore[call-overload, attr-defined]


def _as_tree(stored: dict[str, Any], template: Params) -> Params:
    leaves = {
        path: np.array(stored[name], float).reshape(leaf.shape)
        for path, leaf in trees.leaves_by_path(template).items()
        if (name := "/".join(map(str, path))) in stored
    }
    return trees.rebuild(template, leaves) if leaves else {}


def _encoded(recipe: Recipe | None) -> dict[str, Any] | None:
    if recipe is None or recipe.sampler.draw is not None:
        return None
    found = {
        "model": specs.encode(recipe.sampler.model, in_full=True),
        **{name: getattr(recipe.sampler, name) for name in _PLAIN},
        "params": _by_path(recipe.values.params or {}),
        "key": recipe.key_data.tolist(),
        "series": next(iter(recipe.estimators.values())).plan.n,
        "estimators": {
            name: {
                "model": specs.encode(one.plan.model, in_full=True),
                "method": one.plan.method,
                "fixed": _by_path(one.fixed),
                "start": _by_path(one.start),
                "search": one.search,
            }
            for name, one in recipe.estimators.items()
        },
    }
    labels = {"index": encode_index(recipe.x.row_labels), "x": encode_label(recipe.x.names)}
    return None if '"custom":' in json.dumps(found) else found | labels


def _decoded(stored: dict[str, Any], x: np.ndarray) -> Recipe:
    model, sizes = specs.decode(stored["model"]), (stored["series"], x.shape[1])
    estimators = {}
    for name, own in stored["estimators"].items():
        plan = plan_for(specs.decode(own["model"]), own["method"], *sizes)
        fixed, start = (_as_tree(own[option], plan.template) for option in ("fixed", "start"))
        estimators[name] = Estimator(plan, None, fixed, start, own["search"], {}, (), (), ())
    return Recipe(
        Sampler(model, **{name: stored[name] for name in _PLAIN}),
        Values(_as_tree(stored["params"], structure(model, *sizes)[0]), {}),
        np.array(stored["key"], np.uint32),
        Table(x, decode_index(stored["index"]), decode_label(stored["x"])),
        estimators,
    )


def write(parts: list[Part], path: str | os.PathLike[str], overwrite: bool) -> None:
    cells, arrays = [], {}
    for at, part in enumerate(parts):
        methods = [
            {"name": name, "parameters": own.parameters, "statistics": own.statistics}
            for name, own in part.results.items()
        ]
        labels = {name: encode_label(label) for name, label in part.labels.items()}
        cells.append({"labels": labels, "methods": methods, "recipe": _encoded(part.recipe)})
        for number, own in enumerate(part.results.values()):
            arrays[f"{at}/{number}/true"], arrays[f"{at}/{number}/outcomes"] = own[2:]
        if part.recipe is not None:
            arrays[f"{at}/x"] = part.recipe.x.values
    manifest = {"kind": KIND, "format": FORMAT, "cells": cells}
    pack(path, manifest, {f"{name}.npy": values for name, values in arrays.items()}, overwrite)


def _part(archive: zipfile.ZipFile, at: int, stored: dict[str, Any]) -> Part:
    results = {}
    for number, own in enumerate(stored["methods"]):
        true, rows = (_array(archive, f"{at}/{number}/{part}.npy") for part in ("true", "outcomes"))
        parameters, statistics = tuple(own["parameters"]), tuple(own["statistics"])
        size = len(parameters)
        if true.shape != (size,) or rows.shape[1:] != (2 * size + 2 + len(statistics),):
            raise ValueError("its arrays do not agree")
        if not np.isin(rows[:, 2 * size + 1], list(Status)).all():
            raise ValueError("a status is unknown")
        results[own["name"]] = Results(parameters, statistics, true, rows)
    with host.float64():
        recipe = stored["recipe"] and _decoded(stored["recipe"], _array(archive, f"{at}/x.npy"))
    return Part({k: decode_label(v) for k, v in stored["labels"].items()}, results, recipe)


def read(archive: zipfile.ZipFile, manifest: Any, model: Any) -> list[Part]:
    check_format(manifest, FORMAT)
    if model is not None:
        raise InputError("it is a study, which needs no model=")
    parts = [_part(archive, *cell) for cell in enumerate(manifest["cells"])]
    lengths = {len(own.outcomes) for part in parts for own in part.results.values()}
    if len(lengths) != 1 or len({tuple(part.labels) for part in parts}) != 1:
        raise ValueError("its cells do not agree")
    return parts
