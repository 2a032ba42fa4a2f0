"""Turns an expression into nested closures, once, so that running it never walks the tree.

Each part is compiled into the form in which it is wanted. An operand that must be one value
therefore builds no sequence on the way.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from srml_pg.engine import memos, navigation, operators
from srml_pg.engine.cancellation import tick
from srml_pg.engine.common_subexpressions import Memoized, RunningSum, Shared, planned, reads_place
from srml_pg.engine.functions import FUNCTIONS, Form
from srml_pg.engine.navigation import Items, Sieve
from srml_pg.engine.nodes import Node
from srml_pg.engine.scope import Code, Item, Scope, as_node, atomized, only_value, truth_of
from srml_pg.engine.values import Untyped, Value, spell
from srml_pg.expressions import tree
from srml_pg.expressions.tree import Expr, Step


class Compiler:
    """Gives expressions SRML's meaning. A subclass gives them XPath's, where that differs."""

    functions = FUNCTIONS

    def __init__(self, *, tracing: bool = False, watch: memos.Watch | None = None) -> None:
        self.tracing = tracing
        """The code notes in `Scope.absent` each step that finds nothing on its axis."""
        self.watch = watch
        self._within: list[Memoized] = []

    def program(self, expr: Expr, form: Form) -> Code[Any]:
        return self._code(planned(expr), form)

    def _code(self, expr: Expr, form: Form) -> Code[Any]:
        tick()
        match expr:
            case tree.Literal(text):
                return _constant(Untyped(text), form)
            case tree.Number(value):
                return _constant(value, form)
            case Shared():
                return self._shared(expr, form)
            case RunningSum():
                return self._converted(self._running_sum(expr), "value", form)
            case tree.If():
                test = self._code(expr.condition, "truth")
                then, otherwise = self._code(expr.then, form), self._code(expr.otherwise, form)
                return lambda item, scope: (then if test(item, scope) else otherwise)(item, scope)
            case Step("child" | "attribute", _, ()) if form == "value" and self._is_plain(expr):
                return _step_value(expr)
            case tree.Binary(op, left, right) if op in tree.ARITHMETIC:
                code = operators.arithmetic(
                    op, self._code(left, "value"), self._code(right, "value")
                )
                return self._converted(code, "value", form)
            case tree.Negate(operand):
                return self._converted(
                    operators.negation(self._code(operand, "value")), "value", form
                )
            case tree.Binary():
                return self._converted(self._condition(expr), "truth", form)
            case tree.Quantified():
                return self._converted(self._quantified(expr), "truth", form)
            case tree.Sql():
                return self._converted(self._sql(expr), "values", form)
            case tree.Call("coalesce", args):
                options = [self._code(arg, "values") for arg in args]
                return self._converted(_first_present(options), "values", form)
            case tree.Call(name):
                return self._converted(self._call(expr), self.functions[name].gives, form)
        return self._converted(self._items(expr), "items", form)

    def _converted(self, code: Code[Any], given: Form, wanted: Form) -> Code[Any]:
        return _converted(code, given, wanted)

    def _items(self, expr: Expr) -> Items:
        match expr:
            case Step():
                return self._step(expr)
            case tree.Path(left, right):
                starts, rest = self._code(left, "items"), self._code(right, "items")
                return navigation.path(expr, starts, rest, reads_place(right))
            case tree.Filter(base, predicates):
                return self._filtered(self._code(base, "items"), predicates)
            case tree.Series(items):
                parts = [self._code(part, "items") for part in items]
                return lambda item, scope: navigation.joined(part(item, scope) for part in parts)
            case tree.Union(left, right):
                return navigation.union(self._code(left, "items"), self._code(right, "items"))
            case tree.Root():
                return lambda item, scope: (as_node(item).root(),)
            case tree.ContextItem():
                return lambda item, scope: (as_node(item) if item is None else item,)
            case tree.Target():
                return lambda item, scope: _optional(scope.slot.node if scope.slot else None)
            case tree.Variable(name):
                return _variable(name)
        raise TypeError(f"cannot compile {type(expr).__name__}")

    def _is_watched(self, step: Step) -> bool:
        return bool(self.watch and self._within and step.test == self.watch.test)

    def _is_plain(self, step: Step) -> bool:
        return not (self.tracing or self._is_watched(step))

    def _step(self, step: Step) -> Items:
        needed = navigation.fixed_position(step.predicates[0]) if step.predicates else None
        code = navigation.axis_step(step.axis, step.test, needed)
        if self.watch and self._is_watched(step):
            code = self.watch.step(code, step.axis, self._within)
        if self.tracing:
            code = _traced(code, Step(step.axis, step.test))
        nearest_first = self._filtered(code, step.predicates)
        if step.axis == "parent" or step.axis not in tree.REVERSE_AXES:
            return nearest_first
        return lambda item, scope: nearest_first(item, scope)[::-1]

    def _filtered(self, base: Items, predicates: Sequence[Expr]) -> Items:
        sieves = [self._sieve(predicate) for predicate in predicates]

        def run(item: Item | None, scope: Scope) -> Sequence[Item]:
            items = base(item, scope)
            for sieve in sieves:
                items = sieve(items, scope)
            return items

        return run if sieves else base

    def _sieve(self, predicate: Expr) -> Sieve:
        if position := navigation.fixed_position(predicate):
            return lambda items, scope: items[position - 1 : position]
        if predicate == tree.Call("last"):
            return lambda items, scope: items[-1:]
        return navigation.sieve(self._code(predicate, "items"), reads_place(predicate))

    def _condition(self, expr: tree.Binary) -> Code[bool]:
        form: Form = "values" if expr.op in tree.COMPARISONS else "truth"
        left, right = self._code(expr.left, form), self._code(expr.right, form)
        if expr.op == "and":
            return lambda item, scope: left(item, scope) and right(item, scope)
        if expr.op == "or":
            return lambda item, scope: left(item, scope) or right(item, scope)
        return operators.comparison(expr, left, right)

    def _quantified(self, expr: tree.Quantified) -> Code[bool]:
        source, test = self._code(expr.source, "items"), self._code(expr.test, "truth")
        return operators.quantified(expr, source, test)

    def _call(self, call: tree.Call) -> Code[Any]:
        run, takes, _, in_context = self.functions[call.name]
        args = [self._code(arg, takes[min(n, len(takes) - 1)]) for n, arg in enumerate(call.args)]
        if len(args) in (1, 2) and not in_context:  # The usual calls build no list.
            first, second = args[0], args[-1]
            if len(args) == 1:
                return lambda item, scope: tick() or run(first(item, scope))
            return lambda item, scope: tick() or run(first(item, scope), second(item, scope))

        def code(item: Item | None, scope: Scope) -> Any:
            values = [arg(item, scope) for arg in args]
            tick()
            return run(item, scope, *values) if in_context else run(*values)

        return code

    def _sql(self, call: tree.Sql) -> Items:
        args = [self._code(arg, "values") for arg in call.args]
        return lambda item, scope: as_node(scope.current).compute(
            call, [arg(item, scope) for arg in args]
        )

    def _shared(self, expr: Shared, form: Form) -> Code[Any]:
        anchor = Compiler()._code(expr.anchor, "items")
        return memos.shared(expr, anchor, self._inside(expr, expr.body, form))

    def _running_sum(self, expr: RunningSum) -> Code[Value]:
        whole = self._code(expr.body, "value")
        if self.tracing:
            return whole
        return memos.running_sum(expr, self._inside(expr, expr.term, "value"), whole)

    def _inside(self, memoized: Memoized, expr: Expr, form: Form) -> Code[Any]:
        self._within.append(memoized)
        code = self._code(expr, form)
        self._within.pop()
        return code


def _converted(code: Code[Any], given: Form, wanted: Form) -> Code[Any]:
    if given == wanted or (given, wanted) == ("values", "items"):
        return code
    if wanted == "text":
        one = _converted(code, given, "value")
        return lambda item, scope: "" if (value := one(item, scope)) is None else spell(value)
    if given not in ("items", "values"):
        if wanted == "value":
            return code
        if wanted != "truth":
            return lambda item, scope: _optional(code(item, scope))
        return lambda item, scope: truth_of(_optional(code(item, scope)))
    convert = only_value if wanted == "value" else truth_of if wanted == "truth" else atomized
    return lambda item, scope: convert(code(item, scope))


def _optional(item: Item | None) -> Sequence[Item]:
    return () if item is None else (item,)


def _constant(value: Value, form: Form) -> Code[Any]:
    result = _converted(lambda item, scope: value, "value", form)(None, Scope(None, {}))
    return lambda item, scope: result


def _step_value(step: Step) -> Code[Value | None]:
    """The commonest operand of all, in one call."""
    axis, test = step.axis, step.test

    def run(item: Item | None, scope: Scope) -> Value | None:
        nodes = (item if isinstance(item, Node) else as_node(item)).select(axis, test)
        return nodes[0].value() if len(nodes) == 1 else only_value(nodes)

    return run


def _traced(code: Items, step: Step) -> Items:
    def run(item: Item | None, scope: Scope) -> Sequence[Item]:
        nodes = code(item, scope)
        if not nodes and scope.absent is not None and as_node(item).is_null(step.test):
            scope.absent[step] = None
        return nodes

    return run


def _first_present(options: Sequence[Items]) -> Items:
    return lambda item, scope: next(filter(None, (option(item, scope) for option in options)), ())


def _variable(name: str) -> Items:
    def run(item: Item | None, scope: Scope) -> Sequence[Item]:
        if name in scope.variables:
            return scope.variables[name]
        if name == tree.HOLDER and scope.slot:
            return _optional(scope.slot.holder)
        return _optional(scope.old if name == tree.OLD else None)

    return run
