"""A fit's penalty and loss in its file. It keeps strengths, and only the fact of a function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mgarch_jax.core import trees
from mgarch_jax.core.types import Params
from mgarch_jax.estimation.criterion import Criterion, Steered, criterion_of
from mgarch_jax.estimation.plan import Plan

_STRENGTHS = "ridge", "lasso"


def strengths(plan: Plan, fixed: Params) -> dict[str, dict[trees.Path, np.ndarray]]:
    """For each kind of shrinkage that a fit, or a stack of them, has: each parameter's."""
    flats = {kind: getattr(criterion_of(fixed), kind, None) for kind in _STRENGTHS}
    return {
        kind: {path: np.asarray(flat)[..., at] for path, at in plan.positions.items()}
        for kind, flat in flats.items()
        if flat is not None
    }


def encode(plan: Plan, fixed: Params) -> dict[str, Any]:
    """Entries for the manifest."""
    if (criterion := criterion_of(fixed)) is None:
        return {}
    stored = {"strengths": list(strengths(plan, fixed)), "functions": list(criterion.functions)}
    return {"criterion": stored}


def decode(
    manifest: Any,
    plan: Plan,
    fixed: Params,
    read: Callable[[str, trees.Path], np.ndarray],
    stack: tuple[int, ...] = (),
) -> Params:
    if (stored := manifest.get("criterion")) is None:
        return fixed

    def flat(kind: str) -> Any:
        parts = [read(kind, at).reshape(*stack, -1) for at in plan.layouts]
        return np.concatenate(parts, -1).reshape(*stack, plan.length)

    flats = {kind: flat(kind) for kind in _STRENGTHS if kind in stored["strengths"]}
    lost = tuple(name for name in ("penalty", "loss") if name in stored["functions"])
    return Steered(fixed, Criterion(**flats, lost=lost))
