"""Dates and times over PostgreSQL's whole range, which is wider than `datetime`'s."""

from __future__ import annotations

import re
from typing import NamedTuple

from srml_pg.engine.kinds import Kind

SECOND = 1_000_000
DAY = 86_400 * SECOND
INFINITY = 10**30
"""The microseconds of `infinity`. Their negation is `-infinity`."""

DATED = (Kind.DATE, Kind.TIMESTAMP, Kind.TIMESTAMPTZ)
"""The kinds that mix: a date is its midnight, and a timestamp without a zone is in UTC."""

_CLOCK = r"(\d\d):(\d\d)(?::(\d\d)(?:\.(\d+))?)?"
_ZONE = r"(Z|[+-]\d\d(?::\d\d){0,2})?"
_DATED = rf"(?a)(-?\d{{4,9}})-(\d\d)-(\d\d)(?:[T ]{_CLOCK})?{_ZONE}( BC)?"
_TIME = rf"(?a){_CLOCK}{_ZONE}"
_LONGEST = 1000

_DAYS_IN_400_YEARS = 146_097
_EPOCH = 730_425  # Days from 1 March of year 0 to 2000-01-01.


class Moment(NamedTuple):
    """A date, a timestamp or a time of day."""

    kind: Kind
    micros: int
    """Since 2000-01-01 in UTC, as PostgreSQL counts; for a time, since midnight."""

    @property
    def finite(self) -> bool:
        return abs(self.micros) != INFINITY


def day_number(year: int, month: int, day: int) -> int:
    """Days since 2000-01-01 in the proleptic Gregorian calendar, where year 0 is 1 BC."""
    # Years that start in March have their leap day last.
    year, month = divmod(year * 12 + month - 3, 12)
    leap_days = year // 4 - year // 100 + year // 400
    return year * 365 + leap_days + (153 * month + 2) // 5 + day - 1 - _EPOCH


def calendar_date(days: int) -> tuple[int, int, int]:
    """The inverse of `day_number`."""
    era, day = divmod(days + _EPOCH, _DAYS_IN_400_YEARS)
    year = (day - day // 1460 + day // 36_524 - day // 146_096) // 365
    day -= year * 365 + year // 4 - year // 100
    month = (5 * day + 2) // 153
    day -= (153 * month + 2) // 5
    year, month = divmod((era * 400 + year) * 12 + month + 2, 12)
    return year, month + 1, day + 1


def spell_moment(moment: Moment) -> str:
    kind, micros = moment
    if kind is Kind.TIME:
        return _spell_clock(micros)
    if not moment.finite:
        return "infinity" if micros > 0 else "-infinity"
    days, micros = divmod(micros, DAY)
    year, month, day = calendar_date(days)
    text = f"{year if year > 0 else 1 - year:04}-{month:02}-{day:02}"
    if kind is not Kind.DATE:
        text += f"T{_spell_clock(micros)}{'Z' if kind is Kind.TIMESTAMPTZ else ''}"
    return text if year > 0 else f"{text} BC"


def _spell_clock(micros: int) -> str:
    seconds, fraction = divmod(micros, SECOND)
    text = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{text}.{fraction:06}".rstrip("0") if fraction else text


def parse_moment(text: str, kind: Kind, *, any_zone: bool = False) -> Moment | None:
    """`text` as a moment of `kind`, or None.

    A date ignores its zone; anything else is moved to UTC. With `any_zone`, the text decides
    whether a timestamp has a zone.
    """
    if len(text) > _LONGEST:
        return None
    try:
        return _parse_time(text) if kind is Kind.TIME else _parse_dated(text, kind, any_zone)
    except ValueError:
        return None


def _parse_time(text: str) -> Moment | None:
    found = re.fullmatch(_TIME, text)
    if not found:
        return None
    micros, offset = _clock(*found.groups()[:4]), zone_offset(found[5])
    return Moment(Kind.TIME, (micros - offset) % DAY if offset else micros)


def _parse_dated(text: str, kind: Kind, any_zone: bool) -> Moment | None:
    if text in ("infinity", "-infinity"):
        return Moment(kind, INFINITY if text == "infinity" else -INFINITY)
    found = re.fullmatch(_DATED, text)
    if not found:
        return None
    year, month, day = int(found[1]), int(found[2]), int(found[3])
    has_clock, zone, before_christ = found[4], found[8], found[9]
    if year == 0 or (year < 0 and before_christ) or (has_clock and kind is Kind.DATE):
        return None
    if year < 0 or before_christ:  # XSD 1.0 has no year 0 either: its -0001 is 1 BC.
        year = 1 - abs(year)
    days, offset = day_number(year, month, day), zone_offset(zone)
    if calendar_date(days) != (year, month, day):
        return None
    if kind is Kind.DATE:
        return Moment(kind, days * DAY)
    if any_zone:
        kind = Kind.TIMESTAMPTZ if zone else Kind.TIMESTAMP
    return Moment(kind, days * DAY + (_clock(*found.groups()[3:7]) if has_clock else 0) - offset)


def _clock(hours: str, minutes: str, seconds: str | None, fraction: str | None) -> int:
    tenths_of_micros = int((fraction or "")[:7].ljust(7, "0"))
    whole = (int(hours) * 60 + int(minutes)) * 60 + int(seconds or 0)
    micros = whole * SECOND + (tenths_of_micros + 5) // 10
    if int(minutes) > 59 or int(seconds or 0) > 59 or micros > DAY:
        raise ValueError("no such time of day")
    return micros


def zone_offset(zone: str | None) -> int:
    """Microseconds east of UTC, for `Z` or `+hh[:mm[:ss]]`."""
    if not zone or zone == "Z":
        return 0
    micros = _clock(zone[1:3], zone[4:6] or "0", zone[7:9], None)
    if micros >= 16 * 3600 * SECOND:
        raise ValueError("no such zone")
    return -micros if zone[0] == "-" else micros
