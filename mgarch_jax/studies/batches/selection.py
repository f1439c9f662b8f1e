"""Rank candidate models for each member of a batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from mgarch_jax.compiling.stacks import take
from mgarch_jax.core.errors import check_choice
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.data.alerts import ConvergenceWarning, warn
from mgarch_jax.data.arguments import Missing
from mgarch_jax.data.checks import Allowed
from mgarch_jax.data.marks import Returns
from mgarch_jax.estimation.search.starts import Effort, Request
from mgarch_jax.models.model import Model
from mgarch_jax.pure.arguments import Search
from mgarch_jax.studies.batches import estimates, fitting, tables
from mgarch_jax.studies.batches.fits import Fits
from mgarch_jax.studies.batches.groups import Group, Runner
from mgarch_jax.studies.batches.state import Fitted
from mgarch_jax.studies.members import Members, Panel
from mgarch_jax.studies.selection import SAME_HEIGHT, candidates, nests, size_of, widened


@dataclass(frozen=True, repr=False)
class Selections:
    """`best` is a `Fits` of the winners, whose `table()` names each member's model.

    `criteria` has the chosen criterion, of members by models. `table` ranks each member's
    candidates as `select` does, and `fits` has each model's `Fits` by name. A candidate that failed
    has NaN, and wins only if all did.
    """

    best: Fits
    criteria: pd.DataFrame
    table: pd.DataFrame
    fits: dict[str, Fits]

    def __repr__(self) -> str:
        wins = (
            self.table[self.table["rank"].eq(1) & self.table["converged"]].groupby("model").size()
        )
        wins = wins.reindex(self.criteria.columns, fill_value=0)
        return f"Winners among {len(self.best)} members\n{wins.to_string(header=False)}"


def _common_rows(readings: dict[Model, Members]) -> dict[Model, Members]:
    """Cut so that the same rows are in each of a member's likelihoods."""
    scored = np.min([own.spans.length - m.mean.lags for m, own in readings.items()], axis=0)
    # A member without a row to score is left whole, for its status to say so.
    return {
        model: own.last(np.where(scored > 0, scored + model.mean.lags, own.spans.length))
        for model, own in readings.items()
    }


def _heights(fitted: Fitted) -> np.ndarray:
    return np.nan_to_num(estimates.fitted_logliks(fitted), nan=-np.inf)


def _second_order(
    order: fitting.Order, own: np.ndarray, done: list[tuple[Fitted, np.ndarray]], search: Search
) -> fitting.Order:
    """For the members that ended below a model that this one nests: a start from the likeliest."""
    plan, (positions, rows, has_gaps), inner = order.plan, order.panel, np.full(len(own), -np.inf)
    starts = {}
    for smaller, heights in done:
        for group in smaller.groups:
            if group.plan.n != plan.n or not nests(plan, group.plan):
                continue
            for place in np.flatnonzero(np.isin(group.positions, positions)):
                position = group.positions[place]
                if heights[position] > max(inner[position], own[position] + SAME_HEIGHT):
                    params = widened(take(group.estimate.params, (place, ...)), plan)
                    inner[position], starts[position] = heights[position], plan.flat(params, float)
    at = np.flatnonzero(np.isfinite(inner[positions]))
    flat = np.array([starts[position] for position in positions[at]]).reshape(-1, 1, plan.length)
    effort = np.full(len(at), Effort.GLOBAL if search == "global" else Effort.LOCAL, np.int32)
    panel = Panel(positions[at], take(rows, at), has_gaps)
    return order._replace(panel=panel, request=Request(flat, effort), fixed=take(order.fixed, at))  # type: ignore[arg-type]


def _with_better(group: Group, again: Group, is_better: np.ndarray) -> Group:
    again = again.take(np.isin(again.positions, group.positions) & is_better[again.positions])
    at = group.positions.searchsorted(again.positions)

    def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        (found := old.copy())[at] = new
        return found

    if not len(at):
        return group
    both = jax.tree.map(merged, (group.estimate, group.surveys), (again.estimate, again.surveys))
    return replace(group, estimate=both[0], surveys=both[1])


