"""Time zones as JSON, and back."""

import datetime
import re
from typing import Any

import pandas as pd
from dateutil import tz

from mgarch_jax.core.errors import InputError
from mgarch_jax.data.alerts import DataWarning, warn


def _from_file(path: str) -> str:
    """A name that means the same zone on another machine, where the file has one."""
    return "dateutil/" + re.sub(r".*zoneinfo[/\\]", "", path)


def encode(zone: Any) -> Any:
    if zone is None:
        return None
    if isinstance(zone, tz.tzfile):
        return _from_file(zone._filename)  # type: ignore[attr-defined]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if isinstance(zone, tz.tzlocal | tz.tzutc | tz.tzoffset):
        return repr(zone)
    if (offset := zone.utcoffset(None)) is not None:
        return {"seconds": offset.total_seconds(), "name": zone.tzname(None)}
    raise InputError(f"The time zone {zone!r} cannot be saved. Use tz_convert with a zone's name.")


def _from_repr(text: str) -> Any:
    """Some zones have no name but their `repr`, which format 1 stored for dateutil's files too."""
    if match := re.fullmatch(r"tzfile\('(.*)'\)", text):
        return _from_file(match[1])
    if match := re.fullmatch(r"tzoffset\((?:'(.*)'|None), (-?\d+)\)", text):
        return tz.tzoffset(match[1], int(match[2]))
    if match := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", text):
        return datetime.timezone(datetime.timedelta(minutes=int(match[1])))
    return tz.tzutc() if text == "tzutc()" else text


def decode(stored: Any) -> Any:
    stored = _from_repr(stored) if isinstance(stored, str) else stored
    if isinstance(stored, dict):
        unnamed = datetime.timezone(datetime.timedelta(seconds=stored["seconds"]))
        is_named = stored["name"] not in (None, unnamed.tzname(None))
        return datetime.timezone(unnamed.utcoffset(None), stored["name"]) if is_named else unnamed
    try:
        zone = pd.Timestamp(0, tz=stored).tz
    except (KeyError, ValueError, TypeError):
        zone = None
    if zone is None:
        warn(f"The time zone {stored!r} is unknown here, so the dates are in UTC.", DataWarning)
    return zone or datetime.UTC
