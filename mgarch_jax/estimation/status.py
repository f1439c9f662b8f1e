"""How an estimation ended."""

from enum import IntEnum


class Status(IntEnum):
    """Only `CONVERGED` means a verified optimum."""

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    NO_FINITE_START = 3
    INFEASIBLE_FIXED = 4
    COLLINEAR_SERIES = 5
    CONSTANT_SERIES = 6
    TOO_FEW_ROWS = 7
    NON_FINITE_DATA = 8
    COLLAPSED = 9
    EXPLODED = 10

    @property
    def message(self) -> str:
        """The status in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "the estimate is a verified optimum",
    Status.STEP_LIMIT: "the solver ran out of steps; try start= or a smaller model",
    Status.STALLED: (
        "the solver could not improve on a point that is no optimum; the likelihood may be rough "
        "or unbounded there, so try start= or a smaller model"
    ),
    Status.NO_FINITE_START: "the likelihood is not finite at any start; check start= and fixed=",
    Status.INFEASIBLE_FIXED: (
        "a value in fixed= breaks the model's constraints; change it, or lift stationarity with "
        "stationary=False"
    ),
    Status.COLLINEAR_SERIES: "one series is a linear combination of the others",
    Status.CONSTANT_SERIES: "a series is constant",
    Status.TOO_FEW_ROWS: "there are too few rows for the parameters",
    Status.NON_FINITE_DATA: "the data holds NaN or infinity, or a weight is negative",
    Status.COLLAPSED: (
        "the likelihood has no maximum, because the variance collapses onto repeated values, "
        "such as the zero returns of days without trades; drop those rows, or use weekly returns"
    ),
    Status.EXPLODED: (
        "the filter explodes on rows that it was not fitted to; refit with them, or use a filter "
        'that cannot, such as GJR() or CholeskyGARCH("stable")'
    ),
}
