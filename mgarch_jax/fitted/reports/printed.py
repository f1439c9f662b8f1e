"""Tables that print as text, HTML and LaTeX, with no template engine."""

from typing import Any

import pandas as pd

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    },
}


def latex_text(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def _cell(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(_cell, value))
    return "" if pd.isna(value) else f"{value:.5g}" if isinstance(value, float) else str(value)


class PrintedTable(pd.DataFrame):
    """A DataFrame that can also write itself for a paper."""

    @property
    def _constructor(self) -> type["PrintedTable"]:
        return PrintedTable

    def as_text(self) -> str:
        """Every row and column, as plain text."""
        return self.map(_cell).to_string()

    def as_html(self) -> str:
        """An HTML table."""
        return self.map(_cell).to_html()

    def as_latex(self) -> str:
        """A `tabular`, which needs no package."""

        def line(cells: Any) -> str:
            return " & ".join(latex_text(_cell(cell)) for cell in cells) + r" \\"

        rows = [line(row) for row in self.itertuples(name=None)]
        opening = rf"\begin{{tabular}}{{l{'r' * self.shape[1]}}}"
        heading = line(["", *self.columns])
        return "\n".join(
            [opening, r"\hline", heading, r"\hline", *rows, r"\hline", r"\end{tabular}"]
        )
