"""Atomic values, and how they are read from text and spelled as text."""

from __future__ import annotations

import re
from decimal import Decimal

from srml_pg.engine.cancellation import tick
from srml_pg.engine.datetimes import Moment, parse_moment, spell_moment
from srml_pg.engine.decimals import from_digits, spell_number
from srml_pg.engine.kinds import NOT_FINITE, CannotCompute, Kind, mismatch

__all__ = [
    "WHITE_SPACE",
    "Moment",
    "Untyped",
    "Uuid",
    "Value",
    "as_number",
    "kind_of",
    "normalize_space",
    "parse",
    "spell",
    "try_number",
]

WHITE_SPACE = " \t\r\n"


class Untyped(str):
    """Text that takes the type of what it meets."""

    __slots__ = ()


class Uuid(str):
    """A UUID in lower case, with its hyphens."""

    __slots__ = ()


Value = Decimal | str | bool | Moment

_KINDS = {
    Decimal: Kind.NUMBER,
    str: Kind.TEXT,
    Untyped: Kind.UNTYPED,
    bool: Kind.BOOLEAN,
    Uuid: Kind.UUID,
}
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_NUMBER = re.compile(r"[+-]?(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[eE][+-]?[0-9]{1,3})?")
_UUID = r"[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}"
_CHUNK = 1 << 20


def kind_of(value: Value) -> Kind:
    return value.kind if isinstance(value, Moment) else _KINDS[type(value)]


def spell(value: Value) -> str:
    """The one spelling of a value, as plain text."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Decimal):
        return spell_number(value)
    if isinstance(value, bool):
        return "true" if value else "false"
    return spell_moment(value)


def parse(text: str, kind: Kind) -> Value:
    """Read text as a value of `kind`, or raise CannotCompute.

    No text gives NaN or an infinite number; `coercion.read` does that for typed data.
    """
    value: Value | None
    if kind is Kind.NUMBER:
        value = try_number(text)
    elif kind is Kind.TEXT:
        value = str(text)
    elif kind is Kind.UNTYPED:
        value = Untyped(text)
    elif kind is Kind.BOOLEAN:
        value = _BOOLEANS.get(text.strip(WHITE_SPACE))
    elif kind is Kind.UUID:
        text = text.strip(WHITE_SPACE)
        value = Uuid(text.lower()) if re.fullmatch(_UUID, text) else None
    else:
        value = parse_moment(text.strip(WHITE_SPACE), kind)
    if value is None:
        raise CannotCompute(mismatch(Kind.TEXT, kind))
    return value


def try_number(text: str) -> Decimal | None:
    """Text as a number, or None if it is not one."""
    text = text.strip(WHITE_SPACE)
    return from_digits(text) if _NUMBER.fullmatch(text) else None


def as_number(value: Value) -> Decimal:
    """A value as the finite number that arithmetic needs."""
    if isinstance(value, Decimal):
        if value.is_finite():
            return value
        raise CannotCompute(NOT_FINITE)
    if isinstance(value, str) and not isinstance(value, Uuid):
        number = try_number(value)
        if number is not None:
            return number
    raise CannotCompute(mismatch(kind_of(value), Kind.NUMBER))


def normalize_space(text: str, mode: str = "collapse") -> str:
    """Apply XSD's white space facet: `preserve`, `replace` or `collapse`."""
    if mode == "preserve":
        return text
    pieces: list[str] = []
    for start in range(0, len(text), _CHUNK):
        tick()
        piece = text[start : start + _CHUNK]
        piece = piece.replace("\t", " ").replace("\r", " ").replace("\n", " ")
        if mode == "collapse":
            while "  " in piece:
                piece = piece.replace("  ", " ")
            if not pieces or pieces[-1].endswith(" "):
                piece = piece.lstrip(" ")
        if piece:
            pieces.append(piece)
    return "".join(pieces).rstrip(" ") if mode == "collapse" else "".join(pieces)


def is_false(value: Value | None) -> bool:
    """Whether a node with this value fails as a condition. With no XSD to say that it is a
    boolean, `false` must still mean what it does in a column."""
    return value is False or (isinstance(value, Untyped) and value == "false")
