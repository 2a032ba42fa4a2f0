"""An SRML expression as XPath 2.0 of the same meaning.

SRML converts values by what they meet, and XPath does not. So each conversion is written out, going
by the XSD's types where there are any.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeGuard

from srml_pg.client.conversion import xpath_terms as terms
from srml_pg.client.conversion.outcome import NotCarried
from srml_pg.client.conversion.xpath_terms import (
    AND,
    COMPARISON,
    LOOSE,
    OR,
    PATH,
    PRODUCT,
    SIGN,
    STEP,
    SUM,
    UNION,
    Term,
    call,
    kind_of,
    quoted,
    truth,
    values,
)
from srml_pg.documents.element_types import Shape, Shapes
from srml_pg.documents.names import Names, local_part, namespace_part
from srml_pg.engine.decimals import spell_number
from srml_pg.engine.kinds import Kind
from srml_pg.engine.values import try_number
from srml_pg.expressions import tree
from srml_pg.expressions.match_patterns import ANY_DEPTH
from srml_pg.expressions.printer import show
from srml_pg.expressions.targets import parts_of
from srml_pg.expressions.tree import Expr
from srml_pg.xml.elements import XML_NAMESPACE, XSD

_SIGNS = {"eq": "=", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "div": "div", "mod": "mod"}
_ON_TEXT = {
    **dict.fromkeys(("contains", "starts-with", "ends-with", "matches"), Kind.BOOLEAN),
    **dict.fromkeys(("string", "concat", "substring-before", "substring-after"), Kind.TEXT),
    **dict.fromkeys(("normalize-space", "translate", "upper-case", "lower-case"), Kind.TEXT),
    "string-length": Kind.NUMBER,
}
_ON_ITEMS = {
    **dict.fromkeys(("exists", "empty", "true", "false"), Kind.BOOLEAN),
    **dict.fromkeys(("count", "position", "last"), Kind.NUMBER),
    **dict.fromkeys(("name", "local-name", "namespace-uri"), Kind.TEXT),
}
_DAY = "xs:dayTimeDuration('P1D')"
NOTHING = Term("()", STEP, None)


class XPathWriter:
    def __init__(self, shapes: Shapes, names: Names) -> None:
        self._shapes, self._names = shapes, names
        self.prefixes = {XSD: "xs", XML_NAMESPACE: "xml"}
        """By namespace."""
        self.variables: dict[object, Term] = {}
        """What stands for each Variable, for the Target and for `current()`."""
        self.differences: dict[str, None] = {}
        """Where what has been written is only nearly the same."""

    def term(self, expr: Expr, context: Term) -> Term:
        """Raises NotCarried."""
        match expr:
            case tree.Literal(text):
                return Term(quoted(text), STEP, Kind.UNTYPED, literal=text)
            case tree.Number(value, text):
                return Term(spell_number(value), STEP, Kind.NUMBER, literal=text)
            case tree.ContextItem():
                return replace(context, text=".", level=STEP, literal=None)
            case tree.Root():
                return Term("/", LOOSE, None)
            case tree.Variable() | tree.Target() | tree.Call("current"):
                return self.variables.get(expr, NOTHING)
            case tree.Step():
                return self._filtered(self._step(expr, context), expr.predicates)
            case tree.Filter(base, predicates):
                found = self.term(base, context)
                return self._filtered(
                    replace(found, text=f"({found.text})", level=STEP), predicates
                )
            case tree.Path():
                return self._path(parts_of(expr), context)
            case tree.Union(left, right):
                a, b = self.term(left, context), self.term(right, context)
                return _one_of([a, b], f"{a.at(UNION)} | {b.at(PATH)}", UNION)
            case tree.Series(items):
                parts = self._alike([self.term(item, context) for item in items])
                return _one_of(parts, f"({', '.join(part.text for part in parts)})", STEP)
            case tree.If(condition, then, otherwise):
                a, b = self._alike([self.term(then, context), self.term(otherwise, context)])
                test = self.condition(condition, context).text
                return _one_of([a, b], f"if ({test}) then {a.text} else {b.text}", LOOSE)
            case tree.Negate(operand):
                number = values(self.term(operand, context), Kind.NUMBER)
                return Term(f"-{number.at(SIGN)}", SIGN, Kind.NUMBER)
            case tree.Binary("and" | "or" as op, left, right):
                return self.binary(
                    op, self.condition(left, context), self.condition(right, context)
                )
            case tree.Call("not", (operand,)):
                return call("not", Kind.BOOLEAN, self.condition(operand, context))
            case tree.Call("boolean", (operand,)):
                return self.condition(operand, context)
            case tree.Binary(op, left, right):
                return self.binary(op, self.term(left, context), self.term(right, context))
            case tree.Quantified():
                return self._quantified(expr, context)
            case tree.Call(name, args):
                return self._call(name, [self.term(arg, context) for arg in args])
        raise NotCarried(f"{show(expr)} needs a database")

    def condition(self, expr: Expr, context: Term) -> Term:
        if not isinstance(expr, tree.If):
            return truth(self._tested(expr, context))
        test, then, otherwise = (self.condition(part, context).text for part in tree.operands(expr))
        return Term(f"if ({test}) then {then} else {otherwise}", LOOSE, Kind.BOOLEAN)

    def _tested(self, expr: Expr, context: Term) -> Term:
        """A term for a condition or a predicate, where a number differs from its spelling."""
        term = self.term(expr, context)
        if term.kind is not Kind.UNTYPED:
            return term
        if _is_extreme(expr):
            items = values(self.term(expr.args[0], context))
            return replace(_over_values(expr.name, items, spelled=False), kind=Kind.NUMBER)
        if any(map(_is_extreme, tree.walk(expr))):
            raise NotCarried(f"it tests {show(expr)}, which may be a number or text")
        return term

    def _name(self, tag: str, written: str | None) -> str:
        if not (namespace := namespace_part(tag)):
            return tag
        if namespace not in self.prefixes:
            is_free = written and written not in self.prefixes.values()
            self.prefixes[namespace] = written if written and is_free else f"ns{len(self.prefixes)}"
        return f"{self.prefixes[namespace]}:{local_part(tag)}"

    def _step(self, step: tree.Step, context: Term) -> Term:
        axis = {"child": "", "attribute": "@"}.get(step.axis, f"{step.axis}::")
        if isinstance(step.test, tree.KindTest):
            text = show(replace(step, predicates=()))
            return Term(text, STEP, None, may_be_text=step.axis not in ("parent", "ancestor"))
        assert isinstance(step.test, tree.NameTest)
        tags = self._names.tags(step.axis, step.test)
        found = {tag: frozenset(self._declared(step.axis, tag, context)) for tag in tags}
        tags = tuple(tag for tag in tags if found[tag]) or tags
        if not tags:
            raise NotCarried(f'"{step.test.local}" is not a name in XML')
        names = [self._name(tag, step.test.prefix) for tag in tags]
        text = axis + names[0]
        if names[1:] and step.axis != "attribute":
            text = f"{axis}*[{' or '.join(f'self::{name}' for name in names)}]"
        if step.test.local is None and self._shapes.schema:
            self.differences["what * selects is read as untyped, whatever the XSD declares"] = None
        return Term(text, STEP, None, frozenset().union(*found.values()))

    def _declared(self, axis: str, tag: str, context: Term) -> Iterable[Shape]:
        everywhere = self._shapes.elements
        if axis not in ("child", "attribute") or (axis == "child" and not context.shapes):
            return everywhere.get(tag, ())
        holders = context.shapes or {shape for same in everywhere.values() for shape in same}
        inner = (h.child(tag) if axis == "child" else h.attribute(tag) for h in holders)
        return [shape for shape in inner if shape.declaration]

    def _filtered(self, base: Term, predicates: tuple[Expr, ...]) -> Term:
        text = base.text
        for predicate in predicates:
            test = self._tested(predicate, base)
            text += f"[{(test if test.kind is Kind.NUMBER else truth(test)).text}]"
        return replace(base, text=text, literal=None)

    def _path(self, parts: list[Expr], context: Term) -> Term:
        texts: list[str] = []
        for number, part in enumerate(parts):
            context = self.term(part, context)
            is_implied = (
                part == ANY_DEPTH and 0 < number < len(parts) - 1 and (number == 1 or texts[-1])
            )
            texts.append(
                "" if is_implied or (part, number) == (tree.Root(), 0) else context.at(STEP)
            )
        return replace(context, text="/".join(texts), level=PATH, literal=None)

    def _alike(self, options: list[Term]) -> list[Term]:
        """Terms that may stand in each other's place, as nodes or as values of one kind."""
        present = [term for term in options if term.text != "()"]
        kinds = set(map(kind_of, present))
        spacings = {shape.value_type.white_space for term in present for shape in term.shapes}
        if all(term.kind is None for term in present) and len(kinds) < 2 and len(spacings) < 2:
            return options
        typed = kinds - {Kind.UNTYPED} or kinds
        if len(typed) > 1:
            raise NotCarried(f"one expression gives both {' and '.join(sorted(typed))}")
        return [term if term.text == "()" else values(term, min(typed)) for term in options]

    def binary(self, op: str, a: Term, b: Term) -> Term:
        if op in ("and", "or"):
            level = AND if op == "and" else OR
            return Term(f"{truth(a).at(level)} {op} {truth(b).at(level)}", level, Kind.BOOLEAN)
        if op in _SIGNS:
            return self._comparison(_SIGNS[op], a, b)
        sign, level = _ARITHMETIC[op], SUM if op in ("add", "sub") else PRODUCT
        if op == "div" and not (b.literal and b.text.rstrip("0") in ("1", "2", "4", "5")):
            self.differences["a quotient that does not end has about 18 places, and not 20"] = None
        if level == SUM and kind_of(a) is Kind.DATE:
            start = values(a).at(SUM)
            if kind_of(b) is Kind.DATE and op == "sub":
                return Term(f"({start} - {values(b).at(PRODUCT)}) div {_DAY}", PRODUCT, Kind.NUMBER)
            days = values(b, Kind.NUMBER).at(PRODUCT)
            return Term(f"{start} {sign} {days} * {_DAY}", SUM, Kind.DATE)
        a, b = values(a, Kind.NUMBER), values(b, Kind.NUMBER)
        return Term(f"{a.at(level)} {sign} {b.at(level + 1)}", level, Kind.NUMBER)

    def _comparison(self, sign: str, a: Term, b: Term) -> Term:
        a, b = _literal_beside(a, b), _literal_beside(b, a)
        kinds = {kind_of(a), kind_of(b)}
        is_word = any(t.literal is not None and try_number(t.literal) is None for t in (a, b))
        if kinds == {Kind.UNTYPED} and not is_word:
            as_numbers = f"xs:decimal($a) {sign} xs:decimal($b)"
            both = f"{_is_number('$a')} and {_is_number('$b')}"
            test = f"if ({both}) then {as_numbers} else $a {sign} $b"
            each = f"$a in {values(a).text}, $b in {values(b).text}"
            return Term(f"some {each} satisfies {test}", LOOSE, Kind.BOOLEAN)
        typed = kinds - {Kind.UNTYPED} or {Kind.TEXT}
        if len(typed) > 1 and typed != {Kind.TEXT, Kind.NUMBER}:
            raise NotCarried(f"it compares {' with '.join(sorted(typed))}")
        kind = min(typed)
        if kind in (Kind.TIMESTAMP, Kind.TIME):
            self.differences["a time without a zone is in the processor's zone, not in UTC"] = None
        text = f"{values(a, kind).at(SUM)} {sign} {values(b, kind).at(SUM)}"
        return Term(text, COMPARISON, Kind.BOOLEAN)

    def _quantified(self, expr: tree.Quantified, context: Term) -> Term:
        source, key, outer = (
            self.term(expr.source, context),
            tree.Variable(expr.variable),
            self.variables,
        )
        # The prefix keeps it apart from the variables that the conversions use.
        name = f"$each-{expr.variable}"
        self.variables = {**outer, key: replace(source, text=name, level=STEP, literal=None)}
        test = self.condition(expr.test, context)
        self.variables = outer
        word = "every" if expr.every else "some"
        return Term(f"{word} {name} in {source.text} satisfies {test.text}", LOOSE, Kind.BOOLEAN)

    def _call(self, name: str, args: list[Term]) -> Term:
        if name in _ON_TEXT:
            return call(name, _ON_TEXT[name], *(values(arg, Kind.TEXT) for arg in args))
        if name in _ON_ITEMS:
            return call(name, _ON_ITEMS[name], *args)
        if name in ("abs", "floor", "ceiling", "sum", "avg"):
            return call(name, Kind.NUMBER, values(args[0], Kind.NUMBER))
        if name == "number":
            is_boolean = kind_of(args[0]) is Kind.BOOLEAN
            return (
                call("xs:decimal", Kind.NUMBER, values(args[0]))
                if is_boolean
                else values(args[0], Kind.NUMBER)
            )
        if name == "round" and all(
            arg.text.lstrip("-").isdigit() and len(arg.text) < 3 for arg in args[1:]
        ):
            return terms.rounded(values(args[0], Kind.NUMBER), int(args[1].text) if args[1:] else 0)
        if name == "substring":
            place = ", ".join(f"$p{n}" for n in range(1, len(args)))
            loops = ", ".join(
                f"$p{n} in {values(a, Kind.NUMBER).text}" for n, a in enumerate(args[1:], 1)
            )
            text = values(args[0], Kind.TEXT)
            if all(arg.kind is Kind.NUMBER and arg.literal for arg in args[1:]):
                return call(name, Kind.TEXT, text, *args[1:])
            return Term(
                f"for $s in string({text.text}), {loops} return substring($s, {place})",
                LOOSE,
                Kind.TEXT,
            )
        if name in ("min", "max", "distinct-values"):
            return _over_values(name, values(args[0]))
        if name == "coalesce":
            *options, found = self._alike(list(map(values, args)))
            for first in reversed(options):
                choice = f"if (exists({first.text})) then {first.text} else {found.text}"
                found = _one_of([first, found], choice, LOOSE)
            return found
        raise NotCarried(f"XPath has no {name}() like this one")


