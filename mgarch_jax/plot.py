"""Plots (extra `plot`). Each takes Matplotlib axes, or makes them, and returns them."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mgarch_jax import diagnostics
from mgarch_jax.core.compilation import compiled
from mgarch_jax.core.errors import InputError, check_choice
from mgarch_jax.data.table import Table
from mgarch_jax.fitted import host
from mgarch_jax.fitted.fit import Fit
from mgarch_jax.fitted.forecasts import LabelledForecast
from mgarch_jax.fitted.responses import ImpulseResponse
from mgarch_jax.studies.backtest import Backtest

__all__ = [
    "betas",
    "breaches",
    "correlation",
    "cross_correlogram",
    "forecast",
    "impulse_response",
    "news_impact",
    "qq",
    "volatility",
]

Axes = Any
# Beyond this many lines a legend cannot be read, and a plot shows their spread instead.
_MOST_LINES = 10


def _text(label: Any) -> str:
    """A label that Matplotlib will neither typeset as mathematics nor hide from a legend."""
    text = str(label).replace("$", r"\$")
    return f"\u200b{text}" if text.startswith("_") else text


def _axes(ax: Axes, title: str, xlabel: str = "", ylabel: str = "") -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError('Plots need Matplotlib: pip install "mgarch-jax[plot]"') from None
        ax = pyplot.subplots(figsize=(9, 4), layout="constrained")[1]
    ax.set(title=_text(title), xlabel=_text(xlabel), ylabel=_text(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _with_legend(ax: Axes) -> Axes:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def _times(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp().to_numpy()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    return index.to_numpy() if pd.api.types.is_numeric_dtype(index.dtype) else np.arange(len(index))


def _lines(frame: pd.DataFrame, ax: Axes) -> Axes:
    x, width = _times(frame.index), 0.8 if len(frame) > 200 else 1.5
    if frame.shape[1] > _MOST_LINES:
        low, median, high = np.quantile(frame, [0.1, 0.5, 0.9], axis=1)
        ax.fill_between(
            x, low, high, color="0.8", linewidth=0, label=f"middle 80% of {frame.shape[1]}"
        )
        ax.plot(x, median, color="black", linewidth=width, label="median", zorder=3)
        frame = frame.iloc[:, [frame.mean().argmax(), frame.mean().argmin()]]
        frame.columns = [f"highest: {frame.columns[0]}", f"lowest: {frame.columns[1]}"]
    for name, values in frame.items():
        ax.plot(x, values.to_numpy(), linewidth=width, label=_text(name))
    ax.margins(x=0)
    if x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return _with_legend(ax)


def _positions(columns: Sequence[Any], series: Any) -> list[int]:
    like = Table(np.zeros((0, len(columns))), names=tuple(columns))
    chosen = columns if series is None else series if isinstance(series, list) else [series]
    return [like.position(name, "series") for name in chosen]


def volatility(source: Fit | Backtest, series: Any = None, *, ax: Axes = None) -> Axes:
    """Conditional standard deviations. `series` is a column or a list of them."""
    frame = pd.DataFrame(source.volatility).set_axis(source.columns, axis=1)
    return _lines(
        frame.iloc[:, _positions(source.columns, series)], _axes(ax, "Conditional volatility")
    )


def correlation(source: Fit | Backtest, series: Any = None, *, ax: Axes = None) -> Axes:
    """Conditional correlations of each pair."""
    names = [source.columns[at] for at in _positions(source.columns, series)]
    if len(names) < 2:
        raise InputError("A plot of correlations needs two or more series.")
    table = source.pairs(*combinations(names, 2))
    table.columns = [f"{first} / {second}" for first, second in table.columns]
    return _lines(table, _axes(ax, "Conditional correlation"))


def betas(source: Fit | Backtest, y: Any = None, on: Any = None, *, ax: Axes = None) -> Axes:
    """Conditional betas of column `y` on the columns `on`."""
    return _lines(
        source.betas(y, on), _axes(ax, f"Betas of {source.columns[-1] if y is None else y}")
    )


def forecast(
    ahead: LabelledForecast, series: Any = None, *, of: str = "volatility", ax: Axes = None
) -> Axes:
    """Forecast `"volatility"` or `"returns"`, with a fan for each series if it was simulated."""
    check_choice("of", of, ("volatility", "returns"))
    chosen = _positions(ahead.columns, series)
    centre = pd.DataFrame(ahead.volatility if of == "volatility" else ahead.mean)
    centre = centre.set_axis(ahead.columns, axis=1)
    ax = _lines(centre.iloc[:, chosen], _axes(ax, f"Forecast {of}", "steps ahead"))
    if ahead.method != "formula" and len(chosen) <= _MOST_LINES:
        lower, upper = (pd.DataFrame(end).to_numpy() for end in ahead.interval(of))
        for at, line in zip(chosen, ax.lines[-len(chosen) :], strict=True):
            ax.fill_between(
                ahead.index,
                lower[:, at],
                upper[:, at],
                color=line.get_color(),
                alpha=0.15,
                linewidth=0,
            )
    return ax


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
    i = 0 if first is None else _positions(names, first)[0]
    j = (
        min(1, len(names) - 1)
        if first is None and second is None
        else i
        if second is None
        else _positions(names, second)[0]
    )
    values = table.to_numpy().reshape(lags + 1, len(names), len(names))
    heights, steps = (
        np.concatenate([values[:0:-1, j, i], values[:, i, j]]),
        np.arange(-lags, lags + 1),
    )
    shown = steps > 0 if i == j else steps != lags + 1
    ax = _axes(
        ax, f"{'Squares of ' * squares}{names[i]} against lagged {names[j]}", "lag", "correlation"
    )
    reach = 1.96 / np.sqrt(source.nobs if isinstance(source, Fit) else len(source))
    ax.axhspan(-reach, reach, color="0.88", label="95% under none")
    ax.bar(steps[shown], heights[shown], width=0.5)
    ax.locator_params(axis="x", integer=True)
    return _with_legend(ax)


def qq(fit: Fit, series: Any = None, *, ax: Axes = None) -> Axes:
    """The quantiles of the fitted innovations against those of their law."""
    record, chosen = fit._record, _positions(fit.columns, series)
    ax = _axes(ax, "Quantiles of the innovations", "under the fitted law", "in the sample")
    is_whole = record.is_seen.all(1)
    probabilities = (np.arange(is_whole.sum()) + 0.5) / is_whole.sum()
    with host.float64():
        z = np.sort(record.innovations[: fit.nobs][is_whole], axis=0)
        for at in chosen:
            dist, params = fit.model.dist.component(record.params["dist"], at)
            style = (
                {"label": _text(fit.columns[at])}
                if len(chosen) <= _MOST_LINES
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
    return _with_legend(ax)


@compiled("dist")
def _quantiles(dist: Any, params: Any, probabilities: Any) -> Any:
    return dist.quantile(params, probabilities)


def news_impact(fit: Fit, series: Any = None, other: Any = None, *, ax: Axes = None) -> Axes:
    """The next variance of `series` by its shock; with `other`, their covariance by both."""
    i = 0 if series is None else _positions(fit.columns, series)[0]
    grids = np.linspace(-4, 4, 81)[:, None] * np.nanstd(fit._record.data.values, 0)
    basis, name = np.eye(len(fit.columns)), fit.columns[i]
    if other is None:
        after = fit.properties.news_impact(grids * basis[i]).reshape(
            len(grids), len(basis), len(basis)
        )
        ax = _axes(ax, f"News impact on {name}", f"shock to {name}", "next variance")
        ax.plot(grids[:, i], after[:, i, i])
        return ax
    j, grids = _positions(fit.columns, other)[0], grids[::2]
    after = fit.properties.news_impact((grids * basis[i])[None] + (grids * basis[j])[:, None])
    ax = _axes(
        ax,
        f"News impact on the covariance of {name} and {other}",
        f"shock to {name}",
        f"shock to {other}",
    )
    ax.figure.colorbar(
        ax.contourf(grids[:, i], grids[:, j], after[..., i, j], levels=14),
        ax=ax,
        label="next covariance",
    )
    return ax


def impulse_response(
    response: ImpulseResponse, first: Any = None, second: Any = None, *, ax: Axes = None
) -> Axes:
    """Of each variance, of the variance of `first`, or of its covariance with `second`."""
    names = list(response.shock.index) if first is None else [first]
    tables = {
        name if second is None else f"{name} / {second}": response.table(name, second)
        for name in names
    }
    ax = _axes(
        ax,
        "Volatility impulse response",
        "steps after the shock",
        "change in covariance" if second is not None else "change in variance",
    )
    _lines(pd.DataFrame({name: table["response"] for name, table in tables.items()}), ax)
    if len(tables) <= _MOST_LINES:
        for table, line in zip(tables.values(), ax.lines[-len(tables) :], strict=True):
            ax.fill_between(
                table.index,
                table["lower"],
                table["upper"],
                color=line.get_color(),
                alpha=0.15,
                linewidth=0,
            )
    ax.axhline(0, color="black", linewidth=0.6)
    return ax


def breaches(
    backtest: Backtest, weights: Any = None, level: float = 0.99, *, ax: Axes = None
) -> Axes:
    """A portfolio's returns against its value at risk."""
    table = backtest.risk(weights, level)
    hits, x = table["breach"].to_numpy(), _times(table.index)
    ax = _axes(
        ax,
        f"{hits.sum()} breaches of the {100 * level:g}% value at risk; "
        f"{len(hits) * (1 - level):.1f} expected",
    )
    ax.plot(x, table["return"].to_numpy(), ".", color="0.6", markersize=2, label="return")
    ax.plot(x[hits], table["return"].to_numpy()[hits], "x", color="C3", label="breach")
    return _lines(-table[["value_at_risk"]].set_axis(["value at risk"], axis=1), ax)
