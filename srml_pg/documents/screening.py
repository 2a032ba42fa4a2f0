"""Finds the elements on which a rule may fail, without walking the tree for each.

Where a rule reads only its own element's attributes and simple children, their texts are read in
bulk and the engine screens them as columns. Whatever is left is then judged in the tree.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import Any

from srml_pg.documents.names import Names
from srml_pg.documents.shapes import Shape
from srml_pg.documents.tree import Element, Tree, ticked
from srml_pg.engine import screening
from srml_pg.language import tree as ast
from srml_pg.language.model import Rule

_WORTHWHILE = 16
_PLAIN = (ast.Literal, ast.Number, ast.Target, ast.Binary, ast.Negate, ast.If, ast.Call)

Field = tuple[str, str]
"""An axis and a tag."""


def own_fields(rule: Rule, names: Names) -> list[Field] | None:
    """The fields of its own element that a rule reads. None if it may read anything else."""
    fields: list[Field] = []
    for expr in filter(None, (rule.target, *(instance.expr for instance in rule.instances))):
        for part in ast.walk(expr):
            match part:
                case ast.Step("child" | "attribute" as axis, ast.NameTest(str()) as test, ()):
                    fields += ((axis, tag) for tag in names.tags(axis, test))
                case _ if not isinstance(part, _PLAIN):
                    return None
    return fields


class Screen:
    """Screens the elements of one `rules-for` root, whose rules read `fields` between them."""

    def __init__(self, tree: Tree, elements: list[Element], fields: list[Field]) -> None:
        self.elements = elements
        self._tree = tree
        self._fields = list(dict.fromkeys(fields))
        self._texts: dict[Field, list[str | None]] = {}
        self._batches: list[tuple[Shape, Sequence[int]]] = []
        self._unusual: set[int] = set()
        """The numbers of the elements with a field that is more than one text."""

    def forget_edited(self) -> None:
        """Call after corrections, unless they add or remove elements: that ends a screen's use."""
        edits = self._tree.edits
        stale = {("child", element.tag) for element in ticked((*edits.texts, *edits.attributes))}
        stale |= {("attribute", name) for names in edits.attributes.values() for name in names}
        self._texts = {key: texts for key, texts in self._texts.items() if key not in stale}

    def suspects(self, rule: Rule) -> list[Element]:
        """The elements on which a rule with `own_fields` fails, and perhaps others."""
        elements = self.elements
        if len(elements) < _WORTHWHILE or not self._tree.cut.isdisjoint(elements):
            return elements
        self._read([field for field in self._fields if field not in self._texts])
        self._batches = self._batches or [
            (shape, numbers[start : start + screening.BATCH])
            for shape, numbers in self._by_shape().items()
            for start in range(0, len(numbers), screening.BATCH)
        ]
        found = set(self._unusual)
        for shape, numbers in self._batches:
            columns = partial(self._column, shape, numbers)
            found.update(numbers[n] for n in screening.suspects(rule, len(numbers), columns))
        return [elements[number] for number in sorted(found)]

    def _by_shape(self) -> dict[Shape, Any]:
        tree, elements = self._tree, self.elements
        if not tree.has_xsi and len({(e.getparent(), e.tag) for e in ticked(elements)}) == 1:
            return {tree.shape_of(elements[0]): range(len(elements))}
        numbers: dict[Shape, list[int]] = {}
        for number, element in enumerate(ticked(elements)):
            numbers.setdefault(tree.shape_of(element), []).append(number)
        return numbers

    def _column(
        self, shape: Shape, numbers: Sequence[int], step: ast.Step
    ) -> screening.Column | None:
        assert isinstance(step.test, ast.NameTest)
        by_tag = {
            tag: list(map(self._texts[step.axis, tag].__getitem__, numbers))
            for tag in self._tree.names.tags(step.axis, step.test)
        }
        present = [tag for tag, texts in by_tag.items() if texts.count(None) < len(texts)]
        if not by_tag or len(present) > 1:
            return None
        tag = next(iter(present or by_tag))
        declared = shape.child(tag) if step.axis == "child" else shape.attribute(tag)
        return screening.Column(declared.values(by_tag[tag]), declared.value_type)

    def _read(self, fields: list[Field]) -> None:
        tree, elements = self._tree, self.elements
        children: dict[Any, list[str | None]] = {}
        for axis, tag in fields:
            if axis == "child":
                self._texts[axis, tag] = children[tag] = [None] * len(elements)
            elif tree.has_dtd:  # `get` would also see a DTD's defaults.
                self._texts[axis, tag] = [dict(e.items()).get(tag) for e in ticked(elements)]
            else:
                self._texts[axis, tag] = [element.get(tag) for element in ticked(elements)]
        if not children:
            return
        number_of, has_xsi = dict[object, int](zip(ticked(elements), count())).get, tree.has_xsi
        for child in ticked(tree.root.iter(*children)):
            number = number_of(child.getparent())
            if number is not None:
                texts = children[child.tag]
                if texts[number] is not None or len(child) or (has_xsi and child.keys()):
                    self._unusual.add(number)
                texts[number] = child.text or ""
