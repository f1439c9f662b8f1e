"""Row and column labels as JSON, and back. What could not come back whole is refused."""

import datetime
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError
from mgarch_jax.fitted.saving import zones

_MISSING = {"NaT": pd.NaT, "NA": pd.NA}


def _tagged(label: Any) -> dict[str, Any] | None:
    match label:
        case _ if label is pd.NaT or label is pd.NA:
            return {"missing": "NaT" if label is pd.NaT else "NA"}
        case datetime.datetime() | np.datetime64():
            time = pd.Timestamp(label)
            return {"time": time.isoformat(), "zone": zones.encode(time.tz)}
        case datetime.date():
            return {"time": label.isoformat()}
        case datetime.time(tzinfo=None):
            return {"clock": label.isoformat()}
        case datetime.timedelta() | np.timedelta64():
            return {"span": pd.Timedelta(label).isoformat()}
        case pd.Period():
            return {"ordinal": label.ordinal, "period": label.freqstr}
        case pd.Interval():
            return {"ends": encode_label((label.left, label.right)), "closed": label.closed}
        case Decimal():
            return {"decimal": str(label)}
        case bytes():
            return {"bytes": label.hex()}
    return None


def encode_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return [encode_label(part) for part in label]
    if tagged := _tagged(label):
        return tagged
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or isinstance(label, str | int | float):
        return label
    raise InputError(f"The label {label!r} cannot be saved. Use text, numbers or dates as labels.")


def decode_label(stored: Any) -> Any:
    match stored:
        case list():
            return tuple(map(decode_label, stored))
        case {"time": text} if "T" not in text and text != "NaT":
            return datetime.date.fromisoformat(text)
        case {"time": text}:
            time, zone = pd.Timestamp(text), stored.get("zone")
            return time.tz_convert(zones.decode(zone)) if zone else time
        case {"missing": name}:
            return _MISSING[name]
        case {"clock": text}:
            return datetime.time.fromisoformat(text)
        case {"span": text}:
            return pd.Timedelta(text)
        case {"ordinal": ordinal, "period": period}:
            return pd.Period(ordinal=ordinal, freq=period)
        case {"ends": ends, "closed": closed}:
            return pd.Interval(*decode_label(ends), closed)
        case {"decimal": text}:
            return Decimal(text)
        case {"bytes": text}:
            return bytes.fromhex(text)
    return stored


def _values(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [_values(index.get_level_values(at)) for at in range(index.nlevels)]}
    if isinstance(index, pd.RangeIndex):
        return {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        kinds = {"categories": _values(index.categories), "ordered": bool(index.ordered)}
        return {**kinds, "codes": index.codes.tolist()}
    if isinstance(index, pd.PeriodIndex):
        return {"ticks": index.asi8.tolist(), "period": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        is_named = index.freq is not None and index.freqstr.isalnum()
        step = index.freqstr if is_named and to_offset(index.freqstr) == index.freq else None
        clock = {"unit": index.unit, "zone": zones.encode(index.tz), "step": step}
        return {"ticks": index.asi8.tolist(), **clock}
    return {"labels": encode_label(tuple(index)), "dtype": str(index.dtype)}


def _index(stored: Any, is_nested: bool = False) -> pd.Index:
    if "levels" in stored:
        return pd.MultiIndex.from_arrays([_index(level) for level in stored["levels"]])
    if "range" in stored:
        limits.check_shape("its index", len(range(*stored["range"])), 1)
        return pd.RangeIndex(*stored["range"])
    if "codes" in stored:
        kinds = _index(stored["categories"]), stored["ordered"]
        return pd.CategoricalIndex(pd.Categorical.from_codes(stored["codes"], *kinds))
    if "period" in stored:
        return pd.PeriodIndex.from_ordinals(stored["ticks"], freq=stored["period"])
    if "ticks" in stored:
        index = pd.DatetimeIndex(np.array(stored["ticks"], f"datetime64[{stored['unit']}]"))
        if stored["zone"]:
            index = index.tz_localize("UTC").tz_convert(zones.decode(stored["zone"]))
        with suppress(ValueError):
            index.freq = stored.get("step")
        return index
    labels = list(decode_label(stored["labels"]))
    # Another version of pandas may not know the type.
    with suppress(TypeError, ValueError, ImportError):
        return pd.Index(labels, dtype=stored.get("dtype"), tupleize_cols=is_nested)
    return pd.Index(labels, tupleize_cols=is_nested)


def encode_index(index: pd.Index | None) -> Any:
    if index is None:
        return None
    stored = {"names": encode_label(tuple(index.names)), **_values(index)}
    # Two libraries' forms of one zone are different types, with the same labels.
    again = _index(stored)
    if not (index.equals(again) or list(index) == list(again)):
        raise InputError(f"Rows labelled by {index.dtype} cannot be saved. Use text or dates.")
    return stored


def decode_index(stored: Any) -> pd.Index | None:
    if stored is None:
        return None
    names = list(decode_label(stored["names"]))
    return _index(stored, len(names) > 1).set_names(names)
