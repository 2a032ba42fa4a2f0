"""Compiles the operators, given their compiled operands."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from decimal import Decimal, DecimalException

from srml_pg.engine.arithmetic import OPERATIONS, calculate
from srml_pg.engine.cancellation import tick
from srml_pg.engine.comparisons import TESTS, compare, compare_any, literal_beside
from srml_pg.engine.kinds import NUMBER_TOO_LONG, CannotCompute
from srml_pg.engine.scope import Code, Item, Scope
from srml_pg.engine.values import Value, as_number
from srml_pg.expressions.tree import Binary, Literal, Number, Quantified


def arithmetic(op: str, left: Code[Value | None], right: Code[Value | None]) -> Code[Value | None]:
    operation = OPERATIONS[op]

    def run(item: Item | None, scope: Scope) -> Value | None:
        a, b = left(item, scope), right(item, scope)
        tick()
        if type(a) is Decimal and type(b) is Decimal and a.is_finite() and b.is_finite():
            try:
                return operation(a, b)
            except DecimalException:
                raise CannotCompute(NUMBER_TOO_LONG) from None
        return None if a is None or b is None else calculate(op, a, b)

    return run


def negation(operand: Code[Value | None]) -> Code[Value | None]:
    def run(item: Item | None, scope: Scope) -> Value | None:
        value = operand(item, scope)
        return None if value is None else as_number(value).copy_negate()

    return run


def comparison(
    expr: Binary, left: Code[Sequence[Value]], right: Code[Sequence[Value]]
) -> Code[bool]:
    test = TESTS[expr.op]
    if isinstance(expr.right, Number):
        return _with_number(expr.right, left, lambda n, value: compare(test, value, n))
    if isinstance(expr.left, Number):
        return _with_number(expr.left, right, lambda n, value: compare(test, n, value))
    text = expr.right.text if isinstance(expr.right, Literal) else None

    def run(item: Item | None, scope: Scope) -> bool:
        lefts = left(item, scope)
        if text is not None and len(lefts) == 1 and type(lefts[0]) is str:
            return test(lefts[0], text)
        return compare_any(test, lefts, right(item, scope))

    return run


def _with_number(
    number: Number, other: Code[Sequence[Value]], holds: Callable[[Value, Value], bool]
) -> Code[bool]:
    def run(item: Item | None, scope: Scope) -> bool:
        result = False
        for value in other(item, scope):
            tick()
            result |= holds(literal_beside(number, value), value)
        return result

    return run


def quantified(expr: Quantified, source: Code[Sequence[Item]], test: Code[bool]) -> Code[bool]:
    """Tests every item, so that order cannot hide an error."""
    name, every = expr.variable, expr.every

    def run(item: Item | None, scope: Scope) -> bool:
        members, outer, passed = source(item, scope), scope.variables, 0
        scope.variables = variables = dict(outer)
        try:
            for member in members:
                tick()
                variables[name] = (member,)
                passed += test(item, scope)
        finally:
            scope.variables = outer
        return passed == len(members) if every else passed > 0

    return run
