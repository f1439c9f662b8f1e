"""The result of a statistical test."""

from typing import NamedTuple

from scipy.special import chdtrc, ndtr


class TestResult(NamedTuple):
    """`df` is None for a statistic that is standard normal. `note` gives any caveat."""

    name: str
    statistic: float
    df: int | None
    p_value: float
    note: str = ""

    def __str__(self) -> str:
        law = "normal" if self.df is None else f"chi-squared({self.df})"
        return (
            f"{self.name}: {self.statistic:.4g}, {law}, p = {self.p_value:.4g}. {self.note}".strip()
        )


# Keeps pytest from collecting it in a user's test module.
TestResult.__test__ = False  # type: ignore[attr-defined]


def chi_squared(name: str, statistic: float, df: int, note: str = "") -> TestResult:
    return TestResult(name, float(statistic), df, float(chdtrc(df, max(statistic, 0))), note)


def normal(name: str, statistic: float, *, one_sided: bool = False) -> TestResult:
    p_value = ndtr(-statistic) if one_sided else 2 * ndtr(-abs(statistic))
    return TestResult(name, float(statistic), None, float(p_value), "One-sided." * one_sided)