def _restarted(
    fitted: Fitted,
    orders: list[fitting.Order],
    done: list[tuple[Fitted, np.ndarray]],
    search: Search,
) -> Fitted:
    own, groups = _heights(fitted), fitted.groups
    second = [_second_order(order, own, done, search) for order in orders]
    second = [order for order in second if len(order.panel.positions)]
    for again in fitting.estimated(second, None, fitted.runner):
        places = np.full(len(fitted), -1)
        places[again.positions], heights = np.arange(len(again.positions)), own.copy()
        alone = Fitted(fitted.members.take(again.positions), [again.within(places)], fitted.runner)
        heights[again.positions] = _heights(alone)
        groups = [_with_better(group, again, heights > own) for group in groups]
    return replace(fitted, groups=groups)


def _winners(each: list[Fitted], choices: np.ndarray) -> Fitted:
    members, groups = each[0].members, []
    for number, fitted in enumerate(each):
        at = np.flatnonzero(choices == number)
        members = members.with_others(at, fitted.members.take(at))
        groups += [group.take(choices[group.positions] == number) for group in fitted.groups]
    return Fitted(members, [group for group in groups if len(group.positions)], each[0].runner)


def select_many(
    models: Sequence[Model | Volatility] | Mapping[str, Model | Volatility],
    datasets: Any,
    criterion: Literal["aic", "bic"] = "bic",
    *,
    method: str | None = None,
    x: Any = None,
    missing: Missing = "raise",
    search: Search = "global",
    chunk_size: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    returns: Returns | None = None,
    allow_levels: bool = False,
    allow_holes: bool = False,
) -> Selections:
    """`select` for each data set: fit each of the `models` to it, and rank them by a `criterion`.

    `datasets`, `x` and `missing` are as in `fit_many`.
    """
    check_choice("search", search, ("global", "local"))
    check_choice("criterion", criterion, ("aic", "bic"))
    named, runner = candidates(models), Runner.of(executor, chunk_size, progress)
    samples = _common_rows(fitting.read_for_each(named.values(), datasets, x, missing, returns))
    allowed, names = Allowed(allow_levels, allow_holes), next(iter(samples.values())).names
    every, orders = np.arange(len(names)), {}
    for name, model in named.items():
        chosen = [(fitting.Choice(model, method, name), every)]
        orders[name] = list(fitting.orders(samples[model], chosen, allowed, search=search))
    groups = fitting.estimated([order for own in orders.values() for order in own], None, runner)

    done: dict[str, tuple[Fitted, np.ndarray]] = {}
    for name in sorted(named, key=lambda name: size_of(orders[name][0].plan)):
        fitted = Fitted(samples[named[name]], [g for g in groups if g.name == name], runner)
        fitted = _restarted(fitted, orders[name], list(done.values()), search)
        done[name] = fitted, _heights(fitted)

    each = [done[name][0] for name in named]
    facts = [
        estimates.criteria(fitted)
        | {"converged": fitted.codes == 0, "on_boundary": estimates.on_boundary(fitted)}
        for fitted in each
    ]
    columns = {column: np.column_stack([own[column] for own in facts]) for column in facts[0]}
    order = columns[criterion].argsort(1, kind="stable")
    ranked = {name: np.take_along_axis(own, order, 1).ravel() for name, own in columns.items()}
    labels = pd.Index(named, name="model", tupleize_cols=False)
    table = pd.DataFrame({"rank": np.tile(np.arange(len(named)) + 1, len(names)), **ranked})
    if failed := np.count_nonzero(~columns["converged"]):
        lost = np.count_nonzero(~columns["converged"].any(1))
        warn(
            f"{failed} of {order.size} candidates did not converge, and are ranked last. "
            f"That leaves {lost} of {len(names)} members without a winner.",
            ConvergenceWarning,
        )
    return Selections(
        fitting.finished(_winners(each, order[:, 0])),
        pd.DataFrame(columns[criterion], names, labels),
        tables.long(names, every.repeat(len(named)), {"model": labels[order.ravel()]}, table),
        {
            name: Fits(replace(own, runner=Runner.of()))
            for name, own in zip(named, each, strict=True)
        },
    )
