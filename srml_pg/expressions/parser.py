"""XPath, `reg-eval` text and messages to expression trees."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from decimal import Decimal
from functools import partial
from types import MappingProxyType
from typing import NoReturn

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.expressions import hints, sql_operands, sql_operators, tree
from srml_pg.expressions.depth import TOO_DEEP, check_depth
from srml_pg.expressions.lexer import ExpressionError, Token, Tokens, unquote
from srml_pg.expressions.precedence import AND, COMPARISON, OR, PRODUCT, SIGN, SUM, UNION
from srml_pg.expressions.sql_types import read_type
from srml_pg.expressions.steps import DESCENDANTS, KINDS, read_step
from srml_pg.expressions.tree import Expr, Message
from srml_pg.limits import MAX_DEPTH

__all__ = ["ExpressionError", "parse_expression", "parse_infix", "parse_message"]

OPERATORS = {
    "or": ("or", OR),
    "and": ("and", AND),
    **dict.fromkeys(("=", "==", "in"), ("eq", COMPARISON)),
    **dict.fromkeys(("!=", "<>"), ("ne", COMPARISON)),
    "<": ("lt", COMPARISON),
    "<=": ("le", COMPARISON),
    ">": ("gt", COMPARISON),
    ">=": ("ge", COMPARISON),
    "+": ("add", SUM),
    "-": ("sub", SUM),
    "*": ("mul", PRODUCT),
    # A path takes its own slashes first, so "/" gets here only where it cannot be a step.
    **dict.fromkeys(("div", "/"), ("div", PRODUCT)),
    **dict.fromkeys(("mod", "%"), ("mod", PRODUCT)),
    "|": ("union", UNION),
}
"""The first spelling of each operator is XPath's."""

Namespaces = Mapping[str, str]
_NONE: Namespaces = MappingProxyType({})


def parse_expression(
    text: str, namespaces: Namespaces = _NONE, variables: Collection[str] | None = None
) -> Expr:
    """The tree for XPath text. Raises ExpressionError.

    `variables` are the names that may occur free; None leaves that to the caller.
    """
    return _Parser(Tokens(text), namespaces, variables).whole("")


def parse_infix(
    text: str, namespaces: Namespaces = _NONE, variables: Collection[str] | None = None
) -> Expr:
    """The tree for `reg-eval` text, where "/" divides and paths stand inside `#{...}`."""
    return _Parser(Tokens(text), namespaces, variables, infix=True).whole("")


def parse_message(
    text: str, namespaces: Namespaces = _NONE, variables: Collection[str] | None = None
) -> Message:
    """Fixed text, with its white space collapsed, and the `#{...}` expressions in it."""
    text = Tokens(text).text.strip(" \t\r\n")
    parts: list[str | Expr] = []
    done = 0
    while (start := text.find("#{", done)) >= 0:
        tokens = Tokens(text, start + 2)
        parts += [text[done:start], _Parser(tokens, namespaces, variables).whole("}")]
        done = tokens.previous.position + 1
    parts.append(text[done:])
    return tuple(re.sub(r"[ \t\r\n]+", " ", p) if isinstance(p, str) else p for p in parts if p)


