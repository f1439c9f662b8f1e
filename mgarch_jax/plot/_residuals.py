"""Plots of what a fit leaves unexplained."""

from typing import Any

import numpy as np

from mgarch_jax import diagnostics
from mgarch_jax.compiling.program import compiled
from mgarch_jax.core.errors import InputError, check_choice
from mgarch_jax.fitted import host
from mgarch_jax.fitted.fit import Fit
from mgarch_jax.plot._canvas import (
    MOST_LINES,
    Axes,
    label_text,
    new_axes,
    positions,
    titled_axes,
    with_legend,
)


def cross_correlogram(
    source: Any,
    first: Any = None,
    second: Any = None,
    *,
    lags: int = 20,
    squares: bool = False,
    ax: Axes = None,
) -> Axes:
    """Of a fit's standardised residuals or of returns. At positive lags `second` leads `first`."""
    table = diagnostics.cross_correlogram(source, lags, squares=squares)
    names = list(dict.fromkeys(pair[0] for pair in table.columns))
    i = 0 if first is None else positions(names, first)[0]
    j = (
        min(1, len(names) - 1)
        if first is None and second is None
        else i
        if second is None
        else positions(names, second)[0]
    )
    values = table.to_numpy().reshape(lags + 1, len(names), len(names))
    heights, steps = (
        np.concatenate([values[:0:-1, j, i], values[:, i, j]]),
        np.arange(-lags, lags + 1),
    )
    shown = steps > 0 if i == j else steps != lags + 1
    ax = titled_axes(
        ax, f"{'Squares of ' * squares}{names[i]} against lagged {names[j]}", "lag", "correlation"
    )
    _draw_correlations(ax, source, steps[shown], heights[shown])
    return with_legend(ax)


def qq(fit: Fit, series: Any = None, *, ax: Axes = None) -> Axes:
    """The quantiles of the fitted innovations against those of their law."""
    record, chosen = fit._record, positions(fit.columns, series)
    ax = titled_axes(ax, "Quantiles of the innovations", "under the fitted law", "in the sample")
    is_whole = record.is_seen.all(1)
    probabilities = (np.arange(is_whole.sum()) + 0.5) / is_whole.sum()
    with host.float64():
        z = np.sort(record.innovations[: fit.nobs][is_whole], axis=0)
        for at in chosen:
            dist, params = fit.model.dist.component(record.params["dist"], at)
            style = (
                {"label": label_text(fit.columns[at])}
                if len(chosen) <= MOST_LINES
                else {"color": "C0", "alpha": 0.3}
            )
            ax.plot(
                np.asarray(_quantiles(dist, params, probabilities)),
                z[:, at],
                ".",
                markersize=3,
                **style,
            )
    ax.axline((0, 0), slope=1, color="black", linewidth=0.8, label="equality")
    return with_legend(ax)


@compiled("dist")
def _quantiles(dist: Any, params: Any, probabilities: Any) -> Any:
    return dist.quantile(params, probabilities)


def correlograms(
    source: Any, series: Any = None, *, lags: int = 20, of: str = "levels", ax: Axes = None
) -> Axes:
    """The N by N correlogram of a fit's standardised residuals, or of returns.

    `of` is `"levels"`, `"squares"` or `"absolute"`. Panel (i, j) correlates series i with earlier
    values of series j. `ax`, and the result, is an N by N array of axes.
    """
    check_choice("of", of, ("levels", "squares", "absolute"))
    table = diagnostics.cross_correlogram(
        source, lags, squares=of == "squares", absolute=of == "absolute"
    )
    names = list(dict.fromkeys(pair[0] for pair in table.columns))
    chosen = positions(names, series)
    if len(chosen) > MOST_LINES:
        raise InputError(f"A grid of {len(chosen)} series cannot be read. Name some in series=.")
    n, values = len(chosen), table.to_numpy().reshape(lags + 1, len(names), len(names))
    if ax is None:
        ax = new_axes(n, (2 + 2.3 * n, 1.5 + 1.6 * n), sharex=True, sharey=True, squeeze=False)
        ax[0, 0].figure.suptitle(
            f"Correlogram of {of.replace('absolute', 'absolute values')}, with 95% bands"
        )
    if np.shape(ax) != (n, n):
        raise InputError(f"ax must be an array of {n} by {n} axes.")
    for row, column in np.ndindex(n, n):
        i, j = chosen[row], chosen[column]
        panel = titled_axes(ax[row][column], "", "lag" * (row == n - 1))
        panel.set_title(label_text(f"{names[i]} on past {names[j]}"), fontsize="small")
        _draw_correlations(panel, source, np.arange(1, lags + 1), values[1:, i, j])
    return ax


def _draw_correlations(ax: Axes, source: Any, lags: np.ndarray, heights: np.ndarray) -> None:
    reach = 1.96 / np.sqrt(source.nobs if isinstance(source, Fit) else len(source))
    ax.axhspan(-reach, reach, color="0.88", label="95% under none")
    ax.bar(lags, heights, width=0.5)
    ax.locator_params(axis="x", integer=True)
