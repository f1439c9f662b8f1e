"""Dates as people write them.

A text's shape has 9 for each digit. A column has few shapes, so each is matched once, and the
digits of all its dates are read together.
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
MONTHS = {name[:n]: at for at, name in enumerate(_MONTH_NAMES.split(), 1) for n in (3, 4, 9)}
_TOKENS = {
    "Y": "(?P<y>9999)",
    "y": "(?P<y>99)",
    "m": "(?P<m>99?)",
    "d": "(?P<d>99?)",
    "N": f"(?P<name>{'|'.join(MONTHS)})",
    "Q": "q(?P<q>9)",
    "M": "m(?P<m>99?)",
    "C": "(?P<m>99)(?:(?P<d>99)(?:[t ]?(?P<H>99)(?P<M>99)(?P<S>99)?)?)?",
    "-": "[-/.\u5e74\u6708] ?",
    "/": "[-/]",
    " ": "[-/.,' ]+",
    "_": "[-/.,:' ]*",
}
# Each reading, and the forms that it gives a meaning. Those under "" have only one.
_YEARLESS = "without a year"
_READINGS = {
    "": "Y-m-d|Y/m|m/Y|YC|d_N_Y|N_d Y|N_d y|Y_N_d|N_Y|Y_N|Y_M|Y_Q|Q_Y",
    "day-first": "d-m-Y|d-m-y",
    "month-first": "m-d-Y|m-d-y",
    "year-first": "y-m-d|y_N_d|y_N",
    "year-last": "d_N_y|N_y",
    _YEARLESS: "N_d|d_N",
}
_CLOCK = re.compile(
    r"(?:t|(?<!9))(?P<H>99?):(?P<M>99)(?::(?P<S>99)(?:[.,](?P<f>9{1,6})9*)?)?"
    r" ?(?P<half>[ap]\.?m\b\.?)? ?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<zH>99?):?(?P<zM>99)?)?"
)
_NOISE = re.compile(
    r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b"
    r"|(?<=9)(?:st|nd|rd|th)\b|\b(?:at|of)\b"
)
_COMPACT = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?)?")
_SHAPE = str.maketrans("012345678\u00a0\u202f", "999999999  ")
_LONGEST = 64
_DATE_NAMES = re.compile(
    r"(.*[ _])?(date|dates|datetime|time|timestamp|day|month|datum|fecha)", re.IGNORECASE
)


class Dates(NamedTuple):
    """What the clock showed, and the instants in UTC if the file gives them."""

    clock: pd.DatetimeIndex
    instants: pd.DatetimeIndex | None = None

    @property
    def are_days(self) -> bool:
        return self.clock.is_normalized

    def labels(self) -> pd.DatetimeIndex:
        """The clock's, or UTC if a change of clocks would disorder those."""
        if self.instants is None or self.are_days:
            return self.clock
        order = self.instants.argsort()
        steps = (np.sign(np.diff(times.asi8[order])) for times in (self.clock, self.instants))
        return self.clock if np.array_equal(*steps) else self.instants.tz_localize("UTC")


def is_date_name(name: object) -> bool:
    return bool(_DATE_NAMES.fullmatch(str(name).strip()))


@lru_cache
def _form(tokens: str) -> re.Pattern[str]:
    return re.compile("[ ,]*" + "".join(map(_TOKENS.__getitem__, tokens)) + "[ ,.:\u65e5]*")


@lru_cache(4096)
def _parts(shape: str) -> dict[str, dict[str, Any]]:
    """For each reading of a shape, where each part's digits lie, or else the part's text."""

    def found(match: re.Match[str]) -> dict[str, Any]:
        texts = {name: text for name, text in match.groupdict().items() if text}
        return {n: slice(*match.span(n)) if text[0] == "9" else text for n, text in texts.items()}

    def blank(match: re.Match[str]) -> str:
        return " " * len(match[0])

    if len(shape) > _LONGEST or "9" not in shape:
        return {}
    shape = _NOISE.sub(blank, shape.lower())
    clock, day = _CLOCK.search(shape), _CLOCK.sub(blank, shape, 1)
    return {
        reading: (found(clock) if clock else {}) | found(match)
        for reading, forms in _READINGS.items()
        for tokens in forms.split("|")
        if (match := _form(tokens).fullmatch(day))
    }


def looks_like_date(text: str) -> bool:
    if re.fullmatch(r"\d+[.,]?", text):
        return bool(_COMPACT.fullmatch(text))
    return bool(_parts(text.translate(_SHAPE)))


