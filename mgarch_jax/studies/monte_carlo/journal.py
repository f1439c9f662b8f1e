"""A study's tables, set as a journal prints them."""

import re
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import pandas as pd

from mgarch_jax.core.errors import InputError, check_choice, check_count, check_flag
from mgarch_jax.fitted.reports.printed import PrintedTable, latex_text

_HEADINGS = {
    "rmse": "RMSE",
    "mean_std_error": "Mean s.e.",
    "median_std_error": "Median s.e.",
    "median_abs_error": "Median abs. error",
    "no_std_error": "No s.e.",
    "std": "S.d.",
    "adjusted": "Size-adjusted",
}
_GREEK = "alpha beta gamma delta eta theta kappa lambda mu nu xi rho sigma tau phi psi omega"
_SYMBOL = re.compile(rf"({'|'.join(_GREEK.split())}|[A-Za-z])(?:\[([\d,]+)\])?")


def _symbol(name: Any) -> str:
    """A parameter as mathematics. Any other name stays text."""
    if not (found := _SYMBOL.fullmatch(str(name))):
        return latex_text(str(name))
    letter = found[1] if len(found[1]) == 1 else f"\\{found[1]}"
    return f"${letter}_{{{found[2]}}}$" if found[2] else f"${letter}$"


def _label(level: Any, value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"${value:.10g}$"
    return _symbol(value) if level == "parameter" else latex_text(str(value))


def _title(level: Any) -> str:
    is_ours = level in ("method", "parameter", "statistic")
    return level.capitalize() if is_ours else _symbol(level or "")


def _heading(level: Any, value: Any) -> str:
    is_number = isinstance(value, int | float) and not pd.isna(value)
    return f"{_title(level)} = {_label(level, value)}" if is_number else _label(level, value)


def _number(value: Any, digits: int, form: str = "${}$") -> str:
    if pd.isna(value):
        return ""
    return form.format(
        f"{value:z.{digits}f}" if isinstance(value, float) else latex_text(str(value))
    )


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


class StudyTable(PrintedTable):
    """A DataFrame of a study's figures. Those in `_mcse` are Monte Carlo standard errors."""

    @property
    def _constructor(self) -> type["StudyTable"]:
        return StudyTable

    def as_latex(
        self, across: str | Sequence[str] | None = None, digits: int = 3, booktabs: bool = False
    ) -> str:
        """A `tabular` with so many `digits`, and Monte Carlo errors in brackets beneath.

        The levels named in `across`, by default the estimators, each head a group of columns. It
        needs no package, unless you ask for the rules of `booktabs`.
        """
        check_count("digits", digits)
        check_flag("booktabs", booktabs)
        names = list(self.index.names)
        if across is None:
            across = ["method"] * ("method" in names and len(names) > 1)
        spread = [across] if isinstance(across, str) else list(across)
        for name in spread:
            check_choice("across", name, names)
        down = [name for name in names if name not in spread]
        if not down or isinstance(self.columns, pd.MultiIndex):
            raise InputError("as_latex needs a level for the rows, and plain columns. Use across=.")

        figures = [name for name in self.columns if not str(name).endswith("_mcse")]
        rows: dict[tuple[Any, ...], dict[tuple[Any, ...], dict[Any, Any]]] = {}
        groups: dict[tuple[Any, ...], None] = {}
        for key, values in zip(self.index.tolist(), self.to_dict("records"), strict=True):
            parts = key if isinstance(self.index, pd.MultiIndex) else (key,)
            labels = {k: None if pd.isna(v) else v for k, v in zip(names, parts, strict=True)}
            row, group = (tuple(labels[name] for name in part) for part in (down, spread))
            rows.setdefault(row, {})[group], groups[group] = values, None

        top, middle, bottom = (
            rf"\{at}rule" if booktabs else r"\hline" for at in ("top", "mid", "bottom")
        )
        lines = [rf"\begin{{tabular}}{{{'l' * len(down)}{'r' * len(figures) * len(groups)}}}", top]
        ordered = _nested(list(groups))
        for depth, name in enumerate(spread):
            lines += _spanning(
                name, [g[: depth + 1] for g in ordered], len(down), len(figures), booktabs
            )
        headings = [
            _HEADINGS.get(name, latex_text(str(name).replace("_", " ").capitalize()))
            for name in figures
        ]
        lines += [_line([*map(_title, down), *headings * len(groups)]), middle]
        last: tuple[Any, ...] = ()
        for row in _nested(list(rows)):
            lines += [middle] * (len(down) > 1 and bool(last) and row[0] != last[0])
            stub = [
                "" if row[: at + 1] == last[: at + 1] else _label(name, row[at])
                for at, name in enumerate(down)
            ]
            cells = [(rows[row].get(group, {}), name) for group in ordered for name in figures]
            lines.append(_line([*stub, *(_number(own.get(name), digits) for own, name in cells)]))
            errors = [_number(own.get(f"{name}_mcse"), digits, "$({})$") for own, name in cells]
            lines += [_line([""] * len(down) + errors)] * any(errors)
            last = row
        return "\n".join([*lines, bottom, r"\end{tabular}"])


def _nested(keys: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """In the order of their first appearance, but with keys that begin alike together."""
    first: dict[tuple[Any, ...], int] = {}
    places = {
        key: [first.setdefault(key[: at + 1], len(first)) for at in range(len(key))] for key in keys
    }
    return sorted(keys, key=places.__getitem__)


def _spanning(
    level: str, groups: list[tuple[Any, ...]], stub: int, width: int, booktabs: bool
) -> list[str]:
    """A line of headings over groups of so many columns, and the rules beneath them."""
    cells, rules, done = [""] * stub, [], stub
    for key, run in groupby(groups):
        span = width * len(list(run))
        cells.append(rf"\multicolumn{{{span}}}{{c}}{{{_heading(level, key[-1])}}}")
        rules.append(
            (r"\cmidrule(lr)" if booktabs else r"\cline") + f"{{{done + 1}-{done + span}}}"
        )
        done += span
    return [_line(cells), " ".join(rules)]
