"""Monte Carlo studies: simulate, fit and infer, many times over."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.special import ndtri
from tqdm.auto import tqdm

from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import limits, trees
from mgarch_jax.core.data import Data
from mgarch_jax.core.errors import InputError, check_choice, check_count, check_probability
from mgarch_jax.core.types import Params
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.data.alerts import ConvergenceWarning, warn
from mgarch_jax.data.checks import check_regressors
from mgarch_jax.data.conversion import read_table
from mgarch_jax.data.table import Table, check_finite
from mgarch_jax.estimation import estimate
from mgarch_jax.estimation.estimate import Estimate, Needs, fewest_rows
from mgarch_jax.estimation.inference import sandwich
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.estimation.plan import Plan, Setting, plan_for
from mgarch_jax.estimation.search.starts import Request
from mgarch_jax.estimation.status import Status
from mgarch_jax.fitted import host
from mgarch_jax.fitted.inference import nested
from mgarch_jax.fitted.named_values import given_values
from mgarch_jax.fitted.record import distinct_values, names_of, status_names
from mgarch_jax.fitted.saving import specs
from mgarch_jax.models.copula import Copula
from mgarch_jax.models.distributions import Normal
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure import arguments
from mgarch_jax.pure.arguments import Search
from mgarch_jax.pure.fitting import check_kind
from mgarch_jax.pure.passes import simulate
from mgarch_jax.studies import scheduling
from mgarch_jax.studies.calls import Call
from mgarch_jax.studies.checkpoint import Checkpoint

_PER_CALL = 512


@dataclass(frozen=True, repr=False)
class Study:
    """`estimates` and `std_errors` have a row for each replication and a column for each method and
    parameter; `status` and `loglik` a column for each method. `true` has the values at which
    the fitted model is the drawing one, and NaN where there are none.
    """

    true: pd.Series
    estimates: pd.DataFrame
    std_errors: pd.DataFrame
    status: pd.DataFrame
    loglik: pd.DataFrame

    @property
    def failures(self) -> pd.Series:
        """How many replications did not converge, for each method."""
        return (self.status != Status.CONVERGED.name).sum()

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Bias, RMSE, mean standard error and coverage, over the replications that converged.

        `failures` counts the others, and `no_std_error` the converged ones that the last two leave
        out because a standard error does not exist.
        """
        check_probability("level", level)
        methods = self.estimates.columns.get_level_values("method")
        converged = (self.status[methods] == Status.CONVERGED.name).to_numpy()
        estimates, errors = self.estimates.where(converged), self.std_errors.where(converged)
        misses = estimates - self.true
        ratios = (misses / errors).abs()
        columns = {
            "true": self.true,
            "mean": estimates.mean(),
            "bias": misses.mean(),
            "rmse": np.sqrt((misses**2).mean()),
            "mean_std_error": errors.mean(),
            "coverage": (ratios <= ndtri((1 + level) / 2)).sum() / ratios.notna().sum(),
            "failures": (~converged).sum(0),
            "no_std_error": (errors.isna() & converged).sum(),
        }
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        return f"{len(self.status)} replications\n{self.table().round(4).to_string()}"


class _Design(NamedTuple):
    """All that a worker needs."""

    model: Model
    params: Params
    key_data: np.ndarray
    generator: str
    x: np.ndarray
    burn: int
    plans: tuple[Plan, ...]
    fixed: tuple[Params, ...]
    kind: Kind | None


def _draw(
    model: Model, burn: int, generator: str, params: Params, key_data: Array, x: Array, index: Array
) -> tuple[Array, Array | None]:
    """The returns, and the regressors if any of those are drawn too."""
    key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=generator), index)
    path = simulate(model, params, key, len(x), x=x, burn=burn)
    return path.returns, getattr(path, "x", None)


def _fit(
    plan: Plan, request: Request, fixed: Params, x: Array, y: Array, own_x: Array | None
) -> Estimate:
    data = Data.of(y, x if own_x is None else own_x)
    needs = Needs(collapse_check=True, derivatives=False, last_pass=True)
    return estimate.run(plan, data, request, fixed, None, needs)[0]


def _std_errors(
    plan: Plan, kind: Kind, fixed: Params, x: Array, params: Params, y: Array, own_x: Array | None
) -> Array:
    data = Data.of(y, x if own_x is None else own_x)
    return sandwich.infer(plan, params, data, fixed, kind, False).std_errors


def _replicate(design: _Design, requests: list[Request], call: Call, indices: Array) -> np.ndarray:
    """A row for each: by method, the estimates, standard errors, log-likelihood and status."""
    draw = call.each if design.generator == scheduling.THREEFRY else call.in_turn
    static, x = (design.model, design.burn, design.generator), design.x
    samples = draw(_draw, static, (design.params, design.key_data, x), (indices,))
    columns = []
    for plan, request, fixed in zip(design.plans, requests, design.fixed, strict=True):
        found = call.each(_fit, (plan,), (request, fixed, x), samples)
        values = distinct_values(plan, host.to_numpy(found.params), False)
        errors = np.full_like(values, np.nan)
        if design.kind is not None:
            given, numbers = (found.params, *samples), call.footprint.errors
            errors = call.each(_std_errors, (plan, design.kind), (fixed, x), given, numbers)
        columns += [values, errors, found.loglik, found.status]
    return np.column_stack(columns)


