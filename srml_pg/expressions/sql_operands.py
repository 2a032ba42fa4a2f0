"""SQL's operands and calls. Each is read only where the text could mean nothing in XPath."""

from __future__ import annotations

import re
from decimal import Decimal

from srml_pg.expressions import hints, tree
from srml_pg.expressions.lexer import Tokens, unquote
from srml_pg.expressions.precedence import OTHER
from srml_pg.expressions.signatures import call, is_own
from srml_pg.expressions.sql_operators import Parser
from srml_pg.expressions.sql_types import ALIASES, read_type
from srml_pg.expressions.steps import AXES
from srml_pg.expressions.tree import Expr, Sql

_SQL_NAME = r"(?:\w+\.)?\w+"
_AFTER_A_NAME = {
    *("and", "or", "div", "mod", "in", "is", "not", "then", "else", "end", "satisfies"),
    *("between", "like", "ilike", "similar", "from", "as"),
}
_COMPARISONS = ("=", "==", "!=", "<>", "<", "<=", ">", ">=")
_ONE = tree.Number(Decimal(1), "1")
_UNITS = ("year", "month", "day", "hour", "minute", "second")
_TRIMS = {"both": "btrim", "leading": "ltrim", "trailing": "rtrim"}
_USUAL_TYPES = {*ALIASES, *ALIASES.values(), "text", "varchar", "date", "json", "jsonb", "uuid"}


def read_operand(parser: Parser) -> Expr | None:
    """Take an operand that starts with a word of SQL's, if one is next."""
    tokens = parser.tokens
    token = tokens.peek()
    if token.kind != "name":
        return None
    word, following = token.word, tokens.peek(1)
    if word == "null" and tokens.previous.text not in ("/", "//"):
        if tokens.previous.text in _COMPARISONS or following.text in _COMPARISONS:
            tokens.fail(hints.NULL)
        tokens.take()
        return tree.Series(())
    if word == "case" and following.word not in _AFTER_A_NAME and _starts_value(tokens):
        return _read_case(parser)
    if word in ("new.", "old.") and (following.text == "*" or following.text.startswith('"')):
        name = token.text[:3] if following.text == "*" else token.text + unquote(following.text)
        tokens.accept(word, following.word)
        return tree.Step("child", tree.NameTest(name))
    if following.text == "[" and (token.text == "ARRAY" or (word == "array" and _lists(tokens))):
        tokens.accept(word, "[")
        return Sql("array", "", parser.items("]"))
    zoned = word in ("time", "timestamp") and following.word in ("with", "without")
    if zoned or (following.text.startswith("'") and word not in hints.KEYWORDS):
        if word in hints.PREFIXES:
            tokens.fail(hints.PREFIXES[word])
        name = read_type(tokens)
        if tokens.peek().kind != "string":
            tokens.fail("expected a quoted value")
        text = unquote(tokens.take().text)
        if name == "interval" and text.lstrip("-").isdigit() and tokens.peek().word in _UNITS:
            text += f" {tokens.take().word}"
        return Sql("cast", name, (tree.Literal(text),))
    return None


def read_subscript(parser: Parser) -> Expr:
    """Take what stands in square brackets: an expression, or a slice such as `2:3` or `2:`."""
    tokens = parser.tokens
    low = [] if tokens.peek().text == ":" else [parser.operation()]
    if not tokens.accept(":"):
        return low[0]
    high = [] if tokens.peek().text == "]" else [parser.operation()]
    return Sql("slice", f"{'{}' * len(low)}:{'{}' * len(high)}", (*low, *high))


def _starts_value(tokens: Tokens) -> bool:
    token = tokens.peek(1)
    return token.kind not in ("symbol", "end") or token.text in ("(", "@", ".", "..", "#{")


def _lists(tokens: Tokens) -> bool:
    """Whether the square brackets after a name hold a list or nothing, as no predicate does."""
    depth, skip = 0, 1
    while (token := tokens.peek(skip)).kind != "end":
        depth += (token.text in ("[", "(")) - (token.text in ("]", ")"))
        if not depth or (depth, token.text) == (1, ","):
            return skip == 2 or (bool(depth) and tokens.peek(2).word not in ("some", "every"))
        skip += 1
    return False


