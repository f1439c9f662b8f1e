"""Monte Carlo studies: simulate, fit and infer, many times over."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.special import ndtri
from tqdm.auto import tqdm

from mgarch_jax.analysis.replication import Outcome, estimate_and_infer
from mgarch_jax.core import limits, trees
from mgarch_jax.core.compilation import compiled
from mgarch_jax.core.errors import InputError, check_choice, check_count, check_probability
from mgarch_jax.core.types import Params
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.data.alerts import ConvergenceWarning, warn
from mgarch_jax.data.checks import check_regressors
from mgarch_jax.data.conversion import read_table
from mgarch_jax.data.table import Table, check_finite
from mgarch_jax.estimation.attempts import Request
from mgarch_jax.estimation.estimate import fewest_rows
from mgarch_jax.estimation.influence import Kind
from mgarch_jax.estimation.plan import Plan, plan_for
from mgarch_jax.estimation.status import Status
from mgarch_jax.fitted import host
from mgarch_jax.fitted.named_values import given_values
from mgarch_jax.fitted.record import distinct_values, names_of
from mgarch_jax.fitted.saving import specs
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure import arguments
from mgarch_jax.pure.arguments import Search
from mgarch_jax.pure.fitting import check_kind
from mgarch_jax.pure.passes import simulate
from mgarch_jax.studies import scheduling
from mgarch_jax.studies.checkpoint import Checkpoint


@dataclass(frozen=True, repr=False)
class Study:
    """`estimates` and `std_errors` have a row for each replication and a column for each method and
    parameter; `status` and `loglik` a column for each method. `true` is NaN where it is unknown.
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
    chunk_size: int
    search: Search | None


@compiled("model", "burn", "generator")
def _draw(
    model: Model, burn: int, generator: str, params: Params, key_data: Array, index: Array, x: Array
) -> tuple[Array, Array]:
    key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=generator), index)
    path = simulate(model, params, key, len(x), x=x, burn=burn)
    return path.returns, getattr(path, "x", x)


@compiled("plan", "kind")
def _fit(
    plan: Plan, kind: Kind | None, y: Array, x: Array, request: Request, fixed: Params
) -> Outcome:
    return estimate_and_infer(plan, y, x, request, fixed, kind)


def _run_chunk(design: _Design, indices: list[int]) -> dict[int, Any]:
    """Each replication's outcomes by method, as plain lists."""
    each = partial(scheduling.map_members, size=design.chunk_size)
    samples = each(
        _draw,
        (design.model, design.burn, design.generator),
        [(design.params, design.key_data, i, design.x) for i in indices],
        may_vectorise=design.generator == scheduling.THREEFRY,
    )
    by_method = []
    for plan, fixed in zip(design.plans, design.fixed, strict=True):
        shared = arguments.search_request(plan, {}, design.search, np.float64), fixed
        by_method.append(each(_fit, (plan, design.kind), [(*drawn, *shared) for drawn in samples]))
    return {
        index: [[part.tolist() for part in outcome] for outcome in outcomes]
        for index, *outcomes in zip(indices, *by_method, strict=True)
    }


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


def _collect(design: _Design, outcomes: list[Any], x: Table) -> Study:
    like = Table(np.zeros((0, design.plans[0].n)))
    parts: dict[str, dict[str, Any]] = {field: {} for field in ("true", *Outcome._fields)}
    generating = plan_for(
        design.model, design.model.volatility.methods[-1], like.values.shape[1], x.values.shape[1]
    )
    truth = dict(
        zip(
            names_of(generating, like, x, True),
            distinct_values(generating, design.params, True),
            strict=True,
        )
    )
    for number, plan in enumerate(design.plans):
        names = pd.Index(names_of(plan, like, x), name="parameter")
        estimates, errors, loglik, status = zip(
            *(outcome[number] for outcome in outcomes), strict=True
        )
        parts["true"][plan.method] = pd.Series([truth.get(name, np.nan) for name in names], names)
        parts["estimates"][plan.method] = pd.DataFrame(list(estimates), columns=names)
        parts["std_errors"][plan.method] = pd.DataFrame(list(errors), columns=names)
        parts["loglik"][plan.method] = pd.Series(loglik)
        parts["status"][plan.method] = pd.Series([Status(code).name for code in status])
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
    size = scheduling.usual_chunk(replications, on_cpu=8) if chunk_size is None else chunk_size
    check_count("chunk_size", size, 1)
    model, executor = as_model(model), scheduling.as_executor(executor)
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
    design = _Design(
        model, params, key_data, generator, regressors.values, burn, plans, held, kind, size, search
    )

    draws = f"{generator}, partitionable={jax.config.jax_threefry_partitionable}"  # type: ignore[attr-defined]
    log = (
        None if checkpoint is None else Checkpoint(checkpoint, _fingerprint(design), draws, search)
    )
    design = design if log is None else design._replace(search=log.search)
    finished = {} if log is None else log.finished
    missing = [index for index in range(replications) if index not in finished]
    chunks = [missing[at : at + size] for at in range(0, len(missing), size)]
    with tqdm(
        total=replications,
        initial=replications - len(missing),
        desc="Replications",
        disable=not progress,
    ) as bar:
        for _, outcomes in scheduling.run_chunks(partial(_run_chunk, design), chunks, executor):
            if log is not None:
                log.add(outcomes)
            finished.update(outcomes)
            bar.update(len(outcomes))
    study = _collect(design, [finished[index] for index in range(replications)], regressors)
    if study.failures.any():
        warn(
            f"Of {replications} replications, these failed: {study.failures.to_dict()}.",
            ConvergenceWarning,
        )
    return study
