"""SQL's operators. Each is read only where the text could mean nothing in XPath."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from srml_pg.expressions import sql_logic, tree
from srml_pg.expressions.lexer import Tokens
from srml_pg.expressions.precedence import COMPARISON, OR, OTHER, POWER
from srml_pg.expressions.sql_types import read_name
from srml_pg.expressions.targets import parts_of
from srml_pg.expressions.tree import Binary, Expr, Sql

PATTERNS = {"like": "~~", "ilike": "~~*"}
"""The operators behind these words. A `!` before one negates it."""

_SYMBOLS = re.compile(r"(?:[-+*/<>=~!@%^&|?]|#(?!\{)){1,63}")
_THEN_OPERAND = r"[-+]*(?:@|@?\*.*|/.*)?"
_XPATH = re.compile(rf"=>|=<|!|(?:[!<>=]=|<>|[-+*/<>=%|]){_THEN_OPERAND}")
"""One of the language's own operators, perhaps with the start of an operand: `<-`, `=@`."""
_PREFIX = re.compile(r"[~#?]|!!|\|\|?/|@(?:[-@]|\s*\()")
"""The start of a prefix operator. `@a` is an attribute, but `@(a)` is not."""
_NO_ATTRIBUTE = re.compile(r"[\s'($]|ARRAY\[|\w+\(")
_TRUTHS = {"true": True, "false": False, "unknown": None}
_ELEMENT = r'\s*(?:"((?:[^"\\]|\\.)*)"|([^"\\{},\s](?:[^"\\{},]*[^"\\{},\s])?))\s*(?:,|$)'


class Parser(Protocol):
    """What SQL's spellings need from the parser that they extend."""

    tokens: Tokens

    def operation(self, floor: int = OR) -> Expr: ...
    def items(self, closing: str) -> tuple[Expr, ...]: ...
    def expect(self, word: str) -> None: ...


def symbol_at(tokens: Tokens) -> str | None:
    """The operator of PostgreSQL's that comes next, unless XPath reads the same characters."""
    found = _SYMBOLS.match(tokens.text, tokens.peek().position)
    if not found:
        return None
    text = found[0]
    if text == "<@" and _NO_ATTRIBUTE.match(tokens.text, found.end()):
        return text
    if text in ("||@", "||-"):
        return "||"
    return None if _XPATH.fullmatch(text) or "/*" in text else text


def level_at(tokens: Tokens) -> int | None:
    """How tightly the next operator binds, if it is one of SQL's."""
    word = tokens.peek().word
    if word == "not":
        word = tokens.peek(1).word
        return COMPARISON if word in ("in", "between", "similar", *PATTERNS) else None
    if word in ("is", "isnull", "notnull", "between", "similar", "overlaps", *PATTERNS):
        return COMPARISON
    if word == "collate":
        return POWER
    if word == "at":
        return POWER if tokens.peek(1).word == "time" else None
    symbol = symbol_at(tokens)
    return None if symbol is None else POWER if symbol == "^" else OTHER


def tests_truth(tokens: Tokens) -> bool:
    """Whether IS TRUE or the like comes next, which in SQL takes in a whole comparison."""
    return tokens.peek().word == "is" and (
        tokens.peek(2 if tokens.peek(1).word == "not" else 1).word in _TRUTHS
    )


def read_prefixed(parser: Parser) -> Expr | None:
    """Take a prefix operator and its operand, if one is next."""
    tokens = parser.tokens
    found = _SYMBOLS.match(tokens.text, tokens.peek().position)
    if not (found and _PREFIX.match(tokens.text, found.start())):
        return None
    tokens.take_text(found[0])
    return Sql("operator", found[0], (parser.operation(OTHER + 1),))


