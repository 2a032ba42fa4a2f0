"""Gives each part of a bound expression its type, and hands PostgreSQL the parts that are its."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from srml_pg.engine.cancellation import tick
from srml_pg.engine.functions import FUNCTIONS
from srml_pg.engine.kinds import Kind
from srml_pg.expressions import tree
from srml_pg.expressions.tree import Expr
from srml_pg.plan import sql_forms
from srml_pg.plan.checks import ColumnTest
from srml_pg.plan.doubts import Doubt
from srml_pg.plan.operands import (
    BIGINT,
    BOOLEAN,
    INTEGER,
    INTERVAL,
    NUMERIC,
    TEXT,
    WHOLE,
    Operand,
    collated_like,
    common,
    computed,
)
from srml_pg.plan.operations import Operations, is_duration
from srml_pg.plan.tables import Column

_COUNTS = ("count", "position", "last", "string-length")
_OF_NUMBERS = ("abs", "floor", "ceiling", "round", "number", "sum", "avg")
_OF_ITEMS = ("sum", "avg", "min", "max", "distinct-values")


@dataclass(frozen=True)
class _At:
    item: Column | None = None
    variables: Mapping[str, Column | None] = field(default_factory=dict)
    intervals: bool = False
    """The value goes to PostgreSQL, so two timestamps subtract to an interval and not to days."""


class Typer:
    def __init__(self, operations: Operations, target: Column | None) -> None:
        self._do = operations
        self._target = target

    def expression(self, expr: Expr) -> Expr:
        return self._typed(expr, _At()).expr

    def expected(self, expr: Expr, *, corrects: bool) -> Operand:
        """The value that the target must hold."""
        assert self._target
        value = self._typed(expr, _At(intervals=self._target.base == INTERVAL.base))
        return self._do.stored(value, self._target, corrects=corrects)

    def _typed(self, expr: Expr, at: _At) -> Operand:
        tick()
        plain = replace(at, intervals=False) if at.intervals else at
        match expr:
            case tree.Number(value, text):
                whole = text.isdigit() and value < 2**63
                return Operand(expr, NUMERIC if not whole else INTEGER if value < 2**31 else BIGINT)
            case tree.ContextItem():
                return Operand(expr, at.item)
            case tree.Target():
                return Operand(expr, self._target)
            case tree.Variable(name):
                return Operand(expr, at.variables.get(name))
            case tree.Step(_, test, predicates):
                type = test.column if isinstance(test, ColumnTest) else None
                return Operand(replace(expr, predicates=self._tests(predicates, type, plain)), type)
            case tree.Path(left, right):
                start = self._typed(left, plain)
                end = self._typed(right, replace(at, item=start.type))
                return Operand(tree.Path(start.expr, end.expr), end.type)
            case tree.Filter(base, predicates):
                return self._filtered(self._typed(base, at), predicates, plain)
            case tree.Series(items) | tree.Call("coalesce", items):
                listed = self._do.alike(self._beside(items, at))
                exprs = tuple(each.expr for each in listed)
                rebuilt = tree.Series(exprs) if isinstance(expr, tree.Series) else None
                return Operand(rebuilt or tree.Call("coalesce", exprs), common(listed))
            case tree.Union(left, right):
                a, b = self._typed(left, at), self._typed(right, at)
                return Operand(tree.Union(a.expr, b.expr), common([a, b]))
            case tree.If(condition, then, otherwise):
                a, b = self._do.alike(self._beside((then, otherwise), at))
                choice = tree.If(self._typed(condition, plain).expr, a.expr, b.expr)
                return Operand(choice, common([a, b]))
            case tree.Quantified(_, name, source, test):
                members = self._typed(source, plain)
                inside = replace(plain, variables={**at.variables, name: members.type})
                typed = replace(expr, source=members.expr, test=self._typed(test, inside).expr)
                return Operand(typed, BOOLEAN)
            case tree.Negate(operand):
                return self._do.negation(self._typed(operand, at))
            case tree.Binary("and" | "or", left, right):
                a, b = self._typed(left, plain), self._typed(right, plain)
                return Operand(replace(expr, left=a.expr, right=b.expr), BOOLEAN)
            case tree.Binary(op, left, right) if op in tree.COMPARISONS:
                return self._do.comparison(expr, *self._beside((left, right), plain))
            case tree.Binary(op, left, right):
                a, b = self._beside((left, right), at)
                return self._do.arithmetic(expr, a, b, intervals=at.intervals)
            case tree.Call(name, args):
                inside = at if name in _OF_ITEMS else plain
                result = self._call(name, [self._typed(arg, inside) for arg in args])
                return self._do.with_zeros(result) if at.intervals else result
            case tree.Sql():
                inside = replace(at, intervals=True)
                return sql_forms.resolve(self._do, expr, lambda arg: self._typed(arg, inside))
        return Operand(expr)

    def _beside(self, exprs: tuple[Expr, ...], at: _At) -> list[Operand]:
        """Operands that meet. Beside an interval, a difference of timestamps is one too."""
        operands = [self._typed(expr, at) for expr in exprs]
        if at.intervals or not any(map(is_duration, operands)):
            return operands
        again = replace(at, intervals=True)
        return [
            self._typed(expr, again) if operand.kind is Kind.NUMBER else operand
            for expr, operand in zip(exprs, operands, strict=True)
        ]

    def _tests(self, tests: tuple[Expr, ...], item: Column | None, at: _At) -> tuple[Expr, ...]:
        return tuple(self._typed(test, replace(at, item=item)).expr for test in tests)

    def _filtered(self, base: Operand, predicates: tuple[Expr, ...], at: _At) -> Operand:
        if sql_forms.has_subscripts(base) and all(map(sql_forms.is_subscript, predicates)):
            return sql_forms.subscript(self._do, base, predicates, lambda p: self._typed(p, at))
        return Operand(tree.Filter(base.expr, self._tests(predicates, base.type, at)), base.type)

    def _call(self, name: str, args: list[Operand]) -> Operand:
        call = tree.Call(name, tuple(arg.expr for arg in args))
        if name in (*_OF_ITEMS, "count") and (foreign := self._do.aggregate(name, args[0])):
            return foreign
        for arg in args[1:] if name == "substring" else args if name in _OF_NUMBERS else ():
            self._do.readable(arg, NUMERIC)
            if arg.has(INTERVAL.base):
                hint = "For its seconds, write extract(epoch from a)."
                self._do.doubts.append(Doubt(f"{name}() takes no interval", hint, fatal=True))
        if name in _COUNTS:
            return Operand(call, INTEGER)
        if name in ("min", "max", "distinct-values"):
            return Operand(call, computed(args[0].type))
        if name in ("sum", "abs", "floor", "ceiling", "round") and args[0].has(*WHOLE):
            return Operand(call, BIGINT if name == "sum" else computed(args[0].type))
        gives = FUNCTIONS[name].gives
        if gives == "text" or name == "substring":
            named = [arg for arg in args if arg.type and arg.type.explicit]
            return Operand(call, collated_like(TEXT, named))
        return Operand(call, {"truth": BOOLEAN, "value": NUMERIC}.get(gives))
