"""Judges a document by its XSD.

libxml2 judges the structure. On values the engine has the last word, as it does on rows: it checks
every restricted type itself, and goes over each value that libxml2 refuses.
"""

from __future__ import annotations

from collections.abc import Iterator

from srml_pg.documents.names import local_part
from srml_pg.documents.nodes import is_nil
from srml_pg.documents.results import Remark
from srml_pg.documents.shapes import Shape, Shapes
from srml_pg.documents.structure import Structure
from srml_pg.documents.tree import Element, Tree, text_of, ticked, written_name
from srml_pg.engine.constraints import Matches, first_broken
from srml_pg.engine.values import WHITE_SPACE

_REMEMBERED = 10_000
_LONGEST_REMEMBERED = 100


class Conformance:
    """Judges one document, whole or piece by piece. Call `close` when done."""

    def __init__(self, shapes: Shapes) -> None:
        self._shapes = shapes
        self._structure = Structure(shapes.validator)
        self._ids: set[str] = set()
        self._verdicts: dict[tuple[Shape, str], str] = {}

    def close(self) -> None:
        self._structure.close()

    def breaches(self, tree: Tree, reopened: list[Element], left_open: int) -> list[Remark]:
        """In document order. An earlier piece has judged the start tags of `reopened`."""
        found = dict.fromkeys(self._restricted(tree, set(reopened)))
        for element, attribute, message, about_value in self._structure.complaints(
            tree, len(reopened), left_open
        ):
            shape = tree.shape_of(element)
            shape = shape.attribute(attribute) if attribute else shape
            if not about_value or shape.constraints is None or shape.needs_context:
                found[Remark("xsd", element, _rest(element, attribute), None, None, message)] = None
            elif not shape.restricted and (wrong := self._wrong(shape, element, attribute)):
                found[_breach(element, attribute, wrong)] = None
        if len(found) < 2:
            return list(found)
        return sorted(found, key=lambda breach: tree.order(breach.element))

    def _restricted(self, tree: Tree, judged: set[Element]) -> Iterator[Remark]:
        tags = ["*"] if tree.has_xsi else self._shapes.restricted_tags
        for element in ticked(tree.root.iter(*tags)) if tags else ():
            if element in judged:
                continue
            shape = tree.shape_of(element)
            for name in ticked(element.keys()) if shape.restricted_attributes else ():
                declared = shape.attribute(name)
                if declared.restricted and (wrong := self._wrong(declared, element, name)):
                    yield _breach(element, name, wrong)
            if shape.restricted and (wrong := self._wrong(shape, element, None)):
                yield _breach(element, None, wrong)

    def _wrong(self, shape: Shape, element: Element, attribute: str | None) -> str:
        """What is wrong with the value of an element or of its attribute; empty if nothing."""
        text = element.get(attribute, "") if attribute else text_of(element)
        if not (text or attribute):
            declared = shape.declaration
            if is_nil(element) or (declared and (declared.default, declared.fixed) != (None, None)):
                return ""
        verdict = self._verdicts.get((shape, text))
        if verdict is None:
            checks = shape.constraints or ()
            if shape.needs_context:
                checks = tuple(check for check in checks if isinstance(check, Matches))
            broken = first_broken(checks, text)
            verdict = broken.message if broken else ""
            if len(self._verdicts) >= _REMEMBERED:
                self._verdicts.clear()
            if len(text) <= _LONGEST_REMEMBERED:
                self._verdicts[shape, text] = verdict
        if not verdict and shape.simple and shape.simple.builtin == "ID":
            # libxml2 checks this only on a tree.
            if text.strip(WHITE_SPACE) in self._ids:
                return "The xsd:ID is already used"
            self._ids.add(text.strip(WHITE_SPACE))
        return verdict


def _rest(element: Element, attribute: str | None) -> str:
    return f"/@{written_name(element, attribute)}" if attribute else ""


def _breach(element: Element, attribute: str | None, message: str) -> Remark:
    """Named as the same type is on a column."""
    parent = element.getparent()
    tags = (element.tag, attribute) if attribute else (getattr(parent, "tag", None), element.tag)
    rule = "xsd:" + "/".join(local_part(str(tag)) for tag in tags if tag)
    found = element.get(attribute) if attribute else text_of(element)
    return Remark(rule, element, _rest(element, attribute), found, None, message)
