"""Carries a tree's changes over to its text, and leaves every other byte as it was."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from srml_pg.documents.names import local_part, namespace_part
from srml_pg.documents.tag_positions import SPACE, Span, tokens
from srml_pg.documents.tree import Element, Tree, text_of, written_name
from srml_pg.engine.cancellation import ticked
from srml_pg.engine.kinds import Kind
from srml_pg.xml.parser import XmlError, detect_encoding

_IN_TEXT = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"})
_IN_ATTRIBUTE = str.maketrans({"\t": "&#9;", "\n": "&#10;"}) | _IN_TEXT
_QUOTES = {'"': "&quot;", "'": "&apos;"}
_CDATA = "<![CDATA["


class Splice(NamedTuple):
    start: int
    end: int
    text: str


def edited_text(tree: Tree) -> str:
    """The text with the changes. What its declared encoding lacks becomes character references."""
    text = tree.markup.text
    try:
        codec, _ = detect_encoding(text[:1024].encode("utf-8", "replace"))
    except XmlError:  # Text has outlived its encoding, so it may declare any.
        codec = "ascii"
    return _applied(text, _Editor(tree, codec).splices())


def edited_bytes(tree: Tree, data: bytes) -> bytes:
    """The same, for the `data` that the tree's text was decoded from."""
    if not tree.edits:
        return data
    text, (codec, mark) = tree.markup.text, detect_encoding(data)
    splices = _Editor(tree, codec).splices()
    if mark + text.encode(codec, "replace") == data:
        return mark + _applied(text, splices).encode(codec)
    # Some encodings spell a character in two ways, so the bytes in between are copied.
    parts, done, offset = [mark], 0, len(mark)
    for start, end, new in ticked(splices):
        kept = len(text[done:start].encode(codec, "replace"))
        parts += data[offset : offset + kept], new.encode(codec)
        done, offset = end, offset + kept + len(text[start:end].encode(codec, "replace"))
    result = b"".join((*parts, data[offset:]))
    if result[len(mark) :].decode(codec, "replace") != _applied(text, splices):
        raise XmlError(f"this {codec} file cannot be corrected in place; save it as UTF-8")
    return result


def _applied(text: str, splices: list[Splice]) -> str:
    parts: list[str] = []
    done = 0
    for start, end, new in ticked(splices):
        parts += text[done:start], new
        done = end
    return "".join((*parts, text[done:]))


