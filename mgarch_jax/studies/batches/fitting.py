"""From a batch's arguments to its estimates: checks, plans, starts and the search."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from mgarch_jax.compiling.stacks import take
from mgarch_jax.core import device
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.core.volatility.capabilities import has_moving_betas
from mgarch_jax.data.alerts import DataWarning, warn
from mgarch_jax.data.arguments import Missing
from mgarch_jax.data.checks import Allowed, check_regressors
from mgarch_jax.data.levels import may_be_levels
from mgarch_jax.data.marks import Returns
from mgarch_jax.data.table import Table
from mgarch_jax.estimation.plan import Plan, plan_for
from mgarch_jax.estimation.search.starts import Effort, Request
from mgarch_jax.estimation.stages import Solver
from mgarch_jax.fitted import host
from mgarch_jax.fitted.fitting import warn_of_exponents
from mgarch_jax.fitted.named_values import given_values
from mgarch_jax.fitted.padding import STACK
from mgarch_jax.fitted.placement import fills_accelerator
from mgarch_jax.fitted.programs import estimate_each
from mgarch_jax.fitted.reports.labels import model_name
from mgarch_jax.fitted.rivals import WARM_STARTS, warm_starts
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure.arguments import Search, search_request
from mgarch_jax.pure.criteria import steered
from mgarch_jax.studies import calls
from mgarch_jax.studies.batches import programs
from mgarch_jax.studies.batches.fits import Fits
from mgarch_jax.studies.batches.groups import Group, Runner
from mgarch_jax.studies.batches.state import Fitted
from mgarch_jax.studies.members import Members, Panel, read_members
from mgarch_jax.studies.scheduling import Job


class Choice(NamedTuple):
    """A model and its method. It has a `name` where the members have models of their own."""

    model: Model
    method: str | None
    name: str | None = None


class Order(NamedTuple):
    """A panel to be estimated, with a `request` and `fixed` values for each member."""

    plan: Plan
    panel: Panel
    request: Request
    fixed: Params
    headings: tuple[Table, Table]
    name: str | None


def read_for_each(
    models: Iterable[Model], datasets: Any, x: Any, missing: Missing, returns: Returns | None
) -> dict[Model, Members]:
    """A slow variable is for the models that have a use for one. The rest share one reading."""
    kinds = {m: (m.volatility.period_columns, m.volatility.measure_columns) for m in models}
    has_slow, read = any(lags for lags, _ in kinds.values()), {}
    for model, kind in kinds.items():
        if kind not in read:
            own_x = x if kind[0] or not has_slow else None
            read[kind] = read_members(datasets, own_x, missing, model.volatility, returns)
    return {model: read[kind] for model, kind in kinds.items()}


def assigned(
    model: Any, method: str | None, *reading: Any
) -> tuple[Members, list[tuple[Choice, np.ndarray]]]:
    """The members, and the positions of those that each model is for."""
    if not isinstance(model, Fits | Mapping):
        ((own, members),) = read_for_each([as_model(model)], *reading).items()
        return members, [(Choice(own, method), np.arange(len(members)))]
    if isinstance(model, Fits):
        keys = model._fitted.members.keys
        chosen = {
            keys[at]: Choice(group.plan.model, method or group.plan.method, group.name)
            for group in model._fitted.groups
            for at in group.positions
        }
    else:
        chosen = {
            key: Choice(m := as_model(own), method, model_name(m)) for key, own in model.items()
        }
    if not chosen:
        raise InputError("model names no member's model.")
    readings, positions = (
        read_for_each({c.model: 0 for c in chosen.values()}, *reading),
        defaultdict(list),
    )
    members = next(iter(readings.values()))
    for at, key in enumerate(members.keys):
        if key not in chosen:
            raise InputError(f"model has nothing for the member {key!r}. Leave that member out.")
        positions[chosen[key]].append(at)
    found = [(choice, np.array(at)) for choice, at in positions.items()]
    for choice, own_at in found if len({*readings.values()}) > 1 else ():
        members = members.with_others(own_at, readings[choice.model].take(own_at))
    return members, found


def _check_data(plan: Plan, members: Members, panel: Panel, allowed: Allowed) -> None:
    """What `fit` would say of a member's data, where no status says it."""
    is_suspect = np.full(len(panel.positions), not allowed.holes)
    if not allowed.levels:
        is_suspect |= may_be_levels(panel.rows.y, panel.rows.length).any(1)
    for at in panel.positions[is_suspect]:
        y, x = members.tables(at)
        allowed.check(f"datasets[{members.keys[at]!r}]", y, plan.model.mean, x)
    for at in panel.positions if plan.k else ():
        try:
            if np.isfinite((x := members.tables(at)[1]).values).all():
                check_regressors(plan, x)
        except InputError as error:
            warn(f"For datasets[{members.keys[at]!r}], {error}", DataWarning)
            return


