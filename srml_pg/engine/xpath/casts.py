"""XPath's atomic values, and the casts between their types.

An `xs:integer` is an int, an `xs:decimal` a Decimal and an `xs:double` a float. The text of a node
is Untyped. The other types that are spelled as text, such as `xs:anyURI`, are checked and then str.
"""

from __future__ import annotations

import math
import re
import struct
from decimal import Decimal
from typing import Any

from srml_pg.engine.decimals import from_digits, spell_number
from srml_pg.engine.kinds import CannotCompute
from srml_pg.engine.lexical import FORMS, INTEGER_RANGES
from srml_pg.engine.values import WHITE_SPACE, Untyped, normalize_space
from srml_pg.engine.xpath import dates
from srml_pg.engine.xpath.dates import Duration, Stamp

Atom = Any
"""An int, Decimal, float, str, bool, Stamp or Duration."""

MAX_INTEGER_DIGITS = 4_000
"""Python refuses to read or write much longer integers, which would take quadratic time."""
INTEGER_TOO_LONG = f"an integer has more than {MAX_INTEGER_DIGITS:,} digits"

_DIGITS = r"(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)"
_is_decimal = re.compile(rf"[+-]?{_DIGITS}").fullmatch
_is_integer = re.compile(r"[+-]?[0-9]++").fullmatch
_is_double = re.compile(rf"[+-]?(?:{_DIGITS}(?:[eE][+-]?[0-9]++)?|INF)|NaN").fullmatch
_is_number_1 = re.compile(rf"-?{_DIGITS}(?:[eE][+-]?[0-9]++)?").fullmatch
_PARTS_OF_DATES = {
    **{"gYear": r"\1", "gYearMonth": r"\1\2"},
    **{"gMonth": r"-\2", "gMonthDay": r"-\2\3", "gDay": r"--\3"},
}
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}


class Single(float):
    """An `xs:float`."""

    __slots__ = ()


NUMBERS = frozenset((int, Decimal, float, Single))
_NAMES = {
    Untyped: "untypedAtomic",
    str: "string",
    bool: "boolean",
    int: "integer",
    Decimal: "decimal",
    float: "double",
    Single: "float",
}


def type_of(value: Atom) -> str:
    return _NAMES.get(type(value)) or str(value.type)


def is_instance(value: Atom, type: str) -> bool:
    own = type_of(value)
    base = "decimal" if own == "integer" else "duration" if isinstance(value, Duration) else None
    return type in (own, base, "anyAtomicType")


def wrong_type(value: Atom, wanted: str) -> CannotCompute:
    """The error for a value that is not what it must be. Like every cause, it quotes no data."""
    found = "text" if isinstance(value, str) else f"an xs:{type_of(value)}"
    return CannotCompute(f"{found} cannot be read as {wanted}")


def cast(value: Atom, type: str) -> Atom:
    """`value cast as xs:type`. Raises CannotCompute."""
    if type in ("string", "untypedAtomic"):
        return string(value) if type == "string" else Untyped(string(value))
    result = _read(value, type) if isinstance(value, str) else _converted(value, type)
    if result is not None and type in INTEGER_RANGES:
        low, high = INTEGER_RANGES[type]
        if (low is not None and result < low) or (high is not None and result > high):
            result = None
    if result is None:
        raise wrong_type(value, f"an xs:{type}")
    return result


def _read(text: str, type: str) -> Atom | None:
    bare = text.strip(WHITE_SPACE)
    if type == "decimal":
        if len(bare) < 19 and _is_integer(bare):  # As in Saxon, where a quotient's length shows it.
            return int(bare)
        return from_digits(bare) if _is_decimal(bare) else None
    if type == "double":
        return float(bare) if _is_double(bare) else None
    if type == "boolean":
        return _BOOLEANS.get(bare)
    if type in INTEGER_RANGES:
        return _whole(from_digits(bare)) if _is_integer(bare) else None
    if type == "float":
        return single(float(bare)) if _is_double(bare) else None
    if type in dates.FORMS:
        return dates.parse_stamp(bare, type)
    if type in dates.DURATIONS:
        return dates.parse_duration(bare, type)
    from srml_pg.engine.pattern_matcher import matches

    text = normalize_space(text, "replace" if type == "normalizedString" else "collapse")
    if type in FORMS and type != "anyURI" and not matches(text, FORMS[type], xsd=True):
        return None
    return text.upper() if type == "hexBinary" else text


