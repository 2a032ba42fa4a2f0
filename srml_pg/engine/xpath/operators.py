"""XPath's arithmetic and comparisons, on atomic values."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from decimal import Decimal, DecimalException

from srml_pg.engine.cancellation import tick
from srml_pg.engine.comparisons import Test
from srml_pg.engine.decimals import EXACT, WIDE, is_whole
from srml_pg.engine.kinds import DIVISION_BY_ZERO, NOT_FINITE, NUMBER_TOO_LONG, CannotCompute
from srml_pg.engine.values import Untyped
from srml_pg.engine.xpath import casts
from srml_pg.engine.xpath.casts import NUMBERS, Atom, Single, cast, double, numeric, type_of
from srml_pg.engine.xpath.dates import Duration, Stamp

QUOTIENT_PLACES = 18
"""XPath leaves a decimal quotient's length open. This is Saxon's, which rule sets are tested on."""

_EQUALITIES = (operator.eq, operator.ne)


def _quotient(a: Decimal | int, b: Decimal | int) -> Decimal:
    """Rounded half towards zero, with more places where the dividend has more than the divisor."""
    places = QUOTIENT_PLACES + max(_places(a) - _places(b), 0)
    dividend, divisor = Decimal(a), Decimal(b)
    whole, rest = EXACT.divmod(WIDE.scaleb(dividend, places), divisor)
    if WIDE.multiply(rest, 2).copy_abs() > divisor.copy_abs():
        whole = WIDE.add(whole, 1 if (dividend < 0) == (divisor < 0) else -1)
    return WIDE.normalize(WIDE.scaleb(whole, -places))


def _places(number: Decimal | int) -> int:
    return 0 if isinstance(number, int) else -int(WIDE.normalize(number).as_tuple().exponent)


def _float_quotient(a: float, b: float) -> float:
    if b:
        return a / b
    return math.copysign(math.inf, a) * math.copysign(1, b) if a and a == a else math.nan


def _float_whole_quotient(a: float, b: float) -> int:
    if not b:
        raise CannotCompute(DIVISION_BY_ZERO)
    if not math.isfinite(a / b):
        raise CannotCompute(NOT_FINITE)
    return int(a / b)


_ON_FLOATS: dict[str, Callable[[float, float], float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": _float_quotient,
    "idiv": _float_whole_quotient,
    "mod": lambda a, b: math.fmod(a, b) if b and math.isfinite(a) else math.nan,
}
_ON_DECIMALS: dict[str, Callable[[Decimal | int, Decimal | int], Decimal]] = {
    "add": EXACT.add,
    "sub": EXACT.subtract,
    "mul": EXACT.multiply,
    "div": _quotient,
    "idiv": EXACT.divide_int,
    "mod": EXACT.remainder,
}


def calculate(op: str, a: Atom, b: Atom) -> Atom:
    """One of `add`, `sub`, `mul`, `div`, `idiv` and `mod`."""
    if type(a) not in NUMBERS or type(b) not in NUMBERS:
        if isinstance(a, Stamp | Duration) or isinstance(b, Stamp | Duration):
            return _in_time(op, a, b)
        a, b = numeric(a), numeric(b)
    if type(a) is float or type(b) is float:
        return _ON_FLOATS[op](double(a), double(b))
    if type(a) is Single or type(b) is Single:
        result = _ON_FLOATS[op](cast(a, "float"), cast(b, "float"))
        return result if op == "idiv" else casts.single(result)
    if not b and op in ("div", "idiv", "mod"):
        raise CannotCompute(DIVISION_BY_ZERO)
    try:
        exact = _ON_DECIMALS[op](a, b)
    except DecimalException:
        raise CannotCompute(NUMBER_TOO_LONG) from None
    is_integer = op == "idiv" or (type(a) is int and type(b) is int and is_whole(exact))
    return cast(exact, "integer") if is_integer else exact or exact.copy_abs()


def _in_time(op: str, a: Atom, b: Atom) -> Atom:
    sign = {"add": 1, "sub": -1}.get(op)
    if isinstance(b, Stamp):
        if op == "sub" and isinstance(a, Stamp) and a.type == b.type:
            return Duration("dayTimeDuration", 0, a.instant - b.instant)
        if op == "add" and isinstance(a, Duration):
            return _in_time(op, b, a)
    elif "duration" in (type_of(a), type_of(b)):
        pass  # Months and days together have no length.
    elif isinstance(b, Duration):
        if sign and isinstance(a, Stamp) and (a.type, b.type) != ("time", "yearMonthDuration"):
            return a.plus(sign * b.months, sign * b.micros)
        if sign and type_of(a) == b.type:
            return Duration(b.type, a.months + sign * b.months, a.micros + sign * b.micros)
        if op == "div" and type_of(a) == b.type:
            return calculate(op, a.months + a.micros, b.months + b.micros)
        if op == "mul" and not isinstance(a, Stamp | Duration):
            return _in_time(op, b, a)
    elif isinstance(a, Duration) and op in ("mul", "div"):
        months, micros = (
            cast(floor(calculate("add", scaled, Decimal("0.5"))), "integer")
            for scaled in (calculate(op, a.months, b), calculate(op, a.micros, b))
        )
        return Duration(a.type, months, micros)
    raise CannotCompute(f"an xs:{type_of(a)} and an xs:{type_of(b)} have no such arithmetic")


def floor(number: Atom) -> Atom:
    if isinstance(number, Decimal):
        return number.to_integral_value("ROUND_FLOOR", WIDE)
    if isinstance(number, float) and math.isfinite(number):
        return type(number)(math.copysign(math.floor(number), number))
    return number


def negate(number: Atom) -> Atom:
    return WIDE.minus(number) if isinstance(number, Decimal) else type(number)(-number)


def compare(test: Test, a: Atom, b: Atom) -> bool:
    """`eq`, `lt` and the rest, for which a node's text is a string."""
    if isinstance(a, str):
        if isinstance(b, str):
            return test(a, b)
    elif type(a) in NUMBERS and type(b) in NUMBERS:
        if type(a) is float or type(b) is float:
            return test(double(a), double(b))
        if type(a) is Single or type(b) is Single:
            return test(cast(a, "float"), cast(b, "float"))
        return test(a, b)
    elif type(a) is type(b):
        if isinstance(a, bool):
            return test(a, b)
        if isinstance(a, Stamp):
            if a.type == b.type:
                return test(a.instant, b.instant)
        elif test in _EQUALITIES or a.type == b.type != "duration":
            return test((a.months, a.micros), (b.months, b.micros))
    raise CannotCompute(f"an xs:{type_of(a)} cannot be compared with an xs:{type_of(b)}")


