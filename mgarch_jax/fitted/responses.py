"""Who spills over to whom, and volatility impulse responses."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.special import ndtri

from mgarch_jax.analysis import vec_form
from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError, check_count, check_probability
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.data.arguments import by_column
from mgarch_jax.data.table import Table
from mgarch_jax.estimation.sandwich import Kind
from mgarch_jax.fitted import host
from mgarch_jax.fitted.inference import delta
from mgarch_jax.fitted.record import Record
from mgarch_jax.models.model import Model
from mgarch_jax.models.multivariate.bekk import BEKK
from mgarch_jax.models.multivariate.dcc import ECCC


def _effects(model: Model, n: int, params: Params) -> list[Array]:
    """Of each squared shock and each variance on each variance, by lag."""
    volatility = params["volatility"]
    if isinstance(model.volatility, ECCC):
        return [volatility["A"], volatility["B"]]
    if isinstance(model.volatility, BEKK):
        return [
            (volatility[name] ** 2).reshape(len(volatility[name]), -1, n, n).sum(1)
            for name in "AB"
            if len(volatility[name])
        ]
    own = np.flatnonzero(np.equal(*np.triu_indices(n)))
    form = vec_form.to_vec(model, params, jnp.float64)[1]["volatility"]
    return [form[name][:, own[:, None], own[None, :]] for name in "AB"]


def spillovers(record: Record, kind: Kind) -> pd.DataFrame:
    model, n = record.plan.model, record.plan.n
    limits.check_result("The table of spillovers", 50 * n**4, "Use fewer series.")
    effects = delta.Reusable(_effects, (model, n))
    found = delta.through(record, effects, kind)
    with host.float64():
        shapes = jax.eval_shape(effects, record.params)
    columns = record.data.columns
    index = [
        (channel, lag + 1, source, target)
        for channel, shape in zip(("shock", "variance"), shapes, strict=False)
        for lag in range(len(shape))
        for target in columns
        for source in columns
    ]
    variances = record.data.values[: record.estimated_rows].var(0)
    ratios = np.resize(variances[None, :] / variances[:, None], len(index))
    table = pd.DataFrame(
        {"effect": found.value, "std_error": found.std_errors, "share": found.value * ratios}
    )
    return table.set_axis(pd.MultiIndex.from_tuples(index, names=["channel", "lag", "from", "to"]))


@dataclass(frozen=True)
class ImpulseResponse:
    """The change in `E[H]` at each later step, `(horizon, N, N)`, with pointwise bands."""

    response: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    shock: pd.Series

    def table(self, first: Any, second: Any = None) -> pd.DataFrame:
        """For the variance of one series, or the covariance of two."""
        like = Table(np.zeros((0, len(self.shock))), names=tuple(self.shock.index))
        i, j = (
            like.position(first, "first"),
            like.position(first if second is None else second, "second"),
        )
        columns = {name: getattr(self, name)[:, i, j] for name in ("response", "lower", "upper")}
        return pd.DataFrame(columns, pd.RangeIndex(1, len(self.response) + 1, name="step"))


def _response(model: Model, horizon: int, state: Tree, residual: Array, params: Params) -> Array:
    return vec_form.impulse_response(model.bind(params, jnp.float64), state, residual, horizon)


def impulse_response(
    record: Record, horizon: int, shock: Any, at: Any, kind: Kind, level: float
) -> ImpulseResponse:
    model, n = record.plan.model, record.plan.n
    check_count("horizon", horizon, 1)
    check_probability("level", level)
    vec_form.check_vec_form(model)
    limits.check_result(
        "The impulse response",
        horizon * n * n * max(len(record.data), delta.entry_count(record, True)),
        "Ask for fewer steps.",
    )
    if shock is None and at is None:
        raise InputError("Give shock=, or at= for the shock that arrived on that row.")
    row = record.nobs
    if at is not None:
        row = int(record.index.get_indexer(pd.Index([at]))[0])
        if row < 0:
            raise InputError(f"at={at!r} is not the label of a row in the likelihood.")
        if shock is None and not record.is_seen[row].all():
            raise InputError(f"The row at={at!r} has a gap, so its shock is unknown. Give shock=.")
    state = record.state_after(row).volatility
    with host.float64():
        covariance = model.volatility.covariance(
            model.bind(record.params, jnp.float64).coefs, state
        )
        root = np.asarray(vec_form.symmetric_root(covariance))
    z = (
        np.linalg.solve(root, record.path("residuals")[row])
        if shock is None
        else by_column("shock", shock, record.data)
    )
    response = delta.Reusable(_response, (model, horizon), (state, root @ z))
    found = delta.through(record, response, kind)
    value, reach = (
        part.reshape(horizon, n, n)
        for part in (found.value, ndtri((1 + level) / 2) * found.std_errors)
    )
    return ImpulseResponse(value, value - reach, value + reach, pd.Series(z, record.data.columns))
