"""One model fitted to many data sets."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from math import isnan
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from mgarch_jax.core.errors import InputError, check_choice, check_count
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.data.alerts import ConvergenceWarning, DataWarning, warn
from mgarch_jax.data.arguments import Missing, with_regressors, without_gaps
from mgarch_jax.data.checks import check_regressors, warn_of_prices
from mgarch_jax.data.conversion import read_table
from mgarch_jax.data.table import Table
from mgarch_jax.estimation.attempts import Request
from mgarch_jax.estimation.plan import Plan, plan_for
from mgarch_jax.estimation.status import Status
from mgarch_jax.fitted import host, padding, programs
from mgarch_jax.fitted.fit import Fit
from mgarch_jax.fitted.fitting import warn_if_noninvertible
from mgarch_jax.fitted.named_values import given_values
from mgarch_jax.fitted.record import Record, names_of, record_of
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure.arguments import Observations, Search, search_request
from mgarch_jax.studies import scheduling


class Fits(Sequence[Fit]):
    """The members' fits, in order. Index them by position, or by name with `by_name`."""

    def __init__(self, by_name: dict[Any, Fit]) -> None:
        self.by_name = by_name
        self._fits = list(by_name.values())

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, position: Any) -> Any:
        return self.by_name[position] if isinstance(position, str) else self._fits[position]

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._fits)

    @property
    def status(self) -> list[Status]:
        """Each member's status."""
        return [fit.status for fit in self]

    @property
    def converged(self) -> np.ndarray:
        """Whether each member converged."""
        return np.array([fit.converged for fit in self])

    def table(self) -> pd.DataFrame:
        """A row for each member: its status, size, log-likelihood, estimates and any boundary."""
        rows = [_row(fit._record) for fit in self]
        return pd.DataFrame(rows, list(self.by_name))

    def __repr__(self) -> str:
        return f"<Fits: {self.converged.sum()} of {len(self)} converged>"


def _row(record: Record) -> dict[str, Any]:
    names = names_of(record.plan, record.data, record.x)
    return {
        "status": record.status.name,
        "converged": record.status == Status.CONVERGED,
        "nobs": record.nobs,
        "loglik": record.loglik,
        **dict(zip(names, record.estimates(False), strict=True)),
        "on_boundary": record.on_boundary,
    }


def _members(name: str, datasets: Any) -> dict[Any, Any]:
    if isinstance(datasets, Mapping):
        return dict(datasets)
    if isinstance(datasets, pd.DataFrame) or type(datasets).__module__.startswith("polars"):
        table = read_table(name, datasets)
        return {
            column: Table(
                table.values[:, [i]], table.row_labels, (column,), True, table.was_in_order
            )
            for i, column in enumerate(table.columns)
        }
    if isinstance(datasets, list | tuple) or getattr(datasets, "ndim", 0) in (2, 3):
        if getattr(datasets, "ndim", 0) == 2 and datasets.shape[1] < 50 < datasets.shape[0]:
            raise InputError(
                f"{name} has shape {datasets.shape}, and an array's first axis counts the "
                "members. Transpose it, or pass a DataFrame."
            )
        return dict(
            enumerate(datasets if isinstance(datasets, list | tuple) else np.asarray(datasets))
        )
    raise InputError(
        f"{name} must be a list or dict of data sets, an array of them, or a DataFrame of series."
    )


def _regressors(x: Any, members: dict[Any, Any]) -> dict[Any, Any]:
    """Each member's own `x`, or else one table for them all."""
    if isinstance(x, Mapping) or (isinstance(x, list | tuple) and x and np.ndim(x[0])):
        own = _members("x", x)
    elif isinstance(x, np.ndarray | jax.Array):
        own = _members("x", list(x)) if x.ndim > 1 and len(x) == len(members) else {}
    else:
        own = _members("x", x) if set(getattr(x, "columns", ())) == set(members) else {}
    if own.keys() == members.keys():
        return own
    if isinstance(x, Mapping) or (own and len(own) != len(next(iter(members.values())))):
        raise InputError(
            f"x has the members {list(own)[:5]}, and datasets {list(members)[:5]}. Give one x for "
            "each member, or one table that they all share."
        )
    return dict.fromkeys(members, read_table("x", x))


def _warn_of_data(plan: Plan, members: dict[Any, tuple[Table, Table]]) -> None:
    """What `fit` would say of a member's data, where no status says it."""
    warn_of_prices((f"datasets[{name!r}]", table) for name, (table, _) in members.items())
    for name, (_, x) in members.items() if plan.k else ():
        try:
            if np.isfinite(x.values).all():
                check_regressors(plan, x)
        except InputError as error:
            warn(f"For datasets[{name!r}], {error}", DataWarning)
            return


