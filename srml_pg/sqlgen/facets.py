"""The constraints of XSD types, as `engine.constraints` checks them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from srml_pg.engine import constraints as xsd
from srml_pg.engine.kinds import Kind
from srml_pg.engine.lexical import KINDS, PARTIAL_DATES, Span
from srml_pg.engine.values import Value, spell
from srml_pg.plan.quoting import literal
from srml_pg.sqlgen.arithmetic import is_nan, is_not_finite
from srml_pg.sqlgen.columns import in_utc, normalized, text_of
from srml_pg.sqlgen.comparisons import OPERATORS, relation
from srml_pg.sqlgen.durations import duration_is
from srml_pg.sqlgen.error_guards import LONG_TEXT, Faults, fault, fires, in_order
from srml_pg.sqlgen.logic import (
    FALSE,
    TRUE,
    Unsupported,
    all_of,
    any_of,
    infix,
    number,
    one_of,
    pick,
    untrue,
)
from srml_pg.sqlgen.regexes import matches
from srml_pg.sqlgen.terms import MOMENTS, Term, boolean, constant
from srml_pg.sqlgen.text_casts import NUMBER, parsed
from srml_pg.xsd import patterns
from srml_pg.xsd.charsets import CharSet, Either, Listed, Not

_SPACE = Listed(((32, 32),))
_ZONE = "(Z|[+-][0-9]{2}:[0-9]{2})$"


def keeps_all(constraints: Sequence[xsd.Constraint], term: Term) -> str:
    """True if a value that is present surely keeps them all, else false. Safe on any value."""
    if any(isinstance(c, xsd.Digits) and not (c.total or c.reading) for c in constraints):
        constraints = [c for c in constraints if not isinstance(c, xsd.Finite)]  # It follows.
    return all_of(*(keeps(constraint, term).sql for constraint in constraints))


def keeps(constraint: xsd.Constraint, term: Term) -> Term:
    """Whether a value that is present surely keeps `constraint`. Its faults say where SQL is
    unsure."""
    subject = _subject(constraint.reading, term)
    test, faults = _holds(constraint, subject)
    unsure = in_order((found for found in subject.faults if found.unsure), faults)
    if subject.faults:
        return boolean(test, unsure)
    return Term(Kind.BOOLEAN, test, unsure)


def _subject(reading: xsd.Reading | None, term: Term) -> Term:
    if reading is None:
        return term
    if reading.padded:
        return Term(Kind.TEXT, f"{term.sql}::text", nulls=term.nulls)
    mode = reading.white_space if term.kind is Kind.TEXT else "preserve"
    text = Term(Kind.TEXT, normalized(text_of(term), mode), nulls=term.nulls)
    builtin = reading.builtin
    if builtin in PARTIAL_DATES:
        before, after = PARTIAL_DATES[builtin]
        body = f"regexp_replace({text.sql}, {literal(_ZONE)}, '')"
        body = f"ltrim({body}, '-')" if before else body
        zone = f"substring({text.sql}, {literal(_ZONE)})"
        whole = f"concat({literal(before)}, {body}, {literal(after)}, {zone})"
        return parsed(replace(text, sql=whole), Kind.TIMESTAMP)
    if builtin in KINDS:
        value = parsed(text, KINDS[builtin])
        if builtin not in ("float", "double"):
            return value
        special = one_of(text.sql, ["'NaN'", "'INF'", "'-INF'"])
        sql = pick(special, f"{text.sql}::numeric", value.sql)
        return replace(value, sql=sql, size=replace(value.size, nan=True, infinite=True))
    if builtin == "hexBinary":
        return replace(text, sql=f"translate({text.sql}, 'abcdef', 'ABCDEF')")
    return replace(text, sql=f"replace({text.sql}, ' ', '')") if builtin == "base64Binary" else text


def _holds(constraint: xsd.Constraint, term: Term) -> tuple[str, Faults]:
    is_duration = constraint.reading is not None and constraint.reading.builtin == "duration"
    match constraint:
        case xsd.Finite():
            test = f"isfinite({term.sql})" if term.kind in MOMENTS else untrue(is_not_finite(term))
        case xsd.Bound(op=op, bound=bound) if is_duration:
            test = duration_is(term.sql, op, cast(Span, bound))
        case xsd.OneOf(values=values) if is_duration:
            test = any_of(*(duration_is(term.sql, "eq", cast(Span, span)) for span in values))
        case xsd.Bound(op=op, bound=bound):
            limit = _constant(bound)
            test = all_of(relation(op, term, limit), untrue(is_nan(limit)))
            if op in ("gt", "ge"):
                test = all_of(test, untrue(is_nan(term)))
        case xsd.OneOf(values=values):
            subject = in_utc(term)
            test = one_of(subject, [in_utc(_constant(value)) for value in values])
        case xsd.Length(op=op, limit=most, unit=unit):
            test = infix(_length(term.sql, unit), OPERATORS[op], number(most))
        case xsd.Digits(limit=most, total=total):
            test = _has_digits(term, most, total)
        case xsd.Matches():
            test = any_of(*(matches(term.sql, tree) for tree in _trees(constraint)))
        case xsd.EachItem(constraints=each):
            items = [_each_item(inner, term.sql) for inner in each]
            return all_of(*(t.sql for t in items)), in_order(*(t.faults for t in items))
        case xsd.AnyOf(members=members):
            doubts = (keeps(inner, term).faults for member in members for inner in member)
            return any_of(*(keeps_all(member, term) for member in members)), in_order(*doubts)
        case _:
            raise Unsupported(f"the constraint {type(constraint).__name__} has no translation")
    return test, ()


def _constant(value: Value | Span) -> Term:
    return constant(cast(Value, value))


def _length(text: str, unit: str) -> str:
    if unit == "items":
        return f"cardinality(string_to_array({text}, ' '))"
    if unit == "base64":
        return infix(infix(f"length(translate({text}, ' =', ''))::int8", "*", "3"), "/", "4")
    return f"length({text})"


def _has_digits(term: Term, most: int, total: bool) -> str:
    size = term.size
    if total:
        if size.whole and size.limit < 10 ** min(most, 20):
            return TRUE
        digits = f"replace(ltrim({text_of(term)}, '-0'), '.', '')"
        return infix(f"length({digits})", "<=", number(most))
    if size.scale <= most and not size.unbounded:
        return untrue(is_not_finite(term))
    return f"({infix(f'min_scale({term.sql})', '<=', number(most))} IS TRUE)"


def _trees(constraint: xsd.Matches) -> list[patterns.Pattern]:
    return [patterns.parse_pattern(text, xsd=True) for text in constraint.patterns]


def _each_item(constraint: xsd.Constraint, text: str) -> Term:
    """Whether every item of a list keeps `constraint`, which needs no subquery as a pattern."""
    builtin = constraint.reading and constraint.reading.builtin
    if builtin and KINDS.get(builtin) is Kind.NUMBER and builtin not in ("float", "double"):
        return _each_number(constraint, text)
    item = _as_pattern(constraint)
    more = patterns.Repeat(patterns.Concat((_SPACE, item)), 0, None)
    items = patterns.Repeat(patterns.Concat((item, more)), 0, 1)
    whole = patterns.Concat((patterns.Anchor(end=False), items, patterns.Anchor(end=True)))
    return Term(Kind.BOOLEAN, matches(text, whole))


def _as_pattern(constraint: xsd.Constraint) -> patterns.Pattern:
    """A pattern for the texts without a space that keep `constraint`."""
    if not (constraint.reading and constraint.reading.builtin):
        match constraint:
            case xsd.Matches():
                return _unspaced(patterns.Choice(tuple(_trees(constraint))))
            case xsd.Length(op=op, limit=limit, unit="characters"):
                least, most = 0 if op == "le" else limit, None if op == "ge" else limit
                return patterns.Repeat(Not(_SPACE), least, most)
            case xsd.OneOf(values=values):
                words = (spell(_constant(value).constant or "") for value in values)
                letters = (tuple(Listed(((ord(c), ord(c)),)) for c in word) for word in words)
                return _unspaced(patterns.Choice((Listed(()), *map(patterns.Concat, letters))))
    raise Unsupported("it limits the items of a list that are neither text nor decimal numbers")


def _unspaced(pattern: patterns.Pattern) -> patterns.Pattern:
    """An XSD pattern, without its anchors, for the texts that have no space."""
    match pattern:
        case patterns.Concat(parts) | patterns.Choice(parts):
            return type(pattern)(tuple(map(_unspaced, parts)))
        case patterns.Repeat(item):
            return replace(pattern, item=_unspaced(item))
        case CharSet():
            return Not(Either((Not(pattern), _SPACE)))
    return patterns.Concat(())


def _each_number(constraint: xsd.Constraint, text: str) -> Term:
    numbers = f"string_to_array({text}, ' ')::numeric[]"
    match constraint:
        case xsd.Bound(op=op, bound=bound):
            mirrored = OPERATORS[op].translate(str.maketrans("<>", "><"))
            test = infix(_constant(bound).sql, mirrored, f"ALL ({numbers})")
        case xsd.OneOf(values=values):
            options = ", ".join(_constant(value).sql for value in values)
            test = infix(numbers, "<@", f"ARRAY[{options}]::numeric[]")
        case xsd.Digits(limit=most, total=total):
            plain = f"regexp_replace({text}, {literal(_PADDING)}, '', 'g')"
            past = f"{'' if total else '[.]'}[0-9]{{{most + 1}}}"
            if most > 254:
                raise Unsupported("it allows the items of a list more than 254 digits")
            test = infix(f"replace({plain}, '.', '')" if total else plain, "!~", literal(past))
        case _:
            raise Unsupported(f"the constraint {type(constraint).__name__} has no translation")
    unsure = fault(infix(text, "~", "'(?:[^ ]{250}){4}'"), LONG_TEXT)
    readable = infix(text, "~", literal(f"^(?:{NUMBER}(?: {NUMBER})*)?$"))
    return Term(Kind.BOOLEAN, pick(all_of(untrue(fires(unsure)), readable), test, FALSE), unsure)


_PADDING = r"(?<![0-9.])0+|(?<=[.][0-9]*)0+(?![0-9])"
"""Zeros that lead a number's whole part or trail its fraction."""
