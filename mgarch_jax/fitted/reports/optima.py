"""A fit's rival optima, as a table and as notes."""

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError
from mgarch_jax.fitted.properties import Properties
from mgarch_jax.fitted.record import Record
from mgarch_jax.fitted.rivals import Peak

# A likelihood ratio test of two restrictions would not tell optima this close apart.
_CLOSE = 3.0
_FEW_STARTS = 0.1
_UNVERIFIED = 1.0


def _part(record: Record, peak: Peak) -> str:
    """The series or the stage of a staged estimate in which an optimum was contested."""
    blocks = record.plan.blocks
    if len(blocks) == blocks[0].stage.members == 1:
        return "all"
    stage = blocks[peak.stage].stage
    series = getattr(stage, "series", range(stage.members) if stage.members > 1 else None)
    if series is None:
        return f"stage {peak.stage + 1}"
    if record.plan.model.volatility.axes.get("margins") == "#" and peak.stage == len(blocks) - 1:
        return f"factor{series[peak.member] + 1}"
    return str(record.data.columns[series[peak.member]])


def _persistence(record: Record) -> float:
    try:
        return Properties(record.plan.model, record.params, record.plan.n).persistence
    except InputError:
        return np.nan


def optima_table(record: Record) -> pd.DataFrame:
    rows = [
        {
            "loglik": (found := record.at_peak(position)).loglik,
            "shortfall": peak.shortfall,
            "persistence": _persistence(found),
            "starts": peak.hits,
            "on_boundary": found.on_boundary,
            "part": _part(record, peak),
        }
        for position, peak in enumerate(record.landscape.peaks)
    ]
    return pd.DataFrame(rows).rename_axis("optimum")


def rival_notes(record: Record) -> list[str]:
    (best, *rivals), unverified, position = record.landscape

    def where(peak: Peak) -> str:
        return "" if (part := _part(record, peak)) == "all" else f" (for {part})"

    if position:
        gap = rivals[position - 1].shortfall
        return [f"This is not the highest optimum: it lies {gap:.2f} below it. See fit.optima."]
    notes = []
    if rivals and rivals[0].shortfall < _CLOSE:
        notes.append(
            f"A rival optimum{where(rivals[0])} lies only {rivals[0].shortfall:.2f} lower in "
            "log-likelihood, so the data does not settle the estimate. See fit.optima."
        )
    if rivals and 0 < best.hits <= max(1, _FEW_STARTS * best.starts):
        notes.append(
            f"Only {best.hits} of {best.starts} starts reached this optimum{where(best)}, so a "
            "higher one may exist. See fit.optima."
        )
    if unverified > _UNVERIFIED:
        notes.append(
            f"One start ended {unverified:.1f} higher in log-likelihood, at a point that is no "
            "optimum. The likelihood may be rough or unbounded there."
        )
    return notes
