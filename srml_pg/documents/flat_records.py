"""Reads the fields of flat records from a document's text, several times as fast as from its tree.

A record is flat if its children hold only text, once each and in one order, though any may be
missing. The result is the tree's own, for these reasons. The text is well formed and has no DTD,
and its comments, instructions and CDATA marks are taken out first, so every `<` starts a tag. Only
the root declares namespaces, so a written name stands for one tag. So each match is one whole
record, and if there are as many matches as records, the n-th is the n-th. Anything else is left to
the tree.
"""

from __future__ import annotations

import re
from collections.abc import Collection

from lxml import etree

from srml_pg.documents.names import local_part
from srml_pg.documents.tag_positions import Markup, tokens, unescaped

_SAMPLE = 64
_MOST_FIELDS = 200
_NAME = r"[^ \t\r\n/>!?]++"
_END_OF_TAG = r"""(?:>|(?=[ \t\r\n/])(?>(?:[^>"']++|"[^"]*+"|'[^']*+')*)>)"""


def flat_fields(
    markup: Markup, records: list[etree._Element], tags: Collection[str]
) -> dict[str, list[str | None]]:
    """For those of `tags` that occur only in the records, the text in each; None where absent."""
    fields = _fields(records[:_SAMPLE] + records[:: len(records) // _SAMPLE + 1])
    wanted = [tag for tag in fields if tag in tags]
    if not wanted:
        return {}
    text = markup.plain()
    if text.find("xmlns", next(tokens(text)).end()) >= 0:
        return {}
    record = _written(records[0])
    pattern = f"<{record}{_END_OF_TAG}[^<]*+"
    for tag, name in fields.items():
        content = "([^<]*+)" if tag in tags else "[^<]*+"
        pattern += f"(?:<{name}{_END_OF_TAG}{content}</{name}>[^<]*+|)"
    if "/>" in text:
        text = re.sub(rf"<({_NAME}){_END_OF_TAG}(?<=/>)", r"<\1></\1>", text)
    parts = re.split(f"{pattern}</{record}>", text)
    width = len(wanted) + 1
    if len(parts) != len(records) * width + 1:
        return {}
    elsewhere = set(re.findall(r"<(?:[^ \t\r\n/>:]++:)?([^ \t\r\n/>]++)", "".join(parts[::width])))
    columns: dict[str, list[str | None]] = {}
    is_literal = "&" not in text and "\r" not in text
    for number, tag in enumerate(wanted, 1):
        if local_part(tag) not in elsewhere:
            column = columns[tag] = parts[number::width]
            if not is_literal and re.search("[&\r]", "".join(filter(None, column))):
                columns[tag] = [each and unescaped(each) for each in column]
    return columns


def _written(element: etree._Element) -> str:
    return re.escape(":".join(filter(None, (element.prefix, local_part(str(element.tag))))))


def _fields(records: list[etree._Element]) -> dict[str, str]:
    """The tags of the children in a likely order, with their written names. Empty unless flat."""
    order: list[str] = []
    names: dict[str, str] = {}
    for record in records:
        place = 0
        for child in record.iterchildren("*"):
            tag = str(child.tag)
            if child.find("*") is not None or tag == record.tag or tag in order[:place]:
                return {}
            if tag not in names:
                names[tag] = _written(child)
                order.insert(place, tag)
            place = order.index(tag) + 1
            if len(order) > _MOST_FIELDS:
                return {}
    return {tag: names[tag] for tag in order}
