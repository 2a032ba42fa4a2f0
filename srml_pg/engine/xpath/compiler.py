"""The compiler, with XPath's meaning in place of SRML's wherever the two differ.

The forms, conditionals, calls, predicates' order and the sharing of common parts are inherited.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

from srml_pg.engine import kinds, memos
from srml_pg.engine.cancellation import tick
from srml_pg.engine.common_subexpressions import (
    RunningSum,
    Shared,
    is_closed,
    planned,
    reads_place,
)
from srml_pg.engine.comparisons import TESTS
from srml_pg.engine.compiler import Compiler
from srml_pg.engine.functions import Form
from srml_pg.engine.kinds import MAX_ITEMS, SEVERAL_VALUES, TOO_MANY_ITEMS, CannotCompute
from srml_pg.engine.navigation import are_peers, fixed_position
from srml_pg.engine.scope import Code, Scope
from srml_pg.engine.values import Untyped
from srml_pg.engine.xpath import casts, comparisons, forms, lookups, paths, regexes
from srml_pg.engine.xpath.functions import FUNCTIONS, FUNCTIONS_1
from srml_pg.engine.xpath.nodes import XNode, selector, tag_of
from srml_pg.engine.xpath.operators import calculate, negate
from srml_pg.engine.xpath.sequences import Items, as_node, in_order
from srml_pg.errors import RuleSetError
from srml_pg.expressions import tree
from srml_pg.expressions.targets import parts_of
from srml_pg.expressions.tree import Call, Expr, Filter, Path, Step
from srml_pg.expressions.xpath_parser import balanced
from srml_pg.expressions.xpath_tree import Cast, For, Global, Let, Map

_DOWN = ("child", "attribute", "self")
_OWN_LIMITS = {
    *(kinds.TEXT_TOO_LONG, TOO_MANY_ITEMS, kinds.NUMBER_TOO_LONG, casts.INTEGER_TOO_LONG),
    *(kinds.BAD_PATTERN, regexes.TOO_MANY_TRIES),
}
"""The causes that may be no error in XPath, as for a pattern that has a back-reference."""


class XPathCompiler(Compiler):
    """Compiles the expressions of one Schematron schema, to run in an XPathScope."""

    def __init__(self, version: int, definitions: Mapping[str, Expr]) -> None:
        """`definitions` has the value of each Global, and of each variable of a rule."""
        super().__init__()
        self.version = version
        self.functions = FUNCTIONS_1 if version == 1 else FUNCTIONS
        self._definitions = definitions
        self._defined: dict[str, Code[Items]] = {}
        self._absolute: dict[Expr, Code[Items]] = {}

    def program(self, expr: Expr, form: Form) -> Code[Any]:
        # Most expressions only look down from their node, and planning would find nothing in them.
        parts = tree.walk(expr)
        if any(type(p) is tree.Root or (type(p) is Step and p.axis not in _DOWN) for p in parts):
            expr = planned(paths.without_walks(expr))
        return self._code(expr, form)

    def _converted(self, code: Code[Any], given: Form, wanted: Form) -> Code[Any]:
        return forms.converted(code, given, wanted, self.version)

    def _code(self, expr: Expr, form: Form) -> Code[Any]:
        match expr:
            case Step() | Path() | Filter() | tree.Union() | tree.ContextItem():
                return self._selection(expr, form)
            case tree.Literal() | tree.Number():
                return self._constant(self._literal(expr), form)
            case tree.Binary(op, left, right) if op in tree.ARITHMETIC:
                return self._converted(self._arithmetic(op, left, right), "value", form)
            case tree.Negate(operand):
                number = self._code(operand, "number")
                negated = _unless_absent(number, negate)
                return self._converted(negated, "value", form)
            case Cast():
                given: Form = "value" if expr.operator == "cast" else "truth"
                return self._converted(self._cast(expr), given, form)
            case RunningSum(body):  # It would add in another order, which doubles can tell.
                return self._code(body, form)
            case Call("not", (operand,)) if form == "truth":
                holds = self._code(operand, "truth")
                return lambda item, scope: not holds(item, scope)
            case Call("exists", (operand,)) if form == "truth" and paths.gives_nodes(operand):
                return self._code(operand, "truth")
            case Call("true" | "false" as name):
                return self._constant(name == "true", form)
            case Call("op:guard", args):
                return _guarded(self._code(args[0], form), form, is_current=bool(args[1:]))
        return super()._code(expr, form)

    def _literal(self, expr: Expr) -> casts.Atom:
        if not isinstance(expr, tree.Number):
            return expr.text if isinstance(expr, tree.Literal) else None
        if self.version == 1 or "e" in expr.text.lower():
            return float(expr.text)
        return expr.value if "." in expr.text else int(expr.text)

    def _constant(self, value: casts.Atom, form: Form) -> Code[Any]:
        code = self._converted(lambda item, scope: value, "value", form)
        try:
            result = code(None, Scope(None, {}))
        except CannotCompute:  # It fails only if its branch is taken.
            return code
        return lambda item, scope: result

    def _selection(self, expr: Expr, form: Form) -> Code[Any]:
        """A path, with short ways to what is wanted of it most often."""
        as_text = form in ("text", "string")
        tag = tag_of(expr.test) if type(expr) is Step and not expr.predicates else None
        if tag and type(expr) is Step and expr.axis == "attribute" and form != "items":
            read = paths.attribute_text(tag)
            if as_text:
                return lambda item, scope: read(item, scope) or ""
            if form == "truth":
                return lambda item, scope: read(item, scope) is not None
            return self._converted(_unless_absent(read, Untyped), "value", form)
        if form == "truth" and (name := _child_tag(expr)):
            return paths.child(name, form)
        items = self._items(expr)
        if form == "truth" and paths.gives_nodes(expr):
            return lambda item, scope: bool(items(item, scope))
        code = self._converted(items, "items", form)
        if as_text and type(expr) is tree.ContextItem:
            return lambda item, scope: item.string() if type(item) is XNode else code(item, scope)
        is_child = type(expr) is Step and expr.axis == "child"
        return paths.child_text(tag, code) if as_text and tag and is_child else code

    def _items(self, expr: Expr) -> Code[Items]:
        match expr:
            case Map(left, right):
                starts, each = self._code(left, "items"), self._code(right, "items")
                return paths.mapped(starts, each, in_place=reads_place(right))
            case Path():
                if not _is_absolute(expr):
                    return self._path(expr)
                if expr not in self._absolute:  # Many assertions of a schema ask for the same.
                    keep = paths.once if type(parts_of(expr)[0]) is Global else paths.per_document
                    self._absolute[expr] = keep(self._path(expr))
                return self._absolute[expr]
            case tree.Union(left, right):
                return paths.union(self._ordered(left), self._ordered(right))
            case tree.Series(items) if all(
                isinstance(i, tree.Literal | tree.Number) for i in items
            ):
                values = tuple(map(self._literal, items))
                return lambda item, scope: values
            case For():
                return self._for(expr)
            case tree.Variable(name):
                return self._variable(name)
            case Global(name):
                return self._global(name)
            case tree.ContextItem():
                return lambda item, scope: (item,)
        return super()._items(expr)

    def _ordered(self, expr: Expr) -> Code[Items]:
        code = self._code(expr, "items")
        if paths.gives_nodes(expr):
            return code
        return lambda item, scope: in_order(code(item, scope))

    def _path(self, expr: Path) -> Code[Items]:
        left, right = expr.left, expr.right
        if type(right) is Step and right.predicates:  # noqa: SIM102
            if all(map(paths.is_condition, right.predicates)):
                bare = self._items(Path(left, replace(right, predicates=())))
                return self._filtered(bare, right.predicates)
        if tag := _child_tag(right):
            tags = [tag]
            while type(left) is Path and (tag := _child_tag(left.right)):
                left, tags = left.left, [tag, *tags]
            if tag := _child_tag(left):
                return paths.children(None, [tag, *tags], sort=False)
            return paths.children(self._code(left, "items"), tags, sort=not are_peers(left))
        starts = self._code(left, "items")
        starts = starts if paths.gives_nodes(left) else paths.only_nodes(starts)
        code = paths.mapped(starts, self._code(right, "items"), in_place=reads_place(right))
        is_one_step = type(left) is tree.Root and type(right) is Step
        return code if is_one_step or are_peers(expr) else paths.ordered(code)

    def _step(self, step: Step) -> Code[Items]:
        if tag := _child_tag(step):
            return paths.child(tag, "items")
        needed = fixed_position(step.predicates[0]) if step.predicates else None
        select = selector(step.axis, step.test, needed)
        nearest_first = self._filtered(
            lambda item, scope: select(item if type(item) is XNode else as_node(item)),
            step.predicates,
        )
        if step.axis == "parent" or step.axis not in tree.REVERSE_AXES:
            return nearest_first
        return lambda item, scope: nearest_first(item, scope)[::-1]

    def _sieve(self, predicate: Expr) -> paths.Sieve:
        if paths.is_condition(predicate):
            terms = paths.conjuncts(predicate)
            if named := len(list(takewhile(paths.reads_only_name, terms))):
                first = paths.by_name(self._code(balanced("and", terms[:named]), "truth"))
                if not terms[named:]:
                    return first
                rest = paths.by_condition(self._code(balanced("and", terms[named:]), "truth"))
                return lambda items, scope: rest(first(items, scope), scope)
            scan = paths.by_condition(self._code(predicate, "truth"))
            if sides := lookups.key_and_probe(predicate):
                key, probe = (self._code(side, "values") for side in sides)
                return lookups.by_lookup(key, probe, scan)
            return scan
        if fixed_position(predicate) or predicate == Call("last"):
            return super()._sieve(predicate)
        return paths.by_place(self._code(predicate, "items"))

    def _condition(self, expr: tree.Binary) -> Code[bool]:
        if expr.op not in TESTS:
            return super()._condition(expr)
        test, left, right = TESTS[expr.op], expr.left, expr.right
        plain = self._plain_type(left)
        is_numeric = plain is str and self.version == 1 and expr.op not in ("eq", "ne")
        if plain and plain is self._plain_type(right) and not is_numeric:
            first = self._code(left, "value")
            if isinstance(right, tree.Literal | tree.Number):
                value = self._literal(right)
                return lambda item, scope: test(first(item, scope), value)
            second = self._code(right, "value")
            return lambda item, scope: test(first(item, scope), second(item, scope))
        # An attribute's text is quicker to read than its node, but XPath 1.0 tells them apart.
        lefts, rights = (
            self._code(side, "values" if _is_attribute(side) and self.version > 1 else "items")
            for side in (left, right)
        )
        if isinstance(right, tree.Literal) and expr.op in ("eq", "ne"):
            return comparisons.with_text(test, lefts, right.text, self.version)
        return comparisons.general(test, lefts, rights, self.version)

    def _plain_type(self, expr: Expr) -> type | None:
        """The type of an expression that is always one string, or always one integer."""
        match expr:
            case tree.Literal():
                return str
            case tree.Number():
                return int if expr.text.isdigit() else None
            case Call("count" | "string-length" | "position" | "last"):
                return int
            case Call(name) if name in self.functions:
                return str if self.functions[name].gives == "text" else None
        return None

    def _arithmetic(self, op: str, left: Expr, right: Expr) -> Code[Any]:
        form: Form = "number" if self.version == 1 else "value"
        first, second = self._code(left, form), self._code(right, form)

        def run(item: Any, scope: Scope) -> casts.Atom | None:
            a, b = first(item, scope), second(item, scope)
            return None if a is None or b is None else calculate(op, a, b)

        return run

    def _cast(self, expr: Cast) -> Code[Any]:
        type, occurrence = expr.type, expr.occurrence
        operand = self._code(expr.operand, "items" if expr.operator == "instance" else "values")

        def cast(item: Any, scope: Scope, values: Items | None = None) -> casts.Atom | None:
            values = operand(item, scope) if values is None else values
            if len(values) == 1:
                return casts.cast(values[0], type)
            if values or not occurrence:
                raise CannotCompute(SEVERAL_VALUES if values else "no value where one is needed")
            return None

        def castable(item: Any, scope: Scope) -> bool:
            values = operand(item, scope)
            try:
                cast(item, scope, values)
            except CannotCompute:
                return False
            return True

        def instance(item: Any, scope: Scope) -> bool:
            items = operand(item, scope)
            if len(items) != 1 and occurrence not in (("*", "+") if items else ("*", "?")):
                return False
            return all(not isinstance(i, XNode) and casts.is_instance(i, type) for i in items)

        codes: dict[str, Code[Any]] = {"cast": cast, "castable": castable, "instance": instance}
        return codes[expr.operator]

    def _quantified(self, expr: tree.Quantified) -> Code[bool]:
        source, test = self._code(expr.source, "items"), self._code(expr.test, "truth")
        name, every = expr.variable, expr.every

        def turns(members: Items, item: Any, scope: Any) -> bool:
            for member in members:
                tick()
                scope.bound[name] = (member,)
                if test(item, scope) is not every:
                    return not every
            return every

        return _binding(name, source, turns)

    def _for(self, expr: For) -> Code[Items]:
        source, body = self._code(expr.source, "items"), self._code(expr.body, "items")

        def turns(members: Items, item: Any, scope: Any) -> Items:
            results: list[Any] = []
            for value in [members] if isinstance(expr, Let) else zip(members):
                tick()
                scope.bound[expr.variable] = value
                results += body(item, scope)
                if len(results) > MAX_ITEMS:
                    raise CannotCompute(TOO_MANY_ITEMS)
            return results

        return _binding(expr.variable, source, turns)

    def _shared(self, expr: Shared, form: Form) -> Code[Any]:
        if _is_absolute(expr.body) and form in ("items", "truth"):
            return self._code(expr.body, form)  # It is kept already, and for all who ask.
        if type(expr.anchor) is tree.Root:
            return paths.per_document(self._code(expr.body, form))
        return memos.shared(expr, self._code(expr.anchor, "items"), self._code(expr.body, form))

    def _definition(self, name: str) -> Code[Items]:
        if name not in self._definitions:
            raise RuleSetError(f'the variable "${name}" belongs to other phases; choose one')
        if name not in self._defined:
            self._defined[name] = self.program(self._definitions[name], "items")
        return self._defined[name]

    def _variable(self, name: str) -> Code[Items]:
        """A rule's variable is computed when it is first read, so that no other can fail it."""

        def run(item: Any, scope: Any) -> Any:
            if name not in scope.bound:
                scope.bound[name] = scope.at(scope.current, scope.home, self._definition(name))
            return scope.bound[name]

        return run

    def _global(self, name: str) -> Code[Items]:
        def run(item: Any, scope: Any) -> Any:
            if name not in scope.globals:
                try:
                    scope.globals[name] = scope.at(scope.document, (1, 1), self._definition(name))
                except CannotCompute as error:
                    scope.globals[name] = error
            if isinstance(value := scope.globals[name], CannotCompute):
                raise CannotCompute(str(value))
            return value

        return run


