"""The table of estimates."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mgarch_jax.core.errors import check_probability
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.estimation.inference.sandwich import Reason
from mgarch_jax.fitted.record import Record

NOTES = {
    Reason.NONE: "",
    Reason.FIXED: "fixed",
    Reason.ON_BOUNDARY: "on a boundary",
    Reason.NOT_IDENTIFIED: "not identified",
    Reason.NOT_A_MAXIMUM: "not a strict maximum",
}


def coefficient_table(
    names: list[str], estimates: np.ndarray, errors: np.ndarray, level: float
) -> pd.DataFrame:
    check_probability("level", level)
    z, reach = estimates / errors, ndtri((1 + level) / 2) * errors
    columns = {
        "estimate": estimates,
        "std_error": errors,
        "z": z,
        "p_value": 2 * ndtr(-np.abs(z)),
        "lower": estimates - reach,
        "upper": estimates + reach,
    }
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))


def parameter_table(record: Record, kind: Kind, targets: bool, level: float) -> pd.DataFrame:
    names = [name for _, name in record.labels(targets)]
    table = coefficient_table(
        names, record.estimates(targets), record.std_errors(kind, targets), level
    )
    return table.assign(
        note=[NOTES[Reason(code)] for code in record.inference(kind, targets).reasons]
    )
