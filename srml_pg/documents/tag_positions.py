"""Where things are in the text of a well-formed document.

libxml2 keeps no offsets, and no exact line past 65,535. The n-th start tag with some name is the
n-th element with that name, which is all that is needed to get both back.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Iterator
from functools import cache, cached_property
from heapq import merge
from typing import NamedTuple

from srml_pg.engine.cancellation import tick

SPACE = " \t\r\n"
_ENTITIES = {"amp": "&", "lt": "<", "gt": ">", "quot": '"', "apos": "'"}

# No match backtracks. Groups are atomic rather than possessive, which fails before Python 3.11.5.
_QUOTED = r""" "[^"]*+" | '[^']*+' """
_REMARK = r" !--.*?--> | \?.*?\?> "
# With `<` outside the groups, `re` skips over text many times as fast.
_TOKEN = rf"""<(?:
    (?P<end> /[^<>]*+> )
  | (?P<start> [^!?/<>] (?> (?: [^<>"']++ | {_QUOTED} )* ) > )
  | (?P<cdata> !\[CDATA\[.*?\]\]> )
  | (?P<other> {_REMARK} | !DOCTYPE (?> (?: [^\[>"']++ | {_QUOTED} )* )
        (?: \[ (?> (?: [^\]<"']++ | {_QUOTED} | <(?: {_REMARK} | (?!!--|\?) ) )* ) \] [^>]*+ )? > )
  | (?P<unfinished>)
)"""
_ATTRIBUTE = r"""([ \t\r\n]++)([^ \t\r\n=]++)[ \t\r\n]*+=[ \t\r\n]*+("[^"]*+"|'[^']*+')"""


class Span(NamedTuple):
    """An element is `text[start:end]`, and its content is `text[inside:closing]`."""

    start: int
    inside: int
    closing: int
    end: int


@cache
def _token() -> re.Pattern[str]:
    return re.compile(_TOKEN, re.DOTALL | re.VERBOSE)


def tokens(text: str, start: int = 0, end: int = sys.maxsize) -> Iterator[re.Match[str]]:
    """All markup in a range. `lastgroup` is start, end, cdata, other or unfinished."""
    return _token().finditer(text, start, end)


def tag_name(tag: str) -> str:
    """The name in a start tag, with its prefix."""
    return re.split(r"[ \t\r\n/>]", tag[1:], maxsplit=1)[0]


def unescaped(run: str) -> str:
    """The text that some character data stands for, in a document without a DTD."""

    def character(reference: re.Match[str]) -> str:
        tick()
        name = reference[1]
        digits = name.lstrip("#x0")  # Python refuses a long number, even one of leading zeros.
        return _ENTITIES.get(name) or chr(int(digits, 16 if name[1] == "x" else 10))

    return re.sub("&([^;]+);", character, run.replace("\r\n", "\n").replace("\r", "\n"))


def line_ends(text: str, start: int = 0, end: int | None = None) -> int:
    """How many lines end in the range, whether in LF, CRLF or CR."""
    returns = text.count("\r", start, end)
    lone_returns = returns and returns - text.count("\r\n", start, end)
    return text.count("\n", start, end) + lone_returns


def _openings(text: str, mark: str) -> Iterator[int]:
    """The offset of each `<` that `mark` follows."""
    at = 0
    while (at := text.find(mark, at + 1)) > 0:
        if tick() or text[at - 1] == "<":
            yield at - 1


class Markup:
    """The elements of a text. Each is known by the offset of its start tag."""

    def __init__(self, text: str) -> None:
        self.text = text

    @cached_property
    def root(self) -> int:
        return next(token for token in tokens(self.text) if token.lastgroup == "start").start()

    @cached_property
    def has_remarks(self) -> bool:
        """False if the root holds no comment, processing instruction or CDATA."""
        return any(
            self.text.find(mark, self.root) >= 0 and self.text.find(f"<{mark}", self.root) >= 0
            for mark in "!?"
        )

    def plain(self) -> str:
        """The root as nothing but tags and escaped text."""
        return self._without_remarks if self.has_remarks else self.text[self.root :]

    @cached_property
    def _without_remarks(self) -> str:
        text, parts, done = self.text[self.root :], list[str](), 0
        if "\r" in text:  # A CR and an LF with a comment between them are two line ends.
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        # Looking for the rare second character is much quicker than stopping at every `<`.
        for start in merge(_openings(text, "!"), _openings(text, "?")):
            if start >= done:
                remark = next(tokens(text, start))
                content = remark[0][len("<![CDATA[") : -3] if remark.lastgroup == "cdata" else ""
                parts += text[done:start], content.replace("&", "&amp;").replace("<", "&lt;")
                done = remark.end()
        text = "".join((*parts, text[done:]))
        return text.replace("]]>", "]]&gt;") if "]" in text else text

    def starts(self, local_name: str) -> Iterator[int]:
        """The elements with a local name, or for `*` all of them, in order."""
        text = self.text
        name = "[^!?/]" if local_name == "*" else rf"{re.escape(local_name)}[ \t\r\n/>]"
        # A pattern that starts with fixed text is found much faster, so each part must be needed.
        if local_name != "*" and f":{local_name}" in text:
            name = rf"(?:[^<>:/!? \t\r\n]++:)?{name}"
        if not self.has_remarks:
            return map(re.Match.start, re.compile(f"<{name}").finditer(text, self.root))
        # Past the prolog, `<` starts a tag unless it is in one of these three.
        pattern = re.compile(rf"(?s)<(?:{name}()|!--.*?-->|\?.*?\?>|!\[CDATA\[.*?\]\]>)")
        return (found.start() for found in pattern.finditer(text, self.root) if found.lastindex)

    def lines(self, offsets: Iterable[int]) -> dict[int, int]:
        """The line of each offset, counted in one pass."""
        lines, line, previous = {}, 1, 0
        for offset in sorted(offsets):
            tick()
            line += line_ends(self.text, previous, offset)
            lines[offset], previous = line, offset
        return lines

    def start_tag(self, start: int) -> re.Match[str]:
        return next(tokens(self.text, start))

    def attributes(self, start: int) -> Iterator[re.Match[str]]:
        """Groups: the space before the attribute, its name, and its value with the quotes."""
        return re.compile(_ATTRIBUTE).finditer(self.text, *self.start_tag(start).span())

    def span(self, start: int) -> Span:
        opening = self.start_tag(start)
        depth = 0
        for token in tokens(self.text, opening.start()):
            tick()
            if token.lastgroup == "end":
                depth -= 1
            elif token.lastgroup == "start" and not token[0].endswith("/>"):
                depth += 1
            if not depth:
                break
        return Span(*opening.span(), max(token.start(), opening.end()), token.end())

    def indentation(self, offset: int) -> str:
        """The white space before `offset`, from its last line end on if it has one."""
        start = offset
        while start and self.text[start - 1] in " \t":
            start -= 1
        for line_end in ("\r\n", "\n", "\r"):
            if self.text.endswith(line_end, 0, start):
                return self.text[start - len(line_end) : offset]
        return self.text[start:offset]
