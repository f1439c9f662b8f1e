"""The saved form of a batch: a zip of JSON and NumPy arrays, described in docs/batches.md."""

import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mgarch_jax.core import trees
from mgarch_jax.core.errors import InputError
from mgarch_jax.data.marks import KINDS
from mgarch_jax.data.table import Table
from mgarch_jax.estimation.estimate import Estimate
from mgarch_jax.estimation.inference.sandwich import Reason, entry_count
from mgarch_jax.estimation.plan import Plan, plan_for
from mgarch_jax.estimation.search.optima import Survey
from mgarch_jax.estimation.status import Status
from mgarch_jax.fitted import host
from mgarch_jax.fitted.rivals import places_of
from mgarch_jax.fitted.saving import archive, criteria, specs
from mgarch_jax.fitted.saving.archive import _array
from mgarch_jax.fitted.saving.indexes import decode_index, decode_label, encode_index, encode_label
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.studies.batches import programs
from mgarch_jax.studies.batches.groups import Errors, Group, Runner
from mgarch_jax.studies.batches.state import Fitted
from mgarch_jax.studies.members import Members, Source, Spans

KIND, FORMAT = "mgarch-jax fits", 1
_FACTS = {"loglik": float, "status": int, "on_boundary": bool, "n_params": int, "evaluations": int}
_SURVEY = {"values": float, "shortfall": float, "hits": int, "starts": int, "unverified": float}
_USUAL_ERRORS = "robust", False


def _used(members: Members) -> Members:
    """Without the layers that a slice has left behind."""
    sources, layers = list(members.sources), members.spans.layer.copy()
    for source, at in members.by_source(np.arange(len(members))):
        used, layers[at] = np.unique(layers[at], return_inverse=True)
        series = source.series and tuple(source.series[layer] for layer in used)
        own = Source(source.y[used], source.x[used], source.like, source.x_names, series)
        sources[members.spans.source[at[0]]] = own
    spans = members.spans._replace(layer=layers)
    return Members(members.names, sources, spans, members.missing, members.overlap)


def _calendars(sources: list[Source]) -> tuple[list[pd.Index], list[int | None]]:
    """The distinct labellings of rows, and which each source has."""
    distinct: list[pd.Index] = []
    numbers: list[int | None] = []
    for index in (source.like.row_labels for source in sources):
        same = (
            at
            for at, other in enumerate(distinct)
            if len(other) == len(index) and other.dtype == index.dtype and other.identical(index)  # type: ignore[arg-type, union-attr]
        )
        numbers.append(None if index is None else next(same, len(distinct)))
        distinct += [index] * (numbers[-1] == len(distinct))  # type: ignore[list-item]
    return distinct, numbers


def _stage_positions(plan: Plan) -> list[Any]:
    """Which of the parameters a survey's values are, by their paths and their places in those."""
    names = [
        f"{'/'.join(map(str, p))}/{i}" for p, at in plan.positions.items() for i in range(at.size)
    ]
    return [[names[at] for at in places_of(block).ravel()] for block in plan.blocks]


def write(fitted: Fitted, path: str | os.PathLike[str], overwrite: bool) -> None:
    members, errors = _used(fitted.members), fitted.errors(*_USUAL_ERRORS)  # type: ignore[arg-type]
    calendars, numbers = _calendars(members.sources)
    manifest = {
        "kind": KIND,
        "format": FORMAT,
        "names": encode_index(members.names),
        "missing": members.missing,
        "overlap": members.overlap,
        "calendars": list(map(encode_index, calendars)),
        "sources": [
            {
                "calendar": number,
                "columns": encode_label((source.like.names, source.x_names, source.series)),
                "is_series": source.like.is_series,
                "returns": source.like.returns,
                "excused": source.like.excused,
            }
            for source, number in zip(members.sources, numbers, strict=True)
        ],
        "groups": [
            {
                "model": specs.encode(group.plan.model, in_full=True),
                "method": group.plan.method,
                "name": encode_label(group.name),
                "columns": encode_label(tuple(table.names for table in group.headings)),
                "stages": _stage_positions(group.plan),
                **criteria.encode(group.plan, group.fixed),
            }
            for group in fitted.groups
        ],
    }
    stored = {
        "members": members.spans._asdict(),
        "sources": tuple({"data": source.y, "x": source.x} for source in members.sources),
        "groups": tuple(
            {
                "members": group.positions,
                **group.estimate._asdict(),
                "fixed": dict(group.fixed),
                **{
                    kind: trees.rebuild(group.plan.template, leaves)
                    for kind, leaves in criteria.strengths(group.plan, group.fixed).items()
                },
                **own._asdict(),
                "optima": tuple(survey._asdict() for survey in group.surveys),
            }
            for group, own in zip(fitted.groups, errors, strict=True)
        ),
    }
    arrays = {
        archive.member_name(str(group), tuple(at)): np.asarray(leaf, np.float64)
        for (group, *at), leaf in trees.leaves_by_path(stored).items()
    }
    archive.pack(path, manifest, arrays, overwrite, has_failed=bool(fitted.codes.all()))


