"""The functions on text that need more than one call."""

from __future__ import annotations

from decimal import ROUND_FLOOR, Decimal

from srml_pg.engine.cancellation import tick
from srml_pg.engine.decimals import WIDE, clamped
from srml_pg.engine.kinds import BAD_PATTERN, MAX_TEXT, TEXT_TOO_LONG, CannotCompute
from srml_pg.engine.values import Value, as_number
from srml_pg.errors import RuleSetError

_HALF = Decimal("0.5")
_CHUNK = 1 << 16


def bounded(text: str) -> str:
    if len(text) > MAX_TEXT:
        raise CannotCompute(TEXT_TOO_LONG)
    return text


def concat(*texts: str) -> str:
    if sum(map(len, texts)) > MAX_TEXT:
        raise CannotCompute(TEXT_TOO_LONG)
    return "".join(texts)


def substring(text: str, *place: Value | None) -> str | None:
    """The characters from a position, counted from 1, and of a length if one is given."""
    present = [value for value in place if value is not None]
    if len(present) < len(place):
        return None
    start, *length = (
        WIDE.add(as_number(value), _HALF).to_integral_value(ROUND_FLOOR, WIDE) for value in present
    )
    limit = len(text) + 1
    end = clamped(WIDE.add(start, length[0]), limit) if length else limit
    return text[max(clamped(start, limit), 1) - 1 : max(end, 1) - 1]


def before(text: str, mark: str) -> str:
    return text[: max(text.find(mark), 0)]


def after(text: str, mark: str) -> str:
    return text.partition(mark)[2] if mark else text


def translate(text: str, old: str, new: str) -> str:
    table: dict[int, str | None] = {}
    for index, char in enumerate(old):
        tick()
        table.setdefault(ord(char), new[index : index + 1] or None)
    pieces = []
    for start in range(0, len(bounded(text)), _CHUNK):
        tick()
        pieces.append(text[start : start + _CHUNK].translate(table))
    return "".join(pieces)


def matches(text: str, pattern: str, flags: str = "") -> bool:
    from srml_pg.engine import pattern_matcher  # A new connection pays for every import.

    try:
        return pattern_matcher.matches(text, pattern, xsd=False, flags=flags)
    except RuleSetError:  # Its message quotes the pattern, which here may be data.
        raise CannotCompute(BAD_PATTERN) from None
