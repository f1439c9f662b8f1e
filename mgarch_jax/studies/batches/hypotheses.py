"""A test for each member, with p-values that allow for how many there are."""

from collections.abc import Callable
from functools import partial
from itertools import chain, permutations
from typing import Any, Literal

import numpy as np
import pandas as pd

from mgarch_jax.analysis.results import TestResult
from mgarch_jax.compiling.stacks import take
from mgarch_jax.core.errors import InputError, check_choice, check_count, check_flag
from mgarch_jax.core.volatility.capabilities import HasBetas
from mgarch_jax.estimation.inference import sandwich
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.estimation.plan import Plan, plan_for
from mgarch_jax.estimation.search.starts import Effort, Request
from mgarch_jax.fitted import host, padding
from mgarch_jax.fitted.inference import residual_tests, restrictions, spillover
from mgarch_jax.fitted.padding import Rows
from mgarch_jax.fitted.programs import estimate_each
from mgarch_jax.fitted.record import Record
from mgarch_jax.models.distributions import Independent
from mgarch_jax.statistics import member as pure
from mgarch_jax.statistics import wald as pure_wald
from mgarch_jax.statistics.laws import Verdict
from mgarch_jax.studies.batches import programs, tables
from mgarch_jax.studies.batches.base import each_of
from mgarch_jax.studies.batches.groups import Group, Member, Slab, on_device, slabs
from mgarch_jax.studies.batches.state import Fitted
from mgarch_jax.studies.calls import Call
from mgarch_jax.studies.scheduling import Job


def diagnostics(fitted: Fitted, lags: int, robust: bool) -> pd.DataFrame:
    check_count("lags", lags, 1)
    check_flag("robust", robust)
    tests = partial(residual_tests.all_results, lags=lags, robust=robust)

    def job(slab: Slab) -> Job:
        plan, names = slab.group.plan, ("residuals", "variance", *["scores"] * robust)
        names += ("decorrelated",) * (plan.n > 1)
        names += ("innovations",) * isinstance(plan.model.dist, Independent)
        return slab.job(partial(programs.by_record, tests, names))

    found, rows = fitted.objects(fitted.run("Diagnostics", job)), list[Any]()
    sizes = fitted.gathered(lambda group: group.plan.n, int)
    usual = {n: results for n, results in zip(sizes, found, strict=True) if results}
    for at, results in enumerate(found):
        blank = [
            (own, tables.NO_TEST._replace(name=test.name)) for own, test in usual.get(sizes[at], ())
        ]
        columns = dict[Any, Any](enumerate(fitted.members.heading(at).columns)) | {"all": "all"}
        rows += [(at, columns[own], test) for own, test in results or blank]
    positions, series, results = ([row[at] for row in rows] for at in range(3))
    levels = {"test": [test.name for test in results]} | (
        {"series": series} if (sizes > 1).any() else {}
    )
    return tables.long(
        fitted.members.names, positions, levels, tables.of_tests(results, np.array(levels["test"]))
    )


def _labels(group: Group, name: str, statistic: Any, rows: int) -> list[str]:
    """It raises if the statistic does not apply to the group's model."""
    plan, own = group.plan, take((group.estimate.params, group.fixed), (0, ...))
    seen = padding.observe(np.zeros((rows, plan.n)), np.zeros((rows, plan.k)), length=rows)
    like = pure.Member(plan, own[0], seen, own[1], labels=tuple(group.parameters(True)))
    with host.float64():
        return pure.labels_of(name, statistic, like)


def _evaluated(fitted: Fitted, of_group: Callable[[Group], dict[str, Any]]) -> pd.DataFrame:
    """A statistic that does not apply to some members' models is NaN for those."""
    fitted, jobs, places, known = fitted.as_estimated, [], [], set()
    refusals: dict[str, InputError] = {}
    for group in fitted.groups:
        rows, labels = int(fitted.members.spans.length[group.positions].max()), {}
        for name, statistic in (asked := of_group(group)).items():
            try:
                labels[name] = _labels(group, name, statistic, rows)
            except InputError as error:
                refusals.setdefault(name, error)
        known |= set(labels)
        chosen, columns = tuple(map(asked.get, labels)), [*chain(*labels.values())]
        task = on_device(programs.statistics, tuple(group.parameters(True)), chosen)
        is_padded = all(map(pure.takes_padding, chosen))  # type: ignore[arg-type]
        own = slabs(fitted.members, [group], is_padded=is_padded) if labels else []
        jobs += [slab.job(task) for slab in own]
        places += [(slab.positions, columns) for slab in own] or [(group.positions[:0], columns)]
    for name in refusals.keys() - known:
        raise refusals[name]
    found = {label: np.full(len(fitted), np.nan) for _, columns in places for label in columns}
    used = [place for place in places if len(place[0])]
    for (positions, columns), values in zip(
        used, fitted.runner.run("Statistics", jobs), strict=True
    ):
        for label, column in zip(columns, values.T, strict=True):
            found[label][positions] = column
    return pd.DataFrame(found, fitted.members.names)


def statistics(fitted: Fitted, given: Any) -> pd.DataFrame:
    asked = pure.as_statistics(given)
    return _evaluated(fitted, lambda _: asked)


