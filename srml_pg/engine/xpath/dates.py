"""XPath's dates, times and durations. Unlike SRML's, a date remembers its zone."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from decimal import Decimal

from srml_pg.engine.datetimes import DAY, SECOND, calendar_date, day_number, zone_offset
from srml_pg.engine.decimals import WIDE, spell_number

MINUTE = 60 * SECOND
HOUR = 60 * MINUTE

_DATE = r"(?P<year>-?(?:[1-9]\d{4,8}|\d{4}))-(?P<month>\d\d)-(?P<day>\d\d)"
_CLOCK = r"(?P<hour>\d\d):(?P<minute>[0-5]\d):(?P<second>[0-5]\d)(?:\.(?P<fraction>\d+))?"
_ZONE = r"(?P<zone>Z|[+-](?:(?:0\d|1[0-3]):[0-5]\d|14:00))?"
FORMS = {"date": _DATE, "time": _CLOCK, "dateTime": f"{_DATE}T{_CLOCK}"}
DURATIONS = ("duration", "dayTimeDuration", "yearMonthDuration")
_DURATION = (
    r"(?a)(-?)P(?!$)(?:(\d{1,18})Y)?(?:(\d{1,18})M)?(?:(\d{1,18})D)?"
    r"(?:T(?!$)(?:(\d{1,18})H)?(?:(\d{1,18})M)?(?:(\d{1,18})(?:\.(\d+))?S)?)?"
)


@dataclass(frozen=True)
class Stamp:
    """An `xs:date`, `xs:time` or `xs:dateTime`, to the microsecond."""

    type: str
    local: int
    """Microseconds on its own clock, since 2000-01-01 or, for a time, since midnight."""
    zone: int | None

    @property
    def instant(self) -> int:
        """A value without a zone is in UTC, so that no verdict depends on the machine."""
        return self.local - (self.zone or 0)

    def as_type(self, type: str) -> Stamp:
        clock = self.local % DAY
        local = {"date": self.local - clock, "time": clock}.get(type, self.local)
        return Stamp(type, local, self.zone)

    def plus(self, months: int, micros: int) -> Stamp:
        days, clock = divmod(self.local, DAY)
        if months:
            year, month, day = calendar_date(days)
            last = day_number(year, month + months + 1, 1) - 1
            days = min(day_number(year, month + months, day), last)
        return replace(self, local=days * DAY + clock + micros).as_type(self.type)

    def part(self, name: str) -> int | Decimal | Duration | None:
        if name == "timezone":
            return None if self.zone is None else Duration("dayTimeDuration", 0, self.zone)
        days, clock = divmod(self.local, DAY)
        if name in ("year", "month", "day"):
            return calendar_date(days)[("year", "month", "day").index(name)]
        return Duration("dayTimeDuration", 0, clock).part(name)

    def __str__(self) -> str:
        days, clock = divmod(self.local, DAY)
        year, month, day = calendar_date(days)
        date = f"{'-' * (year < 0)}{abs(year):04}-{month:02}-{day:02}"
        time = f"{_hours_and_minutes(clock)}:{clock // SECOND % 60:02}"
        time += f".{clock % SECOND:06}".rstrip("0") if clock % SECOND else ""
        zone = "" if self.zone is None else "Z"
        if self.zone:
            zone = ("-" if self.zone < 0 else "+") + _hours_and_minutes(abs(self.zone))
        return {"date": date, "time": time}.get(self.type, f"{date}T{time}") + zone


@dataclass(frozen=True)
class Duration:
    type: str
    months: int
    micros: int

    def as_type(self, type: str) -> Duration:
        months = 0 if type == "dayTimeDuration" else self.months
        return Duration(type, months, 0 if type == "yearMonthDuration" else self.micros)

    def part(self, name: str) -> int | Decimal:
        sign = -1 if min(self.months, self.micros) < 0 else 1
        months, micros = abs(self.months), abs(self.micros)
        if name == "seconds":
            return WIDE.scaleb(sign * (micros % MINUTE), -6)
        whole = {
            "years": months // 12,
            "months": months % 12,
            "days": micros // DAY,
            "hours": micros // HOUR % 24,
            "minutes": micros // MINUTE % 60,
        }
        return sign * whole[name]

    def __str__(self) -> str:
        def spelled(*names: str) -> str:
            parts = ((Decimal(self.part(name)).copy_abs(), name[0].upper()) for name in names)
            return "".join(spell_number(size) + letter for size, letter in parts if size)

        date, time = spelled("years", "months", "days"), spelled("hours", "minutes", "seconds")
        if not (date or time):
            return "P0M" if self.type == "yearMonthDuration" else "PT0S"
        return f"{'-' * (min(self.months, self.micros) < 0)}P{date}{'T' * bool(time)}{time}"


def parse_stamp(text: str, type: str) -> Stamp | None:
    found = re.fullmatch(f"(?a){FORMS[type]}{_ZONE}", text)
    if not found:
        return None
    local = 0
    if type != "time":
        date = int(found["year"]), int(found["month"]), int(found["day"])
        if calendar_date(days := day_number(*date)) != date:
            return None
        local = days * DAY
    if type != "date":
        clock = _micros(found["hour"], found["minute"], found["second"], found["fraction"])
        if clock > DAY:
            return None
        local += clock
    zone = zone_offset(found["zone"]) if found["zone"] else None
    return Stamp(type, local, zone).as_type(type)


def parse_duration(text: str, type: str) -> Duration | None:
    found = re.fullmatch(_DURATION, text)
    if not found:
        return None
    minus, years, months, days, *clock = found.groups("")
    foreign = {"dayTimeDuration": (years, months), "yearMonthDuration": (days, *clock)}
    if any(foreign.get(type, ())):
        return None
    sign = -1 if minus else 1
    micros = int(days or 0) * DAY + _micros(*clock)
    return Duration(type, sign * (int(years or 0) * 12 + int(months or 0)), sign * micros)


def _micros(hours: str, minutes: str, seconds: str, fraction: str | None) -> int:
    whole = int(hours or 0) * HOUR + int(minutes or 0) * MINUTE + int(seconds or 0) * SECOND
    return whole + int((fraction or "")[:6].ljust(6, "0"))


def _hours_and_minutes(micros: int) -> str:
    return f"{micros // HOUR:02}:{micros // MINUTE % 60:02}"
