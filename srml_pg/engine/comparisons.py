"""Comparisons: what happens when values of two kinds meet."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

from srml_pg.engine.cancellation import tick
from srml_pg.engine.datetimes import DATED
from srml_pg.engine.kinds import NOT_FINITE, CannotCompute, Kind, mismatch
from srml_pg.engine.values import Moment, Untyped, Value, kind_of, parse, try_number
from srml_pg.expressions.tree import Number

Test = Callable[[Any, Any], bool]

TESTS: dict[str, Test] = {
    "eq": operator.eq,
    "ne": operator.ne,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
}


def compare(test: Test, left: Value, right: Value) -> bool:
    """Apply one of TESTS to two values, once they have been made alike."""
    if type(left) is not type(right) or type(left) is Untyped:
        left, right = _meet(left, right)
    if isinstance(left, Decimal):
        assert isinstance(right, Decimal)
        if left.is_nan() or right.is_nan():
            raise CannotCompute(NOT_FINITE)
    elif isinstance(left, Moment):
        assert isinstance(right, Moment)
        if left.kind is not right.kind and not (left.kind in DATED and right.kind in DATED):
            raise CannotCompute(mismatch(left.kind, right.kind))
        return test(left.micros, right.micros)
    return test(left, right)


def _meet(left: Value, right: Value) -> tuple[Value, Value]:
    if isinstance(left, Untyped):
        if not isinstance(right, Untyped):
            return parse(left, kind_of(right)), right
        first = try_number(left)
        second = None if first is None else try_number(right)
        return (left, right) if first is None or second is None else (first, second)
    if isinstance(right, Untyped):
        return left, parse(right, kind_of(left))
    if isinstance(left, str) and isinstance(right, str):
        return left, right
    if type(left) is str and isinstance(right, Decimal):
        return parse(left, Kind.NUMBER), right
    if type(right) is str and isinstance(left, Decimal):
        return left, parse(right, Kind.NUMBER)
    raise CannotCompute(mismatch(kind_of(left), kind_of(right)))


def literal_beside(literal: Number, other: Value) -> Value:
    """What an unquoted number stands for when it is compared with `other`."""
    if type(other) is str:
        return literal.text
    if type(other) is bool and literal.value in (0, 1):
        return bool(literal.value)
    return literal.value


def compare_any(test: Test, lefts: Sequence[Value], rights: Sequence[Value]) -> bool:
    """Whether some pair passes. Every pair is tried, so that order cannot hide an error."""
    holds = False
    for left in lefts:
        for right in rights:
            tick()
            holds |= compare(test, left, right)
    return holds


def made_alike(values: Sequence[Value]) -> Sequence[Value]:
    """Give untyped values the kind of the first typed one; without one, numbers if all are."""
    typed = next((value for value in values if not isinstance(value, Untyped)), None)
    alike: list[Value] = []
    for value in values:
        tick()
        if not isinstance(value, Untyped):
            alike.append(value)
        elif typed is not None:
            alike.append(parse(value, kind_of(typed)))
        elif (number := try_number(value)) is not None:
            alike.append(number)
        else:
            return list(map(str, values))
    return alike