def _is_absolute(expr: Expr) -> bool:
    is_rooted = type(expr) is Path and type(parts_of(expr)[0]) in (tree.Root, Global)
    return is_rooted and is_closed(expr, frozenset())


def _child_tag(expr: Expr) -> str | None:
    is_bare = type(expr) is Step and expr.axis == "child" and not expr.predicates
    return tag_of(expr.test) if is_bare and isinstance(expr, Step) else None


def _is_attribute(expr: Expr) -> bool:
    return isinstance(expr, Step) and expr.axis == "attribute"


def _unless_absent(code: Code[Any], change: Callable[[Any], Any]) -> Code[Any]:
    return lambda item, scope: None if (value := code(item, scope)) is None else change(value)


def _binding(name: str, source: Code[Items], turns: Callable[[Items, Any, Any], Any]) -> Code[Any]:
    """Gives a variable its outer value back after a loop over it."""

    def run(item: Any, scope: Any) -> Any:
        members: Sequence[Any] = source(item, scope)
        outer = scope.bound.get(name, ())
        try:
            return turns(members, item, scope)
        finally:
            scope.bound[name] = outer

    return run


def _guarded(code: Code[Any], form: Form, *, is_current: bool) -> Code[Any]:
    """A pattern's predicate. Where it cannot be computed the node does not match, as in XSLT."""

    def run(item: Any, scope: Any) -> Any:
        try:
            return scope.at(item, scope.place, code) if is_current else code(item, scope)
        except CannotCompute as error:
            if str(error) in _OWN_LIMITS:  # The node may well match, so it must not be passed over.
                raise
            scope.unmatched[str(error)] = None
            return False if form == "truth" else ()

    return run
