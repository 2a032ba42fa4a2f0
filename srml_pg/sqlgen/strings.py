"""The functions on text. They spell any value, and take an absent one as empty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from functools import partial, reduce

from srml_pg.engine.kinds import BAD_PATTERN, MAX_TEXT, TEXT_TOO_LONG, Kind
from srml_pg.engine.values import spell
from srml_pg.errors import RuleSetError
from srml_pg.sqlgen.arithmetic import calculate, unary
from srml_pg.sqlgen.columns import normalized, text_of
from srml_pg.sqlgen.error_guards import Faults, fault, in_order
from srml_pg.sqlgen.letter_case import recased
from srml_pg.sqlgen.logic import Unsupported, infix, pick
from srml_pg.sqlgen.number_ranges import Size
from srml_pg.sqlgen.operators import operand
from srml_pg.sqlgen.regexes import matches
from srml_pg.sqlgen.terms import (
    ABSENT,
    Single,
    Term,
    boolean,
    constant,
    failing,
    lift,
    merged,
    strictly,
)
from srml_pg.xsd.patterns import parse_pattern

_LONGEST = 2**30
"""No text has as many characters."""


def as_text(value: Single) -> Term:
    def spelled(term: Term) -> Term:
        if term.never or term.constant is not None:
            text = "" if term.constant is None else spell(term.constant)
            return replace(constant(text), size=Size(len(text)))
        sql = f"COALESCE({text_of(term)}, '')" if term.nulls else text_of(term)
        return _text(sql, longest=_longest_spelling(term))

    return merged(spelled, value)


def _longest_spelling(term: Term) -> int:
    if term.kind is Kind.TEXT:
        return (term.source and term.source[0].type.length) or _LONGEST
    return 150_000 if term.kind is Kind.NUMBER else 50


def _text(sql: str, faults: Faults = (), longest: int = 0) -> Term:
    """A text that is present. From `as_text`, its size's limit is its most characters."""
    return Term(Kind.TEXT, sql, faults, size=Size(longest))


def _bounded(*texts: Term) -> Faults:
    """The evaluator refuses to build a text of more than MAX_TEXT characters."""
    fixed = sum(len(str(text.constant)) for text in texts if text.constant is not None)
    others = [text for text in texts if text.constant is None]
    if fixed + sum(text.size.limit for text in others) <= MAX_TEXT:
        return ()
    lengths = [f"length({text.sql})" for text in others] or ["0"]
    first = lengths[0] + ("::int8" if lengths[1:] else "")
    total = reduce(lambda a, b: infix(a, "+", b), lengths[1:], first)
    return fault(infix(total, ">", str(max(MAX_TEXT - fixed, 0))), TEXT_TOO_LONG)


def _concat(*texts: Term) -> Term:
    return _text(reduce(lambda a, b: infix(a, "||", b), (t.sql for t in texts)), _bounded(*texts))


def _after(text: Term, mark: Term) -> Term:
    place = f"strpos({text.sql}, {mark.sql})"
    rest = f"substr({text.sql}, {infix(place, '+', f'length({mark.sql})')})"
    return _text(pick(infix(place, ">", "0"), rest, "''"))


def _before(text: Term, mark: Term) -> Term:
    count = infix(f"strpos({text.sql}, {mark.sql})", "-", "1")
    return _text(f"substr({text.sql}, 1, GREATEST({count}, 0))")


def _recased(name: str, text: Term) -> Term:
    sql, unsure = recased(name, text.sql)
    return _text(sql, in_order(_bounded(text), unsure))


def _matches(text: Term, pattern: Term, *flags: Term) -> Term:
    if any(term.constant is None for term in (pattern, *flags)):
        raise Unsupported("the pattern of matches() is not fixed")
    letters = str(flags[0].constant) if flags else ""
    try:
        tree = parse_pattern(str(pattern.constant), xsd=False, flags=letters)
    except RuleSetError:
        return failing(BAD_PATTERN)
    return boolean(matches(text.sql, tree))


TEXT_FUNCTIONS: dict[str, Callable[..., Term]] = {
    "string": lambda text: text,
    "string-length": lambda text: Term(
        Kind.NUMBER, f"length({text.sql})", size=Size(_LONGEST, type="int4")
    ),
    "concat": _concat,
    "contains": lambda a, b: boolean(infix(f"strpos({a.sql}, {b.sql})", ">", "0")),
    "starts-with": lambda a, b: boolean(f"starts_with({a.sql}, {b.sql})"),
    "ends-with": lambda a, b: boolean(infix(f"right({a.sql}, length({b.sql}))", "=", b.sql)),
    "matches": _matches,
    "substring-before": _before,
    "substring-after": _after,
    "normalize-space": lambda text: _text(normalized(text.sql), _bounded(text)),
    "translate": lambda a, b, c: _text(f"translate({a.sql}, {b.sql}, {c.sql})", _bounded(a)),
    "upper-case": partial(_recased, "upper"),
    "lower-case": partial(_recased, "lower"),
}
"""Each takes the results of `as_text`."""


def substring(text: Single, *place: Single) -> Term:
    def cut(whole: Term, *numbers: Term) -> Single:
        if any(term.never for term in numbers):
            return ABSENT
        start, *length = map(_nearest, numbers)
        first = _clamped(start)
        if not length:
            return _text(f"substr({whole.sql}, {first})")
        count = infix(_clamped(calculate("add", start, length[0])), "-", first)
        return _text(f"substr({whole.sql}, {first}, GREATEST({count}, 0))")

    def converted(whole: Term, *values: Term) -> Single:
        return lift(cut, whole, *map(operand, values))

    return merged(lambda *terms: strictly(converted, *terms), as_text(text), *place)


def _nearest(term: Term) -> Term:
    """The whole number that XPath takes for a position: a half goes up."""
    if not term.size.scale:
        return term
    return unary("floor", calculate("add", term, constant(Decimal("0.5"))))


def _clamped(term: Term) -> str:
    if isinstance(term.constant, Decimal):
        return str(int(max(Decimal(1), min(term.constant, Decimal(_LONGEST)))))
    return f"LEAST(GREATEST({term.sql}, 1), {_LONGEST})::int4"