def _verdicts(found: pd.DataFrame, name: str) -> list[TestResult]:
    values = found.reindex(columns=[f"{name}.{part}" for part in Verdict._fields]).to_numpy()
    return [TestResult(name, s, None if np.isnan(df) else int(df), p) for s, df, p in values]


def wald(fitted: Fitted, restriction: Any, kind: Kind) -> pd.DataFrame:
    if isinstance(restriction, pd.Series | pd.Index):
        restriction = dict(restriction) if isinstance(restriction, pd.Series) else [*restriction]
    found = statistics(fitted, {"wald": pure_wald(restriction, kind)})
    return tables.of_tests(_verdicts(found, "wald")).set_axis(fitted.members.names)


def _spillover_walds(
    kind: Kind, pairs: list[list[tuple[int, int]]], group: Group
) -> dict[str, Any]:
    plan, names = group.plan, np.array(group.parameters(), object)
    numbers = sandwich.spread(plan, np.arange(len(names), dtype=float), False)

    def test(j: int, i: int) -> Any:
        read = np.concatenate(restrictions.spillover_entries(plan, j, i)(numbers), axis=None)
        return pure_wald(list(names[read.astype(int)]), kind)

    return {
        str(pair): test(*pair) for pair in sorted({*chain(*(pairs[at] for at in group.positions))})
    }


def _margins(has_gaps: bool, call: Call, shocks: np.ndarray, nobs: np.ndarray) -> list[Record]:
    plan, count = plan_for(spillover.MARGIN, None, 1, 0, has_gaps), len(shocks)
    rows = Rows(shocks[..., None], shocks[..., None][..., :0], nobs, nobs)
    effort = np.full(count, Effort.GLOBAL, np.int32)
    request = Request(np.full((count, 1, plan.length), np.nan), effort)  # type: ignore[arg-type]
    found, _ = estimate_each(call.some, plan, None, has_gaps, rows, request, {})
    names = "residuals", "variance", "scores"
    return programs.records(
        plan, has_gaps, call, Member(found.params, {}, rows), names, found.status
    )


def _spillovers_each(
    plan: Plan, has_gaps: bool, call: Call, members: Member, pairs: np.ndarray
) -> np.ndarray:
    """Each series' margin is fitted once, however many tests read it."""
    names = ("residuals", *["components"] * isinstance(plan.model.volatility, HasBetas))
    records, shocks = (
        programs.records(plan, has_gaps, call, members, names),
        np.zeros(members.rows.y.shape),
    )
    for record, own in zip(records, shocks, strict=True):
        own[: record.nobs] = spillover.shocks(record)
    nobs = members.rows.length - plan.model.mean.lags
    margins = [_margins(has_gaps, call, shocks[..., at], nobs) for at in range(plan.n)]

    def tests(record: Record, pairs: np.ndarray, *margins: Record) -> list[TestResult]:
        return [spillover.between(record, list(margins), j, i, "") for j, i in pairs]

    return each_of(tests, records, pairs, *margins)


def _directions(fitted: Fitted, source: Any, target: Any) -> list[list[tuple[int, int]]]:
    """For each member, the positions of each source and its target."""
    plans = fitted.gathered(lambda group: group.plan, object)

    def of_member(plan: Plan, like: Any) -> list[tuple[int, int]]:
        every = [
            (j, i)
            for j, i in permutations(like.columns, 2)
            if source in (None, j) and target in (None, i)
        ]
        first = like.columns[0]
        asked = every or [
            (first if source is None else source, first if target is None else target)
        ]
        return [restrictions.spillover_pair(plan, like, *pair) for pair in asked]

    return [
        tables.by_own_name_or_position(fitted.members.heading(at), partial(of_member, plan))
        for at, plan in enumerate(plans)
    ]


def spillovers(
    fitted: Fitted, source: Any, target: Any, kind: Kind, method: Literal["score", "wald"]
) -> pd.DataFrame:
    check_choice("method", method, ("score", "wald"))
    if kind != "robust" and method == "score":
        raise InputError(f'kind={kind!r} is for method="wald".')
    fitted, pairs = fitted.as_estimated, _directions(fitted, source, target)
    if method == "score":

        def job(slab: Slab) -> Job:
            return slab.job(_spillovers_each, np.array([pairs[at] for at in slab.positions]))

        found = fitted.objects(fitted.run("Spillover tests", job))
    else:
        table = _evaluated(fitted, partial(_spillover_walds, kind, pairs))
        verdicts = {pair: _verdicts(table, str(pair)) for pair in {*chain(*pairs)}}
        found = [[verdicts[pair][at] for pair in own] for at, own in enumerate(pairs)]
    rows: list[Any] = [
        (at, columns[j], columns[i], found[at][turn] if found[at] else tables.NO_TEST)
        for at, own in enumerate(pairs)
        for columns in [fitted.members.heading(at).columns]
        for turn, (j, i) in enumerate(own)
    ]
    positions, sources, targets, results = ([row[at] for row in rows] for at in range(4))
    levels = {"source": sources, "target": targets}
    return tables.long(fitted.members.names, positions, levels, tables.of_tests(results))
