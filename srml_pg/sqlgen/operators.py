"""Operators and functions on numbers and dates, with the conversions that come first."""

from __future__ import annotations

from dataclasses import replace
from decimal import Decimal

from srml_pg.engine import arithmetic as engine
from srml_pg.engine.datetimes import DAY, SECOND, Moment, day_number
from srml_pg.engine.decimals import is_whole
from srml_pg.engine.kinds import NOT_FINITE, NOT_WHOLE, OUT_OF_RANGE, Kind, mismatch
from srml_pg.engine.values import as_number, try_number
from srml_pg.sqlgen.arithmetic import calculate, cast, derived, finite, rounded, unary
from srml_pg.sqlgen.columns import UTC, in_utc
from srml_pg.sqlgen.error_guards import FAR_PLACES, Faults, fault, in_order
from srml_pg.sqlgen.logic import FALSE, TRUE, all_of, any_of, infix, number
from srml_pg.sqlgen.number_ranges import SURE_DIGITS, Size
from srml_pg.sqlgen.terms import (
    ABSENT,
    MOMENTS,
    TEXTS,
    Choice,
    Single,
    Term,
    after,
    branches,
    constant,
    each,
    failing,
    folded,
    lift,
    merged,
    strictly,
)
from srml_pg.sqlgen.text_casts import is_number, parsed

