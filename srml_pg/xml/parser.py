"""The one place that decodes and parses XML, for rule files and documents alike.

Nothing is ever fetched. Elements nest at most 256 deep, and `dtd.py` bounds how far entities may
multiply the input. libxml2 has such bounds too, but ties them to a limit of 10 MB on one text, so
a long file that they refuse is read again without them.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn

from lxml import etree

from srml_pg.errors import XmlError

if TYPE_CHECKING:
    from srml_pg.xml.dtd import EntityGuard

__all__ = ["WHITE_SPACE", "XmlError", "decode", "detect_encoding", "iterparse", "parse"]

WHITE_SPACE = " \t\r\n"

# UTF-32's little-endian marks start like UTF-16's, so they come first.
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_NOT_CHARSETS = ("idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined", "utf-7")
_DECLARATION = r"[ \t\r\n]*<\?xml[ \t\r\n][^<>]*\?>"
_OPTIONS: dict[str, Any] = {
    "resolve_entities": True,
    "no_network": True,
    "load_dtd": False,
    "strip_cdata": False,
    "encoding": "utf-8",
}
_LONGEST_TEXT = 9_999_000
"""Bytes, as libxml2 allows them by default."""
_TOO_LONG = "one text is too long: the limit is 1 GB, and 10 MB for what entities add"
_TOO_DEEP = "elements are nested more than 256 deep"
# libxml2 words these as advice to programmers, and differently in each version.
_PLAIN_CAUSES = (
    ("Excessive depth", _TOO_DEEP),
    ("amplification", "entities expand too far, or refer to themselves"),
    ("entity reference loop", "entities expand too far, or refer to themselves"),
    ("entity nesting", "entities expand too far, or refer to themselves"),
    ("Huge input lookup", _TOO_LONG),
    ("huge text node", _TOO_LONG),
    ("Text node too long", _TOO_LONG),
    ("Unescaped '<'", 'malformed XML: write "<" as "&lt;" inside an attribute'),
    ("EntityRef", 'malformed XML: write "&" as "&amp;"'),
)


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


def parse(
    source: bytes | str, *, max_size: int | None = None, skips_dtd: bool = False
) -> etree._Element:
    """The root element. `max_size` counts bytes or, for text, characters. Raises XmlError.

    An external DTD is refused or, with `skips_dtd`, left unread.
    """
    if max_size is not None and len(source) > max_size:
        raise XmlError(f"the file is larger than the limit of {max_size:,} bytes")
    text = source if isinstance(source, str) else decode(source)
    if not text.strip(WHITE_SPACE + "\ufeff"):
        raise XmlError("the file is empty", 1)
    text = _without_declaration(text)
    has_dtd = "<!DOCTYPE" in text
    if has_dtd:
        _entity_guard(skips_dtd).feed(text)
    data = _utf8(text)
    try:
        root = _parsed(data, huge_tree=False)
    except XmlError:
        if len(data) < _LONGEST_TEXT:
            raise
        root = _parsed(data, huge_tree=True)
        check_depth(root)
    if has_dtd:  # libxml2 2.9 counts the levels inside each entity apart.
        check_depth(root)
    return root


def _parsed(data: bytes, *, huge_tree: bool) -> etree._Element:
    parser = etree.XMLParser(**_OPTIONS, huge_tree=huge_tree)
    parser.resolvers.add(_NothingExternal())
    try:
        root: etree._Element = etree.fromstring(data, parser)
    except etree.XMLSyntaxError as error:
        raise _malformed(error, parser.error_log) from None
    _refuse_undeclared(parser.error_log)
    return root


def check_depth(root: etree._Element) -> None:
    if too_deep := root.xpath("/*" * 257):
        raise XmlError(_TOO_DEEP, too_deep[0].sourceline or 1)


def iterparse(chunks: Iterable[bytes], **options: Any) -> Iterator[tuple[str, Any]]:
    """lxml's pull events for a file that comes in pieces, with the safety of `parse`.

    The first piece must hold the whole XML declaration. `options` are XMLPullParser's `events`,
    `tag`, `schema` and `huge_tree`; after the last, call `check_depth`.
    """
    parser = etree.XMLPullParser(**options, **_OPTIONS)
    parser.resolvers.add(_NothingExternal())
    guard, started = _entity_guard(), False
    try:
        for piece in decoded(chunks):
            text = piece if started else _without_declaration(piece)
            started = started or bool(text)
            guard.feed(text)
            parser.feed(_utf8(text))
            yield from parser.read_events()
        if not started:
            raise XmlError("the file is empty", 1)
        parser.close()
        _refuse_undeclared(parser.feed_error_log)
        yield from parser.read_events()
    except etree.XMLSyntaxError as error:
        raise _malformed(error, parser.feed_error_log) from None


def decoded(chunks: Iterable[bytes]) -> Iterator[str]:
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


def _entity_guard(skips_dtd: bool = False) -> EntityGuard:
    from srml_pg.xml.dtd import EntityGuard  # Few files have a DTD.

    return EntityGuard(skips_dtd)


class _NothingExternal(etree.Resolver):
    """Stands behind EntityGuard, in case its parser and libxml2 ever read a DTD differently."""

    def resolve(self, url: str | None, public_id: str | None, context: object, /) -> NoReturn:
        # Only an exception stops lxml: None and resolve_empty() fall back to libxml2's loader.
        raise XmlError(f'the external entity or DTD "{url or public_id}" is never read')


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