class _Parser:
    def __init__(
        self,
        tokens: Tokens,
        namespaces: Namespaces,
        variables: Collection[str] | None,
        *,
        infix: bool = False,
    ) -> None:
        self.tokens = tokens
        self.namespaces = namespaces
        self.free = variables
        self.bound: list[str] = []
        self.infix = infix
        self.depth = 0

    def whole(self, closing: str) -> Expr:
        first = self.tokens.peek()
        if first.text == closing:
            self.tokens.fail("the expression is empty")
        expr = self.operation()
        self.expect(closing)
        try:
            return check_depth(expr)
        except RuleSetError as error:
            self.tokens.fail(error.cause, first)

    def items(self, closing: str) -> tuple[Expr, ...]:
        if self.tokens.accept(closing):
            return ()
        found = [self.operation()]
        while self.tokens.accept(","):
            found.append(self.operation())
        self.expect(closing)
        return tuple(found)

    def operation(self, floor: int = OR) -> Expr:
        """An operand, and the operators after it that bind at least as tightly as `floor`."""
        tokens = self.tokens
        self.depth += 1
        if self.depth > MAX_DEPTH:
            tokens.fail(TOO_DEEP)
        left = self.prefixed() or self.path()
        compared = False
        while True:
            own = OPERATORS.get(tokens.peek().word)
            other = sql_operators.level_at(tokens)
            level = other or (own[1] if own else 0)
            if level < floor:
                break
            if level == COMPARISON and compared and not sql_operators.tests_truth(tokens):
                tokens.fail(hints.chained(left))
            compared = level == COMPARISON
            if own and not other:
                left = self.binary(left, *own)
            else:
                left = sql_operators.read_operator(self, left, level)
        self.depth -= 1
        return left

    def binary(self, left: Expr, op: str, level: int) -> Expr:
        start = self.tokens.take().position
        if op == "union":
            return tree.Union(left, self.operation(level + 1))
        marks = ("--", "<@") if self.infix else ("--", "<@", "/")
        spelling = next((mark for mark in marks if self.tokens.text.startswith(mark, start)), "")
        operation = partial(tree.Binary, op, left, spelling=spelling)
        if level == COMPARISON:
            return sql_operators.with_right(self, level, operation)
        return operation(self.operation(level + 1))

    def prefixed(self) -> Expr | None:
        """An operand that starts with a sign or a keyword, if one is next."""
        tokens = self.tokens
        if signed := sql_operators.read_prefixed(self):
            return signed
        if tokens.accept("-"):
            return tree.Negate(self.operation(SIGN))
        if tokens.accept("+"):
            return tree.Negate(tree.Negate(self.operation(SIGN)))
        if tokens.accept("if", "("):
            condition = _series(self.items(")"))
            self.expect("then")
            then = self.operation()
            self.expect("else")
            return tree.If(condition, then, self.operation())
        word = tokens.peek().word
        if word in ("some", "every") and tokens.peek(1).kind == "variable":
            return self.quantified(tokens.take().word == "every")
        # XPath's not(a) is a call. Any other NOT is SQL's, which takes in a whole comparison.
        if word == "not" and (tokens.peek().text, tokens.peek(1).text) != ("not", "("):
            tokens.take()
            return tree.Call("not", (self.operation(COMPARISON),))
        return None

    def quantified(self, every: bool) -> Expr:
        tokens = self.tokens
        sources: list[Expr] = []
        while not sources or tokens.accept(","):
            variable = tokens.take()
            if variable.kind != "variable" or variable.text[1:] in (tree.OLD, tree.HOLDER):
                tokens.fail("expected a variable other than $old", variable)
            self.expect("in")
            sources.append(self.operation())
            self.bound.append(variable.text[1:])
        self.expect("satisfies")
        test = self.operation()
        for source in reversed(sources):
            test = tree.Quantified(every, self.bound.pop(), source, test)
        return test

    def path(self) -> Expr:
        tokens = self.tokens
        if self.infix:
            return self.casts(self.primary() or self.unexpected("a value"))
        left = tree.Root() if tokens.peek().text in ("/", "//") else self.step()
        rooted = isinstance(left, tree.Root) and tokens.previous.text != ")"
        while tokens.peek().text in ("/", "//") and (rooted or not self.divides(left)):
            slash = tokens.take()
            if slash.text == "//":
                left = tree.Path(left, DESCENDANTS)
            elif rooted and not _starts_step(tokens.peek()):
                return left
            right = self.step()
            around = tokens.text[slash.position - 1 : slash.position + 2 : 2]
            if hints.may_divide(right, spaced=not rooted and around.isspace()):
                tokens.fail(hints.DIVISION, slash)
            left, rooted = tree.Path(left, right), False
        return left

    def divides(self, left: Expr) -> bool:
        """Whether the slash that comes next can only be a quotient: `sum(a) / b`, or `a / 2`."""
        peek = self.tokens.peek
        value = peek(1).kind in ("number", "variable") and peek(2).text != "["
        return peek().text == "/" and (value or peek(1).text in ("-", "+") or hints.is_atomic(left))

    def step(self) -> Expr:
        tokens = self.tokens
        base = self.primary()
        if base is None:
            if not _starts_step(tokens.peek()):
                self.unexpected("a value")
            cast = sql_operands.is_cast(tokens)
            axis, test = read_step(tokens, self.namespaces, cast=cast)
        predicates = []
        while tokens.accept("["):
            predicates.append(sql_operands.read_subscript(self))
            self.expect("]")
        if base is None:
            return self.casts(tree.Step(axis, test, tuple(predicates)))
        return self.casts(tree.Filter(base, tuple(predicates)) if predicates else base)

    def casts(self, operand: Expr) -> Expr:
        while self.tokens.accept("::"):
            operand = tree.Sql("cast", read_type(self.tokens), (operand,))
        return operand

    def primary(self) -> Expr | None:
        """An operand that is not a step, if one is next."""
        tokens = self.tokens
        token = tokens.peek()
        if token.kind in ("number", "string", "variable"):
            return self.atom(tokens.take())
        if tokens.accept("("):
            return _series(self.items(")"))
        if self.infix and tokens.accept("#{"):
            self.infix = False
            operand = self.operation()
            self.expect("}")
            self.infix = True
            return operand
        if not self.infix and tokens.accept("."):
            return tree.ContextItem()
        if token.kind != "name":
            return None
        if spelled := sql_operands.read_operand(self):
            return spelled
        if token.text not in KINDS and tokens.accept(token.word, "("):
            try:
                return sql_operands.read_call(self, token.text)
            except ExpressionError:
                raise
            except RuleSetError as error:
                tokens.fail(error.cause, token)
        if token.word in ("true", "false") and (self.infix or tokens.previous.text[-1:] != "/"):
            return tree.Call(tokens.take().word)
        if self.infix:
            tokens.fail(f"in reg-eval a path stands inside #{{...}}, as in #{{../{token.text}}}")
        return None

    def atom(self, token: Token) -> Expr:
        if token.kind == "number":
            if len(token.text.lower().partition("e")[2].lstrip("+-")) > 3:
                self.tokens.fail("an exponent has at most three digits", token)
            return tree.Number(Decimal(token.text), token.text)
        if token.kind == "string":
            if self.infix and "#{" in token.text:
                self.tokens.fail("#{...} is a value by itself; write it outside the quotes", token)
            return tree.Literal(unquote(token.text), token.text.startswith('"'))
        name = token.text[1:]
        if self.free is not None and name not in self.free and name not in self.bound:
            if name.lower() == "new":
                return tree.Call("current")
            if name == tree.OLD:
                self.tokens.fail('$old needs a rule with "on", such as on="update"', token)
            known = [f"${known}" for known in (*self.free, *self.bound)]
            advice = did_you_mean(token.text, known)
            self.tokens.fail(f'unknown variable "{token.text}"{advice}', token)
        return tree.Variable(name)

    def expect(self, word: str) -> None:
        if not self.tokens.accept(word):
            self.unexpected(f'"{word}"' if word else "an operator")

    def unexpected(self, wanted: str) -> NoReturn:
        token, previous = self.tokens.peek(), self.tokens.previous
        found = f'"{token.text[:40]}"' if token.text else "the end"
        hint = hints.OPENING_HINTS.get(previous.word) or hints.OPERATOR_HINTS.get(token.word)
        if previous.kind == "name" and previous.text.endswith("-"):
            hint = 'a name may hold "-", so write blanks around a minus sign'
        self.tokens.fail(f"expected {wanted}, found {found}" + (f"; {hint}" if hint else ""))


def _series(items: tuple[Expr, ...]) -> Expr:
    return items[0] if len(items) == 1 else tree.Series(items)


def _starts_step(token: Token) -> bool:
    return token.kind not in ("symbol", "end") or token.text in ("*", "@", ".", "..", "(")