def _one_of(options: list[Term], text: str, level: int) -> Term:
    kind = next((term.kind for term in options if term.kind), None)
    shapes = frozenset[Shape]().union(*(term.shapes for term in options))
    return Term(text, level, kind, shapes, may_be_text=any(term.may_be_text for term in options))


def _is_number(text: str) -> str:
    return f"{text} castable as xs:decimal"


def _literal_beside(term: Term, other: Term) -> Term:
    """An unquoted number is its spelling beside text, and 0 or 1 is a boolean beside one."""
    if term.kind is Kind.NUMBER and term.literal is not None:
        if kind_of(other) is Kind.TEXT:
            return Term(quoted(term.literal), STEP, Kind.TEXT)
        if kind_of(other) is Kind.BOOLEAN and term.text in ("0", "1"):
            return call("true" if term.text == "1" else "false", Kind.BOOLEAN)
    return term


def _is_extreme(expr: Expr) -> TypeGuard[tree.Call]:
    return isinstance(expr, tree.Call) and expr.name in ("min", "max")


def _over_values(name: str, items: Term, *, spelled: bool = True) -> Term:
    """Untyped values are numbers if they all are."""
    if items.kind is not Kind.UNTYPED:
        return call(name, items.kind, items)
    all_numbers = f"every $v in {items.text} satisfies {_is_number('$v')}"
    as_numbers = f"{name}({values(items, Kind.NUMBER).text})"
    if spelled:
        as_numbers = f"for $m in {as_numbers} return string($m)"
    return Term(
        f"if ({all_numbers}) then {as_numbers} else {name}({items.text})", LOOSE, items.kind
    )
