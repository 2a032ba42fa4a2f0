"""Walks a bound expression, as `engine.compiler` does, and gives SQL for its sequence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

from srml_pg.engine.evaluator import evaluate
from srml_pg.engine.kinds import CannotCompute
from srml_pg.engine.nodes import Node
from srml_pg.expressions import tree
from srml_pg.expressions.tree import Expr
from srml_pg.plan.checks import SqlCall
from srml_pg.sqlgen import aggregates, calls, operators, paths, sequences, strings
from srml_pg.sqlgen.comparisons import compared
from srml_pg.sqlgen.context import Context
from srml_pg.sqlgen.error_guards import in_order, only_if
from srml_pg.sqlgen.logic import FALSE, Unsupported, all_of, is_true, untrue
from srml_pg.sqlgen.relatives import column_of
from srml_pg.sqlgen.sets import Many, Part, evaluated, presence, restricted, value_of
from srml_pg.sqlgen.terms import (
    ABSENT,
    Choice,
    Row,
    Single,
    Term,
    after,
    boolean,
    choose,
    constant,
    failing,
    merged,
    settled,
)


class Translator(Context):
    """A context, and the walk over expressions in it."""

    def items(self, expr: Expr) -> list[Part]:
        self.query.spend()
        if not any(map(_reads, tree.walk(expr))):
            return _constants(expr)
        match expr:
            case tree.ContextItem():
                return [self.item]
            case tree.Target():
                return [column_of(self.query, self.current, self.target)] if self.target else []
            case tree.Variable(name):
                return [self.variables[name]] if name in self.variables else []
            case tree.Step() | tree.Path() | tree.Filter() | tree.Union():
                return paths.follow(self, expr)
            case tree.Series(items):
                return [part for item in items for part in self.items(item)]
            case tree.If(condition, then, otherwise):
                test = self.truth(condition)
                yes, no = self.under(settled(test).true), self.under(untrue(settled(test).true))
                return _branches(test, yes.items(then), no.items(otherwise))
            case tree.Quantified():
                return [self._quantified(expr)]
            case tree.Negate(operand):
                return [operators.numeric("neg", self.value(operand))]
            case tree.Binary(op, left, right) if op in tree.ARITHMETIC:
                return [operators.arithmetic(op, self.value(left), self.value(right))]
            case tree.Binary(op, left, right) if op in tree.COMPARISONS:
                return [self._comparison(op, left, right)]
            case tree.Binary():
                lazy = merged(lambda term: term, self.decision(expr))
                return [boolean(lazy.true, lazy.faults)]
            case SqlCall():
                return [calls.call(self, expr)]
            case tree.Call(name, args):
                return self._call(name, args)
        raise Unsupported(f"{type(expr).__name__} has no translation")

    def value(self, expr: Expr) -> Single:
        return sequences.single(self.query, self.items(expr))

    def truth(self, expr: Expr) -> Term:
        return sequences.truth(self.query, self.items(expr))

    def decision(self, expr: Expr) -> Single:
        """`truth`, with the outermost lazy operators left as choices."""
        match expr:
            case tree.Binary("and" | "or" as op, tree.Binary(inner, a, b), c) if inner == op:
                # Nested to the right, each operand's faults need not repeat those before it.
                return self.decision(tree.Binary(op, a, tree.Binary(op, b, c)))
            case tree.Binary("and", left, right):
                expr = tree.If(left, right, tree.Call("false"))
            case tree.Binary("or", left, right):
                expr = tree.If(left, tree.Call("true"), right)
        return self._choice(expr, "decision") if isinstance(expr, tree.If) else self.truth(expr)

    def outcome(self, expr: Expr) -> Single:
        """`value`, with the outermost conditionals left as choices."""
        return self._choice(expr, "outcome") if isinstance(expr, tree.If) else self.value(expr)

    def _choice(self, expr: tree.If, form: str) -> Choice:
        test = self.truth(expr.condition)
        sure = settled(test).true
        then = getattr(self.under(sure), form)(expr.then)
        otherwise = getattr(self.under(untrue(sure)), form)(expr.otherwise)
        return Choice(test.true, then, otherwise, test.faults)

    def _comparison(self, op: str, left: Expr, right: Expr) -> Term:
        lefts, rights = (
            [replace(constant(side.value), digits=side.text)]
            if isinstance(side, tree.Number)
            else sequences.values(self.items(side))
            for side in (left, right)
        )
        if len(lefts) == len(rights) == 1 and Many not in (type(lefts[0]), type(rights[0])):
            return compared(op, value_of(lefts[0]), value_of(rights[0]))
        query = self.query
        (first, lefts), (second, rights) = evaluated(query, lefts), evaluated(query, rights)

        def with_any(a: Row | Single) -> Term:
            return sequences.some_item(
                query, rights, lambda b: compared(op, value_of(a), value_of(b))
            )

        return after(in_order(first, second), sequences.some_item(query, lefts, with_any))

    def _quantified(self, expr: tree.Quantified) -> Term:
        members = self.items(expr.source)

        def decides(item: Row | Single) -> Term:
            sets = [part for part in members if isinstance(part, Many) and part.item is item]
            at = (self.within(sets[0]) if sets else self).under(presence(item))
            variables = {**self.variables, expr.variable: item}
            test = replace(at, variables=variables, reached=FALSE).truth(expr.test)
            there, passes = presence(item), settled(test).true
            decisive = untrue(passes) if expr.every else passes
            return boolean(all_of(there, decisive), only_if(there, test.faults))

        found = sequences.some_item(self.query, members, decides)
        return sequences.negated(found) if expr.every else found

    def _coalesce(self, first: Expr, *rest: Expr) -> list[Part]:
        parts = sequences.values(self.items(first))
        if not rest:
            return parts
        faults, parts = evaluated(self.query, parts)
        there = is_true(sequences.exists(self.query, parts).true)
        return _branches(boolean(there, faults), parts, self.under(untrue(there))._coalesce(*rest))

    def _call(self, name: str, args: Sequence[Expr]) -> list[Part]:
        query = self.query
        if name in strings.TEXT_FUNCTIONS:
            texts = [strings.as_text(self.value(arg)) for arg in args]
            return [merged(strings.TEXT_FUNCTIONS[name], *texts)]
        match name, *args:
            case ["current"]:
                return [self.current]
            case ["position" | "last"]:
                return [self.position if name == "position" else self.last]
            case ["coalesce", *_]:
                return self._coalesce(*args)
            case ["substring", *_]:
                return [strings.substring(*map(self.value, args))]
            case ["round", _, *places]:
                count = self.value(args[1]) if places else constant(Decimal(0))
                return [operators.round_to(self.value(args[0]), count)]
            case ["abs" | "floor" | "ceiling" | "number", _]:
                return [operators.numeric(name, self.value(args[0]))]
            case ["name" | "local-name" | "namespace-uri", _]:
                names = sequences.names(self.items(args[0]), blank=name == "namespace-uri")
                return [strings.as_text(sequences.single(query, names))]
            case ["boolean" | "not", _]:
                test = self.truth(args[0])
                return [sequences.negated(test) if name == "not" else test]
            case ["exists" | "empty", _]:
                test = sequences.exists(query, self.items(args[0]))
                return [sequences.negated(test) if name == "empty" else test]
            case ["count", tree.Call("distinct-values", (inner,))]:
                return [aggregates.count_distinct(query, self.items(inner))]
            case ["count", _]:
                return [sequences.count(query, self.items(args[0]))]
            case ["sum", _]:
                return [aggregates.total(query, self.items(args[0]))]
            case ["avg", _]:
                return [aggregates.average(query, self.items(args[0]))]
            case ["min" | "max", _]:
                return [aggregates.extreme(name, query, self.items(args[0]))]
            case ["distinct-values", _]:
                return aggregates.distinct(query, self.items(args[0]))
        raise Unsupported(f"the function {name}() has no translation")


def _reads(expr: Expr) -> bool:
    if isinstance(expr, tree.Call):
        return expr.name in ("current", "position", "last", "id", "lang")
    leaves = tree.Step | tree.ContextItem | tree.Target | tree.Variable | tree.Root | tree.Sql
    return isinstance(expr, leaves)


def _constants(expr: Expr) -> list[Part]:
    try:
        return [constant(item) for item in evaluate(expr, None) if not isinstance(item, Node)]
    except CannotCompute as error:
        return [failing(str(error))]


def _branches(test: Term, then: Sequence[Part], otherwise: Sequence[Part]) -> list[Part]:
    both = [parts or [ABSENT] for parts in (then, otherwise)]
    if all(len(parts) == 1 and isinstance(parts[0], Term | Choice) for parts in both):
        return [choose(test.true, value_of(both[0][0]), value_of(both[1][0]), test.faults)]
    sure = settled(test).true
    return [
        after(test.faults, ABSENT),
        *(restricted(part, sure) for part in then),
        *(restricted(part, untrue(sure)) for part in otherwise),
    ]
