"""The lexical forms of XSD's built-in types, as XSD patterns, and the values that they spell."""

from __future__ import annotations

import re
from decimal import Decimal

from srml_pg.engine.coercion import NOT_FINITE_NUMBERS
from srml_pg.engine.datetimes import DAY, day_number
from srml_pg.engine.decimals import EXACT, from_digits
from srml_pg.engine.kinds import CannotCompute, Kind, mismatch
from srml_pg.engine.values import Moment, Value, parse

INTEGER_RANGES: dict[str, tuple[int | None, int | None]] = {
    "integer": (None, None),
    "nonNegativeInteger": (0, None),
    "positiveInteger": (1, None),
    "nonPositiveInteger": (None, 0),
    "negativeInteger": (None, -1),
    "long": (-(2**63), 2**63 - 1),
    "int": (-(2**31), 2**31 - 1),
    "short": (-(2**15), 2**15 - 1),
    "byte": (-128, 127),
    "unsignedLong": (0, 2**64 - 1),
    "unsignedInt": (0, 2**32 - 1),
    "unsignedShort": (0, 2**16 - 1),
    "unsignedByte": (0, 255),
}

KINDS = {
    **dict.fromkeys(("decimal", "float", "double", *INTEGER_RANGES), Kind.NUMBER),
    "boolean": Kind.BOOLEAN,
    "date": Kind.DATE,
    "dateTime": Kind.TIMESTAMP,
    "time": Kind.TIME,
}
"""The built-in types that rules see as something other than text."""

LISTS = {"NMTOKENS": "NMTOKEN", "IDREFS": "IDREF", "ENTITIES": "ENTITY"}

# What makes each partial date a whole one. 1972 is a leap year.
PARTIAL_DATES = {
    "gYear": ("", "-01-01"),
    "gYearMonth": ("", "-01"),
    "gMonth": ("1972-", "-01"),
    "gMonthDay": ("1972-", ""),
    "gDay": ("1972-12-", ""),
}

_DECIMAL = r"[+\-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)"
_YEAR = "-?([1-9][0-9]{3,}|0([1-9][0-9]{2}|0[1-9][0-9]|00[1-9]))"
_FOURS = "(0[48]|[2468][048]|[13579][26])"
_LEAP_YEAR = f"-?(([1-9][0-9]+|0[0-9]){_FOURS}|(([1-9][0-9]*)?{_FOURS}|[1-9][0-9]*00)00)"
_MONTH = "(0[1-9]|1[0-2])"
_MONTH_DAY = f"({_MONTH}-(0[1-9]|1[0-9]|2[0-8])|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31)"
_DATE = f"({_YEAR}-{_MONTH_DAY}|{_LEAP_YEAR}-02-29)"
_TIME = r"(([01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](\.[0-9]+)?|24:00:00(\.0+)?)"
_ZONE = r"(Z|[+\-]((0[0-9]|1[0-3]):[0-5][0-9]|14:00))?"
_SECONDS = r"([0-9]+(\.[0-9]*)?|\.[0-9]+)S"
_HOURS = f"T([0-9]+H([0-9]+M)?({_SECONDS})?|[0-9]+M({_SECONDS})?|{_SECONDS})"
_DAYS = "([0-9]+Y([0-9]+M)?([0-9]+D)?|[0-9]+M([0-9]+D)?|[0-9]+D)"
_BASE64 = "[A-Za-z0-9+/] ?"
_NCNAME = r"[\i-[:]][\c-[:]]*"
_ESCAPED = "%[0-9A-Fa-f]{2}"
_SCHEME = r"[A-Za-z][A-Za-z0-9+.\-]*:"
_URI_REST = f"([^%#]|{_ESCAPED})*"

