"""`monte_carlo`: read the cells and the estimators, run them, and label what comes out."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError, check_choice, check_count
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.data.alerts import ConvergenceWarning, warn
from mgarch_jax.data.conversion import read_table
from mgarch_jax.data.table import check_finite
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.estimation.status import Status
from mgarch_jax.fitted import host
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure.arguments import Search
from mgarch_jax.statistics.member import Own, as_statistics
from mgarch_jax.studies.monte_carlo import estimators, running, samples
from mgarch_jax.studies.monte_carlo.checkpoint import Checkpoint
from mgarch_jax.studies.monte_carlo.designs import STRUCTURAL, Cell, check_all_used, read_cells
from mgarch_jax.studies.monte_carlo.estimators import Options
from mgarch_jax.studies.monte_carlo.recipes import Recipe, digest
from mgarch_jax.studies.monte_carlo.samples import Sampler
from mgarch_jax.studies.monte_carlo.saving import Part, Results
from mgarch_jax.studies.monte_carlo.study import Study, study_of
from mgarch_jax.studies.monte_carlo.truth import true_values
from mgarch_jax.studies.scheduling import Workers

_BURN = 500


def _recipes(
    cells: list[Cell],
    sampler: Sampler,
    key: Any,
    options: list[tuple[str | None, Options]],
    search: Search | None,
) -> list[Recipe]:
    recipes, read, key_data = [], set(STRUCTURAL), np.asarray(jax.random.key_data(key))
    for cell in cells:
        own, values = samples.for_cell(sampler, cell)
        series = samples.count_series(own, values, cell.x.values, read)
        limits.check_result("Each sample", (len(cell.x) + own.burn) * series**2, "Use fewer rows.")
        found = [(name, estimators.for_cell(one, cell, series, search)) for name, one in options]
        by_name = {one.plan.method if name is None else name: one for name, one in found}
        recipes.append(Recipe(own, values, key_data, cell.x, by_name))
    settings = {name for cell in cells for name in cell.design.settings}
    check_all_used("designs", settings, cells, read)
    return recipes


def _opened(path: Any, recipes: list[Recipe], is_grid: bool, search: Search | None) -> Checkpoint:
    """A grid's file may gain cells, so it is known only by what they must all share."""
    first, cells = recipes[0], [(recipe.fingerprint, recipe.width) for recipe in recipes]
    sampler = first.sampler
    shared = digest([first.key_data.tolist(), sampler.burn, sampler.hold_back])
    draws = f"{sampler.generator}, partitionable={sampler.is_partitionable}"
    return Checkpoint(path, shared if is_grid else cells[0][0], cells, draws, search)


def _part(cell: Cell, recipe: Recipe, outcomes: np.ndarray, known: dict[Any, Any]) -> Part:
    results = {}
    for (name, one), rows in zip(recipe.estimators.items(), recipe.split(outcomes), strict=True):
        converged = rows[rows[:, 2 * one.size + 1] == Status.CONVERGED, : one.size]
        true = true_values(recipe, one, converged, known)
        results[name] = Results(one.labels[: one.size], one.statistic_labels, true, rows)
    return Part(cell.design.labels, results, recipe)


def monte_carlo(
    model: Model | Volatility,
    params: Any,
    n: int | None = None,
    replications: int | None = None,
    key: Any = None,
    methods: str | Sequence[str] | None = None,
    *,
    designs: Any = None,
    fit_model: Model | Volatility | Mapping[str, Any] | None = None,
    statistics: Mapping[str, Callable[..., Any]] | None = None,
    true: Any = None,
    draw: Callable[..., Any] | None = None,
    hold_back: int = 0,
    kind: Kind | None = "robust",
    x: Any = None,
    fixed: Any = None,
    start: Any = None,
    burn: int = _BURN,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool = True,
    search: Search | None = None,
) -> Study:
    """Draw `replications` samples of `n` rows, and fit `fit_model` (by default `model`) to each.

    Replication i is `mg.simulate` under `jax.random.fold_in(key, i)`, in every cell. It first
    discards `burn` rows, and goes on for `hold_back` rows that no fit sees.

    `designs` varies `"n"`, `"model"`, `"dist"` or any parameter by name. A dict of lists is a
    grid, and a list of dicts or a DataFrame gives the cells one by one.

    `methods` lists estimators of one model. A dict as `fit_model` names any estimators, each a
    model or a dict of its own `model`, `method`, `kind`, `fixed`, `start`, `search`, `true` or
    `statistics`. `kind` chooses the standard errors; None skips them. `start="true"` starts at each
    cell's parameters. `true` gives pseudo-true values by name, or is a function of the cell that
    does.

    `statistics` names pure functions `f(model, params, y)` to run on each fit, such as those of
    `mg.statistics`. `draw` is a pure function of a key and the cell that gives the returns in the
    place of `mg.simulate`; `params` may then be None.

    A study with a `checkpoint` file resumes from it, and may gain replications or cells.
    `executor` takes a Dask client; without one, every local core or device is used. `search` is as
    in `fit`, or else whatever the checkpoint began with.
    """
    check_count("replications", replications, 1)
    check_count("burn", burn)
    check_count("hold_back", hold_back)
    check_choice("search", search, (None, "global", "local"))
    assert replications is not None
    if draw is None and params is None:
        raise InputError("A study needs the params to draw from, or your own draw=.")
    if draw is not None and (not callable(draw) or burn != _BURN):
        raise InputError("draw must be a function of a key and the cell. It does its own burn=.")
    model, workers = as_model(model), Workers.of(executor, chunk_size)
    regressors = None if x is None else read_table("x", x)
    if regressors is not None:
        check_finite("x", regressors)
    usual = Options(fit_model, None, kind, fixed, start, None, true, as_statistics(statistics))
    if not (options := estimators.read_options(usual, methods)):
        raise InputError("A study needs a method, and n large enough to fit the model.")
    with host.float64():
        key, own = host.as_key(key), None if draw is None else Own(draw)
        generator = str(jax.random.key_impl(key)), jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
        cells = read_cells(designs, model, params, n, regressors, hold_back)
        sampler = Sampler(model, 0, int(hold_back), int(burn), *generator, own)
        recipes = _recipes(cells, sampler, key, options, search)
    size = 6 * replications * sum(recipe.width for recipe in recipes)
    limits.check_result("The study", size, "Use fewer replications.")

    log = None if checkpoint is None else _opened(checkpoint, recipes, designs is not None, search)
    recipes = [recipe.searching(log.search if log else search) for recipe in recipes]
    outcomes = running.outcomes_of(recipes, replications, workers, log, progress)
    known: dict[Any, np.ndarray] = {}
    study = study_of([_part(*one, known) for one in zip(cells, recipes, outcomes, strict=True)])
    if (failures := study.failures).any():
        counts = failures[failures > 0].to_dict() if designs is not None else failures.to_dict()
        warn(f"Of {replications} replications, these failed: {counts}.", ConvergenceWarning)
    return study