def is_ordered(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def _full_years(years: np.ndarray) -> np.ndarray:
    """The shortest span that has these last two digits, and ends between 1969 and 2068."""
    present = np.unique(years)
    last = present[np.diff(present, append=present[0] + 100).argmax()]
    return last + (1900 if last >= 69 else 2000) - (last - years) % 100


def _assemble(
    digits: np.ndarray, groups: list[tuple[np.ndarray, dict[str, Any]]]
) -> tuple[np.ndarray, np.ndarray]:
    """The clock's times, NaT where impossible, and their offsets from UTC, NaN where unknown."""
    (year, month, day, ticks), offsets = np.zeros((4, len(digits)), int), np.zeros(len(digits))
    is_short = np.zeros(len(digits), bool)
    for rows, parts in groups:
        n: dict[str, Any] = {"y": 2000, "d": 1, "q": 0, "H": 0, "M": 0, "S": 0, "zH": 0, "zM": 0}
        sizes = {name: at.stop - at.start for name, at in parts.items() if isinstance(at, slice)}
        for name, size in sizes.items():
            n[name] = (digits[rows, parts[name]] - ord("0")) @ 10 ** np.arange(size)[::-1]
        hour = n["H"] % 12 + 12 * (parts["half"][0] == "p") if "half" in parts else n["H"]
        is_time = (n["H"] < 24) & (n["M"] < 60) & (n["S"] < 60)
        year[rows], day[rows], is_short[rows] = n["y"], n["d"] * is_time, sizes.get("y") == 2
        month[rows] = MONTHS[parts["name"]] if "name" in parts else n.get("m", 3 * n["q"] - 2)
        fraction = n.get("f", 0) * 10 ** (6 - sizes.get("f", 0))
        ticks[rows] = ((hour * 60 + n["M"]) * 60 + n["S"]) * 10**6 + fraction
        sign = {"+": 1, "-": -1}.get(parts.get("sign", ""), 0 if "utc" in parts else np.nan)
        offsets[rows] = sign * (60 * n["zH"] + n["zM"])
    if is_short.any():
        year[is_short] = _full_years(year[is_short])
    times = calendar_days(year, month, day) + ticks.astype("m8[us]")
    return times, offsets


def calendar_days(year: np.ndarray, month: Any, day: Any) -> np.ndarray:
    """NaT where there is no such day."""
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + np.asarray(day - 1, "m8[D]")
    is_real = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return np.where(is_real, days, np.datetime64("NaT", "D")).astype("M8[us]")


def _choose(times: dict[str, np.ndarray], told: str, example: str) -> str:
    """Of the readings that make every date real, the only one, or the only one in order."""
    if len(times) > 1 and (days := times.get(_YEARLESS)) is not None:
        months = days.astype("M8[M]")
        if len(np.unique(months)) == len(months):
            del times[_YEARLESS]
    ordered = [reading for reading, values in times.items() if is_ordered(values)]
    if told in times and (told in ordered or not ordered):
        return told
    if ordered == ["year-first", "year-last"]:
        # As in 04-Jan-21, 05-Jan-21: the usual spelling, and days apart rather than years.
        ordered = ordered[int(np.ptp(times["year-last"]) < np.ptp(times["year-first"])) :]
    first, *rivals = ordered or times
    is_settled = all(np.array_equal(times[first], times[rival]) for rival in rivals)
    if is_settled and first != _YEARLESS and told not in times:
        return first
    flags = [flag for flag in ("day", "year") if any(name.startswith(flag) for name in times)]
    remedy = " and ".join(f"{flag}first=True or False" for flag in flags)
    raise InputError(
        f"dates such as {example!r} could be {' or '.join(times)}. Write them as YYYY-MM-DD"
        f"{remedy and f', or read the file with {remedy}'}."
    )


def read_dates(
    values: np.ndarray, dayfirst: bool | None = None, yearfirst: bool | None = None
) -> Dates:
    codes, texts = pd.factorize(values)
    joined = "\0".join(texts).translate(_SHAPE)
    kinds, shapes = pd.factorize(np.array(joined.split("\0"), object))
    forms = []
    for kind, shape in enumerate(shapes):
        if not _parts(shape):
            text = texts[np.argmax(kinds == kind)]
            raise InputError(f"{text!r} is not a date. Correct or remove that row.")
        forms.append((np.flatnonzero(kinds == kind), _parts(shape)))
    digits = texts.astype(f"U{max(map(len, shapes))}").view(np.int32).reshape(len(texts), -1)
    unclear = [(rows, parts) for rows, parts in forms if "" not in parts]
    names = [name for name in _READINGS if all(name in parts for _, parts in unclear)]
    if not names:
        spellings = [texts[rows[0]] for rows, _ in unclear][:4]
        raise InputError(f"it mixes spellings of dates, such as {spellings}. Use one.")
    barred = {True: {"month-first"}, False: {"day-first"}, None: set()}[dayfirst]
    if yearfirst is not None:
        barred |= set(_READINGS) - {"year-first"} if yearfirst else {"year-first", _YEARLESS}
    names = ([name for name in names if name not in barred] or names) if unclear else [""]
    read = {
        name: _assemble(digits, [(rows, parts.get("") or parts[name]) for rows, parts in forms])
        for name in names
    }
    faults = {name: np.isnat(times) for name, (times, _) in read.items()}
    real = {name: read[name][0] for name, fault in faults.items() if not fault.any()}
    if not real:
        if (is_false := np.all(list(faults.values()), 0)).any():
            raise InputError(f"{texts[is_false.argmax()]!r} is not a date. Correct that row.")
        one, other, *_ = (texts[fault.argmax()] for fault in faults.values())
        raise InputError(f"it mixes day-first and month-first dates: {one!r} and {other!r}.")
    example = texts[unclear[-1][0][-1]] if unclear else ""
    name = _choose(real, {True: "day-first", False: "month-first", None: "?"}[dayfirst], example)
    times, offsets = read[name]
    # A spreadsheet converts the dates that it can, with day and month swapped, and leaves the rest.
    if 0 < len(unclear) < len(forms) and not is_ordered(times):
        raise InputError(
            f"dates such as {example!r} are mixed with others and out of order, so some may have "
            "day and month swapped. Write them all as YYYY-MM-DD."
        )
    clock = pd.DatetimeIndex(times[codes])
    if np.isnan(offsets).any():
        return Dates(clock)
    return Dates(clock, pd.DatetimeIndex((times - offsets.astype(int).astype("m8[m]"))[codes]))


def parse_dates(values: Iterable[object], where: str) -> pd.DatetimeIndex:
    try:
        return read_dates(np.array([str(value).strip() for value in values], object)).labels()
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
