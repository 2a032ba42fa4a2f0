"""`replace` and `tokenize`, which need to know where a pattern matches and what its groups took.

This backtracks as `re` does, so it prefers the same match. But it never tries one place of the
pattern twice at one place of the text, so no pattern takes exponential time, and it can be
cancelled.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from srml_pg.engine.cancellation import tick
from srml_pg.engine.kinds import BAD_PATTERN, MAX_TEXT, TEXT_TOO_LONG, CannotCompute
from srml_pg.errors import RuleSetError
from srml_pg.xsd.charsets import CharSet
from srml_pg.xsd.patterns import (
    Anchor,
    Choice,
    Concat,
    Group,
    Pattern,
    Reluctant,
    Repeat,
    parse_pattern,
)

MAX_TRIES = 2_000_000
"""The forks that one search remembers."""
TOO_MANY_TRIES = "the text is too long for this pattern"

_FOUND = 0

Marks = tuple[int, ...]
"""The start and the end of the match, and then of each group; -1 for one that took no part."""


class _Members(dict[str, bool]):
    def __init__(self, members: CharSet) -> None:
        self.members = members

    def __missing__(self, char: str) -> bool:
        verdict = self[char] = self.members.contains(char)
        return verdict


class _Finder:
    def __init__(self, pattern: Pattern) -> None:
        self.program: list[tuple[Any, Any]] = [(None, None)]
        """For each place, a test or a mark's number and the next place; or None and its forks."""
        self.groups = 1
        self.entry = self._emit(Group((pattern,), 0), _FOUND)

    def _emit(self, pattern: Pattern, then: int) -> int:
        tick()
        match pattern:
            case Group(items, number):
                self.groups = max(self.groups, number + 1)
                return self._add(2 * number, self._emit(items[0], self._add(2 * number + 1, then)))
            case Concat(items):
                for item in reversed(items):
                    then = self._emit(item, then)
                return then
            case Choice(options):
                return self._add(None, [self._emit(option, then) for option in options])
            case Repeat(item, least, most):
                preferred = -1 if isinstance(pattern, Reluctant) else 1
                first = then
                if most is None:
                    first = self._add(None, [])
                    self.program[first] = (None, [self._emit(item, first), then][::preferred])
                for _ in range((most or least) - least):
                    first = self._add(None, [self._emit(item, first), then][::preferred])
                for _ in range(least):
                    first = self._emit(item, first)
                return first
        return self._add(_Members(pattern) if isinstance(pattern, CharSet) else pattern, then)

    def _add(self, test: object, following: int | list[int]) -> int:
        self.program.append((test, following))
        return len(self.program) - 1

    def matches(self, text: str) -> Iterator[Marks]:
        tried: set[tuple[int, int]] = set()
        start = 0
        while start <= len(text):
            if marks := self._match(text, start, tried):
                yield marks
                tried.clear()  # Forks on the way to a match have not failed.
            start = max(marks[1] if marks else 0, start + 1)

    def _match(self, text: str, start: int, tried: set[tuple[int, int]]) -> Marks | None:
        pending = [(self.entry, start, (-1,) * 2 * self.groups)]
        while pending:
            tick()
            place, at, marks = pending.pop()
            while place != _FOUND:
                test, following = self.program[place]
                if type(test) is _Members:
                    if at == len(text) or not test[text[at]]:
                        break
                    at += 1
                elif type(test) is int:
                    marks = (*marks[:test], at, *marks[test + 1 :])
                elif type(test) is Anchor:
                    beside = text[at : at + 1] if test.end else text[max(at - 1, 0) : at]
                    if beside and not (test.line and beside == "\n"):
                        break
                else:
                    if (place, at) not in tried:
                        tried.add((place, at))
                        pending += [(fork, at, marks) for fork in reversed(following)]
                    if len(tried) > MAX_TRIES:
                        raise CannotCompute(TOO_MANY_TRIES)
                    break
                place = following
            else:
                return marks
        return None


@lru_cache(256)
def _finder(pattern: str, flags: str) -> _Finder:
    try:
        finder = _Finder(parse_pattern(pattern, xsd=False, flags=flags, groups=True))
    except RuleSetError:  # Its message quotes the pattern, which here may be data.
        raise CannotCompute(BAD_PATTERN) from None
    if any(finder.matches("")):
        raise CannotCompute("the pattern matches an empty text")
    return finder


def tokenize(text: str, pattern: str, flags: str = "") -> list[str]:
    # Rules often split one long code list for every node.
    split = _remembered if len(text) < 50_000 else _split
    return split(text, pattern, flags)


def _split(text: str, pattern: str, flags: str) -> list[str]:
    tokens, done = [], 0
    for start, end, *_ in _finder(pattern, flags).matches(text):
        tokens.append(text[done:start])
        done = end
    return [*tokens, text[done:]] if text else []


_remembered = lru_cache(64)(_split)


def replace(text: str, pattern: str, replacement: str, flags: str = "") -> str:
    finder = _finder(pattern, flags)
    template = _template(replacement, finder.groups)
    pieces, done, size = [], 0, 0
    for marks in finder.matches(text):
        pieces.append(text[done : marks[0]])
        for part in template:
            is_text = isinstance(part, str)
            pieces.append(part if is_text else text[marks[2 * part] : marks[2 * part + 1]])
            if (size := size + len(pieces[-1])) > MAX_TEXT:
                raise CannotCompute(TEXT_TOO_LONG)
        done = marks[1]
    return "".join((*pieces, text[done:]))


def _template(replacement: str, groups: int) -> list[Any]:
    """Fixed texts, and the numbers of groups."""
    parts: list[Any] = []
    for token in re.findall(r"(?s)\\[\\$]|\$[0-9]{1,9}|[^\\$]+|.", replacement):
        if token in ("\\", "$"):
            raise CannotCompute(r'in a replacement, write "\\" and "\$"')
        if token[0] != "$":
            parts.append(token.removeprefix("\\"))
            continue
        # The number is the longest that is a group, and the other digits are text.
        end = next((n for n in range(len(token), 2, -1) if int(token[1:n]) < groups), 2)
        number = int(token[1:end])
        parts += [number if number < groups else "", token[end:]]
    return parts
