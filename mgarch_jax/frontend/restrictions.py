"""Ready-made Wald tests, each for the models that it means something in."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from mgarch_jax.analysis.results import TestResult
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Params
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.estimation.sandwich import Kind
from mgarch_jax.frontend.hypotheses import UNIDENTIFIED, wald
from mgarch_jax.frontend.record import Record
from mgarch_jax.models.multivariate.bekk import BEKK
from mgarch_jax.models.multivariate.cholesky.process import CholeskyGARCH
from mgarch_jax.models.multivariate.spillover import ECCC
from mgarch_jax.models.multivariate.vec import VEC


def _has_spillovers(process: Volatility) -> bool:
    if isinstance(process, BEKK):
        return process.kind == "full"
    if isinstance(process, CholeskyGARCH):
        return bool(process.variance == "full")
    return isinstance(process, ECCC | VEC)


def no_spillover(record: Record, source: Any, target: Any, kind: Kind) -> TestResult:
    j, i = record.data.position(source, "source"), record.data.position(target, "target")
    process = record.plan.model.volatility
    if i == j or not _has_spillovers(process):
        raise InputError(
            "A spillover test needs two different series, and a full BEKK, VEC, ECCC or full "
            "Cholesky GARCH."
        )
    row, columns = i, np.array([j])
    if isinstance(process, VEC):
        first, second = np.triu_indices(record.plan.n)
        row, columns = (
            np.flatnonzero((first == i) & (second == i))[0],
            np.flatnonzero((first == j) | (second == j)),
        )
    masks = {
        str(path[1]): layout[..., row, columns] >= 0
        for path, layout in record.plan.layouts.items()
        if path[0] == "volatility" and path[1] in ("A", "B", "G", "J", "D", "A_plus", "A_minus")
    }

    def entries(params: Params) -> Any:
        return [params["volatility"][name][..., row, columns][mask] for name, mask in masks.items()]

    return wald(record, entries, kind, f"No spillover from {source} to {target}")


def integrated(record: Record, kind: Kind) -> TestResult:
    model = record.plan.model
    if record.plan.n != 1 or getattr(model.volatility, "stationary", True):
        raise InputError("The IGARCH test needs a one-series model fitted with stationary=False.")

    def excess(params: Params) -> Any:
        return model.volatility.persistence(model.bind(params, jnp.float64).coefs) - 1

    return wald(record, excess, kind, "IGARCH")


def constant_betas(record: Record, y: Any, kind: Kind) -> TestResult:
    if ("volatility", "tau") not in record.plan.layouts:
        raise InputError("The test of constant betas needs a CholeskyGARCH whose betas move.")
    rows = slice(None) if y is None else [record.data.position(y, "y")]
    names = [name for name in ("tau", "s_plus", "s_minus") if name in record.params["volatility"]]
    masks = {name: record.plan.layouts["volatility", name][:, rows] >= 0 for name in names}

    def entries(params: Params) -> Any:
        return [params["volatility"][name][:, rows][mask] for name, mask in masks.items()]

    return wald(record, entries, kind, "Constant betas", (UNIDENTIFIED,))
