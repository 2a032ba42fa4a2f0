"""Patterns as PostgreSQL's regular expressions, with explicit code points so no locale applies."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

from srml_pg.language.charsets import LAST, CharSet, Spans
from srml_pg.language.patterns import Anchor, Choice, Concat, Pattern, Repeat
from srml_pg.tables.quoting import literal
from srml_pg.tables.sqlgen.logic import Unsupported, any_of, infix

MAX_PARTS = 5000
"""The most characters and anchors of a pattern once its counted repeats are written out."""
MAX_SKIPS = 20_000
"""The most ways to skip optional parts. PostgreSQL refuses far more as "too complex"."""

_MOST_REPEATS = 255
_MANY_RANGES = 8

Members = Callable[[CharSet], Spans]


def matches(text: str, pattern: Pattern) -> str:
    """The condition that `text` matches. It is NULL only for NULL."""
    _check_size(pattern)
    exact = _regex(pattern, _every_member)
    if all(len(_every_member(found)) <= _MANY_RANGES for found in _sets(pattern)):
        return infix(text, "~", literal(exact))
    # What matches with fewer characters matches with all, and most text is ASCII.
    quick = _regex(pattern, lambda found: within(found.ranges(), 1, 127))
    return any_of(*(infix(text, "~", literal(regex)) for regex in (quick, exact)))


def within(spans: Spans, first: int, last: int) -> Spans:
    return tuple((max(a, first), min(b, last)) for a, b in spans if a <= last and b >= first)


def _every_member(found: CharSet) -> Spans:
    return within(found.ranges(), 1, LAST)  # No text holds NUL.


def _sets(pattern: Pattern) -> set[CharSet]:
    match pattern:
        case Concat(parts) | Choice(parts):
            return set().union(*map(_sets, parts))
        case Repeat(item):
            return _sets(item)
        case CharSet():
            return {pattern}
    return set()


def _check_size(pattern: Pattern) -> None:
    parts, _, skips, _ = _measure(pattern)
    if parts > MAX_PARTS or skips > MAX_SKIPS:
        raise Unsupported("a pattern is too complex for PostgreSQL's regular expressions")


def _measure(pattern: Pattern) -> tuple[int, int, int, bool]:
    """Parts; parts that can come first; pairs of parts with only optional ones between them;
    and whether it matches the empty text. The second and third are upper bounds."""
    match pattern:
        case Choice(options):
            parts, first, skips, empty = zip(*map(_measure, options), strict=True)
            return sum(parts), sum(first), sum(skips), any(empty)
        case Concat(items):
            total = (0, 0, 0, True)
            for item in reversed(items):
                (p, f, s, e), (rest, following, skipped, all_empty) = _measure(item), total
                reached = following if e else 0
                total = (p + rest, f + reached, s + skipped + reached * f, e and all_empty)
            return total
        case Repeat(item, least, most):
            p, f, s, e = _measure(item)
            times = least + 1 if most is None else most
            reach = f * times if e else f
            return max(p, 1) * times, reach, (s + reach * f) * times, e or least == 0
    return 1, 1, 0, isinstance(pattern, Anchor)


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
