"""Tables of specification tests, from a fit's residuals or from raw data."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from mgarch_jax.analysis import diagnostics as tests
from mgarch_jax.analysis.results import TestResult
from mgarch_jax.core.compilation import compiled
from mgarch_jax.core.errors import InputError, check_count
from mgarch_jax.core.linalg import diagonal
from mgarch_jax.core.types import Params
from mgarch_jax.estimation.plan import Plan, Setting
from mgarch_jax.estimation.problem import directional
from mgarch_jax.fitted.record import Record
from mgarch_jax.pure.arguments import Observations


class Residuals(NamedTuple):
    """`e`, each series of it over its own volatility `u`, and the jointly standardised `z`."""

    columns: list[Any]
    e: np.ndarray
    u: np.ndarray
    z: np.ndarray
    record: Record | None = None

    @staticmethod
    def of(record: Record) -> "Residuals":
        e = record.path("residuals")
        return Residuals(
            record.data.columns,
            e,
            e / np.sqrt(record.path("variance")),
            record.path("std_residuals"),
            record,
        )

    def check(self, lags: int) -> None:
        check_count("lags", lags, 1)
        if 2 * lags + 2 > len(self.e):
            raise InputError(
                f"lags={lags} is too many for {len(self.e)} rows. Use fewer than half."
            )

    def fitted(self, lags: int) -> tuple[int, int]:
        """The mean's lagged coefficients: on a series' own past, and in all."""
        layouts = {} if self.record is None else self.record.plan.layouts
        lagged = [layouts[path] for path in (("mean", "phi"), ("mean", "theta")) if path in layouts]
        own = sum(map(len, lagged))
        if own >= lags:
            raise InputError(f"lags must be more than the {own} lags of the fitted mean.")
        return own, sum(int((layout >= 0).sum()) for layout in lagged)


def as_table(results: Iterable[tuple[Any, TestResult]]) -> pd.DataFrame:
    rows = {(result.name, series): result[1:4] for series, result in results}
    index = pd.MultiIndex.from_tuples(list(rows), names=["test", "series"])
    table = pd.DataFrame(list(rows.values()), index, ["statistic", "df", "p_value"])
    return table.astype({"df": "Int64"})


def each_series(found: Residuals, test: Callable[[np.ndarray], TestResult]) -> pd.DataFrame:
    return as_table(zip(found.columns, map(test, found.u.T), strict=True))


def arch_lm(found: Residuals, lags: int, one_sided: bool) -> pd.DataFrame:
    found.check(lags)
    return each_series(found, lambda u: (tests.lee_king if one_sided else tests.arch_lm)(u, lags))


def ljung_box(found: Residuals, lags: int, squares: bool) -> pd.DataFrame:
    found.check(lags)
    if squares:
        return each_series(found, lambda u: tests.ljung_box(u**2, lags, "Ljung-Box on squares"))
    return each_series(
        found, lambda u: tests.ljung_box(u, lags, "Ljung-Box", found.fitted(lags)[0])
    )


def portmanteau(found: Residuals, lags: int, squares: bool) -> pd.DataFrame:
    found.check(lags)
    if squares:
        return as_table([("all", tests.portmanteau(found.z**2, lags, "Portmanteau on squares"))])
    return as_table(
        [("all", tests.portmanteau(found.z, lags, "Portmanteau", found.fitted(lags)[1]))]
    )


def constant_correlation(found: Residuals, lags: int) -> pd.DataFrame:
    found.check(lags)
    if len(found.columns) < 2:
        raise InputError("The test of constant correlation needs two or more series.")
    return as_table([("all", tests.constant_correlation(found.u, lags))])


@compiled("plan")
def _log_variance_scores(plan: Plan, params: Params, seen: Observations, fixed: Params) -> Array:
    setting = Setting(seen.data, fixed)
    flat, unravel = ravel_pytree(plan.locate(params, setting))

    def log_variances(flat: Array) -> Array:
        # The mean stays put: its scores are signed, and would soak up the asymmetry being sought.
        moved = {**plan.params(unravel(flat), setting), "mean": params["mean"]}
        process = plan.model.bind(moved, flat.dtype)
        return jnp.log(diagonal(process.filter(*process.start(setting.data)).covariance))

    return directional(log_variances, flat, len(seen.y) * plan.n**2)


def sign_bias(found: Residuals, jointly: bool, scores: bool) -> pd.DataFrame:
    found.check(2)
    record, controls = found.record, [None] * len(found.columns)
    if scores:
        if record is None:
            raise InputError("scores=True needs a Fit: raw data has no variance parameters.")
        slopes = record.remember(
            "scores",
            lambda: _log_variance_scores(record.plan, record.params, record.seen, record.fixed),
        )
        controls = [own[:, own.any(0)] for own in slopes[:, : record.nobs].T]
    rows = zip(found.columns, found.e.T, found.u.T, controls, strict=True)
    return as_table(
        (name, result)
        for name, e, u, control in rows
        for result in tests.sign_bias(e, u, control, jointly)
    )


def everything(record: Record, lags: int) -> pd.DataFrame:
    found = Residuals.of(record)
    tables = [ljung_box(found, lags, squares) for squares in (False, True)]
    tables += [arch_lm(found, lags, one_sided) for one_sided in (False, True)]
    tables += [sign_bias(found, True, False), each_series(found, tests.jarque_bera)]
    if record.plan.n > 1:
        tables += [portmanteau(found, lags, squares) for squares in (False, True)]
    # Any other model expects the correlations of these residuals to move.
    if "R" in record.params["volatility"]:
        tables.append(constant_correlation(found, lags))
    return pd.concat(tables)
