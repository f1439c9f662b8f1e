"""Dates as people write them."""

import re
from collections.abc import Iterable

import pandas as pd

from mgarch_jax.core.errors import InputError

_TIME = r"(?:[ T]+\d{1,2}:\d{2}.*)?"
_COMPACT = re.compile(r"(1[6-9]|2[01])\d{2}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}(?:[-/.]\d{1,2})?" + _TIME)
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})(" + _TIME + ")")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NAMED = re.compile(rf"(?:[a-z]+,? )?(?:\d{{1,4}}[a-z.]*[-/ ]?)?{_MONTH}[-/ ]?\d.*", re.IGNORECASE)
_YEAR_MONTH = re.compile(rf"\d{{4}}[-/ ]?{_MONTH}", re.IGNORECASE)
_PERIOD = re.compile(r"(\d{4})[- :]?(?:M(0?[1-9]|1[0-2])|Q([1-4]))", re.IGNORECASE)
_ZONE = re.compile(r"(?<=\d:\d\d)(:\d\d(?:\.\d+)?)?\s?(Z|UTC|[+-]\d\d:?\d\d)$")
# A spreadsheet counts days from here. R, SAS and Stata count from other days, and their recent
# dates are smaller numbers than these, which run from 1975 to 2099.
_SERIAL_ORIGIN, _SERIALS = "1899-12-30", (27395, 73050)
_DATE_NAMES = re.compile(
    r"(.*[ _])?(date|dates|datetime|time|timestamp|day|month|datum|fecha)", re.IGNORECASE
)


def is_date_name(name: object) -> bool:
    return bool(_DATE_NAMES.fullmatch(str(name).strip()))


def looks_like_date(text: str) -> bool:
    is_decimal = re.fullmatch(r"\d{4}\.\d+", text)
    forms = (_COMPACT, _YEAR_FIRST, _YEAR_LAST, _NAMED, _YEAR_MONTH, _PERIOD)
    return not is_decimal and any(form.fullmatch(text) for form in forms)


def parse_dates(
    values: Iterable[object], where: str, dayfirst: bool | None = None
) -> pd.DatetimeIndex:
    """Local dates and times with no zone, or UTC if a change of clocks would disorder those."""
    texts = [str(value).strip() for value in values]
    local = _local_dates([_ZONE.sub(lambda m: m[1] or "", text) for text in texts], where, dayfirst)
    zones = [match and match[2] for match in map(_ZONE.search, texts)]
    if None in zones or len(set(zones)) < 2:
        return local
    offsets = {zone: pd.Timestamp(f"2000-01-01 00:00 {zone}").utcoffset() for zone in set(zones)}
    instants = local - pd.TimedeltaIndex([offsets[zone] for zone in zones])
    in_order = local[instants.argsort()]
    if in_order.is_unique and in_order.is_monotonic_increasing:
        return local
    return instants.tz_localize("UTC")


def from_serials(texts: Iterable[str]) -> list[str] | None:
    """A spreadsheet's day numbers as dates, if that is what they all are."""
    days = pd.to_numeric(pd.Series(texts).str.replace(",", "."), errors="coerce")
    if not days.between(*_SERIALS).all():
        return None
    times = pd.Timestamp(_SERIAL_ORIGIN) + pd.to_timedelta((days * 86400).round(), "s")
    return [time.isoformat() for time in times]


def _local_dates(texts: list[str], where: str, dayfirst: bool | None) -> pd.DatetimeIndex:
    for text in texts:
        if not looks_like_date(text):
            raise InputError(f"{where}: {text!r} is not a date. Correct or remove that row.")
    numeric = {text: match for text in texts if (match := _YEAR_LAST.fullmatch(text))}
    if numeric and dayfirst is None:
        dayfirst = _day_comes_first(list(numeric.values()), where)

    def spelt_out(text: str) -> str:
        if match := numeric.get(text):
            day, month = (match[1], match[2]) if dayfirst else (match[2], match[1])
            return f"{_full_year(match[3])}-{month}-{day}{match[4]}"
        if match := _PERIOD.fullmatch(text):
            return f"{match[1]}-{int(match[2] or 3 * int(match[3]) - 2):02}-01"
        return f"{text[:4]}-{text[4:6]}-{text[6:] or '01'}" if _COMPACT.fullmatch(text) else text

    spelt = pd.Index([spelt_out(text) for text in texts])
    dates = pd.to_datetime(spelt, format="ISO8601", errors="coerce")
    if dates.hasnans:
        # Without this, pandas would swap an impossible month with the day.
        impossible = [bool(re.match(r"\d{4}[-/.](1[3-9]|[2-9]\d)", text)) for text in spelt]
        dates = pd.to_datetime(spelt.where(~pd.Index(impossible)), format="mixed", errors="coerce")
    if dates.hasnans:
        raise InputError(
            f"{where}: {texts[dates.isna().argmax()]!r} is not a date. Correct that row."
        )
    return pd.DatetimeIndex(dates)


def _full_year(year: str) -> int:
    """Two digits mean 1969 to 2068, as in POSIX."""
    return int(year) + (0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000)


def _day_comes_first(matches: list[re.Match[str]], where: str) -> bool:
    first, second = (next((m[0] for m in matches if int(m[part]) > 12), None) for part in (1, 2))
    if first and second:
        raise InputError(
            f"{where} mixes day-first and month-first dates: {first!r} and {second!r}."
        )
    unclear = next((m[0] for m in matches if int(m[1]) != int(m[2])), None)
    if not first and not second and unclear:
        raise InputError(
            f"{where}: dates such as {unclear!r} could be day-first or month-first. Write them as "
            "YYYY-MM-DD, or read the file with dayfirst=True or False."
        )
    return bool(first)