def read_operator(parser: Parser, left: Expr, level: int) -> Expr:
    """Take the operator whose level `level_at` gave, and what stands on its right."""
    tokens = parser.tokens

    def right() -> Expr:
        return parser.operation(level + 1)

    if symbol := symbol_at(tokens):
        tokens.take_text(symbol)
        return with_right(parser, level, lambda other: Sql("operator", symbol, (left, other)))
    if tokens.accept("at", "time", "zone"):
        return Sql("call", "timezone", (right(), left))
    if tokens.accept("collate"):
        return Sql("collate", read_name(tokens, "collation"), (left,))
    negate = tokens.accept("not")
    word = tokens.take().word
    if word in PATTERNS:
        name = "!" * negate + PATTERNS[word]
        return with_right(parser, level, lambda p: Sql("operator", name, (left, _like(parser, p))))
    if word == "similar":
        parser.expect("to")
        return Sql("operator", "!" * negate + "~", (left, _call("similar_to_escape", right())))
    if word == "in":
        return sql_logic.not_in(left, right())
    if word == "between":
        low = right()
        parser.expect("and")
        if negate:
            return Binary("or", Binary("lt", left, low), Binary("gt", left, right()))
        return Binary("and", Binary("ge", left, low), Binary("le", left, right()))
    if word == "overlaps":
        ends = (
            e for s in (left, right()) for e in (s.items if isinstance(s, tree.Series) else [s])
        )
        return _call("overlaps", *ends)
    if word in ("isnull", "notnull"):
        return tree.Call("empty" if word == "isnull" else "exists", (left,))
    if word != "is":
        tokens.fail('expected "time zone"')
    return _read_is(parser, left)


def _read_is(parser: Parser, left: Expr) -> Expr:
    tokens = parser.tokens
    negate = tokens.accept("not")
    if tokens.accept("null"):
        left = replace(left, as_row=negate) if isinstance(left, tree.Series) else left
        return tree.Call("exists" if negate else "empty", (left,))
    if tokens.accept("distinct", "from"):
        left, right = _fields(left), _fields(parser.operation(COMPARISON + 1))
        if {_bare_name(left), _bare_name(right)} == {"new", "old"}:
            test: Expr = Sql("rows", "", (left, right))
        else:
            test, negate = sql_logic.not_distinct(left, right), not negate
    elif tokens.peek().word in _TRUTHS:
        test = sql_logic.has_truth(left, _TRUTHS[tokens.take().word])
    else:
        tokens.fail("expected NULL, TRUE, FALSE, UNKNOWN or DISTINCT FROM")
    return sql_logic.negated(test) if negate else test


def _fields(row: Expr) -> Expr:
    """`ROW(a, b)` as `(a, b)`."""
    if isinstance(row, Sql) and (row.form, row.name.lower()) == ("call", "row"):
        return row.args[0] if len(row.args) == 1 else tree.Series(row.args)
    return row


def with_right(parser: Parser, level: int, test: Callable[[Expr], Expr]) -> Expr:
    """`test` of the operand that comes next, or of ANY or ALL of an array's elements."""
    tokens = parser.tokens
    word = tokens.peek().word
    if not (word in ("any", "some", "all") and tokens.accept(word, "(")):
        return test(parser.operation(level + 1))
    elements = _elements(parser.operation(), tokens)
    parser.expect(")")
    if word != "all" and isinstance(direct := test(elements), Binary):
        return direct  # The language's own comparisons hold for any pair already.
    item = sql_logic.ITEM
    return tree.Quantified(word == "all", item.name, elements, test(item))


def _elements(array: Expr, tokens: Tokens) -> Expr:
    """An array that is written out becomes a list, which needs no database."""
    if isinstance(array, Sql) and array.form == "array":
        items = list(array.args)
    elif isinstance(array, tree.Literal):
        text, pattern = array.text.strip(), re.compile(_ELEMENT)
        place, end, items = 1, len(text) - 1, list[Expr]()
        while found := pattern.match(text, place, end):
            place = found.end()
            item = tree.Literal(found[2] or re.sub(r"\\(.)", r"\1", found[1]))
            items.append(tree.Series(()) if (found[2] or "").lower() == "null" else item)
        if place != end or text[0] + text[-1] != "{}":
            tokens.fail("expected an array, such as '{a,b}'", tokens.previous)
    else:
        return _call("unnest", array)
    return items[0] if len(items) == 1 else tree.Series(tuple(items))


def _like(parser: Parser, pattern: Expr) -> Expr:
    if parser.tokens.accept("escape"):
        return _call("like_escape", pattern, parser.operation(OTHER))
    return pattern


def _call(name: str, *args: Expr) -> Expr:
    return Sql("call", name, args)


def _bare_name(expr: Expr) -> str | None:
    step, *more = parts_of(expr)
    if more or not isinstance(step, tree.Step) or step.predicates or step.axis != "child":
        return None
    return (step.test.local or "").lower() if isinstance(step.test, tree.NameTest) else None