_DAY = constant(Decimal(DAY // SECOND))
_YEARS = [(day_number(y, 1, 1) - day_number(1970, 1, 1)) * DAY // SECOND for y in (1, 10_000)]
"""The seconds since 1970 between which a computed moment must lie."""
_MOST_DAYS = 2_147_000_000
"""More than any date is from those years, and less than an `int4` holds."""


def operand(term: Term, when: str = TRUE) -> Term:
    """A value as the finite number that arithmetic needs. It is checked under `when`."""
    value = term.constant
    if value is not None:
        return folded(lambda: as_number(value), when)
    if term.never:
        return term
    if term.kind in TEXTS:
        return parsed(term, Kind.NUMBER, when)
    if term.kind is not Kind.NUMBER:
        return failing(mismatch(term.kind, Kind.NUMBER), all_of(term.present, when))
    return replace(finite(term, when), node=False, owner=None)


def numeric_operand(value: Single) -> Term:
    return merged(operand, value)


def arithmetic(op: str, left: Single, right: Single) -> Single:
    # Quoted numbers are read first so that the branches of a choice among them become one term.
    return lift(lambda a, b: _arithmetic(op, a, b), each(left, _read), each(right, _read))


def _read(term: Term) -> Term:
    value = try_number(str(term.constant)) if term.kind is Kind.UNTYPED else None
    return term if value is None else constant(value)


def _arithmetic(op: str, left: Term, right: Term) -> Single:
    if left.never or right.never:
        return ABSENT
    a, b = left.constant, right.constant
    if a is not None and b is not None:
        return folded(lambda: engine.calculate(op, a, b))
    if op == "sub" and left.kind is right.kind is Kind.DATE:
        faults = in_order(_finite_moment(left, right.present), _finite_moment(right, left.present))
        size = Size(2**31 - 1, type="int4")
        return derived(infix(left.sql, "-", right.sql), size, left, right, faults=faults)
    if op in ("add", "sub") and (left.kind in MOMENTS or right.kind in MOMENTS):
        return strictly(lambda a, b: _with_dates(op, a, b), left, right)
    left, right = operand(left, right.present), operand(right, left.present)
    if left.never or right.never:
        return after(in_order(left.faults, right.faults), ABSENT)
    return calculate(op, left, right)


def _finite_moment(term: Term, when: str = TRUE) -> Faults:
    if isinstance(term.constant, Moment) and term.constant.finite:
        return ()
    return fault(all_of(f"(NOT isfinite({term.sql}))", when), NOT_FINITE)


def _with_dates(op: str, left: Term, right: Term) -> Single:
    def combine(a: Term, b: Term) -> Single:
        if a.never or b.never:
            return ABSENT
        if b.kind is Kind.NUMBER:
            return _shifted(a, b if op == "add" else unary("neg", b))
        if a.kind is Kind.NUMBER and op == "add":
            return _shifted(b, a)
        if a.kind is Kind.NUMBER or op == "add":
            return failing(mismatch(b.kind, Kind.NUMBER))
        return calculate("div", calculate("sub", _seconds(a), _seconds(b)), _DAY)

    return lift(combine, _beside_date(op, left, right), _beside_date(op, right, left))


def _beside_date(op: str, term: Term, other: Term) -> Single:
    def checked(moment: Term) -> Single:
        return moment if moment.never else after(moment.faults + _finite_moment(moment), moment)

    if term.kind in MOMENTS:
        return checked(term)
    if op == "sub" and term.kind in TEXTS:
        test = is_number(term)
        moment = checked(parsed(term, other.kind))
        return moment if test == FALSE else Choice(test, operand(term), moment)
    return operand(term)


def _seconds(moment: Term) -> Term:
    """Since 1970. A timestamp's own epoch is rounded in the last years of its range."""
    value = in_utc(moment)
    if moment.kind is Kind.DATE:
        return derived(f"EXTRACT(EPOCH FROM {value})", Size(10**15))
    day, clock = (f"EXTRACT(EPOCH FROM {value}::{name})" for name in ("date", "time"))
    return derived(infix(day, "+", clock), Size(10**15, 6))


def _shifted(moment: Term, days: Term) -> Term:
    seconds = calculate("mul", days, _DAY)
    faults = _whole(days) if moment.kind is Kind.DATE else ()
    # The cast of the days needs a guard that reads them alone, and that stops NaN too.
    if days.size.limit > _MOST_DAYS or not (days.size.whole or days.constant is not None):
        far = infix(f"abs({cast(days, 'numeric')})", ">", str(_MOST_DAYS))
        faults += fault(far, OUT_OF_RANGE)
    if moment.kind is Kind.DATE:
        sql = infix(moment.sql, "+", f"{days.sql}::int4")
    else:
        seconds = rounded(seconds, 6)
        # An interval is multiplied as a float, which is exact for these whole numbers.
        whole = days.sql
        if days.size.scale:
            whole = f"div({seconds.sql}, {_DAY.sql})"
        sql = infix(in_utc(moment), "+", infix(f"{whole}::float8", "*", "'1 day'::interval"))
        if days.size.scale:
            micros = infix(infix(seconds.sql, "%", _DAY.sql), "*", str(SECOND))
            sql = infix(sql, "+", infix(f"{micros}::float8", "*", "'1 microsecond'::interval"))
        if moment.kind is Kind.TIMESTAMPTZ:
            sql = f"timezone({UTC}, {sql})"
    total = calculate("add", _seconds(moment), seconds).sql
    outside = any_of(infix(total, "<", number(_YEARS[0])), infix(total, ">=", number(_YEARS[1])))
    return Term(moment.kind, sql, in_order(faults, fault(outside, OUT_OF_RANGE)))


def _whole(term: Term) -> Faults:
    if isinstance(term.constant, Decimal):
        return fault(FALSE if is_whole(term.constant) else TRUE, NOT_WHOLE)
    return fault(
        infix(term.sql, "<>", f"trunc({term.sql})") if term.size.scale else FALSE, NOT_WHOLE
    )


def numeric(name: str, value: Single) -> Term:
    """`neg`, `abs`, `floor`, `ceiling` or `number`."""

    def apply(term: Term) -> Term:
        if name == "number" and term.kind is Kind.BOOLEAN:
            return derived(f"{term.sql}::int4", Size(1, type="int4"), term)
        term = operand(term)
        return term if term.never or name == "number" else unary(name, term)

    return merged(apply, value)


def round_to(value: Single, places: Single) -> Term:
    def fixed(term: Term, count: Term) -> Term:
        assert isinstance(count.constant, Decimal)
        term = operand(term)
        return term if term.never else rounded(term, int(count.constant))

    def varying(term: Term, count: Term) -> Single:
        if term.never or count.never:
            return ABSENT
        far = infix(f"abs({cast(count, 'numeric')})", ">", str(SURE_DIGITS))
        faults = in_order(_whole(count), fault(far, FAR_PLACES))
        size = Size(term.size.limit + 10**SURE_DIGITS, max(term.size.scale, SURE_DIGITS))
        return derived(f"round({cast(term, 'numeric')}, {count.sql}::int4)", size, faults=faults)

    def checked(term: Term, count: Term) -> Single:
        return lift(varying, operand(term), operand(count))

    places = each(places, _read)
    if all(map(_is_near, branches(places))):
        return merged(fixed, value, places)
    return merged(lambda a, b: strictly(checked, a, b), value, places)


def _is_near(places: Term) -> bool:
    count = places.constant
    if not (isinstance(count, Decimal) and count.is_finite()):
        return False
    return is_whole(count) and -SURE_DIGITS <= count <= SURE_DIGITS
