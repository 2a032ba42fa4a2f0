"""Exact arithmetic on numbers that cannot raise."""

from __future__ import annotations

from dataclasses import replace
from decimal import Decimal

from srml_pg.engine.kinds import DIVISION_BY_ZERO, NOT_FINITE, Kind
from srml_pg.plan.quoting import literal
from srml_pg.sqlgen.error_guards import TOO_LONG, Fault, Faults, fault, in_order
from srml_pg.sqlgen.logic import FALSE, TRUE, all_of, any_of, infix, number, pick
from srml_pg.sqlgen.number_ranges import SURE_DIGITS, Size, type_for, wider
from srml_pg.sqlgen.terms import Term, constant, failing

PLACES = 20
"""Those of a quotient."""

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "mod": "%"}


def _native(term: Term) -> str:
    """The cheapest expression that is NaN or infinite when `term` is."""
    return term.source[1] if term.source and term.source[0].type.float_bits else term.sql


def is_nan(term: Term) -> str:
    if isinstance(term.constant, Decimal):
        return TRUE if term.constant.is_nan() else FALSE
    return infix(_native(term), "=", "'NaN'") if term.size.nan else FALSE


def is_not_finite(term: Term) -> str:
    if isinstance(term.constant, Decimal):
        return FALSE if term.constant.is_finite() else TRUE
    if not term.size.infinite:
        return is_nan(term)
    return infix(_native(term), "=", "ANY ('{NaN,Infinity,-Infinity}')")


def is_unusable(term: Term) -> str:
    """It is not finite, or is longer than its size says. NaN is greater than any number."""
    if not term.size.unbounded:
        return is_not_finite(term)
    return any_of(
        infix(f"abs({term.sql})", ">=", f"1e{SURE_DIGITS}"),
        infix(f"scale({term.sql})", ">", str(SURE_DIGITS)),
    )


def finite(term: Term, when: str = TRUE) -> Term:
    """A number as an operand, checked under `when`.

    A `when` other than true says that the other operand of a strict operator is present.
    """
    unusable = all_of(is_unusable(term), when)
    faults: Faults
    if term.size.unbounded:
        cause = pick(is_not_finite(term), literal(NOT_FINITE), literal(TOO_LONG))
        faults = (Fault(unusable, cause, unsure=True),)
    else:
        # NaN passes through every operator without an error, unlike infinity.
        faults = fault(unusable, NOT_FINITE, guards=term.size.infinite)
    size = Size(term.size.limit, term.size.scale, term.size.type)
    return replace(term, size=size, faults=in_order(term.faults, faults))


def derived(sql: str, size: Size, *operands: Term, faults: Faults = ()) -> Term:
    """A number that is absent when one of its operands is."""
    return Term(
        Kind.NUMBER,
        sql,
        in_order(*(term.faults for term in operands), faults),
        nulls=tuple(dict.fromkeys(sql for term in operands for sql in term.nulls)),
        size=size,
    )


def cast(term: Term, name: str) -> str:
    """The value in a type that is at least as wide as `name`."""
    return term.sql if wider(term.size.type, name) == term.size.type else f"{term.sql}::{name}"


def calculate(op: str, left: Term, right: Term) -> Term:
    """An operator on two numbers that have been through `finite`."""
    faults: Faults = ()
    if op in ("div", "mod"):
        if right.constant == 0:
            refused = failing(DIVISION_BY_ZERO, left.present)
            return replace(refused, faults=in_order(left.faults, right.faults, refused.faults))
        if right.constant is None:
            faults = fault(all_of(infix(right.sql, "=", "0"), left.present), DIVISION_BY_ZERO)
    if op == "div":
        return quotient(left, right, faults)
    a, b = left.size, right.size
    limit = a.limit * b.limit if op == "mul" else b.limit if op == "mod" else a.limit + b.limit
    scale = a.scale + b.scale if op == "mul" else max(a.scale, b.scale)
    name = wider(a.type, b.type, type_for(0 if op == "mod" else limit))
    first = left.sql if b.type == name else cast(left, name)
    sql = infix(first, _OPERATORS[op], right.sql)
    return derived(sql, Size(limit, scale, name), left, right, faults=faults)


def quotient(left: Term, right: Term, faults: Faults = ()) -> Term:
    """PostgreSQL's own `/` chooses its number of places, and would round twice."""
    inverse = _inverse(right.constant) if isinstance(right.constant, Decimal) else None
    if inverse is not None:
        factor = replace(constant(inverse), faults=right.faults)
        return rounded(calculate("mul", left, factor), PLACES)
    # The dividend stays a direct operand, so that it is not computed with if the divisor is NULL.
    shift = f"1e-{PLACES + 1}"
    cut = f"div({cast(left, 'numeric')}, {infix(right.sql, '*', shift)})"
    size = Size(left.size.limit * 10**right.size.scale, PLACES)
    return derived(f"round({infix(cut, '*', shift)}, {PLACES})", size, left, right, faults=faults)


def _inverse(value: Decimal) -> Decimal | None:
    """1 / `value`, if that is a short decimal."""
    if not value.is_finite() or abs(value.adjusted()) > PLACES:
        return None
    numerator, denominator = value.as_integer_ratio()
    inverse, rest = divmod(denominator * 10**PLACES, numerator)
    return None if rest else Decimal(f"{inverse}e-{PLACES}")


def rounded(term: Term, places: int) -> Term:
    """A number that has been through `finite`, rounded half away from zero."""
    if term.size.scale <= places:
        return term
    size = Size(term.size.limit + 10 ** max(-places, 0), max(places, 0))
    return derived(f"round({cast(term, 'numeric')}, {number(places)})", size, term)


def unary(name: str, term: Term) -> Term:
    """`neg`, `abs`, `floor` or `ceiling` of a number that has been through `finite`."""
    size = term.size
    if name in ("floor", "ceiling"):
        return derived(f"{name}({term.sql})", Size(size.limit + 1), term) if size.scale else term
    size = replace(size, type=wider(size.type, type_for(size.limit)))
    value = cast(term, size.type)
    return derived(f"(- {value})" if name == "neg" else f"abs({value})", size, term)