FORMS = {
    **dict.fromkeys(INTEGER_RANGES, r"[+\-]?[0-9]+"),
    **dict.fromkeys(("float", "double"), rf"{_DECIMAL}([eE][+\-]?[0-9]+)?|-?INF|NaN"),
    **dict.fromkeys(("NCName", "ID", "IDREF", "ENTITY"), _NCNAME),
    **dict.fromkeys(("QName", "NOTATION"), f"({_NCNAME}:)?{_NCNAME}"),
    "decimal": _DECIMAL,
    "boolean": "true|false|1|0",
    "date": _DATE + _ZONE,
    "dateTime": f"{_DATE}T{_TIME}{_ZONE}",
    "time": _TIME + _ZONE,
    "gYear": _YEAR + _ZONE,
    "gYearMonth": f"{_YEAR}-{_MONTH}{_ZONE}",
    "gMonth": f"--{_MONTH}{_ZONE}",
    "gMonthDay": f"--({_MONTH_DAY}|02-29){_ZONE}",
    "gDay": f"---(0[1-9]|[12][0-9]|3[01]){_ZONE}",
    "duration": f"-?P({_DAYS}({_HOURS})?|{_HOURS})",
    "hexBinary": "([0-9A-Fa-f]{2})*",
    "base64Binary": (
        f"(({_BASE64}){{4}})*(({_BASE64}){{2}}[AEIMQUYcgkosw048] ?=|{_BASE64}[AQgw] ?= ?=)?"
    ),
    # Any character can be escaped into a URI. What cannot be mended is a stray %, a second #,
    # or a colon in a first segment that is not a scheme.
    "anyURI": f"({_SCHEME}{_URI_REST}|([^%#:/?]|{_ESCAPED})*([/?]{_URI_REST})?)(#{_URI_REST})?",
    "language": "[A-Za-z]{1,8}(-[A-Za-z0-9]{1,8})*",
    "Name": r"\i\c*",
    "NMTOKEN": r"\c+",
}
"""Each applies after white space has been collapsed. Types that allow any text are missing."""

_DURATION = r"(-?)P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?"
_DURATION_STARTS = ((1696, 9), (1697, 2), (1903, 3), (1903, 7))
_LONGEST_DURATION = 1000

Span = tuple[Decimal, ...]
"""A duration's seconds from each of the four dates by which XSD orders durations."""


def value_of(text: str, builtin: str) -> Value | Span:
    """The value that a valid lexical form spells, fit for comparing. May raise CannotCompute."""
    if builtin in ("float", "double") and text in NOT_FINITE_NUMBERS:
        return NOT_FINITE_NUMBERS[text]
    if builtin in KINDS:
        value = parse(text, KINDS[builtin])
        return Moment(Kind.TIME, 0) if value == Moment(Kind.TIME, DAY) else value
    if builtin in PARTIAL_DATES:
        before, after = PARTIAL_DATES[builtin]
        cut = -1 if text.endswith("Z") else -6 if text[-3:-2] == ":" else len(text)
        body = text[:cut].lstrip("-") if before else text[:cut]
        return parse(f"{before}{body}{after}{text[cut:]}", Kind.TIMESTAMP)
    if builtin == "duration":
        return _span(text)
    if builtin == "hexBinary":
        return text.upper()
    return text.replace(" ", "") if builtin == "base64Binary" else text


def _span(text: str) -> Span:
    found = re.fullmatch(_DURATION, text) if len(text) <= _LONGEST_DURATION else None
    if not found:
        raise CannotCompute(mismatch(Kind.TEXT, Kind.NUMBER))
    sign = -1 if found[1] else 1
    years, months, days, hours, minutes = (sign * int(part or 0) for part in found.groups()[1:6])
    seconds = from_digits(found[1] + (found[7] or "0"))
    spans = []
    for year, month in _DURATION_STARTS:
        passed = day_number(year + years, month + months, 1) - day_number(year, month, 1) + days
        spans.append(EXACT.add(seconds, ((passed * 24 + hours) * 60 + minutes) * 60))
    return tuple(spans)
