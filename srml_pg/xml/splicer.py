"""Changes to the text of an XML file that leave every other character as it was."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

from lxml import etree

from srml_pg.errors import RuleSetError

# The text has been parsed already, so this need only tell well-formed constructs apart.
_MARKUP = r"""(?xs)
    <!--.*?--> | <\?.*?\?> | <!\[CDATA\[.*?\]\]>
  | <!(?>(?:[^"'>\[]|"[^"]*"|'[^']*')*)
  | (?P<close></[^>]*>)
  | (?P<open><(?P<name>[^\s/>]+)(?>(?:[^"'>]|"[^"]*"|'[^']*')*)>)
"""
_ESCAPES = {"&": "&amp;", "<": "&lt;", '"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}
INDENT = "  "


@dataclass
class _Span:
    name: str
    start: int
    end: int
    closing: int | None = None
    """Where the end tag starts; None for `<a/>`."""


class Splicer:
    """Collects changes to `text`, whose parsed root is `root`. They must not overlap."""

    def __init__(self, text: str, root: etree._Element) -> None:
        self._text = text
        self._newline = "\r\n" if "\r\n" in text else "\n"
        self._changes: list[tuple[int, int, str]] = []
        elements, spans = list(root.iter("*")), _spans(text)
        if len(elements) != len(spans):
            raise RuleSetError("a file whose entities hold elements can only be edited by hand")
        self._spans = dict(zip(elements, spans, strict=True))

    def append(self, parent: etree._Element, lines: list[str]) -> None:
        """Add lines of markup as the last content of `parent`, indented like its last child."""
        span = self._spans[parent]
        outer = self._indent(span.start) or ""
        last = next(parent.iterchildren("*", reversed=True), None)
        inner = None if last is None else self._indent(self._spans[last].start)
        inner = outer + INDENT if inner is None else inner
        added = "".join(self._newline + inner + line for line in lines)
        if span.closing is None:
            closing = f"{self._newline}{outer}</{span.name}>"
            self._changes.append((span.end - 2, span.end, f">{added}{closing}"))
        else:
            start = self._line_break_before(span.closing)
            tail = self._newline + outer if start == span.closing else ""
            self._changes.append((start, start, added + tail))

    def remove(self, element: etree._Element) -> None:
        """Remove an element, and its lines if it has them to itself."""
        span = self._spans[element]
        alone = re.compile(r"[ \t]*[\r\n]").match(self._text, span.end)
        start = self._line_break_before(span.start) if alone else span.start
        self._changes.append((start, span.end, ""))

    def add_attribute(self, element: etree._Element, name: str, value: str) -> None:
        span = self._spans[element]
        place = span.start + 1 + len(span.name)
        self._changes.append((place, place, attributes({name: value})))

    def result(self) -> str:
        pieces, done = [], 0
        for start, end, added in sorted(self._changes):
            pieces += [self._text[done:start], added]
            done = end
        return "".join(pieces) + self._text[done:]

    def _indent(self, offset: int) -> str | None:
        """The blanks before `offset`, if nothing else is before it on its line."""
        before = self._text[self._text.rfind("\n", 0, offset) + 1 : offset]
        return None if before.strip(" \t") else before

    def _line_break_before(self, offset: int) -> int:
        """The end of the previous line if `offset` starts its own; else `offset`."""
        before = self._text[:offset].rstrip(" \t")
        return len(before[:-1].removesuffix("\r")) if before.endswith("\n") else offset


def attributes(values: Mapping[str, str | None]) -> str:
    """` name="value"` for each value that is not None, such that it reads back exactly."""
    written = []
    for name, value in values.items():
        if value is None:
            continue
        if bad := re.search("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", value):
            raise RuleSetError(f'"{name}" has the character U+{ord(bad[0]):04X}, which XML forbids')
        written.append(f' {name}="{value.translate(str.maketrans(_ESCAPES))}"')
    return "".join(written)


def _spans(text: str) -> list[_Span]:
    spans: list[_Span] = []
    unclosed: list[_Span] = []
    for found in re.finditer(_MARKUP, text):
        if found["open"]:
            spans.append(_Span(found["name"], *found.span()))
            if not found[0].endswith("/>"):
                unclosed.append(spans[-1])
        elif found["close"]:
            span = unclosed.pop()
            span.closing, span.end = found.span()
    return spans