def _values(
    argument: str, plan: Plan, given: Any, own: tuple[Table, Table], shared: tuple[Table, Table]
) -> Params:
    """An entry goes by the member's own name for it, or by that in the batch's tables."""
    try:
        return given_values(argument, plan, given, *own)
    except InputError as error:
        try:
            return given_values(argument, plan, given, *shared)
        except InputError:
            raise error from None


_design = attrgetter("model", "method", "n", "k")


def _from_earlier(earlier: Fitted, plan: Plan, keys: list[Any], search: Search | None) -> Request:
    """Each member starts from its earlier estimate and that one's rivals, if it has one."""
    places = {key: at for at, key in enumerate(earlier.members.keys)}
    old = np.array([places.get(key, -1) for key in keys])
    starts = np.full((len(keys), WARM_STARTS, plan.length), np.nan)
    for group in earlier.groups:
        is_own = np.isin(old, group.positions[np.asarray(group.estimate.converged)])
        if is_own.any() and _design(group.plan) != _design(plan):
            raise InputError(
                f"start has another model, method or shape for {keys[is_own.argmax()]!r}. To keep "
                "each member's own, pass those fits as the model too."
            )
        if is_own.any():
            own = group.take(group.positions.searchsorted(old[is_own]))
            starts[is_own] = warm_starts(plan, own.estimate.params, own.surveys)
    is_global = np.isnan(starts[:, 0]).all(1) if search is None else search == "global"
    effort = np.where(is_global, Effort.GLOBAL, np.full(len(keys), Effort.LOCAL))
    return Request(starts, effort.astype(np.int32))  # type: ignore[arg-type]


def orders(
    members: Members,
    chosen: Sequence[tuple[Choice, np.ndarray]],
    allowed: Allowed,
    *,
    fixed: Any = None,
    start: Any = None,
    search: Search | None = None,
    solver: Solver = None,
    penalty: Any = None,
    loss: Any = None,
) -> Iterator[Order]:
    """Every check is made on the way, so take them all before the first fit."""
    allowed = Allowed(allowed.levels, allowed.holes or not members.may_have_holes())
    earlier, start = (start._fitted, None) if isinstance(start, Fits) else (None, start)
    if earlier is not None and not {*earlier.members.keys} & {*members.keys}:
        raise InputError("start has none of these members. They are matched by name.")
    for (model, method, name), positions in chosen:
        with host.float64(fills_accelerator(1, members=len(positions))):
            # A loss is traced for one length, which its standard errors must find again.
            few_lengths = device.is_accelerator() and loss is None
            keeps_gaps = members.missing == "keep"
            found = []
            for panel in members.panels(positions, keeps_gaps=keeps_gaps, few_lengths=few_lengths):
                n, k = panel.rows.y.shape[2], panel.rows.x.shape[2]
                plan, headings = (
                    plan_for(model, method, n, k, panel.has_gaps),
                    members.shared_headings(n, k),
                )
                _check_data(plan, members, panel, allowed)
                # An entry's name may hold a column's, so other columns mean a fresh reading.
                firsts, follows = members.labellings(panel.positions)
                read = [
                    (
                        search_request(
                            plan, _values("start", plan, start, own, headings), search, np.float64
                        ),
                        _values("fixed", plan, fixed, own, headings),
                    )
                    for own in map(members.tables, firsts)
                ]
                request, held = take(jax.tree.map(lambda *leaves: np.array(leaves), *read), follows)
                if earlier is not None:
                    request = _from_earlier(
                        earlier, plan, [members.keys[at] for at in panel.positions], search
                    )
                count, rows = panel.rows.y.shape[:2]
                how: Any = {"has_gaps": panel.has_gaps, "solver": solver, "members": count}
                held = steered(plan, held, penalty, loss, rows, np.float64, **how)
                found.append(Order(plan, panel, request, held, headings, name))
        yield from found


def _estimate(plan: Plan, solver: Solver, has_gaps: bool, call: calls.Call, *stacked: Tree) -> Tree:
    return estimate_each(call.some, plan, solver, has_gaps, *stacked)


def estimated(given: Sequence[Order], solver: Solver, runner: Runner) -> list[Group]:
    jobs = [
        Job(
            partial(calls.unfilled, partial(_estimate, plan, solver, panel.has_gaps)),
            [plan],
            panel.rows.y.shape[1],
            (panel.rows, request, fixed),
            STACK,
        )
        for plan, panel, request, fixed, *_ in given
    ]
    results = runner.run("Fits", jobs)
    return [
        Group(plan, panel.positions, fixed, found, surveys, headings, name)
        for (plan, panel, _, fixed, headings, name), (found, surveys) in zip(
            given, results, strict=True
        )
    ]


def finished(fitted: Fitted) -> Fits:
    """Its verbs run here, since an executor may be closed by the time that they are called."""
    is_watched = fitted.gathered(lambda group: has_moving_betas(group.plan.model.volatility), bool)
    exponents = fitted.numbers("Invertibility", programs.invertibility, is_watched)
    warn_of_exponents(exponents[is_watched & (fitted.codes == 0)].tolist())
    return Fits(Fitted(fitted.members, fitted.groups, Runner.of()))
