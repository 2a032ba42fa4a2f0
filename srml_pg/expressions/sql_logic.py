"""SQL's tests, which know a third truth value, as trees of the language, which knows two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from srml_pg.expressions.depth import check_depth
from srml_pg.expressions.tree import (
    COMPARISONS,
    Binary,
    Call,
    Expr,
    Literal,
    Number,
    Quantified,
    Series,
    Sql,
    Variable,
)

ITEM = Variable("#item")
"""An element of the array in `ANY(...)` or `ALL(...)`."""

_DEFINITE = "is"
"""Marks a test that SQL never finds unknown, whatever it is made of."""


def negated(test: Expr) -> Expr:
    return Call("not", (test,))


def has_truth(test: Expr, truth: bool | None) -> Expr:
    """`test IS TRUE`, `IS FALSE` or, for None, `IS UNKNOWN`."""
    check_depth(test)
    if truth is None:
        return negated(Binary("or", _is(test, True), _is(test, False), spelling=_DEFINITE))
    found = _is(test, truth)
    return replace(found, spelling=_DEFINITE) if isinstance(found, Binary) else found


def _is(test: Expr, truth: bool) -> Expr:
    match test:
        case Quantified(every, ITEM.name, items, each) if not truth:
            fails = Quantified(not every, ITEM.name, items, _is(each, False))
            return fails if every else _joined("and", [*_without_null(items), fails])
        case Binary(spelling="is") | Call("exists" | "empty") | Quantified() | Sql("rows"):
            return test if truth else negated(test)
        case Binary("and", _, Call("not", (among,)), spelling="not in"):
            return _is(among, not truth)
        case Binary("and" | "or" as op, left, right):
            op = op if truth else {"and": "or", "or": "and"}[op]
            return Binary(op, _is(left, truth), _is(right, truth))
        case Binary(op, left, right) if op in COMPARISONS:
            known = [*_without_null(left), *_without_null(right)]
            return test if truth else _joined("and", [*known, negated(test)])
        case Call("not", (inner,)):
            return _is(inner, not truth)
    return Binary("eq", test, Call("true" if truth else "false"))


def _without_null(operand: Expr) -> list[Expr]:
    """The tests that it is not NULL and, as a list or an array, holds no NULL."""
    match operand:
        case Literal() | Number():
            return []
        case Series(items) if items:
            return [test for item in items for test in _without_null(item)]
        case Sql("call", "unnest", array):
            return [Binary("eq", Call("count", (operand,)), Sql("call", "cardinality", array))]
    return [Call("exists", (operand,))]


def not_distinct(left: Expr, right: Expr) -> Expr:
    if pairs := _paired(left, right):
        return _joined("and", [not_distinct(a, b) for a, b in pairs], spelling=_DEFINITE)
    neither = Binary("and", Call("empty", (left,)), Call("empty", (right,)))
    return Binary("or", Binary("eq", left, right), neither, spelling=_DEFINITE)


def not_in(left: Expr, right: Expr) -> Expr:
    """It is not true of NULL, as `!=` is not."""
    rows = right.items if isinstance(right, Series) and not _is_row(right) else (right,)
    paired = [_paired(left, row) for row in rows]
    if paired and all(paired):
        return _joined("and", [_joined("or", [Binary("ne", *p) for p in row]) for row in paired])
    return Binary(
        "and", Call("exists", (left,)), negated(Binary("eq", left, right)), spelling="not in"
    )


def _is_row(expr: Series) -> bool:
    return not any(isinstance(item, Series) and item.items for item in expr.items)


def _paired(left: Expr, right: Expr) -> list[tuple[Expr, Expr]]:
    """The fields of two rows in brackets, if that is what they are."""
    if isinstance(left, Series) and isinstance(right, Series):
        alike = len(left.items) == len(right.items)
        return list(zip(left.items, right.items, strict=True)) if alike else []
    return []


def _joined(op: str, tests: Sequence[Expr], spelling: str = "") -> Expr:
    """By halves, so that a long list does not make a deep tree."""
    if len(tests) == 1:
        return tests[0]
    half = (len(tests) + 1) // 2
    return Binary(op, _joined(op, tests[:half]), _joined(op, tests[half:]), spelling=spelling)
