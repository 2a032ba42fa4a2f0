"""Schematron's XPath to the expression tree.

This is XPath's own grammar, and apart from SRML's on purpose: here `null`, `true` and `in` are
names of elements, case counts, and none of SQL's spellings means anything.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from typing import NoReturn

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.expressions import tree
from srml_pg.expressions.depth import check_depth
from srml_pg.expressions.lexer import NAME, ExpressionError, unquote
from srml_pg.expressions.tree import Call, Expr, KindTest, NameTest, Step
from srml_pg.expressions.xpath_signatures import FUNCTIONS, KEPT_TYPES, TYPES, call
from srml_pg.expressions.xpath_tree import ANY_NAMESPACE, Cast, For, Let, Map
from srml_pg.limits import MAX_DEPTH
from srml_pg.xml.elements import XSD

_TOKEN = rf"""(?xs) \s*+ (?:
    (?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
  | (?P<string>'(?>(?:[^']+|'')*)'|"(?>(?:[^"]+|"")*)")
  | (?P<name>{NAME}(?::(?:{NAME}|\*))?|\*:{NAME})
  | (?P<symbol>\(:|\.\.|//|::|:=|[!<>]=|<<|>>|=>|\|\||.)
  | (?P<end>\Z)
)"""

_OR, _AND, _EQUAL, _ORDER, _JOIN, _RANGE, _SUM, _PRODUCT, _UNION, _EXCEPT, _CAST = range(1, 12)
_OPERATORS = {
    "or": ("or", _OR),
    "and": ("and", _AND),
    "=": ("eq", _EQUAL),
    "!=": ("ne", _EQUAL),
    **{s: (op, _ORDER) for s, op in (("<", "lt"), ("<=", "le"), (">", "gt"), (">=", "ge"))},
    **{word: (f"op:{word}", _ORDER) for word in (*tree.COMPARISONS, "is", "<<", ">>")},
    "||": ("concat", _JOIN),
    "to": ("op:to", _RANGE),
    "+": ("add", _SUM),
    "-": ("sub", _SUM),
    "*": ("mul", _PRODUCT),
    "div": ("div", _PRODUCT),
    "mod": ("mod", _PRODUCT),
    "idiv": ("op:idiv", _PRODUCT),
    **dict.fromkeys(("|", "union"), ("union", _UNION)),
    **{word: (f"op:{word}", _EXCEPT) for word in ("intersect", "except")},
    **{word: (word, _CAST) for word in ("cast", "castable", "instance", "treat")},
}
_AXES = (
    *tree.REVERSE_AXES,
    *("child", "attribute", "self", "descendant", "descendant-or-self"),
    *("following", "following-sibling"),
)
_KINDS = (
    *("node", "text", "comment", "processing-instruction"),
    *("element", "attribute", "document-node"),
)
_DESCENDANTS = Step("descendant-or-self", KindTest("node"))
_TOO_DEEP = f"the expression is more than {MAX_DEPTH} levels deep"


@dataclass(frozen=True)
class StaticContext:
    """What the names in an expression stand for."""

    version: int
    """1, 2 or 3."""
    namespaces: Mapping[str, str]
    variables: Mapping[str, Expr]
    document: Callable[[str], Expr]
    """What stands for `document('location')`."""


def parse_xpath(text: str, context: StaticContext) -> Expr:
    """The tree for an expression. Raises RuleSetError."""
    parser = _Parser(text, context)
    expr = parser.series()
    if parser.kind != "end":
        parser.unexpected("an operator")
    # Each level takes a token, or half of a `//`.
    return check_depth(expr) if 2 * len(parser.tokens) > MAX_DEPTH else expr


@cache
def _token() -> re.Pattern[str]:
    return re.compile(_TOKEN)


def _tokens(text: str) -> list[tuple[str, str, int]]:
    """The kind, text and position of each token, and then of two ends."""
    tokens: list[tuple[str, str, int]] = []
    match, at = _token().match, 0
    while (found := match(text, at)) and (kind := found.lastgroup or "end") != "end":
        word, start, at = found[kind], found.start(kind), found.end()
        if word == "(:":
            at = _after_comment(text, start)
        elif word in ("'", '"'):
            raise ExpressionError("the quoted text is never closed", text, start)
        else:
            tokens.append((kind, word, start))
    return tokens + [("end", "", len(text))] * 2


def _after_comment(text: str, start: int) -> int:
    depth = 0
    for mark in re.compile(r"\(:|:\)").finditer(text, start):
        depth += 1 if mark[0] == "(:" else -1
        if not depth:
            return mark.end()
    raise ExpressionError("the comment is never closed", text, start)


class _Parser:
    def __init__(self, text: str, context: StaticContext) -> None:
        self.text, self.context = text, context
        self.tokens = _tokens(text)
        self.at = self.depth = 0
        self.kind, self.word, _ = self.tokens[0]
        self.bound: list[str] = []

    def take(self) -> str:
        word = self.word
        self.at += self.kind != "end"
        self.kind, self.word, _ = self.tokens[self.at]
        return word

    def accept(self, word: str) -> bool:
        return self.word == word and bool(self.take())

    def expect(self, word: str) -> None:
        if not self.accept(word):
            self.unexpected(f'"{word}"')

    def ahead(self) -> str:
        return self.tokens[self.at + 1][1]

    def fail(self, reason: str, at: int | None = None) -> NoReturn:
        position = self.tokens[self.at if at is None else at][2]
        raise ExpressionError(reason, self.text, position) from None

    def unexpected(self, wanted: str) -> NoReturn:
        if self.word in ("{", "?", "#"):
            self.fail(f'maps, arrays and functions as values are not supported ("{self.word}")')
        found = f'"{self.word[:40]}"' if self.word else "the end"
        self.fail(f"expected {wanted}, found {found}")

    def needs_version_3(self) -> None:
        if self.context.version < 3:
            self.fail(f'"{self.word}" is XPath 3, and needs queryBinding="xslt3"')

    def series(self) -> Expr:
        items = self.items()
        return items[0] if len(items) == 1 else tree.Series(items)

    def items(self) -> tuple[Expr, ...]:
        found = [self.operation()]
        while self.accept(","):
            found.append(self.operation())
        return tuple(found)

    def arguments(self) -> tuple[Expr, ...]:
        self.expect("(")
        found = () if self.word == ")" else self.items()
        self.expect(")")
        return found

    def operation(self, floor: int = _OR) -> Expr:
        """An operand, and the operators after it that bind at least as tightly as `floor`."""
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(_TOO_DEEP)
        left, compared = self.keyword() or self.signed(), False
        while (operator := _OPERATORS.get(self.word)) and operator[1] >= floor:
            op, level = operator
            if level in (_EQUAL, _ORDER) and self.context.version > 1:
                if compared:
                    self.fail("comparisons do not chain; add brackets")
                compared, level = True, _ORDER
            elif level == _JOIN:
                self.needs_version_3()
            if level == _CAST:
                left = self.cast(left)
            elif op in ("or", "and", "union"):
                chain = [left]
                while _OPERATORS.get(self.word) == operator:
                    self.take()
                    chain.append(self.operation(level + 1))
                left = balanced(op, chain)
            else:
                self.take()
                right = self.operation(level + 1)
                is_binary = op in tree.ARITHMETIC or op in tree.COMPARISONS
                left = tree.Binary(op, left, right) if is_binary else Call(op, (left, right))
        self.depth -= 1
        return left

    def keyword(self) -> Expr | None:
        """An `if`, or an expression that binds variables, if one is next."""
        if self.word == "if" and self.ahead() == "(":
            self.take()
            self.expect("(")
            condition = self.series()
            self.expect(")")
            self.expect("then")
            then = self.operation()
            self.expect("else")
            return tree.If(condition, then, self.operation())
        if self.word not in ("for", "let", "some", "every") or self.ahead() != "$":
            return None
        if self.word == "let":
            self.needs_version_3()
        word, sources = self.take(), list[Expr]()
        while not sources or self.accept(","):
            self.expect("$")
            name = self.name()
            self.expect(":=" if word == "let" else "in")
            sources.append(self.operation())
            self.bound.append(name)
        self.expect("return" if word in ("for", "let") else "satisfies")
        body = self.operation()
        for source in reversed(sources):
            if word in ("for", "let"):
                body = (For if word == "for" else Let)(self.bound.pop(), source, body)
            else:
                body = tree.Quantified(word == "every", self.bound.pop(), source, body)
        return body

    def cast(self, operand: Expr) -> Expr:
        if self.word == "treat":
            self.fail('"treat as" is not supported')
        operator = self.take()
        self.expect("of" if operator == "instance" else "as")
        if operator == "instance" and self.word in _KINDS and self.ahead() == "(":
            is_attribute = self.word == "attribute"
            _, test = self.node_test("attribute" if is_attribute else "self")
            if is_attribute and isinstance(test, NameTest):
                self.fail("this form of attribute() is not supported")
            nodes = Call("op:nodes", (operand,))
            return Call("op:instance", (operand, tree.Path(nodes, Step("self", test))))
        type = self.type_name(KEPT_TYPES if operator == "instance" else TYPES)
        signs = ("?", "*", "+") if operator == "instance" else ("?",)
        return Cast(operator, operand, type, self.take() if self.word in signs else "")

    def type_name(self, known: frozenset[str]) -> str:
        at, test = self.at, self.name_test()
        if test.namespace != XSD or test.local not in known:
            self.fail(f"the type {self.tokens[at][1]} is not supported here", at)
        return test.local

    def signed(self) -> Expr:
        if self.word in ("-", "+"):
            sign = self.take()
            # In XPath 1.0, `-a | b` is the negation of the union.
            operand = tree.Negate(self.operation(_CAST + 1 if self.context.version > 1 else _UNION))
            return operand if sign == "-" else tree.Negate(operand)
        left = self.path()
        while self.word in ("!", "=>"):
            self.needs_version_3()
            is_map = self.take() == "!"
            left = Map(left, tree.Series((self.path(),))) if is_map else self.call(left)
        return left

    def path(self) -> Expr:
        if self.word == "/" and not self.starts_step(self.at + 1):
            self.take()
            return tree.Root()
        left = tree.Root() if self.word in ("/", "//") else self.step()
        while self.word in ("/", "//"):
            if self.take() == "//":
                left = tree.Path(left, _DESCENDANTS)
            left = tree.Path(left, self.step())
        return left

    def starts_step(self, at: int) -> bool:
        kind, word, _ = self.tokens[at]
        return kind not in ("symbol", "end") or word in ("*", "@", ".", "..", "(", "$")

    def step(self) -> Expr:
        base = self.primary()
        if base is None:
            axis, test = self.axis_and_test()
        predicates = []
        while self.accept("["):
            predicates.append(self.series())
            self.expect("]")
        if base is None:
            return Step(axis, test, tuple(predicates))
        return tree.Filter(base, tuple(predicates)) if predicates else base

    def axis_and_test(self) -> tuple[str, tree.NodeTest]:
        if not self.starts_step(self.at):
            self.unexpected("a value")
        if self.accept(".."):
            return "parent", KindTest("node")
        if self.accept("@"):
            return self.node_test("attribute")
        if self.ahead() != "::":
            is_attribute = self.word == "attribute" and self.ahead() == "("
            return self.node_test("attribute" if is_attribute else "child")
        if self.word not in _AXES:
            self.fail(f"the axis {self.word}:: is not supported{did_you_mean(self.word, _AXES)}")
        axis = self.take()
        self.take()
        return self.node_test(axis)

    def node_test(self, axis: str) -> tuple[str, tree.NodeTest]:
        if self.word not in _KINDS or self.ahead() != "(":
            return axis, self.name_test()
        kind, name = self.take(), None
        self.take()
        if kind == "processing-instruction" and self.word != ")":
            name = unquote(self.take()) if self.kind == "string" else self.name()
        elif kind in ("element", "attribute") and self.word != ")":
            test = self.name_test()
            if test.local or test.namespace:
                if self.word != ")" or (kind == "attribute") != (axis == "attribute"):
                    self.fail(f"this form of {kind}() is not supported")
                self.take()
                return axis, test
        self.expect(")")
        return axis, KindTest(kind, name)

    def name(self) -> str:
        if self.kind != "name":
            self.unexpected("a name")
        return self.take()

    def name_test(self) -> NameTest:
        if self.accept("*"):
            return NameTest(None)
        prefix, _, local = self.name().rpartition(":")
        if not prefix:
            return NameTest(local)
        known = self.context.namespaces
        namespace = ANY_NAMESPACE if prefix == "*" else known.get(prefix)
        if namespace is None:
            cause = f'the namespace prefix "{prefix}" is not declared{did_you_mean(prefix, known)}'
            self.fail(cause, self.at - 1)
        return NameTest(None if local == "*" else local, namespace or None, prefix)

    def primary(self) -> Expr | None:
        """An operand that is not a step, if one is next."""
        if self.kind == "name":
            return self.call() if self.ahead() == "(" and self.word not in _KINDS else None
        if self.kind == "string":
            return tree.Literal(unquote(self.take()))
        if self.kind == "number":
            if len(self.word) > 1000 or len(self.word.lower().partition("e")[2]) > 4:
                self.fail("the number is too long")
            return tree.Number(Decimal(self.word), self.take())
        if self.word == "(":
            items = self.arguments()
            return items[0] if len(items) == 1 else tree.Series(items)
        if self.accept("."):
            return tree.ContextItem()
        if not self.accept("$"):
            return None
        name, known = self.name(), self.context.variables
        if name in self.bound:
            return tree.Variable(name)
        if name not in known:
            advice = did_you_mean(f"${name}", (f"${each}" for each in (*known, *self.bound)))
            self.fail(f'unknown variable "${name}"{advice}', self.at - 1)
        return known[name]

    def call(self, *first: Expr) -> Expr:
        at, written = self.at, self.word
        if self.context.namespaces.get(written.rpartition(":")[0]) == XSD:
            type = self.type_name(TYPES)
            args = (*first, *self.arguments())
            if len(args) != 1:
                self.fail(f"{written}() takes 1 argument, not {len(args)}", at)
            return Cast("cast", args[0], type, "?")
        test = self.name_test()
        if test.namespace not in (None, FUNCTIONS) or not test.local:
            self.fail(f"the function {written}() is not supported", at)
        args = (*first, *self.arguments())
        try:
            if test.local not in ("doc", "document"):
                return call(test.local, args)
            if len(args) == 1 and isinstance(args[0], tree.Literal):
                return self.context.document(args[0].text)
        except RuleSetError as error:
            if error.source:  # It is about the other file, and has its own place.
                raise
            self.fail(error.cause, at)
        self.fail(f"{written}() is supported only with one quoted location", at)


def balanced(op: str, chain: list[Expr]) -> Expr:
    """The same chain of `or`, `and` or `union`, but shallow: a code list may be spelled as one."""
    if len(chain) == 1:
        return chain[0]
    half = (len(chain) + 1) // 2
    left, right = balanced(op, chain[:half]), balanced(op, chain[half:])
    return tree.Union(left, right) if op == "union" else tree.Binary(op, left, right)