def _converted(value: Atom, type: str) -> Atom | None:
    if type in ("normalizedString", "token", "NMTOKEN", "Name", "NCName", "language"):
        return _read(string(value), type)
    if isinstance(value, Duration):
        return value.as_type(type) if type in dates.DURATIONS else None
    if isinstance(value, Stamp):
        if type in (value.type, "dateTime" if value.type == "date" else None):
            return value.as_type(type)
        if type in _PARTS_OF_DATES and value.type != "time":
            found = re.match(r"(-?\d+)(-\d\d)(-\d\d)(.*)", str(value.as_type("date")))
            return found and found.expand(_PARTS_OF_DATES[type] + r"\4")
        return value.as_type(type) if value.type == "dateTime" and type in dates.FORMS else None
    if type == "boolean":
        return bool(value) and value == value
    if type in ("double", "float"):
        return double(value) if type == "double" else single(double(value))
    if isinstance(value, float) and not math.isfinite(value):
        return None
    exact = Decimal.from_float(value) if isinstance(value, float) else Decimal(value)
    return exact if type == "decimal" else _whole(exact) if type in INTEGER_RANGES else None


def _whole(number: Decimal) -> int:
    if number.adjusted() >= MAX_INTEGER_DIGITS:
        raise CannotCompute(INTEGER_TOO_LONG)
    return int(number)


def double(number: Atom) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def single(number: float) -> Single:
    try:
        return Single(struct.unpack("f", struct.pack("f", number))[0])
    except OverflowError:
        return Single(math.copysign(math.inf, number))


def numeric(value: Atom) -> Atom:
    """A value where a number is wanted. Of all text, only a node's is read as one."""
    if type(value) in NUMBERS:
        return value
    if type(value) is Untyped and _is_double(bare := value.strip(WHITE_SPACE)):
        return float(bare)
    raise wrong_type(value, "a number")


def number(value: Atom | None) -> float:
    """The function `number`, for which what is no number is NaN."""
    if isinstance(value, str):
        return float(bare) if _is_double(bare := value.strip(WHITE_SPACE)) else math.nan
    return double(value) if isinstance(value, int | Decimal | float) else math.nan


def number_1(value: Atom | None) -> float:
    """The same in XPath 1.0, which has no plus sign and no INF. Its processors allow exponents."""
    if isinstance(value, str):
        return float(bare) if _is_number_1(bare := value.strip(WHITE_SPACE)) else math.nan
    return number(value)


def string(value: Atom) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, Decimal):
        return spell_number(value)
    if not isinstance(value, float):
        return str(value)
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else "INF" if value > 0 else "-INF"
    if not value:
        return "-0" if math.copysign(1, value) < 0 else "0"
    if 1e-6 <= abs(value) < 1e6:
        return spell_number(shortest(value))
    mantissa, exponent = f"{shortest(value):E}".split("E")
    whole, _, fraction = mantissa.partition(".")
    return f"{whole}.{fraction.rstrip('0') or 0}E{int(exponent)}"


def string_1(value: Atom) -> str:
    """The same in XPath 1.0, which writes no exponent."""
    if not isinstance(value, float):
        return string(value)
    if math.isfinite(value):
        return spell_number(shortest(value))
    return string(value).replace("INF", "Infinity")


def shortest(value: float) -> Decimal:
    """The decimal with the fewest digits that reads back as this finite float."""
    if isinstance(value, Single):
        spellings = (f"{value:.{digits}g}" for digits in range(1, 10))
        return Decimal(next(text for text in spellings if single(float(text)) == value))
    return Decimal(repr(value))
