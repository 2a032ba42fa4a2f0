"""Runs libxml2's XSD validator over a document, or over the pieces of one in turn.

It is fed text rather than given a tree. Feeding can be cancelled, needs no more memory for a long
document, and takes constant time per error, where on a tree lxml counts the siblings before each.
It tells no places, though. So one validator goes ahead in long strides, and a second follows tag
by tag wherever the first has found something.
"""

from __future__ import annotations

import gc
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from lxml import etree

from srml_pg.documents.tag_positions import SPACE, Markup, tokens, unescaped
from srml_pg.documents.tree import Element, Tree
from srml_pg.engine.cancellation import tick, ticked
from srml_pg.errors import XmlError

_STRIDE = 16_384
_VALUE_ERRORS = (
    r"SCHEMAV_CVC_(DATATYPE|FACET|(MIN|MAX)?LENGTH|(MIN|MAX)(IN|EX)CLUSIVE|\w+DIGITS|ENUMERATION"
    r"|ELT_5_2_2_2_2|AU$|ATTRIBUTE_4)"
)


class Complaint(NamedTuple):
    element: Element
    attribute: str | None
    message: str
    about_value: bool


class Structure:
    """Judges one document. Call `close` when done, also after an error."""

    def __init__(self, schema: etree.XMLSchema, *, short_strides: bool) -> None:
        self._schema = schema
        self._stride = 1 if short_strides else _STRIDE
        self._scout = _Validator(schema)
        self._follower: _Validator | None = None
        self._behind: list[str] = []
        """What the scout has read, and the follower has not."""

    def complaints(self, tree: Tree, reopened: int, left_open: int) -> Iterator[Complaint]:
        """Judge the next piece, but for its first `reopened` and last `left_open` tags."""
        if self._behind:
            self._catch_up()
        elements: list[Element] = []
        number = reopened
        for stride in _strides(_plain(tree, reopened, left_open), self._stride):
            if self._scout.feed(stride):
                elements = elements or list(ticked(tree.root.iter("*")))
                number += sum(map(_start_tags, ticked(self._behind)))
                yield from _followed(self._catch_up(), stride, elements, number)
                number += _start_tags(stride)
            else:
                self._behind.append(stride)

    def _catch_up(self) -> _Validator:
        self._follower = self._follower or _Validator(self._schema)
        for stride in self._behind:
            self._follower.feed(stride)
        self._behind.clear()
        return self._follower

    def close(self) -> None:
        # The later first: each puts back libxml2's entity loader as it found it.
        for validator in filter(None, (self._follower, self._scout)):
            validator.close()


class _NoTree:
    def close(self) -> None:
        """Without a target, lxml would build a tree."""


class _Validator:
    def __init__(self, schema: etree.XMLSchema) -> None:
        target: Any = _NoTree()
        self._parser = etree.XMLParser(schema=schema, target=target, huge_tree=True)
        self._parser.feed(b'<?xml version="1.0"?>\n')
        self._seen = 0
        self._ahead = False
        # lxml hands out only copies of a log that never shrinks, so the original is looked for.
        owned = gc.get_referents(*gc.get_referents(self._parser))
        self._logs = [log for log in owned if type(log).__name__ == "_ErrorLog"]

    def feed(self, text: str, *, before_tag: bool = True) -> list[etree._LogEntry]:
        """The errors that `text` brings."""
        tick()
        if len(text) > 2 * _STRIDE:
            text = _in_one_go(text)
        # libxml2 holds text back until it sees the next `<`, so that is sent ahead.
        text = text.lstrip(SPACE).removeprefix("<") if self._ahead else text
        self._ahead = before_tag
        try:
            self._parser.feed((text + "<" * before_tag).encode())
        except etree.XMLSyntaxError as error:
            raise XmlError(f"the XSD could not be applied: {error.msg}") from None
        log = self._parser.feed_error_log
        if len(log) == self._seen:
            return []
        entries = list(islice(log, self._seen, None))
        for original in self._logs:
            original.clear()
        self._seen = len(self._parser.feed_error_log)
        return [entry for entry in entries if entry.domain_name == "SCHEMASV"]

    def close(self) -> None:
        with suppress(etree.XMLSyntaxError):  # Its errors are known, or it was stopped early.
            self._parser.close()


def _plain(tree: Tree, reopened: int, left_open: int) -> str:
    """The piece as nothing but tags and escaped text."""
    markup = tree.markup
    if tree.edits or tree.has_dtd:
        markup = Markup(etree.tostring(tree.root, encoding="unicode", with_tail=False))
    text = markup.plain()
    start, end = 0, len(text)
    for token in islice(tokens(text), reopened):
        start = token.end()
    for _ in range(left_open):
        end = text.rfind("</", 0, end)
    return text[start:end]


def _strides(text: str, length: int) -> Iterator[str]:
    """Stretches that each end just before a start tag."""
    start, boundary = 0, re.compile("<[^/]")
    while start < len(text):
        found = boundary.search(text, start + length)
        end = found.start() if found else len(text)
        yield text[start:end]
        start = end


def _start_tags(text: str) -> int:
    return text.count("<") - text.count("</")


def _in_one_go(text: str) -> str:
    """Long texts as CDATA. libxml2 joins the bits between references in quadratic time."""
    parts: list[str] = []
    done = 0
    for token in ticked(tokens(text + "</>")):
        run = text[done : token.start()]
        if len(run) > _STRIDE:
            run = unescaped(run).replace("\r\n", "\n").replace("\r", "\n")
            if run.strip(SPACE):
                run = f"<![CDATA[{run.replace(']]>', ']] >')}]]>"
        parts += run, text[token.start() : token.end()]
        done = token.end()
    return "".join(parts)


def _followed(
    validator: _Validator, stride: str, elements: list[Element], number: int
) -> Iterator[Complaint]:
    """The complaints about a stride whose first start tag is that of `elements[number]`."""
    done, around = 0, elements[min(number, len(elements) - 1)].getparent()
    for token in tokens(stride):
        if stride[done : token.start()].strip(SPACE):
            yield from _complaints(validator.feed(stride[done : token.start()]), around)
            done = token.start()
        element = around
        if token.lastgroup == "start":
            element, number = elements[number], number + 1
        assert element is not None
        is_open = token.lastgroup == "start" and not token[0].endswith("/>")
        around = element if is_open else element.getparent()
        yield from _complaints(
            validator.feed(stride[done : token.end()], before_tag=False), element
        )
        done = token.end()
    if around is not None:
        yield from _complaints(validator.feed(stride[done:]), around)


def _complaints(entries: list[etree._LogEntry], element: Element | None) -> Iterator[Complaint]:
    for entry in entries:
        assert element is not None
        attribute = re.match(r"Element '[^']*', attribute '([^']*)'", entry.message)
        about_value = bool(re.match(_VALUE_ERRORS, entry.type_name))
        message = " ".join(entry.message.split())
        yield Complaint(element, attribute[1] if attribute else None, message, about_value)
