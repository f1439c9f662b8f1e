"""Run the replications that a checkpoint lacks."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from tqdm.auto import tqdm

from mgarch_jax.core import device
from mgarch_jax.core.errors import InputError
from mgarch_jax.studies import calls, sizing
from mgarch_jax.studies.calls import Call
from mgarch_jax.studies.monte_carlo.batches import Batch, batches_of
from mgarch_jax.studies.monte_carlo.checkpoint import Checkpoint
from mgarch_jax.studies.monte_carlo.recipes import Recipe
from mgarch_jax.studies.scheduling import Workers

_PER_CALL = 512
_RERUN = 3


def _run(workers: Workers, batch: Batch, members: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    return workers.run(batch.outcomes, batch.plans, batch.length, members, _PER_CALL)


def _rehearse(parts: list[tuple[Batch, str]], _: Call, chosen: np.ndarray) -> np.ndarray:
    """One estimator's programs for no members, which only compiles them."""
    batch, name = parts[chosen[0]]
    footprint = sizing.Footprint.of(batch.plans, batch.length)

    def for_none(call: Call, members: np.ndarray) -> np.ndarray:
        return batch.only(name).outcomes(call._replace(count=0), members)

    calls.in_calls(for_none, footprint, footprint.per_cpu_call(_PER_CALL), np.zeros(1, int))
    return chosen


def _compile_together(workers: Workers, batches: list[Batch]) -> None:
    """Chunks would all wait for one program at a time, and leave the other cores idle."""
    parts = [(batch, name) for batch in batches for name in batch.recipe.estimators]
    if len(parts) == 1 or workers.executor is not None or device.is_accelerator():
        return
    # Each program is met once before any is met again.
    firsts = {(b.recipe.estimators[name].plan, b.length): (b, name) for b, name in parts[::-1]}
    parts = [*firsts.values(), *{(b.recipe.sampler, b.length): (b, n) for b, n in parts}.values()]
    threads = min(len(parts), 2 * device.cores())
    together = workers._replace(threads=threads, chunk_size=1)
    list(together.run(partial(_rehearse, parts), batches[0].plans, 1, np.arange(len(parts)), 1))


def _check_unchanged(workers: Workers, batch: Batch, log: Checkpoint) -> None:
    """The fingerprint knows a user's code only by its name, so its results have to vouch for it."""
    members, then = [], []
    for cell, at in enumerate(batch.positions):
        indices, outcomes = log.finished[at]
        is_wanted = indices < batch.replications
        members.append(cell * batch.replications + indices[is_wanted][:_RERUN])
        then.append(outcomes[is_wanted][:_RERUN])
    wanted, recipe = np.concatenate(members), batch.recipe
    for chunk, now in _run(workers, batch, wanted) if len(wanted) else ():
        both = recipe.split(now), recipe.split(np.vstack(then)[chunk]), recipe.estimators.values()
        for new, old, estimator in zip(*both, strict=True):
            new, old = (rows[:, 2 * estimator.size :] for rows in (new, old))
            is_same = np.isclose(new[:, 0], old[:, 0], rtol=0, atol=1e-4, equal_nan=True)
            if not is_same.all() or not np.allclose(new[:, 2:], old[:, 2:], 1e-3, 1e-6, True):
                raise InputError(
                    f"Your code has changed since checkpoint={str(log.path)!r} was written: its "
                    "replications come out otherwise now. Choose another path."
                )


def outcomes_of(
    recipes: list[Recipe],
    replications: int,
    workers: Workers,
    log: Checkpoint | None,
    progress: bool,
) -> list[np.ndarray]:
    """For each cell, a row for each replication."""
    outcomes = [np.empty((replications, recipe.width)) for recipe in recipes]
    is_done = np.zeros((len(recipes), replications), bool)
    for at, (indices, rows) in enumerate(log.finished if log else ()):
        is_wanted = indices < replications
        outcomes[at][indices[is_wanted]], is_done[at, indices[is_wanted]] = rows[is_wanted], True
    batches = batches_of(recipes, replications)
    for batch in batches:
        if log and batch.recipe.holds_own_code:
            _check_unchanged(workers, batch, log)
    batches = [batch for batch in batches if not is_done[batch.positions].all()]
    done = int(is_done.sum())
    with tqdm(total=is_done.size, initial=done, desc="Replications", disable=not progress) as bar:
        if batches:
            _compile_together(workers, batches)
        for batch in batches:
            missing = np.flatnonzero(~is_done[batch.positions])
            for chunk, rows in _run(workers, batch, missing):
                cells, indices = divmod(missing[chunk], replications)
                for cell in range(cells[0], cells[-1] + 1):
                    at, own = batch.positions[cell], slice(*cells.searchsorted([cell, cell + 1]))
                    if log and len(rows[own]):
                        log.add(at, indices[own], rows[own])
                    outcomes[at][indices[own]] = rows[own]
                bar.update(len(rows))
    return outcomes
