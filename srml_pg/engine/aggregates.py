"""The functions over whole sequences of values."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal, DecimalException

from srml_pg.engine.arithmetic import calculate
from srml_pg.engine.cancellation import tick
from srml_pg.engine.comparisons import Test, compare, made_alike
from srml_pg.engine.decimals import EXACT, WIDE, ZERO
from srml_pg.engine.kinds import NUMBER_TOO_LONG, CannotCompute, Kind
from srml_pg.engine.values import Moment, Value, as_number


def total(values: Sequence[Value]) -> Decimal:
    result = ZERO
    try:
        for value in values:
            tick()
            result = EXACT.add(result, as_number(value))
    except DecimalException:
        raise CannotCompute(NUMBER_TOO_LONG) from None
    return result


def average(values: Sequence[Value]) -> Value | None:
    return calculate("div", total(values), Decimal(len(values))) if values else None


def extreme(beats: Test, values: Sequence[Value]) -> Value | None:
    """The first value that no other beats."""
    values = made_alike(values)
    best = values[0] if values else None
    for value in values:
        tick()
        if best is not None and compare(beats, value, best):
            best = value
    return best


def distinct(values: Sequence[Value]) -> list[Value]:
    """The first of each group of equal values. Values that cannot be compared differ."""
    try:
        keys = made_alike(values)
    except CannotCompute:
        keys = values
    firsts: dict[object, Value] = {}
    for key, value in zip(keys, values, strict=True):
        tick()
        firsts.setdefault(_identity(key), value)
    return list(firsts.values())


def _identity(value: Value) -> object:
    if isinstance(value, Moment):
        return (value.kind is Kind.TIME, value.micros)
    if isinstance(value, Decimal):
        # By spelling: numbers chosen to share a hash would make a dictionary quadratic.
        return (Kind.NUMBER, WIDE.to_sci_string(WIDE.normalize(value)) if value else "0")
    return value
