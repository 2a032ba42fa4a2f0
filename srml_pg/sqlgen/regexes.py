"""Patterns as PostgreSQL's regular expressions, with explicit code points so no locale applies."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from srml_pg.plan.quoting import literal
from srml_pg.sqlgen.like_patterns import fits_mask
from srml_pg.sqlgen.logic import Unsupported, any_of, infix
from srml_pg.xsd.charsets import LAST, CharSet, Spans
from srml_pg.xsd.patterns import Anchor, Choice, Concat, Pattern, Repeat

MAX_PARTS = 5000
"""The most characters and anchors of a pattern once its counted repeats are written out."""
MAX_SKIPS = 20_000
"""With far more ways between parts, PostgreSQL takes seconds to compile it, or refuses."""
MAX_ANCHORS = 6
"""Each anchor in a row, or in a loop that can match nothing, multiplies those ways."""

_MOST_REPEATS = 255
_MANY_RANGES = 8

Members = Callable[[CharSet], Spans]


def matches(text: str, pattern: Pattern) -> str:
    """The condition that `text` matches. It is NULL only for NULL."""
    _check_size(pattern)
    exact = infix(text, "~", _abridged(pattern))
    # What matches with fewer characters matches with all, and most text is ASCII.
    quick = fits_mask(text, pattern)
    if not quick and any(len(_every_member(found)) > _MANY_RANGES for found in _sets(pattern)):
        narrow = _regex(pattern, lambda found: _within(found.ranges(), 1, 127))
        quick = infix(text, "~", literal(narrow))
    return any_of(quick, exact) if quick else exact


def _abridged(pattern: Pattern) -> str:
    """The exact regex, with a long class such as `\\d` written once for the planner to fill in."""
    regex = whole = _regex(pattern, _every_member)
    replacements: list[str] = []
    long = {_every_member(found) for found in _sets(pattern)}
    for spans in sorted(spans for spans in long if len(spans) > _MANY_RANGES):
        written, mark = character_class(spans), f"<class{len(replacements) + 1}>"
        if regex.count(written) > 1 and "<class" not in whole:
            regex = regex.replace(written, mark)
            replacements.append(f", '{mark}', {literal(written)})")
    return "replace(" * len(replacements) + literal(regex) + "".join(replacements)


def _within(spans: Spans, first: int, last: int) -> Spans:
    return tuple((max(a, first), min(b, last)) for a, b in spans if a <= last and b >= first)


def _every_member(found: CharSet) -> Spans:
    return _within(found.ranges(), 1, LAST)  # No text holds NUL.


def _sets(pattern: Pattern) -> set[CharSet]:
    match pattern:
        case Concat(parts) | Choice(parts):
            return set().union(*map(_sets, parts))
        case Repeat(item):
            return _sets(item)
        case CharSet():
            return {pattern}
    return set()


class _Measure(NamedTuple):
    """Estimates for the automaton that PostgreSQL builds."""

    parts: int = 0
    first: int = 0
    """The parts that can be the first to match."""
    skips: int = 0
    """The ways from one part to a later one."""
    optional: bool = True
    anchors: int = 0
    """The anchors that one match can pass."""


def _check_size(pattern: Pattern) -> None:
    size = _measure(pattern)
    if size.parts > MAX_PARTS or size.skips > MAX_SKIPS or size.anchors > MAX_ANCHORS:
        raise Unsupported("a pattern is too complex for PostgreSQL's regular expressions")


def _measure(pattern: Pattern) -> _Measure:
    match pattern:
        case Choice(options):
            sizes = list(map(_measure, options))
            return _Measure(
                sum(size.parts for size in sizes),
                sum(size.first for size in sizes),
                sum(size.skips for size in sizes),
                any(size.optional for size in sizes),
                max(size.anchors for size in sizes),
            )
        case Concat(items):
            rest = _Measure()
            for one in map(_measure, reversed(items)):
                rest = _Measure(
                    one.parts + rest.parts,
                    one.first + (rest.first if one.optional else 0),
                    one.skips + rest.skips + rest.first,
                    one.optional and rest.optional,
                    one.anchors + rest.anchors,
                )
            return rest
        case Repeat(item, least, most):
            one, times = _measure(item), least + 1 if most is None else most
            # PostgreSQL skips the first copies, not the last, so any optional one can be first.
            first = one.first * (times if one.optional else times - least + 1)
            skips = (one.skips + (first if one.optional else one.first)) * times
            anchors = one.anchors * (MAX_ANCHORS + 1 if one.optional and most != 1 else times)
            optional = one.optional or least == 0
            return _Measure(max(one.parts, 1) * times, first, skips, optional, anchors)
    is_anchor = isinstance(pattern, Anchor)
    return _Measure(1, 1, 0, is_anchor, int(is_anchor))


def _regex(pattern: Pattern, members: Members) -> str:
    match pattern:
        case Concat(items):
            return "".join(
                _atom(item, members) if isinstance(item, Choice) else _regex(item, members)
                for item in items
            )
        case Choice(options):
            return "|".join(_regex(option, members) for option in options)
        case Repeat(item, least, most):
            return _repeated(_atom(item, members), least, most)
        case Anchor(end, line):
            return (r"(?![^\n])" if end else r"(?<![^\n])") if line else "$" if end else "^"
    return character_class(members(pattern))


def _atom(pattern: Pattern, members: Members) -> str:
    regex = _regex(pattern, members)
    return regex if isinstance(pattern, CharSet) else f"(?:{regex})"


def _repeated(atom: str, least: int, most: int | None) -> str:
    if least > _MOST_REPEATS:
        rest = _repeated(atom, least - _MOST_REPEATS, most and most - _MOST_REPEATS)
        return f"{atom}{{{_MOST_REPEATS}}}{rest}"
    if most is None:
        return atom + {0: "*", 1: "+"}.get(least, f"{{{least},}}")
    if most > _MOST_REPEATS:
        # Unlike two optional runs in a row, this leaves one way to match any length.
        rest = _repeated(atom, 1, most - _MOST_REPEATS)
        short = _repeated(atom, least, _MOST_REPEATS)
        return f"(?:{short}|{atom}{{{_MOST_REPEATS}}}{rest})"
    if least == most:
        return atom if most == 1 else f"{atom}{{{most}}}"
    return atom + ("?" if most == 1 else f"{{{least},{most}}}")


def character_class(spans: Spans) -> str:
    if spans == ((1, LAST),):
        return "."
    if len(spans) == 1 and spans[0][0] == spans[0][1]:
        return _character(spans[0][0])
    if not spans or (spans[0][0] == 1 and spans[-1][1] == LAST):
        gaps = tuple((a[1] + 1, b[0] - 1) for a, b in pairwise(spans))
        return f"[^{_ranges(gaps or ((1, LAST),))}]"
    return f"[{_ranges(spans)}]"


def _ranges(spans: Spans) -> str:
    return "".join(_character(a) + (f"-{_character(b)}" if b > a else "") for a, b in spans)


def _character(code: int) -> str:
    if 32 <= code < 127:
        return ("\\" if chr(code) in r"\^$.|?*+()[]{}-" else "") + chr(code)
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"
