"""The one place that decodes and parses XML, for rule files and documents alike.

Nothing is ever fetched. libxml2's own bounds stay on: 256 levels of elements, 10 MB in one text
node, and its cap on how far entities may multiply the input.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

from lxml import etree

WHITE_SPACE = " \t\r\n"

# UTF-32's little-endian marks start like UTF-16's, so they come first.
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_NOT_CHARSETS = ("idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined", "utf-7")
_DECLARATION = r"[ \t\r\n]*<\?xml[ \t\r\n][^<>]*\?>"
_OPTIONS: dict[str, Any] = {
    "resolve_entities": True,
    "no_network": True,
    "load_dtd": False,
    "huge_tree": False,
    "strip_cdata": False,
    "encoding": "utf-8",
}
# libxml2 words these as advice to programmers, and differently in each version.
_PLAIN_CAUSES = (
    ("Excessive depth", "elements are nested more than 256 deep"),
    ("amplification", "entities expand too far, or refer to themselves"),
    ("entity reference loop", "entities expand too far, or refer to themselves"),
    ("entity nesting", "entities expand too far, or refer to themselves"),
    ("huge text node", "one text is longer than 10 MB"),
    ("Text node too long", "one text is longer than 10 MB"),
    ("Unescaped '<'", 'malformed XML: write "<" as "&lt;" inside an attribute'),
    ("EntityRef", 'malformed XML: write "&" as "&amp;"'),
)


class XmlError(ValueError):
    """The input is not XML that can be read safely."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.line = line

    def __str__(self) -> str:
        return f"line {self.line}: {self.cause}" if self.line else self.cause


def detect_encoding(data: bytes) -> tuple[str, bytes]:
    """The codec and the byte-order mark (or b"") of XML that starts with `data`.

    What the bytes show wins over the declaration, which editors leave as it was when they save in
    another encoding. `mark + decode(data).encode(codec)` gives the data back.
    """
    for codec in (*_WIDE, "utf-8"):
        if data.startswith(mark := "\ufeff".encode(codec)):
            return codec, mark
    for codec in _WIDE:
        if data.startswith(tuple(first.encode(codec) for first in "<" + WHITE_SPACE)):
            return codec, b""
    declaration = re.match(_DECLARATION, data[:1024].decode("latin-1"))
    declared = declaration and re.search(r"""encoding\s*=\s*["']([^"']*)""", declaration[0])
    if not declared:
        return "utf-8", b""
    try:
        codec = codecs.lookup(declared[1]).name
        if codec.startswith(("utf-16", "utf-32", "utf-8")):
            return "utf-8", b""
        if codec not in _NOT_CHARSETS and b"<?xml".decode(codec) == "<?xml":
            return codec, b""
    except (LookupError, ValueError):
        pass
    raise XmlError(f'the declared encoding "{declared[1]}" is not supported', 1)


def decode(data: bytes) -> str:
    """The text of an XML file, without its byte-order mark and with its line ends as they are."""
    codec, mark = detect_encoding(data)
    try:
        return data[len(mark) :].decode(codec)
    except UnicodeDecodeError as error:
        raise _undecodable(error, codec, 1) from None


def parse(source: bytes | str, *, max_size: int | None = None) -> etree._Element:
    """The root element. `max_size` counts bytes or, for text, characters. Raises XmlError."""
    if max_size is not None and len(source) > max_size:
        raise XmlError(f"the file is larger than the limit of {max_size:,} bytes")
    text = source if isinstance(source, str) else decode(source)
    if not text.strip(WHITE_SPACE + "\ufeff"):
        raise XmlError("the file is empty", 1)
    parser = etree.XMLParser(**_OPTIONS)
    parser.resolvers.add(_NothingExternal())
    try:
        root = etree.fromstring(_utf8(_without_declaration(text)), parser)
        _refuse_external(root)
        _refuse_undeclared(parser.error_log)
    except etree.XMLSyntaxError as error:
        raise _malformed(error, parser.error_log) from None
    except _External as error:
        raise error.located(text) from None
    return root