def _widths(design: _Design) -> list[int]:
    return [2 * sandwich.entry_count(plan, False) + 2 for plan in design.plans]


def _fingerprint(design: _Design) -> str:
    """Of all that decides replication i, which the number of replications and the chunks do not."""

    def plain(tree: Params) -> list[Any]:
        return sorted(
            (str(path), leaf.tolist()) for path, leaf in trees.leaves_by_path(tree).items()
        )

    fitted = [
        (specs.encode(plan.model), plan.method, plain(fixed))
        for plan, fixed in zip(design.plans, design.fixed, strict=True)
    ]
    drawn = [
        specs.encode(design.model),
        plain(design.params),
        design.key_data.tolist(),
        design.x.tolist(),
        design.burn,
    ]
    text = json.dumps([drawn, fitted, design.kind], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _holds_own_code(design: _Design) -> bool:
    models = design.model, *(plan.model for plan in design.plans)
    return '"custom":' in json.dumps(list(map(specs.encode, models)))


def _check_unchanged(log: Checkpoint, design: _Design, again: np.ndarray) -> None:
    """The fingerprint knows a user's code only by its name, so its results have to vouch for it."""
    logliks = np.cumsum(_widths(design)) - 2
    now, then = again[:, logliks], log.outcomes[: len(again), logliks]
    if not np.allclose(now, then, rtol=0, atol=1e-4, equal_nan=True):
        raise InputError(
            f"Your model's code has changed since checkpoint={str(log.path)!r} was written: its "
            "replications come out otherwise now. Choose another path."
        )


@compiled("model", "burn", "generator")
def _first_sample(
    model: Model, burn: int, generator: str, params: Params, key_data: Array, x: Array
) -> tuple[Array, Array]:
    y, own_x = _draw(model, burn, generator, params, key_data, x, jnp.array(0))
    return y, x if own_x is None else own_x


@compiled("plan", is_hasty=True)
def _completed(plan: Plan, values: Array, y: Array, x: Array) -> Params:
    """The parameters that have these distinct entries, with the sample's targets."""
    setting = Setting(Data.of(y, x), {})
    return plan.params(plan.locate(sandwich.spread(plan, values, False, 0), setting), setting)


def _true_values(design: _Design, plan: Plan, fixed: Params, estimates: np.ndarray) -> np.ndarray:
    """The entries at which the fitted model is the drawing one; NaN where there are none.

    The `estimates` that converged show where to look, if names do not.
    """
    count, held = estimates.shape[1], nested.held_values(plan, fixed)
    if plan.model == design.model:
        values = distinct_values(plan, design.params, True)
        if (np.isnan(held) | np.isclose(held, values, atol=0)).all():
            return values[:count]
    drawing = plan_for(design.model, design.model.volatility.methods[-1], plan.n, plan.k)
    typical = np.median(estimates, axis=0) if len(estimates) else np.full(count, np.nan)
    # Each entry needs a few rows to pin it down.
    x = design.x[np.arange(max(len(design.x), 3 * len(held))) % len(design.x)]
    with host.float64():
        drawn = design.model, design.burn, design.generator, design.params, design.key_data, x
        y, x = host.to_numpy(_first_sample(*drawn))
        start = host.to_numpy(_completed(plan, typical, y, x))
    rows = len(y) - max(plan.model.mean.lags, design.model.mean.lags)
    # A Gaussian likelihood estimates the two moments under any law. A copula's R is not a moment.
    is_quasi = plan.model.dist == Normal() and not isinstance(design.model.dist, Copula)
    pair = nested.Pair(
        nested.Likelihood(drawing, design.params, {}, y, x, rows),
        nested.Likelihood(plan, start, fixed, y, x, rows),
        bool(is_quasi),
    )
    if (found := pair.match()) is None:
        return np.full(count, np.nan)
    return np.where(found.is_limit | pair.unidentified(found.values), np.nan, found.values)[:count]


def _collect(design: _Design, outcomes: np.ndarray, x: Table) -> Study:
    like = Table(np.zeros((0, design.plans[0].n)))
    parts: dict[str, dict[str, Any]] = {field.name: {} for field in fields(Study)}
    by_method = np.split(outcomes, np.cumsum(_widths(design))[:-1], axis=1)
    for plan, fixed, own in zip(design.plans, design.fixed, by_method, strict=True):
        names = pd.Index(names_of(plan, like, x), name="parameter")
        estimates, errors = np.split(own[:, :-2], 2, axis=1)
        converged = estimates[own[:, -1] == Status.CONVERGED]
        parts["true"][plan.method] = pd.Series(_true_values(design, plan, fixed, converged), names)
        parts["estimates"][plan.method] = pd.DataFrame(estimates, columns=names)
        parts["std_errors"][plan.method] = pd.DataFrame(errors, columns=names)
        parts["loglik"][plan.method] = pd.Series(own[:, -2])
        parts["status"][plan.method] = status_names(own[:, -1].astype(int))
    true = pd.concat(parts.pop("true"), names=["method"])
    return Study(
        true, **{field: pd.concat(part, axis=1, names=["method"]) for field, part in parts.items()}
    )


def monte_carlo(
    model: Model | Volatility,
    params: Any,
    n: int,
    replications: int,
    key: Any,
    methods: str | Sequence[str] | None = None,
    *,
    fit_model: Model | Volatility | None = None,
    kind: Kind | None = "robust",
    x: Any = None,
    fixed: Any = None,
    burn: int = 500,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool = True,
    search: Search | None = None,
) -> Study:
    """Draw `replications` samples of `n` rows, and fit `fit_model` (by default `model`) to each.

    Replication i is `mg.simulate` under `jax.random.fold_in(key, i)`, fitted from default starts.
    `kind` chooses the standard errors; None skips them. A study with a `checkpoint` file resumes
    from it. `executor` takes a Dask client; without one, every local core or device is used.
    `search` is as in `fit`; by default it is global, or whatever the checkpoint began with.

    `methods` lists the estimators to compare. Each sample first discards `burn` rows.
    """
    for name, value, least in (("n", n, 1), ("replications", replications, 1), ("burn", burn, 0)):
        check_count(name, value, least)
    check_choice("search", search, (None, "global", "local"))
    model, workers = as_model(model), scheduling.Workers.of(executor, chunk_size)
    limits.check_shape("Each sample", n + burn, 1)
    # The measures are drawn, so any positive numbers can hold their places.
    places = np.random.default_rng(0).uniform(1, 2, (n, len(model.volatility.measure_columns)))
    regressors = Table(places) if x is None else read_table("x", x)
    check_finite("x", regressors)
    with host.float64():
        k = arguments.regressors("x", regressors.values, n, np.float64).shape[1]
        series, _ = arguments.infer_series(model, params, k)
        params = host.to_numpy(arguments.parameters(model, params, series, k, np.float64))
        chosen = (
            [methods]
            if methods is None or isinstance(methods, str)
            else list(dict.fromkeys(methods))
        )
        plans = tuple(
            plan_for(model if fit_model is None else as_model(fit_model), method, series, k)
            for method in chosen
        )
        if not plans or n < max(map(fewest_rows, plans)):
            raise InputError("A study needs a method, and n large enough to fit the model.")
        for plan in plans:
            check_regressors(plan, regressors)
            check_kind(plan, kind or "robust", False)
        like = Table(np.zeros((0, series)))
        held = tuple(given_values("fixed", plan, fixed, like, regressors) for plan in plans)
        key = host.as_key(key)
        key_data, generator = np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))
    limits.check_result("Each sample", (n + burn) * series**2, "Use fewer rows.")
    limits.check_result("The study", 20 * replications * plans[0].length, "Use fewer replications.")
    design = _Design(model, params, key_data, generator, regressors.values, burn, plans, held, kind)

    draws = f"{generator}, partitionable={jax.config.jax_threefry_partitionable}"  # type: ignore[attr-defined]
    outcomes, is_done = np.empty((replications, sum(_widths(design)))), np.zeros(replications, bool)
    log = None
    if checkpoint is not None:
        log = Checkpoint(checkpoint, _fingerprint(design), draws, search, outcomes.shape[1])
        search, is_wanted = log.search, log.indices < replications
        outcomes[log.indices[is_wanted]] = log.outcomes[is_wanted]
        is_done[log.indices[is_wanted]] = True
    requests = [arguments.search_request(plan, {}, search, np.float64) for plan in plans]
    task, missing = partial(_replicate, design, requests), np.flatnonzero(~is_done)
    if log is not None and len(log.indices) and _holds_own_code(design):
        again = workers.gather(tqdm(disable=True), task, plans, n, log.indices[:3], _PER_CALL)
        _check_unchanged(log, design, again)
    with tqdm(
        total=replications,
        initial=replications - len(missing),
        desc="Replications",
        disable=not progress,
    ) as bar:
        for chunk, rows in workers.run(task, plans, n, missing, _PER_CALL) if len(missing) else ():
            if log is not None:
                log.add(missing[chunk], rows)
            outcomes[missing[chunk]] = rows
            bar.update(len(rows))
    study = _collect(design, outcomes, regressors)
    if study.failures.any():
        warn(
            f"Of {replications} replications, these failed: {study.failures.to_dict()}.",
            ConvergenceWarning,
        )
    return study
