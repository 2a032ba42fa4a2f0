"""Clears many nodes at once of a rule that reads only their own fields.

A judge spends several Python calls on every operand of every node. Here each operator runs over a
whole column of values, mostly inside `map`. Like generated SQL this is only a shortcut: it never
clears a node that a judge would fail, and leaves to the judge whatever it is unsure of.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterable, Sequence
from decimal import ROUND_DOWN, Decimal, DecimalException, Inexact
from functools import partial, reduce
from itertools import compress, repeat
from typing import Any, NamedTuple

from srml_pg.engine.arithmetic import OPERATIONS, calculate
from srml_pg.engine.cancellation import tick
from srml_pg.engine.coercion import is_surely, read_all, same, store
from srml_pg.engine.comparisons import TESTS, compare, literal_beside
from srml_pg.engine.decimals import QUOTIENT_PLACES, context
from srml_pg.engine.functions import FUNCTIONS, Form
from srml_pg.engine.kinds import CannotCompute, Kind, ValueType
from srml_pg.engine.scope import truth_of
from srml_pg.engine.values import Untyped, Value, is_false, spell, try_number
from srml_pg.expressions import tree
from srml_pg.expressions.tree import Expr, Step
from srml_pg.rules.model import Rule

BATCH = 2048
"""A good number of nodes to screen at once. One that cannot be computed makes all suspect."""

# Operands this short make every operation quick, so that a whole column needs only one tick.
_SHORT = context(200, ROUND_DOWN, 200)
_SHORT.traps[Inexact] = True
_OPERATIONS = {**OPERATIONS, "add": _SHORT.add, "sub": _SHORT.subtract, "mul": _SHORT.multiply}
_NUMBER = ValueType(Kind.NUMBER)
_PLAIN = r"(?>(?:-?[0-9]{1,50}+(?:\.[0-9]{1,50}+)?\0)*)"

Values = Sequence[Value | None]


class Column(NamedTuple):
    values: Values
    """For each node, the value of the one node that a step selects, or None if it selects none."""
    type: ValueType


Columns = Callable[[Step], Column | None]
"""The column for a child or attribute step. None, or CannotCompute, if there is none: some node
has several such fields, or one that is nil, unreadable or of another type."""


class _Unsure(Exception):
    pass


class _Numbers(list[Decimal]):
    """A column known to hold only short, finite numbers."""


def plain_numbers(texts: Sequence[Any], type: ValueType) -> Values | None:
    """The column for XML texts that are all short decimals, as most are. Otherwise None."""
    repeats = len(set(texts[:200])) < 150
    distinct = list(set(texts)) if repeats else texts
    if type.float_bits or not all(distinct) or not re.fullmatch(_PLAIN, "\0".join(distinct) + "\0"):
        return None
    if not repeats:
        return _Numbers(map(Decimal, texts))
    return _Numbers(
        map(dict(zip(distinct, map(Decimal, distinct), strict=True)).__getitem__, texts)
    )


def suspects(rule: Rule, count: int, columns: Columns) -> Sequence[int]:
    """The indexes, among `count` nodes, of those on which `rule` may fail."""
    try:
        batch = _Batch(rule, count, columns)
        doubts = [set(batch.doubts(instance.expr)) for instance in rule.instances]
    except (_Unsure, CannotCompute, DecimalException):
        return range(count)
    return sorted(set.intersection(*doubts) if rule.match_any else set.union(*doubts))


class _Batch:
    """Computes every branch for every node, which can only find more causes than a judge."""

    def __init__(self, rule: Rule, count: int, columns: Columns) -> None:
        self.rule, self.count, self.columns = rule, count, columns

    def doubts(self, expr: Expr) -> Iterable[int]:
        indexes = range(self.count)
        if self.rule.asserts:
            return compress(indexes, map(operator.not_, self.truths(expr)))
        (found, type), results = self.column(tree.Target()), self.values(expr)
        differ: Iterable[bool] = map(operator.is_not, found, results)
        numeric = isinstance(results, _Numbers) and type.kind in (Kind.NUMBER, Kind.UNTYPED)
        if numeric and (numbers := _as_numbers(found)):
            differ = map(operator.ne, numbers, results)
        return [n for n in compress(indexes, differ) if not _holds(found[n], results[n], type)]

    def column(self, expr: Expr | None) -> Column:
        step = self.rule.target if isinstance(expr, tree.Target) else expr
        if not (isinstance(step, Step) and step.axis in ("child", "attribute")) or step.predicates:
            raise _Unsure
        column = self.columns(step)
        if column is None:
            raise _Unsure
        return column

    def truths(self, expr: Expr) -> Sequence[bool]:
        match expr:
            case Step() | tree.Target():
                return [value is not None and not is_false(value) for value in self.values(expr)]
            case tree.If(condition, then, otherwise):
                return _chosen(self.truths(condition), self.truths(then), self.truths(otherwise))
            case tree.Binary("and" | "or" as op, left, right):
                both = operator.and_ if op == "and" else operator.or_
                return list(map(both, self.truths(left), self.truths(right)))
            case tree.Binary(op) if op in tree.COMPARISONS:
                return self._comparison(expr)
        return [value is not None and truth_of((value,)) for value in self.values(expr)]

    def values(self, expr: Expr) -> Values:
        tick()
        match expr:
            case tree.Literal(text):
                return [Untyped(text)] * self.count
            case tree.Number(value):
                return _Numbers([_SHORT.plus(value)] * self.count)
            case tree.If(condition, then, otherwise):
                branches = self.values(then), self.values(otherwise)
                chosen = _chosen(self.truths(condition), *branches)
                return _Numbers(chosen) if all(type(b) is _Numbers for b in branches) else chosen
            case tree.Negate(operand):
                return self._arithmetic("mul", operand, tree.Number(Decimal(-1), "-1"))
            case tree.Binary(op, left, right):
                return self._arithmetic(op, left, right) if op in OPERATIONS else self.truths(expr)
            case tree.Call("coalesce", args):
                rows = zip(*map(self.values, args), strict=True)
                return [next((value for value in row if value is not None), None) for row in rows]
            case tree.Call(name, args):
                run, takes, gives, in_context = FUNCTIONS[name]
                if in_context or gives in ("items", "values"):
                    raise _Unsure
                forms = [*takes, *takes[-1:] * len(args)]
                columns = list(map(self._argument, args, forms))
                return _each(run, *columns) if columns else [run()] * self.count
        return self.column(expr).values

    def _argument(self, expr: Expr, form: Form) -> Sequence[Any]:
        if form == "truth":
            return self.truths(expr)
        values = self.values(expr)
        if form == "text":
            return _each(lambda value: "" if value is None else spell(value), values)
        return values if form == "value" else [() if v is None else (v,) for v in values]

    def _arithmetic(self, op: str, left: Expr, right: Expr) -> Values:
        lefts, rights = self.values(left), self.values(right)
        if (first := _as_numbers(lefts)) and (second := _as_numbers(rights)):
            if (
                op == "div"
                and isinstance(right, tree.Number)
                and (factor := _reciprocal(right.value, first))
            ):
                return _Numbers(map(_SHORT.multiply, first, repeat(factor)))
            return _Numbers(map(_OPERATIONS[op], first, second))
        return _each(partial(_calculated, op), lefts, rights)

    def _comparison(self, expr: tree.Binary) -> Sequence[bool]:
        test, lefts, rights = TESTS[expr.op], self.values(expr.left), self.values(expr.right)
        types = {*map(type, lefts), *map(type, rights)}
        if isinstance(expr.right, tree.Literal) and types <= {str, Untyped}:
            if try_number(expr.right.text) is None:  # Or untyped text might meet it as a number.
                return list(map(test, lefts, rights))
        elif Decimal in types and (first := _as_numbers(lefts)) and (second := _as_numbers(rights)):
            return list(map(test, first, second))
        return _each(partial(_compared, expr), lefts, rights)


def _reciprocal(divisor: Decimal, dividends: Sequence[Decimal]) -> Decimal | None:
    """What to multiply by, if that is exact and no quotient would be rounded: `div 100`."""
    try:
        factor = _SHORT.divide(1, divisor) if divisor else None
        # An exact sum has as many places as the longest of its terms.
        longest = factor and _SHORT.multiply(reduce(_SHORT.add, dividends), factor)
    except DecimalException:
        return None
    return (
        factor
        if longest is not None and -int(longest.as_tuple().exponent) <= QUOTIENT_PLACES
        else None
    )


def _calculated(op: str, left: Value | None, right: Value | None) -> Value | None:
    return None if left is None or right is None else calculate(op, left, right)


def _compared(expr: tree.Binary, left: Value | None, right: Value | None) -> bool:
    if left is None or right is None:
        return False
    if isinstance(expr.right, tree.Number):
        right = literal_beside(expr.right, left)
    elif isinstance(expr.left, tree.Number):
        left = literal_beside(expr.left, right)
    return compare(TESTS[expr.op], left, right)


def _holds(found: Value | None, result: Value | None, type: ValueType) -> bool:
    tick()
    try:
        return is_surely(found, result, type) or same(
            found, None if result is None else store(result, type), type
        )
    except CannotCompute:
        return False


def _each(function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
    results = []
    for row in zip(*columns, strict=True):
        tick()
        results.append(function(*row))
    return results


def _chosen(tests: Sequence[bool], thens: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    return [a if test else b for test, a, b in zip(tests, thens, others, strict=True)]


def _as_numbers(values: Any) -> _Numbers | None:
    if isinstance(values, _Numbers):
        return values
    types = set(map(type, values))
    if types == {Untyped}:
        values = read_all(values, _NUMBER)
    elif types != {Decimal}:
        return None
    return _Numbers(map(_SHORT.plus, values)) if all(map(Decimal.is_finite, values)) else None
