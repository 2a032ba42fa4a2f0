"""What a conversion gives."""

from __future__ import annotations

from itertools import chain, count
from typing import NamedTuple

from lxml import etree


class NotCarried(Exception):
    """The other language cannot say this. The message tells what."""


class Converted(NamedTuple):
    text: str
    notes: list[str]
    """What was left out, or will behave differently. The text has them too, as comments."""


def note_about(rule: str, line: int | None, text: str) -> str:
    return f'line {line}, rule "{rule}": {text}'


def unused(wanted: str, ids: set[str]) -> str:
    """An id that is not among `ids`, to which it is added."""
    name = next(n for n in chain([wanted], (f"{wanted}_{n}" for n in count(2))) if n not in ids)
    ids.add(name)
    return name


def finished(root: etree._Element, notes: list[str]) -> Converted:
    for place, note in enumerate(notes):
        root.insert(place, etree.Comment(f" {note.replace('--', '- -').replace('--', '- -')} "))
    # White space between the parts of a message would become part of it.
    inline = [(each, each.text, [c.tail for c in each]) for each in root.iter("{*}assert")]
    etree.indent(root)
    for element, text, tails in inline:
        element.text = text
        for child, tail in zip(element, tails, strict=True):
            child.tail = tail
    return Converted(etree.tostring(root, encoding="unicode") + "\n", notes)
