"""Turn `penalty=` and `loss=` into a criterion, and refuse those that a stage cannot take."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import trees
from mgarch_jax.core.compat.snapshots import Snapshot
from mgarch_jax.core.compat.tracing import eagerly
from mgarch_jax.core.constraints.transforms import squash
from mgarch_jax.core.data import Data
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.estimation.criterion import Criterion, Steered, loss_arguments, zero_coordinates
from mgarch_jax.estimation.penalties import Lasso, Ridge, Shrinkage
from mgarch_jax.estimation.plan import Block, Plan, Setting, flatten
from mgarch_jax.estimation.settings import SETTINGS
from mgarch_jax.estimation.stages import Solver

_PROBES = 16
_MISTAKES = AttributeError, IndexError, KeyError, TypeError, ValueError


def steered(
    plan: Plan,
    fixed: Params,
    penalty: Any,
    loss: Any,
    rows: int,
    dtype: DTypeLike,
    *,
    has_gaps: bool = False,
    solver: Solver = None,
    weights: Array | None = None,
    members: int | None = None,
) -> Params:
    """`fixed`, carrying any penalty or loss for data of so many `rows`, padding included.

    If `fixed` is stacked for so many `members` of a batch, so is the criterion.
    """
    parts = [] if penalty is None else penalty if isinstance(penalty, tuple | list) else [penalty]
    if not parts and loss is None:
        return fixed
    if not all(callable(part) and not isinstance(part, type) for part in parts):
        raise InputError(
            'penalty must be a function of the parameters, mg.Ridge(10.0, "A") or an mg.Lasso, or '
            f"a tuple of those, not {penalty!r}."
        )
    ridges, lassos = ([part for part in parts if type(part) is kind] for kind in (Ridge, Lasso))
    _check_lassos(plan, lassos, solver)
    criterion = Criterion(_strengths(plan, ridges, dtype), _strengths(plan, lassos, dtype))
    if functions := [part for part in parts if type(part) not in (Ridge, Lasso)]:
        criterion = _with_function(plan, criterion, functions, dtype)
    if loss is not None:
        if has_gaps:
            raise InputError('loss cannot take data with gaps. Drop those rows: missing="drop".')
        first_row = None if weights is None else jnp.argmax(weights != 0)
        traced = _loss(plan, fixed, loss, rows, dtype)
        criterion = replace(criterion, loss=traced, rows=rows, first_row=first_row)
    if members is not None:
        criterion = jax.tree.map(lambda v: np.broadcast_to(v, (members, *np.shape(v))), criterion)
    return Steered(fixed, criterion)


def parameter_shapes(plan: Plan, dtype: DTypeLike) -> Params:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), plan.template)


def snapshot(name: str, function: Callable[..., Tree], shape: Tree, *given: Tree) -> Snapshot:
    """Of the caller's argument `name`, which must give an array of this `shape`."""

    def checked(*given: Tree) -> Array:
        found = jnp.asarray(function(*given))
        if found.shape != shape:
            wanted = f"one number for each row, {shape}" if shape else "one number"
            raise InputError(
                f"{name} gives an array of shape {found.shape}; it must give {wanted}."
            )
        return found.astype(jax.tree.leaves(given)[-1].dtype)

    try:
        return Snapshot.of(checked, *given)
    except InputError:
        raise
    except _MISTAKES as error:
        raise InputError(
            f"{name} failed with {type(error).__name__}: {str(error).splitlines()[0]} JAX must be "
            f"able to trace it, on arguments of the shapes {jax.tree.map(np.shape, given)}."
        ) from error


def _strengths(plan: Plan, parts: Sequence[Shrinkage], dtype: DTypeLike) -> Tree:
    total: Tree = None
    for part in parts:
        weights = part.weights(plan.layouts)
        xp: Any = jnp if isinstance(part.strength, jax.Array) else np
        # A traced strength cannot be refused, so one that is negative fails the fit.
        usable = {path: xp.where(own >= 0, own, np.inf) for path, own in weights.items()}
        flat = plan.flat(trees.rebuild(plan.template, usable), dtype)
        flat = xp.where(xp.isnan(flat), 0, flat).astype(dtype)
        total = flat if total is None else total + flat
    return total


def _check_lassos(plan: Plan, lassos: Sequence[Shrinkage], solver: Solver) -> None:
    if lassos and (solver or max(block.size for block in plan.blocks) > SETTINGS.largest_dense):
        raise InputError(
            "A Lasso penalty needs the built-in solver, which takes up to "
            f"{SETTINGS.largest_dense:,} parameters. Leave out solver=, or use Ridge."
        )
    for lasso in lassos:
        if not _reaches_zero(plan, eqx.tree_at(lambda own: own.strength, lasso, 1.0)):
            raise InputError(
                f"A Lasso penalty cannot set single entries of {', '.join(lasso.names)} to zero, "
                "since the model's constraints tie their zeros to other entries. Use Ridge."
            )