def _read_case(parser: Parser) -> Expr:
    tokens = parser.tokens
    tokens.take()
    subject = None if tokens.peek().word == "when" else parser.operation()
    arms: list[tuple[Expr, Expr]] = []
    parser.expect("when")
    while not arms or tokens.accept("when"):
        test = parser.operation()
        parser.expect("then")
        arms.append((tree.Binary("eq", subject, test) if subject else test, parser.operation()))
    result = parser.operation() if tokens.accept("else") else tree.Series(())
    parser.expect("end")
    for test, value in reversed(arms):
        result = tree.If(test, value, result)
    return result


def is_cast(tokens: Tokens) -> bool:
    """Whether the `name::` that comes next casts a column, and is no axis, even a misspelt one."""
    token = tokens.peek()
    if token.kind != "name" or tokens.peek(1).text != "::" or token.text in (*AXES, "namespace"):
        return False
    import difflib  # Few rules have a cast, and a new connection pays for every import.

    misspelt = difflib.get_close_matches(token.text[:40], AXES, 1, 0.85)
    return not misspelt or tokens.peek(2).word in _USUAL_TYPES


def read_call(parser: Parser, written: str) -> Expr:
    """Take what follows `written(`. The language's own function has the name before any other."""
    tokens, name = parser.tokens, written.lower()
    if special := _read_special(parser, name):
        parser.expect(")")
        return special
    distinct = tokens.peek().word == "distinct" and tokens.peek(1).word not in _AFTER_A_NAME
    distinct = distinct and _starts_value(tokens) and tokens.accept("distinct")
    args: list[Expr] = []
    while args or not tokens.accept(")"):
        args.append(_read_argument(parser))
        if name == "substring" and tokens.peek().word in ("from", "for"):
            args.append(parser.operation() if tokens.accept("from") else _ONE)
            args += [parser.operation()] if tokens.accept("for") else []
            written = name = "pg_catalog.substring"
        if not tokens.accept(","):
            parser.expect(")")
            break
    if distinct and args:
        args[0] = tree.Call("distinct-values", (args[0],))
    if is_own(name) or name in hints.REFUSED or not re.fullmatch(_SQL_NAME, name):
        return call(written, tuple(args))
    if name in ("greatest", "least") and args:
        return tree.Call("max" if name == "greatest" else "min", (tree.Series(tuple(args)),))
    if name == "nullif" and len(args) == 2:
        return tree.If(tree.Binary("eq", args[0], args[1]), tree.Series(()), args[0])
    return Sql("call", written, tuple(args))


def _read_argument(parser: Parser) -> Expr:
    tokens = parser.tokens
    if tokens.peek().kind == "name" and tokens.peek(1).text == "=>":
        name = tokens.take().word
        tokens.take()
        return Sql("named", name, (parser.operation(),))
    return parser.operation()


def _read_special(parser: Parser, name: str) -> Expr | None:
    """The calls that have keywords among their arguments, up to the closing bracket."""
    tokens = parser.tokens
    if name == "cast":
        operand = parser.operation()
        parser.expect("as")
        return Sql("cast", read_type(tokens), (operand,))
    if name == "extract" and tokens.peek(1).word == "from":
        unit = tokens.take()
        tokens.take()
        text = unquote(unit.text) if unit.kind == "string" else unit.word
        return Sql("call", name, (tree.Literal(text), parser.operation()))
    if name == "position" and tokens.peek().text != ")":
        sought = parser.operation(OTHER)
        parser.expect("in")
        return Sql("call", "strpos", (parser.operation(), sought))
    if name != "trim":
        return None
    sided = tokens.peek().word in _TRIMS and _starts_value(tokens)
    function = _TRIMS[tokens.take().word] if sided else "btrim"
    tokens.accept("from")
    args = [parser.operation()]
    if tokens.accept("from"):
        args.insert(0, parser.operation())
    elif tokens.accept(","):
        args.append(parser.operation())
    return Sql("call", function, tuple(args))
