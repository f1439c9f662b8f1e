"""Whether a single fit is better off on the CPU, although there is an accelerator."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.extend.core import subjaxprs

from mgarch_jax.core import device
from mgarch_jax.core.data import Data
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.estimation.plan import Plan

# No loop over anything else is this long.
_ROWS = 2003
# Beyond this many series a row's own work outweighs a loop step.
_WIDEST_MOVED = 32


def _longest_scan(jaxpr: Any) -> int:
    own = [eqn.params["length"] for eqn in jaxpr.eqns if eqn.primitive.name == "scan"]
    return max([0, *own, *map(_longest_scan, subjaxprs(jaxpr))])


@lru_cache(maxsize=256)
def loops_over_rows(plan: Plan, has_gaps: bool) -> bool:
    """Whether even an accelerator's likelihood takes the rows one at a time."""
    y, x = np.ones((_ROWS, plan.n)), np.ones((_ROWS, plan.k))

    def loglik(params: Params) -> Tree:
        process = plan.model.bind(params, y.dtype)
        state, rows = process.start(Data.of(*jax.device_put((y, x))))
        return process.loglik(state, rows), process.strain(state, rows)

    if plan.n > _WIDEST_MOVED:
        return False
    with device.tracing_for("gpu"):
        return has_gaps or _longest_scan(jax.make_jaxpr(loglik)(plan.template).jaxpr) > _ROWS // 2


@contextmanager
def best_device(plan: Plan, has_gaps: bool) -> Iterator[None]:
    """A loop step costs an accelerator some microseconds, which only a batch can spread."""
    if device.is_accelerator() and loops_over_rows(plan, has_gaps):
        with jax.default_device(jax.devices("cpu")[0]), device.tracing_for("cpu"):
            yield
    else:
        yield