@lru_cache(maxsize=256)
def _reaches_zero(plan: Plan, lasso: Shrinkage) -> bool:
    with eagerly(), jax.enable_x64(True):
        chosen = _strengths(plan, [lasso], np.float64) > 0
        return bool(_has_still_zeros(plan, chosen))


@compiled("plan", is_hasty=True)
def _has_still_zeros(plan: Plan, chosen: Array) -> Array:
    """Whether each `chosen` entry is least at one value of its coordinate, whatever the others."""
    rng, found = np.random.default_rng(0), []
    setting = Setting(
        Data.of(*(jnp.asarray(rng.normal(size=(9, c))) for c in (plan.n, plan.k))), {}
    )

    def probe(index: int, member: Tree, free: Array, is_tried: Array) -> Array:
        block = plan.blocks[index]
        chart, entries = partial(plan.chart, block, setting, member), jnp.asarray(block.entries)
        zero, blank = zero_coordinates(plan, index, setting, member, chosen), chart()
        x = squash(free, flatten(blank.lower), flatten(blank.upper))
        is_tried &= chosen[entries[member]]

        def sizes(x: Array) -> Array:
            at = flatten(block.own(jnp.arange(plan.length), member))
            flat = jnp.zeros(plan.length).at[at].set(flatten(chart(x=x).params))
            return jnp.abs(flat[entries[member]])

        return (~is_tried | (sizes(jnp.where(is_tried, zero, x)) <= sizes(zero) + 1e-6)).all()

    for index, block in enumerate(plan.blocks):
        members = np.resize(np.arange(block.stage.members), max(_PROBES, block.stage.members))
        free, coins = rng.normal(size=(2, len(members), block.size))
        found.append(jax.vmap(partial(probe, index))(members, free, coins > 0).all())
    return jnp.stack(found).all()


def _with_function(
    plan: Plan, criterion: Criterion, functions: list[Any], dtype: DTypeLike
) -> Criterion:
    def total(params: Params) -> Tree:
        return sum(function(params) for function in functions)

    penalty = snapshot("penalty", total, (), parameter_shapes(plan, dtype))
    read = {at: True for at, is_read in trees.leaves_by_path(penalty.reads()[0]).items() if is_read}
    reads_targets = any(path in plan.target_layouts for path in read)
    named, last = trees.rebuild(plan.template, read), len(plan.blocks) - 1
    stages = {index for index, block in enumerate(plan.blocks) if plan.touches(block, named)}
    stages |= {last} if reads_targets or not stages else set()
    if len(stages) > 1 or plan.blocks[min(stages)].stage.members > 1:
        raise InputError(
            f"penalty reads parameters that {plan.method!r} estimates in separate fits, and those "
            f"cannot share a function. Use mg.Ridge or mg.Lasso{_or_jointly(plan)}."
        )
    return replace(criterion, penalty=penalty, penalised=min(stages), reads_targets=reads_targets)


def _or_jointly(plan: Plan) -> str:
    return ', or method="qmle"' if "qmle" in plan.model.volatility.methods else ""


def _loss(plan: Plan, fixed: Params, loss: Any, rows: int, dtype: DTypeLike) -> Snapshot:
    last = plan.blocks[-1]
    if not callable(loss):
        raise InputError(f"loss must be a function of (filtered, y), not {loss!r}.")
    if last.stage.members > 1 or not last.stage.is_likelihood or not _is_for_all_series(plan, last):
        raise InputError(
            f"The last stage of {plan.method!r} fits single series or pairs, so it cannot take a "
            f"loss of them all. Use a model whose last stage is joint{_or_jointly(plan)}."
        )

    def arguments(params: Params, y: Array, x: Array) -> Tree:
        process = plan.model.bind(params, dtype)
        return loss_arguments(process, *process.start(Data.of(y, x)))

    data = (jax.ShapeDtypeStruct((rows, columns), dtype) for columns in (plan.n, plan.k))
    shapes = jax.eval_shape(arguments, parameter_shapes(plan, dtype), *data)
    found = snapshot("loss", loss, shapes[0].loglik.shape, *shapes)
    held = trees.leaves_by_path(fixed)
    loose = [
        path
        for path, layout in plan.layouts.items()
        if path[0] == "dist" and path not in held
        if plan.touches(last, trees.rebuild(plan.template, {path: layout}))
    ]
    if loose and not found.reads()[0].loglik:
        raise InputError(
            f"loss does not read filtered.loglik, so it says nothing of the law's {loose[0][-1]}. "
            "Give that in fixed=, or use dist=Normal()."
        )
    return found


def _is_for_all_series(plan: Plan, block: Block) -> bool:
    return len(getattr(block.stage, "series", range(plan.n))) == plan.n