def iterparse(chunks: Iterable[bytes], **options: Any) -> Iterator[tuple[str, Any]]:
    """lxml's pull events for a file that comes in pieces, with the safety of `parse`.

    The first piece must hold the whole XML declaration. `options` are XMLPullParser's `events`,
    `tag` and `schema`.
    """
    parser = etree.XMLPullParser(**options, **_OPTIONS)
    parser.resolvers.add(_NothingExternal())
    head = ""
    try:
        for text in _decoded(chunks):
            parser.feed(_utf8(text if head else _without_declaration(text)))
            head = head or text
            yield from parser.read_events()
        if not head:
            raise XmlError("the file is empty", 1)
        _refuse_external(parser.close())
        _refuse_undeclared(parser.feed_error_log)
        yield from parser.read_events()
    except etree.XMLSyntaxError as error:
        raise _malformed(error, parser.feed_error_log) from None
    except _External as error:
        raise error.located(head) from None


def _decoded(chunks: Iterable[bytes]) -> Iterator[str]:
    decoder, codec, line, held = None, "", 1, ""
    try:
        for chunk in chunks:
            if decoder is None:
                codec, _ = detect_encoding(chunk)
                decoder = codecs.getincrementaldecoder(codec)()
            text = held + decoder.decode(chunk)
            # A CRLF that straddles two pieces is still one line end.
            text, held = (text[:-1], "\r") if text.endswith("\r") else (text, "")
            line += text.count("\n")
            yield text
        if decoder is not None:
            yield held + decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        raise _undecodable(error, codec, line) from None


def _undecodable(error: UnicodeDecodeError, codec: str, first_line: int) -> XmlError:
    before = error.object[: error.start].decode(codec, "replace")
    return XmlError(
        f"byte 0x{error.object[error.start]:02X} is not valid {codec.upper()}; save the file as "
        'UTF-8, or declare its encoding, as in <?xml version="1.0" encoding="windows-1252"?>',
        first_line + before.count("\n"),
    )


def _without_declaration(text: str) -> str:
    """Decoded text has outlived its declared encoding. Line numbers stay as they are."""
    text = text.removeprefix("\ufeff")
    if declaration := re.match(_DECLARATION, text):
        return re.sub(r"[^\r\n]", " ", declaration[0]) + text[declaration.end() :]
    return text


def _utf8(text: str) -> bytes:
    if "\r" in text:  # libxml2 does not count a lone CR as a line.
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # A lone surrogate passes here so that the parser reports it, with its line.
    return text.encode("utf-8", "surrogatepass")


class _External(Exception):
    def located(self, text: str) -> XmlError:
        address = self.args[0]
        start = max(text.find("<!DOCTYPE"), 0)
        line = text.count("\n", 0, max(text.find(address, start), start)) + 1
        return XmlError(
            f'the external entity or DTD "{address}" is never read; '
            "remove the reference, or put its content in the file",
            line,
        )


class _NothingExternal(etree.Resolver):
    def resolve(self, url: str | None, public_id: str | None, context: object, /) -> NoReturn:
        # Only an exception stops lxml: None and resolve_empty() fall back to libxml2's loader.
        raise _External(url or public_id or "")


def _refuse_external(root: etree._Element) -> None:
    info = root.getroottree().docinfo
    if info.system_url is not None:
        raise _External(info.system_url)
    for entity in info.internalDTD.entities() if info.internalDTD is not None else ():
        if entity.system_url is not None:
            raise _External(entity.system_url)


def _refuse_undeclared(log: etree._ListErrorLog) -> None:
    """After a parameter entity, libxml2 drops an undeclared entity with a mere warning."""
    for entry in log:
        if entry.type_name == "WAR_UNDECLARED_ENTITY":
            raise XmlError(f"malformed XML: {entry.message.strip()}", entry.line)


def _malformed(error: etree.XMLSyntaxError, log: etree._ListErrorLog) -> XmlError:
    first = next(iter(log.filter_from_errors()), None)
    message, line = (first.message, first.line) if first else (error.msg, error.lineno)
    plain = next((cause for sign, cause in _PLAIN_CAUSES if sign in message), None)
    return XmlError(plain or f"malformed XML: {' '.join(message.split())}", line or 1)
