"""An expression of Schematron's XPath as an SRML tree of the same meaning, on untyped documents."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from typing import TypeGuard

from srml_pg.client.conversion.outcome import NotCarried
from srml_pg.engine.common_subexpressions import reads_context, reads_place
from srml_pg.engine.values import try_number
from srml_pg.engine.xpath.functions import FUNCTIONS
from srml_pg.engine.xpath.paths import gives_nodes
from srml_pg.expressions import tree
from srml_pg.expressions.parser import parse_expression
from srml_pg.expressions.targets import parts_of
from srml_pg.expressions.tree import Binary, Call, Expr, Filter, Path, Step
from srml_pg.expressions.xpath_tree import ANY_NAMESPACE, Cast, For, Global, Map
from srml_pg.limits import MAX_TEXT

_ON_TEXT = """contains starts-with ends-with matches string concat substring-before substring-after
    normalize-space translate upper-case lower-case string-length"""
_ON_ITEMS = "exists empty true false count position last current name local-name namespace-uri"
_HERE = tree.ContextItem()
_DAY = parse_expression("substring(normalize-space(.), 1, 10)")
_AS_BOOLEAN = parse_expression(". = true()")


class SrmlWriter:
    """Each method raises NotCarried. `moved` says that the context is not the rule's own node."""

    def __init__(self, version: int, definitions: Mapping[str, Expr]) -> None:
        self._version, self._definitions = version, definitions
        self._bound: dict[str, str] = {}
        """The kind of each variable of `some` and `every`."""
        self.size = 0
        """Variables are written out where they are used, so an expression can multiply."""

    def kind(self, expr: Expr) -> str:
        """`nodes`, `text`, `number`, `boolean`, or `mixed`."""
        self._spend()
        match expr:
            case Step() | tree.Root() | tree.Union() | Call("current"):
                return "nodes"
            case tree.ContextItem():
                return self._bound.get(".", "nodes")
            case Path(_, inner) | Filter(inner) | Call("distinct-values", (inner,)):
                return self.kind(inner)
            case tree.Variable(name) | Global(name):
                return self._bound.get(name) or self.kind(self._definition(name))
            case tree.If() | tree.Series():
                parts = (expr.then, expr.otherwise) if isinstance(expr, tree.If) else expr.items
                kinds = {self.kind(part) for part in parts if part != tree.Series(())} or {"nodes"}
                return kinds.pop() if len(kinds) == 1 else "mixed"
            case Binary(op):
                return "number" if op in tree.ARITHMETIC else "boolean"
            case Cast("cast", _, wanted):
                return {"string": "text", "boolean": "boolean"}.get(wanted, "number")
            case Call(name) if name[3:] in tree.COMPARISONS:
                return "boolean"
            case Call(name):
                return {"text": "text", "truth": "boolean"}.get(FUNCTIONS[name].gives, "number")
            case tree.Literal():
                return "text"
        return "boolean" if isinstance(expr, tree.Quantified | Cast) else "number"

    def _spend(self) -> None:
        self.size += 1
        if self.size > 10 * MAX_TEXT:
            raise NotCarried("it is too long once its variables are written out")

    def _definition(self, name: str) -> Expr:
        if name not in self._definitions:
            raise NotCarried("SRML cannot read another document")
        return self._definitions[name]

    def truth(self, expr: Expr, moved: bool = False) -> Expr:
        """To SRML a node that holds `false` is false, so what is asked is whether it exists."""
        if isinstance(expr, tree.If):
            parts = (self.truth(part, moved) for part in tree.operands(expr))
            return tree.If(*parts)
        if self.kind(expr) == "mixed":
            raise NotCarried("a condition mixes nodes with values")
        written = self.items(expr, moved)
        return Call("exists", (written,)) if self.kind(expr) == "nodes" else written

    def one(self, expr: Expr, moved: bool = False) -> Expr:
        """Where one value is wanted, XPath 1.0 takes the first node."""
        written = self.items(expr, moved)
        is_one = expr == _HERE or (isinstance(expr, Step) and expr.axis in ("attribute", "parent"))
        if self._version > 1 or is_one or self.kind(expr) != "nodes":
            return written
        return Filter(written, (tree.Number(Decimal(1), "1"),))

    def items(self, expr: Expr, moved: bool = False) -> Expr:
        self._spend()
        match expr:
            case Map() | For():
                raise NotCarried('SRML has no "for", "let" or "!"')
            case Step(axis, test, predicates):
                test, asked = _node_test(test)
                return Step(axis, test, (*asked, *self._predicates(predicates, "nodes")))
            case Filter(base, predicates):
                return Filter(
                    self.items(base, moved), self._predicates(predicates, self.kind(base))
                )
            case Path(left, right):
                return Path(self.items(left, moved), self.items(right, True))
            case tree.Variable(name) | Global(name) if name not in self._bound:
                return self._inlined(expr, self._definition(name), moved)
            case tree.If(condition, then, otherwise):
                branches = (self.items(branch, moved) for branch in (then, otherwise))
                return tree.If(self.truth(condition, moved), *branches)
            case tree.Series(items):
                return tree.Series(tuple(self.items(item, moved) for item in items))
            case tree.Union(left, right):
                return tree.Union(self.items(left, moved), self.items(right, moved))
            case Binary("and" | "or" as op, left, right):
                return Binary(op, self.truth(left, moved), self.truth(right, moved))
            case Binary(op, left, right) if op in tree.COMPARISONS:
                return self._comparison(op, left, right, moved)
            case Binary(op, left, right):
                return Binary(op, self.one(left, moved), self.one(right, moved))
            case tree.Negate(operand):
                return tree.Negate(self.one(operand, moved))
            case tree.Quantified(every, name, source, test):
                written, outer = self.items(source, moved), self._bound
                self._bound = {**outer, name: self.kind(source)}
                try:
                    return tree.Quantified(every, name, written, self.truth(test, moved))
                finally:
                    self._bound = outer
            case Cast():
                return self._cast(expr, moved)
            case Call(name, args):
                return self._call(name, args, moved)
        return expr

    def _predicates(self, predicates: tuple[Expr, ...], kind: str) -> tuple[Expr, ...]:
        outer, self._bound = self._bound, {**self._bound, ".": kind}
        try:
            return tuple(self.truth(predicate, True) for predicate in predicates)
        finally:
            self._bound = outer

    def _inlined(self, variable: Expr, value: Expr, moved: bool) -> Expr:
        outer, self._bound = self._bound, {}
        try:
            written = self.items(value)
        finally:
            self._bound = outer
        if isinstance(variable, Global) and Call("current") in tree.walk(written):
            raise NotCarried("a variable outside the rule reads current()")
        if reads_place(written):
            raise NotCarried("a variable reads position() or last()")
        is_rooted = isinstance(parts_of(written)[0], tree.Root)
        if is_rooted or not reads_context(written) or not (moved or isinstance(variable, Global)):
            return written
        return Path(tree.Root() if isinstance(variable, Global) else Call("current"), written)

    def _comparison(self, op: str, left: Expr, right: Expr, moved: bool) -> Expr:
        if _is_date(left) and _is_date(right):  # As text, their order is that of time.
            first, second = (Path(self.items(s.operand, moved), _DAY) for s in (left, right))
            return Binary(op, first, second)
        kinds = {self.kind(left), self.kind(right)}
        if "mixed" in kinds:
            raise NotCarried("a comparison mixes kinds of values")
        if self._version == 1 and "boolean" in kinds:
            sides = (Call("boolean", (self.truth(side, moved),)) for side in (left, right))
            return Binary(op, *sides)
        a, b = self.items(left, moved), self.items(right, moved)
        if self._version == 1 and ("number" in kinds or op not in ("eq", "ne")):
            return Binary(op, self._each("number", left, a), self._each("number", right, b))
        # SRML compares two untyped values as numbers if both are. One typed side prevents that.
        if kinds <= {"nodes", "text"} and not (_is_word(a) or _is_word(b)):
            return Binary(op, self._each("string", left, a), self._each("string", right, b))
        return Binary(op, a, b)

    def _each(self, function: str, original: Expr, written: Expr) -> Expr:
        """Each of the items as text, or as a number."""
        kind = self.kind(original)
        if isinstance(written, tree.Series):
            return tree.Series(tuple(self._each(function, original, i) for i in written.items))
        if kind == "nodes" and written != _HERE:
            return Path(written, Call(function, (_HERE,)))
        is_done = kind == "number" or (function == "string" and isinstance(written, Call | Path))
        return written if is_done else Call(function, (written,))

    def _cast(self, cast: Cast, moved: bool) -> Expr:
        kind, operand = self.kind(cast.operand), self.one(cast.operand, moved)
        if cast.operator == "cast" and cast.type == "string":
            return (
                self._each("string", cast.operand, operand)
                if kind == "nodes"
                else Call("string", (operand,))
            )
        if (cast.operator, cast.type, kind) == ("cast", "boolean", "nodes"):
            return Path(operand, _AS_BOOLEAN)
        is_exact = cast.type in ("decimal", "double") or (
            cast.type == "integer" and kind != "number"
        )
        if cast.operator == "cast" and is_exact:
            return Call("number", (operand,))
        words = {"cast": "cast as", "castable": "castable as", "instance": "instance of"}
        raise NotCarried(f'SRML has no "{words[cast.operator]} xs:{cast.type}"')

    def _call(self, name: str, args: tuple[Expr, ...], moved: bool) -> Expr:
        if name.startswith("op:") and name[3:] in tree.COMPARISONS:
            return self._comparison(name[3:], args[0], args[1], moved)
        if name in ("not", "boolean"):
            return Call(name, (self.truth(args[0], moved),))
        if name == "round" and not args[1:]:  # XPath rounds a half up, and SRML away from zero.
            half = tree.Number(Decimal("0.5"), "0.5")
            return Call("floor", (Binary("add", self.one(args[0], moved), half),))
        if name in (*_ON_TEXT.split(), "number", "abs", "floor", "ceiling", "substring"):
            return Call(name, tuple(self.one(arg, moved) for arg in args))
        if name in _ON_ITEMS.split():
            write = self.one if "name" in name else self.items
            return Call(name, tuple(write(arg, moved) for arg in args))
        if name in ("sum", "avg", "min", "max", "distinct-values") and not args[1:]:
            written = self.items(args[0], moved)
            if name not in ("sum", "avg") and self.kind(args[0]) == "nodes":
                written = self._each("string" if "-" in name else "number", args[0], written)
            return Call(name, (written,))
        spelled = f'"{name[3:]}"' if name.startswith("op:") else f"{name}() like this one"
        raise NotCarried(f"SRML has no {spelled}")


def _node_test(test: tree.NodeTest) -> tuple[tree.NodeTest, tuple[Expr, ...]]:
    """A test that SRML has, and the predicates that make up the difference."""
    if isinstance(test, tree.NameTest) and test.namespace == ANY_NAMESPACE:
        named = Binary("eq", Call("local-name", (_HERE,)), tree.Literal(test.local or ""))
        return tree.NameTest(None), (named,)
    if isinstance(test, tree.KindTest) and test.kind in ("element", "attribute", "document-node"):
        raise NotCarried(f"SRML has no {test.kind}()")
    return replace(test, prefix=None) if isinstance(
        test, tree.NameTest
    ) and not test.namespace else test, ()


def _is_date(expr: Expr) -> TypeGuard[Cast]:
    is_cast = isinstance(expr, Cast) and (expr.operator, expr.type) == ("cast", "date")
    return is_cast and all(map(gives_nodes, tree.operands(expr)))


def _is_word(expr: Expr) -> bool:
    """Whether it is surely text that is no number."""
    if isinstance(expr, tree.Series):
        return all(map(_is_word, expr.items))
    return isinstance(expr, tree.Literal) and try_number(expr.text) is None
