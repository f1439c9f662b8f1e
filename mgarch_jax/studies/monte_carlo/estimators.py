"""A study's estimators: as the user gave them, and as they apply to one cell."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mgarch_jax.core import trees
from mgarch_jax.core.errors import InputError, check_choice, suggestion
from mgarch_jax.core.types import Params
from mgarch_jax.data.checks import check_regressors
from mgarch_jax.data.table import Table
from mgarch_jax.estimation.estimate import fewest_rows
from mgarch_jax.estimation.inference import sandwich
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.estimation.plan import Plan, plan_for
from mgarch_jax.fitted.named_values import given_values
from mgarch_jax.fitted.record import names_of
from mgarch_jax.models.model import as_model
from mgarch_jax.pure.arguments import Observations, Search
from mgarch_jax.pure.fitting import check_kind
from mgarch_jax.statistics.member import Member, Own, Statistic, as_statistics, labels_of
from mgarch_jax.studies.monte_carlo.designs import Cell


class Options(NamedTuple):
    """With no `model`, each cell's own is fitted."""

    model: Any
    method: str | None
    kind: Kind | None
    fixed: Any
    start: Any
    search: Search | None
    true: Any
    statistics: dict[str, Statistic | Own]


class Estimator(NamedTuple):
    """With no `search`, it is the study's. `labels` include the targets, and `true` may be part."""

    plan: Plan
    kind: Kind | None
    fixed: Params
    start: Params
    search: Search | None
    true: Params
    labels: tuple[str, ...]
    statistics: tuple[Statistic | Own, ...]
    statistic_labels: tuple[str, ...]

    @property
    def size(self) -> int:
        return sandwich.entry_count(self.plan, False)

    @property
    def width(self) -> int:
        """Of its outcomes: estimates, standard errors, log-likelihood, status and statistics."""
        return 2 * self.size + 2 + len(self.statistic_labels)


def _with_own(name: str, usual: Options, given: Any) -> Options:
    own = dict(given) if isinstance(given, Mapping) else {"model": given}
    for option in own.keys() - set(Options._fields):
        raise InputError(
            f"fit_model[{name!r}] has {option!r}, which is not an option. "
            + suggestion(option, Options._fields)
        )
    check_choice("search", own.get("search"), (None, "global", "local"))
    own["statistics"] = usual.statistics | as_statistics(own.get("statistics"))
    return usual._replace(**own)


def read_options(usual: Options, methods: Any) -> list[tuple[str | None, Options]]:
    """Each estimator under its name, or None for that of its method."""
    is_one = methods is None or isinstance(methods, str)
    chosen: Sequence[Any] = [methods] if is_one else list(dict.fromkeys(methods))
    if not isinstance(usual.model, Mapping):
        return [(None, usual._replace(method=method)) for method in chosen]
    if len(chosen) != 1:
        raise InputError(
            'With a dict as fit_model, give each estimator its method: {"EbE": {"method": "ebe"}}.'
        )
    if not all(isinstance(name, str) for name in usual.model):
        raise InputError('The keys of fit_model are names, as in {"QMLE": mg.GARCH()}.')
    shared = usual._replace(model=None, method=chosen[0])
    return [(name, _with_own(name, shared, given)) for name, given in usual.model.items()]


def _true_start(plan: Plan, cell: Cell) -> Params:
    if cell.params is None or plan.model.volatility != cell.model.volatility:
        raise InputError('start="true" is for a fit of the process that draws. Give the values.')
    leaves = trees.leaves_by_path(trees.embed(cell.params, plan.template, np.nan))
    return trees.rebuild(plan.template, {path: leaves[path] for path in plan.layouts})


def _outline(plan: Plan, fixed: Params, labels: tuple[str, ...], n: int, hold_back: int) -> Member:
    def shapes(rows: int) -> Any:
        return tuple(jax.ShapeDtypeStruct((rows, size), np.float64) for size in (plan.n, plan.k))

    params = jax.tree.map(lambda leaf: np.zeros(leaf.shape), plan.template)
    future = shapes(hold_back) if hold_back else None
    return Member(plan, params, Observations(*shapes(n), None, None), fixed, future, labels)  # type: ignore[call-arg]


def for_cell(options: Options, cell: Cell, series: int, search: Search | None) -> Estimator:
    """Call it under `host.float64`. `search` is the study's."""
    model = cell.model if options.model is None else as_model(options.model)
    plan = plan_for(model, options.method, series, cell.x.values.shape[1])
    if cell.n < fewest_rows(plan):
        raise InputError("A study needs a method, and n large enough to fit the model.")
    check_regressors(plan, cell.x.rows(slice(cell.n)))
    check_kind(plan, options.kind or "robust", False)
    like = Table(np.zeros((0, series)))

    def values(argument: str, given: Any) -> Params:
        return given_values(argument, plan, given, like, cell.x)

    fixed, labels = values("fixed", options.fixed), tuple(names_of(plan, like, cell.x, True))
    is_true = isinstance(options.start, str) and options.start == "true"
    start = _true_start(plan, cell) if is_true else values("start", options.start)
    true = (
        options.true(cell.design.labels | {"n": cell.n}) if callable(options.true) else options.true
    )
    outline = _outline(plan, fixed, labels, cell.n, len(cell.x) - cell.n)
    columns = [label for item in options.statistics.items() for label in labels_of(*item, outline)]
    if len(set(columns)) < len(columns):
        raise InputError(f"Two of the statistics have one label, among {columns}. Rename one.")
    return Estimator(
        plan=plan,
        kind=options.kind,
        fixed=fixed,
        start=start,
        search=options.search or ((search or "local") if jax.tree.leaves(start) else None),
        true=values("true", true),
        labels=labels,
        statistics=tuple(options.statistics.values()),
        statistic_labels=tuple(columns),
    )