class _Editor:
    def __init__(self, tree: Tree, codec: str) -> None:
        self._tree = tree
        self._markup = tree.markup
        self._text = tree.markup.text
        self._codec = codec
        line_end = re.search(r"\r\n?|\n", self._text)
        self._line_end = line_end[0] if line_end else "\n"

    def splices(self) -> list[Splice]:
        edits = self._tree.edits
        holders = edits.restructured
        found: list[Splice] = []
        for element in ticked(dict.fromkeys(chain(edits.attributes, edits.texts, holders))):
            if element not in edits.created and self._remains(element):
                found += self._attributes(element)
                content = list(self._value(element)) if element in edits.texts else []
                content += self._children(element) if element in holders else ()
                found += self._inside(element, content)
        for element, parent in ticked(edits.removed.items()):
            if element not in edits.created and self._remains(parent):
                found.append(self._removal(element))
        return sorted(found, key=lambda splice: splice[:2])

    def _remains(self, element: Element) -> bool:
        removed = self._tree.edits.removed
        return not removed or not any(e in removed for e in (element, *element.iterancestors()))

    def _span(self, element: Element) -> Span:
        return self._markup.span(self._tree.start(element))

    def _indentation(self, element: Element) -> str:
        return self._markup.indentation(self._tree.start(element))

    def _encodable(self, text: str) -> str:
        return text.encode(self._codec, "xmlcharrefreplace").decode(self._codec)

    def _name(self, element: Element, attribute: str | None = None) -> str:
        name = written_name(element, attribute)
        if attribute is None and element in self._tree.edits.created:
            # Where several prefixes would do, it takes the one that is used around it.
            around = self._tree.original(element)
            if element.nsmap.get(around.prefix) == namespace_part(str(element.tag)):
                name = ":".join(filter(None, (around.prefix, local_part(str(element.tag)))))
        if self._encodable(name) != name:
            raise XmlError(f'the name "{name}" cannot be written in {self._codec}; use UTF-8')
        return name

    def _escaped(self, text: str) -> str:
        return self._encodable(text.translate(_IN_TEXT)).replace("\n", self._line_end)

    def _quoted(self, text: str, quote: str = '"') -> str:
        escaped = text.translate(_IN_ATTRIBUTE).replace(quote, _QUOTES[quote])
        return quote + self._encodable(escaped) + quote

    def _inside(self, element: Element, content: list[Splice]) -> list[Splice]:
        """Splices of the content, which for `<a/>` must first be made room for."""
        tag = self._markup.start_tag(self._tree.start(element))
        if not (content and tag[0].endswith("/>")):
            return content
        text = "".join(splice.text for splice in content)
        return [Splice(tag.end() - 2, tag.end(), f">{text}</{written_name(element)}>")]

    def _attributes(self, element: Element) -> Iterator[Splice]:
        if element not in self._tree.edits.attributes:
            return
        start, scope = self._tree.start(element), element.nsmap
        tag = self._markup.start_tag(start)
        end, space, quote = tag.start() + len(tag[0].rstrip("/>").rstrip(SPACE)), " ", '"'
        written = {}
        for found in self._markup.attributes(start):
            prefix, _, local = found[2].rpartition(":")
            written[f"{{{scope[prefix]}}}{local}" if prefix in scope else found[2]] = found
            space, quote = found[1], found[3][0]
        for prefix, uri in self._tree.edits.prefixes.get(element, {}).items():
            yield Splice(end, end, f"{space}xmlns:{prefix}={self._quoted(uri, quote)}")
        now = dict(element.items())
        for name, had in self._tree.edits.attributes[element].items():
            value, old = now.get(name), written.get(name) or written.get(self._name(element, name))
            if value is None and old:
                yield Splice(*old.span(), "")
            elif value is not None and old and value != had:
                yield Splice(*old.span(3), self._quoted(value, old[3][0]))
            elif value is not None and not old:
                text = f"{space}{self._name(element, name)}={self._quoted(value, quote)}"
                yield Splice(end, end, text)

    def _value(self, element: Element) -> Iterator[Splice]:
        """Put the value where the old one began. Comments stay, and padding that means nothing."""
        value = element.text or ""
        if text_of(element) == self._tree.edits.texts[element] and not len(element):
            return
        stored = self._tree.shape_of(element).value_type
        exact = not value or (stored.kind is Kind.TEXT and stored.white_space != "collapse")
        span = self._span(element)
        runs = list(self._runs(span))
        if not exact:
            trimmed = [(*self._trimmed(start, end), in_cdata) for start, end, in_cdata in runs]
            runs = [run for run in trimmed if run[0] < run[1]]
        filled = [run for run in runs if run[0] < run[1]]
        first = (filled or [(span.inside, span.inside, False)])[0]
        for run in filled or [first]:
            new = self._escaped(value) if run is first else ""
            if run[2] and new:
                fits = self._encodable(value) == value and not re.search(r"\r|\]\]>", value)
                new = value.replace("\n", self._line_end) if fits else f"]]>{new}{_CDATA}"
            if new or run[0] < run[1]:
                yield Splice(run[0], run[1], new)

    def _runs(self, span: Span) -> Iterator[tuple[int, int, bool]]:
        """The stretches of character data in an element, and whether each is in CDATA."""
        start = span.inside
        for token in ticked(tokens(self._text, start, span.closing)):
            yield start, token.start(), False
            if token.lastgroup == "cdata":
                yield token.start() + len(_CDATA), token.end() - 3, True
            start = token.end()
        yield start, span.closing, False

    def _trimmed(self, start: int, end: int) -> tuple[int, int]:
        run = self._text[start:end]
        return end - len(run.lstrip(SPACE)), start + len(run.rstrip(SPACE))

    def _children(self, parent: Element) -> Iterator[Splice]:
        created = self._tree.edits.created
        outer = self._indentation(parent)
        first = next((c for c in parent.iterchildren("*") if c not in created), None)
        if first is not None:
            indentation = self._indentation(first)
        elif outer.strip(" \t") and (above := parent.getparent()) is not None:
            indentation = outer + _step(self._indentation(above), outer)
        else:
            indentation = ""
        previous = None
        for child in ticked(parent.iterchildren("*")):
            if child not in created:
                previous = child
                continue
            if previous is None:
                at = self._markup.start_tag(self._tree.start(parent)).end()
            else:
                at, indentation = self._span(previous).end, self._indentation(previous)
            # A comment at the end of a line stays on that line.
            remark = re.compile(r"(?s)[ \t]*+<!--(?>.*?-->)(?=[ \t]*+[\r\n])")
            if previous is not None and (found := remark.match(self._text, at)):
                at = found.end()
            yield Splice(
                at, at, indentation + self._new(child, indentation, _step(outer, indentation))
            )
        if first is None and indentation and len(parent):
            span = self._span(parent)
            if span.inside == span.closing:
                yield Splice(span.inside, span.inside, outer)

    def _new(self, element: Element, indentation: str, step: str) -> str:
        parent, name = element.getparent(), self._name(element)
        assert parent is not None
        outer = parent.nsmap
        tag = name
        for prefix, uri in element.nsmap.items():
            if outer.get(prefix, "") != uri:
                tag += f" xmlns{f':{prefix}' if prefix else ''}={self._quoted(uri)}"
        for attribute, value in element.items():
            tag += f" {self._name(element, attribute)}={self._quoted(value)}"
        inner, closing = (indentation + step, indentation) if step and len(element) else ("", "")
        content = "".join(inner + self._new(child, inner, step) for child in element)
        return f"<{tag}>{self._escaped(element.text or '')}{content}{closing}</{name}>"

    def _removal(self, element: Element) -> Splice:
        span = self._span(element)
        inside = tokens(self._text, span.inside, span.closing)
        if remarks := "".join(token[0] for token in inside if token.lastgroup == "other"):
            return Splice(span.start, span.end, remarks)
        indentation = self._markup.indentation(span.start)
        alone = indentation.strip(" \t") and re.compile(r"[ \t]*+[\r\n]").match(
            self._text, span.end
        )
        return Splice(span.start - len(indentation) * bool(alone), span.end, "")


def _step(outer: str, inner: str) -> str:
    """By how much `inner` is indented further than `outer`."""
    return inner.lstrip("\r\n")[len(outer.lstrip("\r\n")) :] if inner.strip(" \t") else ""
