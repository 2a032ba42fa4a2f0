"""Parses the regular expressions of XSD and of XPath's `matches` into one small tree.

A tree matches a text if it matches anywhere in it. Flags and XSD's implied anchors are written
into the tree. Groups and reluctance, which cannot change a yes or no, are kept only on request.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NoReturn

from srml_pg.errors import RuleSetError
from srml_pg.xsd import charsets
from srml_pg.xsd.charsets import AnyCase, CharSet, Either, Listed, Not

MAX_LENGTH = 20_000
MAX_NESTING = 50
MAX_SIZE = 100_000
"""The most parts of a pattern once its counted repeats are written out."""


@dataclass(frozen=True)
class Concat:
    items: tuple[Pattern, ...]


@dataclass(frozen=True)
class Choice:
    options: tuple[Pattern, ...]


@dataclass(frozen=True)
class Repeat:
    item: Pattern
    least: int
    most: int | None


@dataclass(frozen=True)
class Reluctant(Repeat):
    """A repeat that takes as little as it can."""


@dataclass(frozen=True)
class Group(Concat):
    """Brackets whose match is captured."""

    number: int


@dataclass(frozen=True)
class Anchor:
    """The start or the end of the text; with `line`, also just after or before a line feed."""

    end: bool
    line: bool = False


Pattern = CharSet | Concat | Choice | Repeat | Anchor
"""A CharSet matches one character."""

_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}
_QUANTIFIERS = {"?": (0, 1), "*": (0, None), "+": (1, None)}


def parse_pattern(text: str, *, xsd: bool, flags: str = "", groups: bool = False) -> Pattern:
    """Parse an XSD pattern facet, or with `xsd` false the pattern of `matches`."""
    if len(text) > MAX_LENGTH:
        raise RuleSetError(f"a pattern is longer than {MAX_LENGTH:,} characters")
    if flags.strip("smix"):
        raise RuleSetError(f'unknown pattern flags "{flags[:20]}": the flags are s, m, i and x')
    parser = _Parser(text, xsd, flags, groups)
    pattern = parser.choice(0)
    if parser.peek():
        parser.fail('")" closes nothing')
    if _size(pattern) > MAX_SIZE:
        parser.fail(f"its repeats come to more than {MAX_SIZE:,} parts")
    return Concat((Anchor(end=False), pattern, Anchor(end=True))) if xsd else pattern


def _size(pattern: Pattern) -> int:
    match pattern:
        case Concat(parts) | Choice(parts):
            return 1 + sum(map(_size, parts))
        case Repeat(item, least, most):
            return _size(item) * (least + 1 if most is None else most) + 1
    return 1


class _Parser:
    def __init__(self, text: str, xsd: bool, flags: str, groups: bool) -> None:
        self.source = text
        self.text = _without_blanks(text) if "x" in flags else text
        self.xsd = xsd
        self.flags = set(flags)
        self.at = 0
        self.keeps_groups = groups
        self.opened = 0

    def fail(self, cause: str) -> NoReturn:
        shown = self.source if len(self.source) <= 60 else f"{self.source[:60]}..."
        raise RuleSetError(f'the pattern "{shown}" is not valid: {cause}')

    def peek(self) -> str:
        return self.text[self.at : self.at + 1]

    def next(self) -> str:
        self.at += 1
        return self.text[self.at - 1 : self.at]

    def take(self, text: str) -> bool:
        found = self.text.startswith(text, self.at)
        self.at += len(text) if found else 0
        return found

    def deeper(self, depth: int) -> int:
        if depth >= MAX_NESTING:
            self.fail(f"it is nested more than {MAX_NESTING} deep")
        return depth + 1

    def choice(self, depth: int) -> Pattern:
        options = [self.branch(depth)]
        while self.take("|"):
            options.append(self.branch(depth))
        return Choice(tuple(options)) if options[1:] else options[0]

    def branch(self, depth: int) -> Pattern:
        items = []
        while self.peek() not in ("", "|", ")"):
            items.append(self.repeated(self.atom(depth)))
        return items[0] if len(items) == 1 else Concat(tuple(items))

    def repeated(self, item: Pattern) -> Pattern:
        if self.peek() in _QUANTIFIERS:
            least, most = _QUANTIFIERS[self.next()]
        elif self.peek() == "{":
            found = re.compile(r"\{([0-9]{1,9})(,([0-9]{0,9}))?\}").match(self.text, self.at)
            if not found:
                self.fail("a count is written {n}, {n,} or {n,m}, with up to nine digits")
            self.at = found.end()
            least = int(found[1])
            most = int(found[3]) if found[3] else None if found[2] else least
            if most is not None and most < least:
                self.fail(f"the count {found[0]} runs backwards")
        else:
            return item
        reluctant = not self.xsd and self.take("?") and self.keeps_groups
        return (Reluctant if reluctant else Repeat)(item, least, most)

    def atom(self, depth: int) -> Pattern:
        char = self.next()
        if char == "(":
            captures = not self.xsd and not self.take("?:") and self.keeps_groups
            number = self.opened = self.opened + captures
            if self.peek() == "?":
                self.fail('"(?" is not supported: no look-around, names or inline flags')
            inner = self.choice(self.deeper(depth))
            if not self.take(")"):
                self.fail('"(" is never closed')
            return Group((inner,), number) if captures else inner
        if char == "[":
            return self.char_class(self.deeper(depth))
        if char == ".":
            return Not(Listed(() if "s" in self.flags else ((10, 10), (13, 13))))
        if char in "^$" and not self.xsd:
            return Anchor(end=char == "$", line="m" in self.flags)
        if char in "?*+" or (char == "{" and not self.xsd):
            self.fail(f'"{char}" has nothing to repeat')
        if char == "]":
            self.fail('"]" closes nothing')
        found = self.escape() if char == "\\" else char
        return self.listed([(found, found)]) if isinstance(found, str) else found

    def escape(self) -> str | CharSet:
        char = self.next()
        if not char:
            self.fail("it ends in a backslash")
        if char in _CONTROLS:
            return _CONTROLS[char]
        # The standards list fewer, but escaped punctuation can only mean itself.
        if char.isascii() and not char.isalnum():
            return char
        if char in "123456789":
            self.fail("back-references are not supported")
        if char in "pP":
            name, closed, _ = self.text[self.at + 1 : self.at + 60].partition("}")
            if not (self.take("{") and closed):
                self.fail(f'"\\{char}" needs a name in braces')
            self.at += len(name) + 1
            found = charsets.property_set(name)
            if not found:
                self.fail(f'"{name}" is no Unicode category or block')
        elif not (char.isascii() and (found := charsets.escape_set(char.lower()))):
            self.fail(f'"\\{char}" is not an escape')
        return Not(found) if char.isupper() else found

    def char_class(self, depth: int) -> CharSet:
        negated = self.take("^")
        spans: list[tuple[str, str]] = []
        sets: list[CharSet] = []
        subtracted = None
        while not self.take("]"):
            if subtracted:
                self.fail("a subtraction must end its class")
            if self.take("-["):
                subtracted = self.char_class(self.deeper(depth))
                continue
            low = self.class_member()
            if not isinstance(low, str):
                sets.append(low)
            elif self.text[self.at : self.at + 2] not in ("-]", "-[") and self.take("-"):
                high = self.class_member()
                if not isinstance(high, str) or high < low:
                    self.fail(f'the range from "{low}" needs a later character as its end')
                spans.append((low, high))
            else:
                spans.append((low, low))
        members = tuple(dict.fromkeys([self.listed(spans), *sets] if spans else sets))
        if not members:
            self.fail("a class is empty")
        result = Either(members) if members[1:] else members[0]
        if negated:
            result = Not(result)
        return Not(Either((Not(result), subtracted))) if subtracted else result

    def class_member(self) -> str | CharSet:
        char = self.next()
        if not char:
            self.fail('"[" is never closed')
        if char == "[":
            self.fail('"[" inside a class is written "\\["')
        return self.escape() if char == "\\" else char

    def listed(self, spans: list[tuple[str, str]]) -> CharSet:
        any_case = "i" in self.flags
        if any_case:
            singles = [low for low, high in spans if low == high]
            spans = spans + [(c, c) for char in singles for c in charsets.case_variants(char)]
        listed = Listed(charsets.merged((ord(low), ord(high)) for low, high in spans))
        return AnyCase(listed) if any_case else listed


def _without_blanks(text: str) -> str:
    """Apply the flag `x`, which leaves white space inside a class alone."""
    kept, depth, escaped = [], 0, False
    for char in text:
        if depth <= 0 and char in " \t\r\n":
            continue
        kept.append(char)
        if not escaped:
            depth += (char == "[") - (char == "]")
        escaped = char == "\\" and not escaped
    return "".join(kept)
