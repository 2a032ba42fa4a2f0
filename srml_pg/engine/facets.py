"""Applies XSD's simple types to values: what a type stores, and what it demands of a column."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from decimal import Decimal

from srml_pg.engine.constraints import (
    AnyOf,
    Bound,
    Constraint,
    Digits,
    EachItem,
    Finite,
    Length,
    Matches,
    OneOf,
    Reading,
    first_broken,
)
from srml_pg.engine.datetimes import DATED
from srml_pg.engine.kinds import CannotCompute, Kind, ValueType
from srml_pg.engine.lexical import (
    FORMS,
    INTEGER_RANGES,
    KINDS,
    LISTS,
    PARTIAL_DATES,
    Span,
    value_of,
)
from srml_pg.engine.pattern_matcher import matches
from srml_pg.engine.values import Value, normalize_space
from srml_pg.errors import RuleSetError
from srml_pg.xsd.patterns import parse_pattern
from srml_pg.xsd.types import SimpleType

__all__ = ["Constraint", "constraints", "first_broken", "value_type"]

_FLOAT_BITS = {"float": 32, "double": 64}
_ORDERED = (*KINDS, *PARTIAL_DATES, "duration")
_ENCODED = ("hexBinary", "base64Binary")
_BOUNDS = {
    "minInclusive": ("ge", "at least"),
    "minExclusive": ("gt", "greater than"),
    "maxInclusive": ("le", "at most"),
    "maxExclusive": ("lt", "less than"),
}
_LENGTHS = {
    "length": ("eq", "exactly"),
    "minLength": ("ge", "at least"),
    "maxLength": ("le", "at most"),
}
_LISTED = 12


def value_type(type: SimpleType) -> ValueType:
    """What a node of a document stores when it is declared with `type`."""
    builtin = type.builtin
    if type.members or (builtin in ("anySimpleType", "anyType") and not type.item):
        return ValueType(Kind.UNTYPED)
    kind = KINDS.get(builtin, Kind.TEXT)
    if kind is Kind.TEXT:
        return ValueType(kind, white_space=_white_space(type))
    if builtin in INTEGER_RANGES:
        low, high = INTEGER_RANGES[builtin]
        return ValueType(kind, scale=0, bounds=None if low is None or high is None else (low, high))
    places = [_count(name, text) for name, text in type.facets if name == "fractionDigits"]
    return ValueType(
        kind,
        scale=min(places, default=None),
        float_bits=_FLOAT_BITS.get(builtin),
        any_zone=builtin == "dateTime",
    )


def constraints(type: SimpleType, kind: Kind) -> tuple[Constraint, ...]:
    """What `type` demands of a column of `kind`, in the order in which it is checked.

    A column of the type's own kind is judged by value, and text by its lexical form. Patterns
    and string types see a value's spelling. Raises RuleSetError where the two cannot meet.
    """
    if type.members:
        return (_union(type, kind),)
    if type.builtin in LISTS:
        facets = (("minLength", "1"), *type.facets)
        type = replace(type, item=SimpleType(LISTS[type.builtin]), facets=facets)
    builtin = type.builtin
    text = Reading(_white_space(type))
    by_value = builtin in KINDS and kind not in (Kind.TEXT, Kind.UNTYPED)
    if not _applies(builtin, kind):
        raise RuleSetError(f"the type xsd:{builtin} cannot apply to a column of kind {kind}")
    value = Reading(text.white_space, builtin) if builtin in (*_ORDERED, *_ENCODED) else text
    found = list(_builtin(type, kind, None if by_value else value, text))
    for name, limit in type.facets:
        found.extend(_facet(type, name, limit.strip(), None if by_value else value, text))
    for patterns in type.patterns:
        for pattern in patterns:
            parse_pattern(pattern, xsd=True)
        message = f"The value must match the pattern {' or '.join(patterns)}"
        match = Matches(message, text, patterns)
        if by_value and builtin == "boolean":  # Either spelling of a value speaks for it.
            found.append(_one_of(message, filter(match.holds, FORMS[builtin].split("|")), kind))
        elif kind is Kind.NUMBER:  # So does either of a number's: 12.5 or, as stored, 12.50.
            padded = replace(match, reading=replace(text, padded=True))
            found.append(AnyOf(message, None, ((match,), (padded,))))
        else:
            found.append(match)
    for options in type.enumerations:
        shown = ", ".join(options[:_LISTED]) + (", ..." if options[_LISTED:] else "")
        message = f"The value must be {'one of: ' if options[1:] else ''}{shown}"
        spelled = [normalize_space(option, text.white_space) for option in options]
        if by_value and builtin == "boolean":
            found.append(_one_of(message, spelled, kind))
        else:
            found.append(OneOf(message, None if by_value else value, _values(spelled, builtin)))
    return tuple(found)


def _applies(builtin: str, kind: Kind) -> bool:
    if kind in (Kind.TEXT, Kind.UNTYPED) or builtin not in (*_ORDERED, *_ENCODED):
        return True
    if kind is Kind.NUMBER and builtin in ("boolean", "gYear"):
        return True
    own = KINDS.get(builtin)
    return own is kind or (own in DATED and kind in DATED)


def _white_space(type: SimpleType) -> str:
    modes = {text.strip() for name, text in type.facets if name == "whiteSpace"}
    keeps = type.builtin in ("string", "normalizedString", "anySimpleType", "anyType")
    if "collapse" in modes or type.item or not keeps:
        return "collapse"
    return "replace" if "replace" in modes or type.builtin == "normalizedString" else "preserve"


def _builtin(
    type: SimpleType, kind: Kind, value: Reading | None, text: Reading
) -> Iterator[Constraint]:
    builtin = type.builtin
    message = f"The value must be a valid xsd:{builtin}"
    if type.item:
        message = f"The value must be a list of {_describe(type.item)}"
        yield EachItem(message, text, constraints(type.item, Kind.TEXT))
    elif value:
        if builtin in FORMS:
            yield Matches(message, text, (FORMS[builtin],))
    elif builtin == "boolean":
        if kind is Kind.NUMBER:
            yield _one_of(message, ("0", "1"), kind)
    elif builtin not in ("float", "double", "time"):
        yield Finite(message, None)
        if builtin in INTEGER_RANGES:
            yield Digits(message, None, 0, total=False)
        elif builtin == "date" and kind is not Kind.DATE:
            yield Matches(message, Reading(), (".*T00:00:00Z?( BC)?",))
    for op, bound in zip(("ge", "le"), INTEGER_RANGES.get(builtin, ()), strict=False):
        if bound is not None:
            yield Bound(message, value, op, Decimal(bound))


def _facet(
    type: SimpleType, name: str, limit: str, value: Reading | None, text: Reading
) -> Iterator[Constraint]:
    builtin = type.builtin
    if name in _BOUNDS and builtin in _ORDERED and builtin != "boolean":
        op, words = _BOUNDS[name]
        bounds = _values([limit], builtin)
        if not bounds:
            raise RuleSetError(f'the {name} "{limit}" cannot be read as an xsd:{builtin}')
        yield Bound(f"The value must be {words} {limit}", value, op, bounds[0])
    elif name in _LENGTHS and builtin not in _ORDERED:
        (op, words), count = _LENGTHS[name], _count(name, limit)
        noun = "item" if type.item else "octet" if builtin in _ENCODED else "character"
        message = f"The value must have {words} {count} {noun}{'' if count == 1 else 's'}"
        unit = "items" if type.item else "base64" if builtin == "base64Binary" else "characters"
        if builtin not in ("QName", "NOTATION"):  # XSD lets any length facet hold for these.
            yield Length(message, text, op, count * 2 if builtin == "hexBinary" else count, unit)
    elif name in ("totalDigits", "fractionDigits") and builtin in ("decimal", *INTEGER_RANGES):
        count, total = _count(name, limit), name == "totalDigits"
        noun = ("digit" if total else "decimal place") + ("" if count == 1 else "s")
        yield Digits(f"The value must have at most {count} {noun}", value, count, total)
    elif name != "whiteSpace":
        raise RuleSetError(f"the facet {name} does not apply to xsd:{builtin}")


def _union(type: SimpleType, kind: Kind) -> Constraint:
    members = []
    for member in type.members:
        patterns = member.patterns + type.patterns
        enumerations = member.enumerations + type.enumerations
        if _can_meet(member, kind):
            narrowed = replace(member, patterns=patterns, enumerations=enumerations)
            members.append(constraints(narrowed, kind))
    if not members:
        raise RuleSetError(f"no member of the union can apply to a column of kind {kind}")
    return AnyOf(f"The value must be a valid {_describe(type)}", None, tuple(members))


def _can_meet(type: SimpleType, kind: Kind) -> bool:
    if type.members:
        return any(_can_meet(member, kind) for member in type.members)
    return _applies(type.builtin, kind)


def _describe(type: SimpleType) -> str:
    if type.members:
        return " or ".join(dict.fromkeys(map(_describe, type.members)))
    if type.item:
        return f"list of {_describe(type.item)}"
    restricted = type.facets or type.patterns or type.enumerations
    return f"{'restricted ' if restricted else ''}xsd:{type.builtin}"


def _values(texts: Iterable[str], builtin: str) -> tuple[Value | Span, ...]:
    """The values of those texts that are of the type. In a union, some are another member's."""
    values = []
    for text in texts:
        if builtin not in FORMS or matches(text, FORMS[builtin], xsd=True):
            try:
                values.append(value_of(text, builtin))
            except CannotCompute:
                continue
    return tuple(values)


def _one_of(message: str, booleans: Iterable[str], kind: Kind) -> Constraint:
    """A choice among spelled booleans, which a number column holds as 1 and 0."""
    values = tuple(dict.fromkeys(_values(booleans, "boolean")))
    if kind is Kind.NUMBER:
        values = tuple(Decimal(bool(value)) for value in values)
    return OneOf(message, None, values)


def _count(name: str, text: str) -> int:
    digits = text.strip().removeprefix("+")
    if not (digits.isascii() and digits.isdigit() and len(digits) <= 30):
        raise RuleSetError(f'the {name} "{text[:40]}" is not a count')
    return int(digits)
