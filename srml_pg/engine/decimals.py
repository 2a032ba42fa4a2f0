"""Exact decimal operations. None of them depends on the thread's decimal context."""

from __future__ import annotations

import decimal
from decimal import ROUND_DOWN, ROUND_HALF_UP, Context, Decimal

from srml_pg.engine.kinds import (
    DIVISION_BY_ZERO,
    MAX_DIGITS,
    NOT_WHOLE,
    NUMBER_TOO_LONG,
    CannotCompute,
)

ZERO = Decimal(0)
ONE = Decimal(1)
QUOTIENT_PLACES = 20


def context(digits: int, rounding: str, power: int = decimal.MAX_EMAX) -> Context:
    """A context that takes nothing from `decimal.DefaultContext`, which any code may change."""
    return Context(digits, rounding, -power, power, 1, 0, [], [decimal.InvalidOperation])


EXACT = context(MAX_DIGITS, ROUND_HALF_UP, MAX_DIGITS)
"""Raises a DecimalException, instead of rounding, for a result past the limit."""
EXACT.traps[decimal.Inexact] = True

WIDE = context(decimal.MAX_PREC, ROUND_HALF_UP)
"""For steps whose results are no longer than their operands."""

_SHORT = context(57, ROUND_DOWN)
_SHORT_POWER = _SHORT.prec - QUOTIENT_PLACES - 1
_LAST_PLACE = Decimal((0, (1,), -QUOTIENT_PLACES))


def divide(dividend: Decimal, divisor: Decimal) -> Decimal:
    """The quotient, rounded half away from zero. Raises a DecimalException past the limit."""
    if not divisor:
        raise CannotCompute(DIVISION_BY_ZERO)
    # Cutting off after one place more than is kept cannot change how the quotient rounds.
    cut = _SHORT.divide(dividend, divisor)
    if cut.adjusted() >= _SHORT_POWER:
        whole = EXACT.divide_int(WIDE.scaleb(dividend, QUOTIENT_PLACES + 1), divisor)
        cut = WIDE.scaleb(whole, -QUOTIENT_PLACES - 1)
    return WIDE.quantize(cut, _LAST_PLACE)


def remainder(dividend: Decimal, divisor: Decimal) -> Decimal:
    """What is left, with the dividend's sign. Raises a DecimalException past the limit."""
    if not divisor:
        raise CannotCompute(DIVISION_BY_ZERO)
    return EXACT.remainder(dividend, divisor)


def round_to(number: Decimal, places: int) -> Decimal:
    """Round half away from zero. `places` may be negative."""
    return WIDE.quantize(number, Decimal((0, (1,), -places)))


def is_whole(number: Decimal) -> bool:
    return number == WIDE.to_integral_value(number)


def clamped(number: Decimal, limit: int) -> int:
    """A whole number as an int within `limit` either way: converting a huge one takes seconds."""
    if not is_whole(number):
        raise CannotCompute(NOT_WHOLE)
    return limit if number > limit else -limit if number < -limit else int(number)


def digits_of(number: Decimal) -> tuple[int, int]:
    """How many digits a finite number needs before the point, and after it."""
    before, _, after = spell_number(number.copy_abs()).partition(".")
    return len(before.lstrip("0")), len(after)


def spell_number(number: Decimal) -> str:
    if not number:
        return "0"
    text = f"{number:f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def from_digits(text: str) -> Decimal:
    """The number for a text whose form has been checked."""
    if len(text) > MAX_DIGITS:
        raise CannotCompute(NUMBER_TOO_LONG)
    return Decimal(text)
