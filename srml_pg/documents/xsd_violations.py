"""Judges a document by its XSD.

libxml2 judges the structure. On values the engine has the last word, as it does on rows: it checks
every restricted type itself, and goes over each value that libxml2 refuses.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import compress
from typing import Any

from srml_pg.documents.element_types import Shape, Shapes
from srml_pg.documents.names import local_part
from srml_pg.documents.nodes import is_nil
from srml_pg.documents.results import Remark
from srml_pg.documents.structure_validator import Structure
from srml_pg.documents.tree import Element, Tree, text_of, written_name
from srml_pg.engine.cancellation import ticked
from srml_pg.engine.constraints import Matches, Reading, first_broken
from srml_pg.engine.facets import constraints
from srml_pg.engine.kinds import Kind
from srml_pg.engine.pattern_matcher import mismatches
from srml_pg.engine.values import WHITE_SPACE
from srml_pg.xsd.schema import XSI_TYPE
from srml_pg.xsd.simple_types import fixed_to

_FIXED = r"does not match the fixed value constraint '(.*)'\.$"


class Conformance:
    """Judges one document, whole or piece by piece. Call `close` when done."""

    def __init__(self, shapes: Shapes, *, cancellable: bool) -> None:
        self._shapes = shapes
        self._structure = Structure(
            shapes.validator, short_strides=cancellable and shapes.may_backtrack
        )
        self._ids: set[str] = set()

    def close(self) -> None:
        self._structure.close()

    def breaches(self, tree: Tree, reopened: list[Element], left_open: int) -> list[Remark]:
        """In document order. An earlier piece has judged the start tags of `reopened`."""
        tree = tree.typed_by(self._shapes)
        found = dict.fromkeys(self._restricted(tree, set(reopened)))
        for element, attribute, message, about_value in self._structure.complaints(
            tree, len(reopened), left_open
        ):
            shape = tree.shape_of(element)
            shape = shape.attribute(attribute) if attribute else shape
            if not about_value or shape.constraints is None or shape.needs_context:
                found[Remark("xsd", element, _rest(element, attribute), None, None, message)] = None
            elif shape.fixed_by_place and (fixed := re.search(_FIXED, message)):
                if wrong := _not_fixed(shape, element, fixed[1]):
                    found[_breach(element, None, wrong)] = None
            elif not shape.restricted and (wrong := self._wrong(shape, element, attribute)):
                found[_breach(element, attribute, wrong)] = None
        if len(found) < 2:
            return list(found)
        return sorted(found, key=lambda breach: tree.order(breach.element))

    def _restricted(self, tree: Tree, judged: set[Element]) -> Iterator[Remark]:
        doubtful = self._doubtful(tree) - judged
        for element in ticked(tree.root.iter("*")) if doubtful else ():
            if element in doubtful:
                shape = tree.shape_of(element)
                values = [
                    *((name, shape.attribute(name)) for name in element.attrib),
                    (None, shape),
                ]
                for name, declared in values:
                    if declared.restricted and (wrong := self._wrong(declared, element, name)):
                        yield _breach(element, name, wrong)

    def _doubtful(self, tree: Tree) -> set[Element]:
        """The elements with a value that fails some type that its name has in the XSD.

        Going by names saves working out, for all the others, which declaration applies.
        """
        restrictions = self._shapes.restrictions
        doubtful: set[Element] = set()
        for tag, values in restrictions.items():
            for name, shape in values:
                texts = _texts(tree, tag, name)
                if failing := _failing(shape, list(set(texts) - {None})):
                    doubtful.update(compress(tree.root.iter(tag), map(failing.__contains__, texts)))
        anywhere = self._shapes.restricted_top_attributes | ({XSI_TYPE} if tree.has_xsi else set())
        for element in ticked(tree.root.iter("*")) if anywhere else ():
            if not anywhere.isdisjoint(element.keys()):
                doubtful.add(element)
        return doubtful

    def _wrong(self, shape: Shape, element: Element, attribute: str | None) -> str | None:
        """What is wrong with the value of an element or of its attribute."""
        text = element.get(attribute, "") if attribute else text_of(element)
        if not (text or attribute):
            declared = shape.declaration
            if is_nil(element) or (declared and (declared.default, declared.fixed) != (None, None)):
                return None
        if broken := first_broken(shape.constraints or (), text):
            return broken.message
        if shape.is_id:  # libxml2 checks this only on a tree.
            if text.strip(WHITE_SPACE) in self._ids:
                return "The xsd:ID is already used"
            self._ids.add(text.strip(WHITE_SPACE))
        return None


def _texts(tree: Tree, tag: str, attribute: str | None) -> list[Any]:
    """For each element with a tag, its text, or that of an attribute if it has it."""
    if attribute:
        return [element.get(attribute) for element in ticked(tree.index.elements(tag))]
    _, texts, are_plain = tree.index.cells(tag)
    is_whole = are_plain or None not in texts
    return texts if is_whole else list(map(text_of, ticked(tree.root.iter(tag))))


def _not_fixed(shape: Shape, element: Element, named: str) -> str | None:
    """Only libxml2 knows which of its declarations an element has met. It compares spellings."""
    assert shape.declaration and shape.simple
    text, values = text_of(element), shape.declaration.fixed_by_place
    if first_broken(shape.constraints or (), text):
        return None  # That has been reported.
    fixed = next((value for value in values if value and value.split() == named.split()), named)
    broken = first_broken(constraints(fixed_to(shape.simple, fixed), Kind.TEXT), text)
    return broken.message if broken else None


def _failing(shape: Shape, texts: list[str]) -> set[str]:
    """The texts that may be wrong for a type."""
    if shape.is_id or not texts:
        return set(texts)
    match shape.constraints:
        case (Matches(reading=Reading("preserve", None), patterns=(pattern,)),):
            # Patterned values seldom repeat, so their commonest case goes the short way.
            return mismatches(texts, pattern)
    return {text for text in texts if first_broken(shape.constraints or (), text)}


def _rest(element: Element, attribute: str | None) -> str:
    return f"/@{written_name(element, attribute)}" if attribute else ""


def _breach(element: Element, attribute: str | None, message: str) -> Remark:
    """Named as the same type is on a column."""
    parent = element.getparent()
    tags = (element.tag, attribute) if attribute else (getattr(parent, "tag", None), element.tag)
    rule = "xsd:" + "/".join(local_part(str(tag)) for tag in tags if tag)
    found = element.get(attribute) if attribute else text_of(element)
    return Remark(rule, element, _rest(element, attribute), found, None, message)