def compare_any(test: Test, lefts: Sequence[Atom], rights: Sequence[Atom]) -> bool:
    """`=`, `<` and the rest: some pair passes, and a node's text takes the type that it meets."""
    if len(lefts) > 1 and len(rights) > 1 and test is operator.eq:  # noqa: SIM102
        if {*map(type, lefts), *map(type, rights)} <= {str, Untyped}:
            return not set(lefts).isdisjoint(rights)
    for a in lefts:
        tick()
        for b in rights:
            if compare(test, _beside(a, b), _beside(b, a)):
                return True
    return False


def _beside(value: Atom, other: Atom) -> Atom:
    if type(value) is not Untyped or isinstance(other, str):
        return value
    return numeric(value) if type(other) in NUMBERS else cast(value, type_of(other))


def compare_any_1(test: Test, lefts: Sequence[Atom], rights: Sequence[Atom]) -> bool:
    """The same in XPath 1.0, where only `=` and `!=` compare text. Neither side is a boolean."""
    for a in lefts:
        tick()
        for b in rights:
            if isinstance(a, Stamp | Duration) or isinstance(b, Stamp | Duration):
                holds = compare_any(test, (a,), (b,))
            elif test in _EQUALITIES and isinstance(a, str) and isinstance(b, str):
                holds = test(a, b)
            else:
                holds = test(casts.number_1(a), casts.number_1(b))
            if holds:
                return True
    return False
