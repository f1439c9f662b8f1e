"""Carry a batch through rows that arrived after it was estimated."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mgarch_jax.analysis.explosions import can_explode
from mgarch_jax.core.errors import InputError, check_choice
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.data.arguments import GAP_REMEDY, Missing, without_gaps
from mgarch_jax.data.checks import Allowed
from mgarch_jax.data.conversion import read_table
from mgarch_jax.data.table import Table
from mgarch_jax.estimation.status import Status
from mgarch_jax.fitted.updating import as_rows, extended
from mgarch_jax.studies.batches import programs
from mgarch_jax.studies.batches.ahead import own_part
from mgarch_jax.studies.batches.base import warn_of_failures
from mgarch_jax.studies.batches.state import Fitted
from mgarch_jax.studies.members import Members, Source, Spans, one_by_one


def _apart(members: Members) -> Members:
    """With a source for each member, which keeps any empty rows at its end."""
    layers, firsts = members.spans.layer, members.spans.first
    tables = [
        members.source(at).tables(layers[at], slice(firsts[at], None)) for at in range(len(members))
    ]
    found = one_by_one(members.names, tables, members.missing)
    spans = found.spans._replace(length=members.spans.length, fitted=members.spans.fitted)
    return replace(found, spans=spans)


def _panel(rows: Any) -> Table | None:
    """Of a DataFrame, or of one row of it."""
    if isinstance(rows, pd.Series):
        rows = rows.to_frame().T
    is_table = isinstance(rows, pd.DataFrame) or type(rows).__module__.startswith("polars")
    return read_table("new_rows", rows) if is_table else None


def _columns_in(panel: Table, members: Members) -> list[tuple[int, ...]]:
    """Where each member's are. A single series goes by its member's name, or else by its own."""
    places = {name: at for at, name in enumerate(panel.columns)}
    found: dict[tuple[int, ...], Any] = {}
    for at, key in enumerate(members.keys):
        own = members.heading(at).columns
        own = [key] if len(own) == 1 and key in places else own
        if absent := [name for name in own if name not in places]:
            raise InputError(
                f"new_rows has no column {absent[0]!r}. Give each member's columns, with NaN for "
                "those that have no new value."
            )
        if (columns := tuple(places[name] for name in own)) in found:
            raise InputError(
                f"The members {found[columns]!r} and {key!r} have the same columns, so one table "
                "cannot tell them apart. Give new_rows as a dict by member."
            )
        found[columns] = key
    return list(found)


def _from_panel(panel: Table, columns: list[int]) -> Table:
    names = tuple(map(panel.columns.__getitem__, columns))
    return replace(panel, values=panel.values[:, columns], names=names, is_series=False)


def _from_array(rows: np.ndarray, n: int, positions: np.ndarray) -> Table:
    if not (rows.shape[2:] == (n,) or (rows.ndim < 3 and n == 1) or rows.shape[1:] == (n,)):
        raise InputError(f"new_rows has shape {rows.shape}; it needs (members, rows, {n}).")
    own = rows[positions].reshape(len(positions), -1, n)
    return Table(own.transpose(1, 0, 2).reshape(-1, len(positions) * n).astype(np.float64))


def _longer(
    source: Source, layers: np.ndarray, new: Table, x: Any, process: Volatility, *rules: Any
) -> Source:
    """Its `layers` are checked and extended together, as the columns of one table."""
    (missing, allowed), n = rules, source.y.shape[2]
    values = source.y[layers].transpose(1, 0, 2).reshape(-1, len(layers) * n)
    # A member without a single value has no spread to measure the new rows by.
    is_empty = np.isnan(values).all(0)
    old = replace(source.like, values=np.where(is_empty, 0, values), names=new.names)
    new = replace(new, values=np.where(is_empty, np.nan, new.values), names=None)
    allowed = Allowed(True, True) if np.isnan(new.values).all() else allowed
    old_x = Table(source.x[layers[0]], source.like.row_labels, source.x_names)
    # Only a gap in the regressors is dropped here. The others are each member's own affair.
    rule: Missing = "drop" if missing == "drop" and x is not None else "keep"
    data, all_x = extended(process, old, old_x, new, x, rule, allowed)
    y = np.where(is_empty, np.nan, data.values).reshape(-1, len(layers), n).transpose(1, 0, 2)
    return Source(
        np.ascontiguousarray(y),
        np.broadcast_to(all_x.values, (len(layers), *all_x.values.shape)),
        replace(data, values=data.values[:, :0], names=source.like.names),
        source.x_names,
        source.series and tuple(source.series[layer] for layer in layers),
    )


def _with_rows(fitted: Fitted, rows: Any, x: Any, missing: Missing, allowed: Allowed) -> Members:
    members, keys, panel = fitted.members, fitted.members.keys, _panel(rows)
    if panel is None and not isinstance(rows, Mapping):
        if not isinstance(rows, list | tuple) and not getattr(rows, "ndim", 0):
            raise InputError("new_rows must be a DataFrame, one row of it, a dict, or an array.")
        if len(rows) != len(members):
            raise InputError(f"new_rows has {len(rows)} members, and the batch has {len(members)}.")
        rows = (
            dict(zip(keys, rows, strict=True))
            if isinstance(rows, list | tuple)
            else np.asarray(rows)
        )
    members = _apart(members) if isinstance(rows, Mapping) else members
    columns = [] if panel is None else _columns_in(panel, members)
    processes = fitted.gathered(lambda group: group.plan.model.volatility, object)
    sources, spans = [], Spans(*np.array(members.spans))
    for number, (source, at) in enumerate(members.by_source(np.arange(len(members)))):
        if panel is not None:
            new = _from_panel(panel, [column for own in at for column in columns[own]])
        elif isinstance(rows, np.ndarray):
            new = _from_array(rows, source.y.shape[2], at)
        elif (key := keys[at[0]]) in rows:
            new = as_rows(f"new_rows[{key!r}]", rows[key], members.heading(at[0]))
        else:
            raise InputError(f"new_rows has nothing for the member {key!r}. Give it for each one.")
        own_x = own_part("x", x, keys[at[0]], keys)
        source = _longer(
            source, members.spans.layer[at], new, own_x, processes[at[0]], missing, allowed
        )
        spans.length[at] = source.filled_rows[1] - spans.first[at]
        spans.source[at], spans.layer[at] = number, np.arange(len(at))
        sources.append(source)
    return replace(members, sources=sources, spans=spans)


def _new_gaps(before: Members, after: Members) -> np.ndarray:
    added = after.last(after.spans.length - before.spans.length)
    return np.flatnonzero(added.has_gaps(np.arange(len(after))))


def _without_new_gaps(before: Members, after: Members, positions: np.ndarray) -> Members:
    def kept(at: int) -> tuple[Table, Table]:
        (y, x), old = after.tables(at), before.spans.length[at]
        new = without_gaps(y.rows(slice(old, None)), x.rows(slice(old, None)))[0]
        rows = np.append(np.arange(old), y.index.get_indexer(new.index))
        return replace(y.rows(rows), excused=new.excused), x.rows(rows)

    own = one_by_one(after.names[positions], list(map(kept, positions)), after.missing)
    spans = own.spans._replace(fitted=after.spans.fitted[positions])
    return after.with_others(positions, replace(own, spans=spans))


def updated(fitted: Fitted, rows: Any, x: Any, missing: Missing | None, allowed: Allowed) -> Fitted:
    check_choice("missing", missing, (None, "raise", "drop", "keep"))
    if fitted.members.overlap:
        raise InputError("Rolling windows take no new rows. Update the last: fits[-1].update(...).")
    missing, groups = missing or fitted.members.missing, fitted.groups
    members = _with_rows(fitted, rows, x, missing, allowed)
    gapped = _new_gaps(fitted.members, members)
    gapped = gapped[fitted.codes[gapped] == 0]
    if missing == "raise":
        groups = [group.with_status(gapped, Status.NON_FINITE_DATA) for group in groups]
    elif missing == "drop" and len(gapped):
        members = _without_new_gaps(fitted.members, members, gapped)
    for group in groups if missing == "keep" else ():
        if np.isin(group.positions, gapped).any():
            group.plan.model.check_gaps(group.plan.n)
    found = Fitted(members, groups, fitted.runner)
    is_watched = found.gathered(lambda group: can_explode(group.plan.model.volatility), bool)
    is_watched &= members.spans.length > fitted.members.spans.length
    lost = np.flatnonzero(found.numbers("Updates", programs.has_exploded, is_watched) > 0)
    found = replace(found, groups=[group.with_status(lost, Status.EXPLODED) for group in groups])
    failures = np.where(fitted.codes == 0, found.codes, 0)
    is_gap = failures[failures > 0][:1].tolist() == [Status.NON_FINITE_DATA]
    warn_of_failures("updates", members.names, failures, GAP_REMEDY * is_gap)
    return found
