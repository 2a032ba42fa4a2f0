"""The arithmetic operators, on numbers and on dates."""

from __future__ import annotations

from collections.abc import Callable
from decimal import Decimal, DecimalException

from srml_pg.engine.datetimes import DATED, DAY, day_number
from srml_pg.engine.decimals import EXACT, clamped, divide, remainder, round_to
from srml_pg.engine.kinds import (
    NOT_FINITE,
    NUMBER_TOO_LONG,
    OUT_OF_RANGE,
    CannotCompute,
    Kind,
    mismatch,
)
from srml_pg.engine.values import Moment, Uuid, Value, as_number, parse, try_number

OPERATIONS: dict[str, Callable[[Decimal, Decimal], Decimal]] = {
    "add": EXACT.add,
    "sub": EXACT.subtract,
    "mul": EXACT.multiply,
    "div": divide,
    "mod": remainder,
}
"""On finite numbers. Each raises a DecimalException for a result past the limit."""

_FIRST = day_number(1, 1, 1) * DAY
_END = day_number(10_000, 1, 1) * DAY
_FAR = 10**25


def calculate(op: str, left: Value, right: Value) -> Value:
    try:
        if op in ("add", "sub") and (_is_dated(left) or _is_dated(right)):
            return _with_dates(op, left, right)
        return OPERATIONS[op](as_number(left), as_number(right))
    except DecimalException:
        raise CannotCompute(NUMBER_TOO_LONG) from None


def _is_dated(value: Value) -> bool:
    return isinstance(value, Moment) and value.kind in DATED


def _with_dates(op: str, left: Value, right: Value) -> Value:
    first, second = _operand(op, left, right), _operand(op, right, left)
    if isinstance(first, Moment):
        if isinstance(second, Decimal):
            return _shifted(first, second if op == "add" else second.copy_negate())
        if op == "sub":
            return divide(Decimal(first.micros - second.micros), Decimal(DAY))
    elif op == "add" and isinstance(second, Moment):
        return _shifted(second, first)
    assert isinstance(second, Moment)
    raise CannotCompute(mismatch(second.kind, Kind.NUMBER))


def _operand(op: str, value: Value, other: Value) -> Decimal | Moment:
    is_text = isinstance(value, str) and not isinstance(value, Uuid)
    if op == "sub" and is_text and isinstance(other, Moment) and try_number(str(value)) is None:
        value = parse(str(value), other.kind)
    if not (isinstance(value, Moment) and value.kind in DATED):
        return as_number(value)
    if not value.finite:
        raise CannotCompute(NOT_FINITE)
    return value


def _shifted(moment: Moment, days: Decimal) -> Moment:
    if moment.kind is Kind.DATE:
        micros = moment.micros + clamped(days, _FAR) * DAY
    else:
        micros = moment.micros + clamped(round_to(EXACT.multiply(days, DAY), 0), _FAR)
    if not _FIRST <= micros < _END:
        raise CannotCompute(OUT_OF_RANGE)
    return Moment(moment.kind, micros)
