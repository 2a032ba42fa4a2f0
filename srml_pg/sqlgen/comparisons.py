"""Comparisons of two single values, as `engine.comparisons` makes them."""

from __future__ import annotations

from dataclasses import replace
from decimal import Decimal

from srml_pg.engine.comparisons import TESTS, compare
from srml_pg.engine.kinds import NOT_FINITE, Kind, mismatch
from srml_pg.plan.quoting import literal
from srml_pg.sqlgen.arithmetic import is_nan
from srml_pg.sqlgen.columns import in_utc, text_of
from srml_pg.sqlgen.error_guards import fault, in_order
from srml_pg.sqlgen.logic import FALSE, all_of, by_code_point, infix, number
from srml_pg.sqlgen.terms import (
    MOMENTS,
    TEXTS,
    Single,
    Term,
    after,
    boolean,
    constant,
    folded,
    merged,
)
from srml_pg.sqlgen.text_casts import parsed

OPERATORS = {"eq": "=", "ne": "<>", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}

_SAFE_DIGITS = {32: 6, 64: 15}


def compared(op: str, left: Single, right: Single) -> Term:
    """`left op right`, which is false if either is absent."""
    return merged(lambda a, b: _compared(op, _beside(a, b), _beside(b, a)), left, right)


def _beside(term: Term, other: Term) -> Term:
    """What an unquoted number stands for when it meets `other`."""
    if term.digits is not None and other.kind is Kind.TEXT:
        return constant(term.digits)
    if term.digits is not None and other.kind is Kind.BOOLEAN and term.constant in (0, 1):
        return constant(bool(term.constant))
    return term


def _compared(op: str, left: Term, right: Term) -> Single:
    if left.never or right.never:
        return boolean(FALSE)
    a, b = left.constant, right.constant
    if a is not None and b is not None:
        return folded(lambda: compare(TESTS[op], a, b))
    both = all_of(left.present, right.present)
    left, right = _meeting(left, right), _meeting(right, left)
    faults = in_order(left.faults, right.faults)
    if left.never or right.never:
        return boolean(FALSE, faults)
    kinds = {left.kind, right.kind}
    if len(kinds) > 1 and not kinds <= set(MOMENTS):
        return boolean(FALSE, fault(both, mismatch(left.kind, right.kind), guards=False))
    if left.kind is Kind.NUMBER:
        for one, other in ((left, right), (right, left)):
            faults += fault(all_of(is_nan(one), other.present), NOT_FINITE, guards=False)
    return after(faults, boolean(relation(op, left, right)))


def _meeting(term: Term, other: Term) -> Term:
    if term.kind is Kind.UNTYPED and other.kind is Kind.TEXT:
        return replace(term, kind=Kind.TEXT)
    if term.kind is Kind.UNTYPED or (term.kind, other.kind) == (Kind.TEXT, Kind.NUMBER):
        return parsed(term, other.kind, other.present)
    if (term.kind, other.kind) == (Kind.UUID, Kind.TEXT):
        return Term(Kind.TEXT, text_of(term), nulls=term.nulls)
    return term


def relation(op: str, left: Term, right: Term) -> str:
    """PostgreSQL's comparison of two values that are alike. NaN is its greatest number."""
    a, b = left.sql, right.sql
    if left.kind in TEXTS and op not in ("eq", "ne"):
        a = by_code_point(a)
    elif left.kind in MOMENTS and left.kind is not right.kind:
        a, b = in_utc(left), in_utc(right)
    elif floats := _as_floats(left, right):
        a, b = floats
    elif floats := _as_floats(right, left):
        b, a = floats
    return infix(a, OPERATORS[op], b)


def _as_floats(term: Term, other: Term) -> tuple[str, str] | None:
    """A float column and a constant, where comparing them as floats gives the same answer.

    That is so if the constant is the shortest spelling of a float, as any short number is.
    """
    value = other.constant
    if not (term.source and isinstance(value, Decimal) and value.is_finite()):
        return None
    column, ref = term.source
    digits = _SAFE_DIGITS.get(column.type.float_bits or 0)
    if not digits or other.size.scale > digits or other.size.limit >= 10**digits:
        return None
    if value.adjusted() + other.size.scale >= digits:
        return None
    return ref, f"{literal(number(value).strip('()'))}::{column.base}"