def _read_members(file: zipfile.ZipFile, manifest: Any) -> Members:
    calendars, sources = list(map(decode_index, manifest["calendars"])), []
    for number, own in enumerate(manifest["sources"]):
        y, x = (_array(file, f"sources/{number}/{name}.npy") for name in ("data", "x"))
        names, x_names, series = decode_label(own["columns"])
        index = None if own["calendar"] is None else calendars[own["calendar"]]
        excused = tuple((int(start), int(end)) for start, end in own["excused"])
        like = Table(
            np.zeros((y.shape[1], 0)), index, names, own["is_series"], True, own["returns"], excused
        )
        if not (y.ndim == x.ndim == 3 and y.shape[:2] == x.shape[:2] == (len(y), len(like.index))):
            raise ValueError("its rows do not agree")
        if like.returns not in (None, *KINDS):
            raise ValueError("its kind of returns is unknown")
        sources.append(Source(y, x, like, x_names, series))
    names = decode_index(manifest["names"])
    assert names is not None
    read = (_array(file, f"members/{name}.npy") for name in Spans._fields)
    spans = Spans(*(values.astype(int).reshape(len(names)) for values in read))
    sizes = np.array([source.y.shape[:2] for source in sources]).reshape(-1, 2)
    if np.min(spans, initial=0) < 0 or (spans.source >= len(sources)).any():
        raise ValueError("its members do not agree")
    layers, rows = sizes[spans.source].T
    if (
        (spans.layer >= layers)
        | (spans.first + spans.length > rows)
        | (spans.fitted > spans.length)
    ).any():
        raise ValueError("its members do not agree")
    return Members(names, sources, spans, manifest["missing"], manifest["overlap"])


def _given_models(model: Any) -> list[Model]:
    given = list(model.values()) if isinstance(model, Mapping) else model
    return list(map(as_model, given if isinstance(given, list | tuple) else [given]))


def _model(stored: Any, model: Any) -> Model:
    if model is None:
        return specs.decode(stored)
    for own in _given_models(model):
        if specs.describes(stored, own):
            return own
    raise InputError("model= lacks a model that was saved. Give a list of them all")


def _read_group(
    file: zipfile.ZipFile, number: int, stored: Any, members: Members, model: Any
) -> Group:
    def read(*path: Any) -> np.ndarray:
        return _array(file, archive.member_name("groups", (number, *path)))

    positions = read("members").astype(int).ravel()
    if (
        not len(positions)
        or positions[0] < 0
        or positions[-1] >= len(members)
        or (np.diff(positions) <= 0).any()
    ):
        raise ValueError("its groups do not agree")
    count, source = len(positions), members.source(positions[0])
    with host.float64():
        sizes = source.y.shape[2], source.x.shape[2]
        plan = plan_for(_model(stored["model"], model), stored["method"], *sizes)
    present, shapes = set(file.namelist()), trees.leaves_by_path(plan.template)

    def leaves(name: str, paths: Any) -> Any:
        found = {at: read(name, *at).reshape(count, *shapes[at].shape) for at in paths}
        return trees.rebuild(plan.template, found) if found else {}

    def survey(stage: int) -> Survey:
        parts: Any = {name: read("optima", stage, name).astype(of) for name, of in _SURVEY.items()}
        if parts["values"].shape[::3] != (count, places_of(plan.blocks[stage]).shape[1]):
            raise ValueError("its optima do not agree")
        return Survey(**parts)

    held = [at for at in shapes if archive.member_name("groups", (number, "fixed", *at)) in present]
    facts: Any = {name: read(name).astype(dtype).reshape(count) for name, dtype in _FACTS.items()}
    size = entry_count(plan, False)
    errors = Errors(
        read("covariance").reshape(count, size, size),
        read("reasons").astype(int).reshape(count, size),
    )
    if not (
        np.isin(facts["status"], list(Status)).all() and np.isin(errors.reasons, list(Reason)).all()
    ):
        raise ValueError("it has an unknown status")
    surveys = [_no_rivals(count, places_of(block)) for block in plan.blocks]
    # Another release may estimate in other stages, and then has no use for the rivals.
    if stored["stages"] == _stage_positions(plan):
        surveys = list(map(survey, range(len(plan.blocks))))
    names = decode_label(stored["columns"])
    y, x = (Table(np.zeros((0, size)), names=own) for size, own in zip(sizes, names, strict=True))
    estimate = Estimate(leaves("params", shapes), **facts)
    name = decode_label(stored["name"])
    fixed = criteria.decode(
        stored, plan, leaves("fixed", held), lambda kind, at: read(kind, *at), (count,)
    )
    return Group(plan, positions, fixed, estimate, surveys, (y, x), name, {_USUAL_ERRORS: errors})


def _no_rivals(count: int, places: np.ndarray) -> Survey:
    shape, size = (count, len(places)), places.shape[1]
    once = np.ones((*shape, 1), int)
    return Survey(np.zeros((*shape, 1, size)), 0.0 * once, once, once[..., 0], np.zeros(shape))  # type: ignore[arg-type]


def read(file: zipfile.ZipFile, manifest: Any, model: Any) -> Fitted:
    archive.check_format(manifest, FORMAT)
    members = _read_members(file, manifest)
    groups = [_read_group(file, *own, members, model) for own in enumerate(manifest["groups"])]
    if sorted(at for group in groups for at in group.positions.tolist()) != [*range(len(members))]:
        raise ValueError("its groups do not agree")
    fitted = Fitted(members, groups, Runner.of())
    if model is not None:
        # A function is known only by its name, so check that it still does the same.
        saved = fitted.gathered(lambda group: group.estimate.loglik)
        found = fitted.as_estimated.numbers("Likelihoods", programs.loglik, ~np.isnan(saved))
        if not np.isclose(found, saved, rtol=1e-8)[(fitted.codes == 0) & ~np.isnan(saved)].all():
            raise InputError("model= does not give the log-likelihoods that were saved")
    return fitted
