"""Values as a column or a declared node holds them."""

from __future__ import annotations

import operator
import re
from collections.abc import Sequence
from decimal import Decimal

from srml_pg.engine.cancellation import tick
from srml_pg.engine.comparisons import compare
from srml_pg.engine.datetimes import DATED, DAY, day_number, parse_moment
from srml_pg.engine.decimals import WIDE, digits_of, round_to
from srml_pg.engine.floats import nearest_float
from srml_pg.engine.kinds import DOES_NOT_FIT, CannotCompute, Kind, ValueType, mismatch
from srml_pg.engine.values import (
    WHITE_SPACE,
    Moment,
    Uuid,
    Value,
    kind_of,
    normalize_space,
    parse,
    spell,
)

TOLERANCES = {32: Decimal("1e-6"), 64: Decimal("1e-12")}

NUMERIC_DIGITS = (131_072, 16_383)
"""The most digits that PostgreSQL's numeric stores before the point, and after it."""

NOT_FINITE_NUMBERS = {
    text: Decimal(text) for text in ("NaN", "INF", "-INF", "Infinity", "-Infinity")
}

_SAFE_DIGITS = {None: 100, 32: 6, 64: 15}
_HALF_TOLERANCES = {32: Decimal("5e-7"), 64: Decimal("5e-13")}

_FIRST_MOMENT = day_number(-4713, 11, 24) * DAY
_END_OF_DATES = day_number(5_874_898, 1, 1) * DAY
_END_OF_TIMESTAMPS = day_number(294_277, 1, 1) * DAY


def read(text: str, type: ValueType) -> Value:
    """The value of data of a declared type, or CannotCompute. Unlike `parse`, it can be NaN."""
    kind = type.kind
    if kind is Kind.NUMBER:
        try:
            number = parse(text, kind)
        except CannotCompute:
            if (special := NOT_FINITE_NUMBERS.get(text.strip(WHITE_SPACE))) is None:
                raise
            return special
        assert isinstance(number, Decimal)
        return (nearest_float(number, type.float_bits) or number) if type.float_bits else number
    if kind is Kind.TEXT:
        return _as_text(text, type)
    if type.any_zone and (moment := parse_moment(text.strip(WHITE_SPACE), kind, any_zone=True)):
        return moment
    return parse(text, kind)


def read_all(texts: Sequence[str], type: ValueType) -> list[Value]:
    """`read` for many texts, which is much quicker where they repeat or are plain numbers."""
    values: dict[str, Value] = {}
    if type.kind is Kind.NUMBER:
        longest = _SAFE_DIGITS[type.float_bits]
        short = [text for text in set(texts) if len(text) <= longest]
        if _are_plain_numbers(short):
            values.update(zip(short, map(Decimal, short), strict=True))
    for text in set(texts).difference(values):
        tick()
        values[text] = read(text, type)
    return list(map(values.__getitem__, texts))


def _are_plain_numbers(texts: Sequence[str]) -> bool:
    joined = ",".join(texts) + ","
    plain = re.fullmatch(r"(?>(?:-?[0-9]++(?:\.[0-9]++)?,)*)", joined)
    return bool(plain) and joined.count(",") == len(texts)


def store(value: Value, type: ValueType) -> Value:
    """What a place of `type` holds once `value` is written to it, or CannotCompute.

    NaN and the infinities pass unchanged: a rule may keep one, though it never writes one.
    """
    kind = type.kind
    if kind is Kind.UNTYPED:
        return value
    if kind is Kind.TEXT:
        text = _as_text(spell(value), type)
        too_long = type.length is not None and len(text) > type.length
        if too_long or (type.labels is not None and text not in type.labels):
            raise CannotCompute(DOES_NOT_FIT)
        return text
    if isinstance(value, str) and not isinstance(value, Uuid):
        value = read(value, type) if type.any_zone else parse(value, kind)
    if isinstance(value, Decimal):
        if kind is Kind.NUMBER:
            return _store_number(value, type) if value.is_finite() else value
        if kind is Kind.BOOLEAN and value in (0, 1):
            return bool(value)
    elif isinstance(value, Moment):
        if value.kind is kind or (value.kind in DATED and kind in DATED):
            return _store_moment(value, type)
    elif kind_of(value) is kind:
        return value
    raise CannotCompute(mismatch(kind_of(value), kind))