def _read_member(
    name: Any, data: Any, x: Any, missing: Missing, process: Volatility
) -> tuple[Table, Table]:
    """A member without the empty rows at its ends. Bad values are left for its status to name."""
    table = original = read_table(f"datasets[{name!r}]", data)
    if not table.values.size:
        raise InputError(f"datasets[{name!r}] is empty.")
    if isnan(table.values[0, 0]) or isnan(table.values[-1, 0]):
        filled = np.flatnonzero(~np.isnan(table.values).all(1))
        table = table.rows(slice(filled[0], filled[-1] + 1)) if len(filled) else table
    own_x = Table(np.zeros((len(table), 0)))
    if x is not None:
        label = f"x[{name!r}]"
        table, own_x = with_regressors(label, read_table(label, x), table, original, process)
    if missing == "drop" and not np.isnan(table.values).any(1).all():
        return without_gaps(table, own_x)
    return table, own_x


def _estimate(plan: Plan, seen: Observations, request: Request, fixed: Params) -> Tree:
    return programs.search(plan, seen, request, fixed, None, True)


class _Member(NamedTuple):
    data: Table
    x: Table
    request: Request
    fixed: Params


class _Chunk(NamedTuple):
    plan: Plan
    has_gaps: bool
    members: dict[Any, _Member]


def _members_with_values(
    plan: Plan,
    tables: dict[Any, tuple[Table, Table]],
    start: Any,
    fixed: Any,
    search: Search | None,
) -> dict[Any, _Member]:
    """An entry's name may hold a column's, so members with other columns read it afresh."""
    by_names: dict[Any, tuple[Request, Params]] = {}
    members = {}
    for name, (data, x) in tables.items():
        names = (data.names if plan.n > 1 else None), x.names
        if names not in by_names:
            first = given_values("start", plan, start, data, x)
            request = search_request(plan, first, search, np.float64)
            by_names[names] = request, given_values("fixed", plan, fixed, data, x)
        members[name] = _Member(data, x, *by_names[names])
    return members


def _fit_chunk(size: int, chunk: _Chunk) -> list[Tree]:
    arguments = [
        (padding.observe(y.values, x.values, has_gaps=chunk.has_gaps), request, fixed)
        for y, x, request, fixed in chunk.members.values()
    ]
    return scheduling.map_members(_estimate, (chunk.plan,), arguments, size)


def fit_many(
    model: Model | Volatility,
    datasets: Any,
    method: str | None = None,
    *,
    x: Any = None,
    fixed: Any = None,
    start: Any = None,
    chunk_size: int | None = None,
    executor: Any = None,
    progress: bool = False,
    search: Search | None = None,
    missing: Missing = "raise",
) -> Fits:
    """Fit one model to each data set, on every core or device. Lengths may differ.

    `datasets` is a list or dict, an array whose first axis counts them, or a DataFrame with a
    series in each column; `x` is one table for them all, or a list or dict to match. A member with
    bad values gets a status, and leaves the others as they would be alone.
    `search` and `missing` are as in `fit`, but a gap that is refused is only a status.
    """
    model, executor = as_model(model), scheduling.as_executor(executor)
    check_choice("missing", missing, ("raise", "drop", "keep"))
    given = _members("datasets", datasets)
    if not given:
        raise InputError("datasets needs one or more members.")
    regressors = dict.fromkeys(given) if x is None else _regressors(x, given)
    usual = scheduling.usual_chunk(len(given), on_cpu=min(32, -(-len(given) // 8)))
    size = usual if chunk_size is None else chunk_size
    check_count("chunk_size", size, 1)

    groups: dict[tuple[int, ...], dict[Any, tuple[Table, Table]]] = defaultdict(dict)
    process = model.volatility
    for name, data in given.items():
        table, own_x = _read_member(name, data, regressors[name], missing, process)
        shape = table.values.shape
        sizes = shape[1], own_x.values.shape[1], padding.padded_length(*shape)
        groups[*sizes, missing == "keep" and table.has_gaps][name] = table, own_x
    chunks = []
    with host.float64():
        for (n, k, _, has_gaps), tables in groups.items():
            plan = plan_for(model, method, n, k, bool(has_gaps))
            _warn_of_data(plan, tables)
            members = list(_members_with_values(plan, tables, start, fixed, search).items())
            starts = range(0, len(members), size)
            chunks += [_Chunk(plan, bool(has_gaps), dict(members[at : at + size])) for at in starts]

    fits = {}
    with tqdm(total=len(given), desc="Fits", disable=not progress) as bar:
        for chunk, results in scheduling.run_chunks(partial(_fit_chunk, size), chunks, executor):
            for (name, one), found in zip(chunk.members.items(), results, strict=True):
                fits[name] = Fit(
                    record_of(chunk.plan, found[0], found[1], one.fixed, one.data, one.x)
                )
            bar.update(len(results))
    if failed := [name for name in given if not fits[name].converged]:
        warn(
            f"{len(failed)} of {len(fits)} fits failed, first {failed[0]!r}: "
            f"{fits[failed[0]].status.message}.",
            ConvergenceWarning,
        )
    if process.may_be_noninvertible:
        warn_if_noninvertible(fits[name]._record for name in given)
    return Fits({name: fits[name] for name in given})
