"""A slow variable, such as a monthly series, turned into each row's finished periods."""

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError
from mgarch_jax.data.table import Table, check_finite, row_name

_REMEDY = "Give x one value for each period, on a PeriodIndex or dated."


def _local(index: pd.Index) -> pd.DatetimeIndex:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)


def _known_from(index: pd.Index) -> pd.DatetimeIndex:
    """When each period has ended, and after those when the next one will have.

    A date may open its period or close it, so a value waits for the next date. Only dates that all
    lie at the ends of months are known to close theirs.
    """
    if not isinstance(index, pd.PeriodIndex):
        dates, months = _local(index), _local(index).to_period("M")
        step = np.unique(np.diff(months.asi8))
        if len(step) > 1 or not step[0]:
            gap = pd.Timedelta(np.median(np.diff(dates)))
            return dates[1:].append(pd.DatetimeIndex([dates[-1] + gap, dates[-1] + 2 * gap]))
        count, length = len(dates) + 1, int(step[0])
        if (dates.days_in_month - dates.day < 4).all():
            return pd.DatetimeIndex([(months[0] + 1 + length * i).start_time for i in range(count)])
        later = [dates[-1] + pd.DateOffset(months=length * i) for i in (1, 2)]
        return dates[1:].append(pd.DatetimeIndex(later))
    return (index.append(index[-1:] + 1) + 1).to_timestamp()


def _checked(slow: Table, rows: Table) -> Table:
    if not all(isinstance(t.index, pd.DatetimeIndex | pd.PeriodIndex) for t in (slow, rows)):
        raise InputError(
            f"A slow variable is matched to the data by date, so both need dates. {_REMEDY}"
        )
    filled = np.flatnonzero(~np.isnan(slow.values).any(1))
    if len(filled) < 3:
        raise InputError(f"x has {len(filled)} complete periods. {_REMEDY}")
    slow = slow.rows(slice(filled[0], filled[-1] + 1))
    check_finite("x", slow, remedy="Fill the gap.")
    steps = np.diff(_local(slow.index))
    if np.mean((slow.values[1:] == slow.values[:-1]).all(1)) > 0.5 and np.median(
        steps
    ) < np.timedelta64(5, "D"):
        raise InputError(
            f"x repeats its values from day to day, which would show each too early. {_REMEDY}"
        )
    # Daily values may skip a weekend or a holiday.
    if steps.max() > max(1.5 * np.median(steps), np.timedelta64(7, "D")):
        raise InputError(f"x skips a period after {row_name(slow.index[steps.argmax()])}. Fill it.")
    return slow


def with_finished_periods(
    slow: Table, rows: Table, groups: tuple[range, ...], may_drop: bool
) -> tuple[Table, Table]:
    """The rows that have enough finished periods, and their lags of each slow variable."""
    lags = len(groups[0])
    if slow.values.shape[1] != len(groups) or any(len(group) != lags for group in groups):
        raise InputError(
            f"x has {slow.values.shape[1]} columns. It needs one for each of the model's "
            f"{len(groups)} slow variables, which must have the same lags."
        )
    slow = _checked(slow, rows)
    finished = _known_from(slow.index).searchsorted(_local(rows.index), "right")
    has_lags = finished >= lags
    span = f"x runs from {row_name(slow.index[0])} to {row_name(slow.index[-1])}"
    if finished[-1] > len(slow):
        late = row_name(rows.index[np.argmax(finished > len(slow))])
        raise InputError(f"{span}, which does not cover the data from {late} on. Extend x.")
    # The data may begin in the period before the first, whose value it could not use.
    first_end, second_end = _known_from(slow.index)[:2]
    is_late = _local(rows.index)[0] < first_end - 2 * (second_end - first_end)
    if is_late or not (has_lags.any() if may_drop else has_lags.all()):
        raise InputError(
            f"{span}, which does not cover the data from {row_name(rows.index[0])} with {lags} "
            "periods to serve as lags. Start x earlier, or the data later."
        )
    rows = rows.rows(has_lags)
    values = slow.values[finished[has_lags, None] - np.arange(1, lags + 1)].swapaxes(1, 2)
    names = tuple(f"{name}[-{lag}]" for name in slow.columns for lag in range(1, lags + 1))
    return rows, Table(values.reshape(len(rows), -1), rows.row_labels, names)