def as_stored(value: Value, type: ValueType) -> Value:
    """A number with the trailing zeros that its place gives it, which a correction leaves out."""
    if isinstance(value, Decimal) and value.is_finite() and type.scale:
        return round_to(value, type.scale)
    return value


def _as_text(text: str, type: ValueType) -> str:
    return text.rstrip(" ") if type.padded else normalize_space(text, type.white_space)


def _store_number(number: Decimal, type: ValueType) -> Decimal:
    if type.float_bits:
        nearest = nearest_float(number, type.float_bits)
        if nearest is None:
            raise CannotCompute(DOES_NOT_FIT)
        return nearest
    scale = 0 if type.scale is None and (type.bounds or type.precision) else type.scale
    if scale is not None and scale <= NUMERIC_DIGITS[1]:
        number = round_to(number, scale)
    elif digits_of(number)[1] > NUMERIC_DIGITS[1]:
        raise CannotCompute(DOES_NOT_FIT)
    if type.bounds:
        fits = type.bounds[0] <= number <= type.bounds[1]
    else:
        before = type.precision - (scale or 0) if type.precision else NUMERIC_DIGITS[0]
        fits = not number or number.adjusted() < before
    if not fits:
        raise CannotCompute(DOES_NOT_FIT)
    return number


def _store_moment(moment: Moment, type: ValueType) -> Moment:
    kind = moment.kind if type.any_zone and moment.kind is not Kind.DATE else type.kind
    micros = moment.micros
    if not moment.finite:
        return Moment(kind, micros)
    if kind is Kind.DATE:
        micros -= micros % DAY
    elif type.scale is not None and type.scale < 6:
        # Half away from 2000-01-01, as PostgreSQL rounds.
        step = 10 ** (6 - type.scale)
        micros = (abs(micros) + step // 2) // step * (step if micros > 0 else -step)
    if not _FIRST_MOMENT <= micros < (_END_OF_DATES if kind is Kind.DATE else _END_OF_TIMESTAMPS):
        raise CannotCompute(DOES_NOT_FIT)
    return Moment(kind, micros)


def is_surely(found: Value | None, result: Value | None, type: ValueType) -> bool:
    """A quick test that a place holds a result, which spares `store` and `same` where it passes.

    What is there holds as it is, so `instance-value` never rounds away a breach of the XSD.
    """
    if result.__class__ is not found.__class__:
        return False
    if result == found:
        return True
    if not (type.float_bits and isinstance(found, Decimal) and isinstance(result, Decimal)):
        return False
    if not (found.is_finite() and result.is_finite() and abs(found.adjusted()) < 30):
        return False
    # Making a float of the result moves it by far less than the other half of the tolerance.
    allowed = WIDE.multiply(_HALF_TOLERANCES[type.float_bits], found.copy_abs())
    return WIDE.subtract(found, result).copy_abs() <= allowed


def same(a: Value | None, b: Value | None, type: ValueType) -> bool:
    """Whether a place of `type` that holds `a` counts as holding `b`. None is absent."""
    if a is None or b is None:
        return a is b
    if isinstance(a, Decimal) and isinstance(b, Decimal):
        if a == b:
            return True
        if not (a.is_finite() and b.is_finite()):
            return a.is_nan() and b.is_nan()
        if not type.float_bits:
            return False
        allowed = WIDE.multiply(TOLERANCES[type.float_bits], max(a.copy_abs(), b.copy_abs()))
        return WIDE.subtract(a, b).copy_abs() <= allowed
    try:
        return compare(operator.eq, a, b)
    except CannotCompute:  # Untyped text that is no value of the other's kind.
        return False
