"""Finds the elements on which a rule may fail, without running it on each.

A rule that reads only its own element's attributes and simple children gives one verdict for one
combination of their texts. Those texts are read in bulk, and each combination is judged once.
"""

from __future__ import annotations

from collections.abc import Sequence

from srml_pg.documents.nodes import element_node
from srml_pg.documents.tree import Element, Tree, ticked
from srml_pg.engine.functions import FUNCTIONS
from srml_pg.engine.judging import Judge
from srml_pg.language import tree as ast
from srml_pg.language.model import Rule

_WORTHWHILE = 16
_PLAIN = (ast.Literal, ast.Number, ast.Target, ast.Binary, ast.Negate, ast.If, ast.Series)

Column = tuple[str, str]
"""An axis and a tag."""


def own_fields(rule: Rule) -> list[ast.Step] | None:
    """The steps to all that decides a rule's verdict. None if it reads more than such fields."""
    steps = []
    for expr in filter(None, (rule.target, *(instance.expr for instance in rule.instances))):
        for part in ast.walk(expr):
            match part:
                case ast.Step("child" | "attribute", ast.NameTest(str()), ()):
                    steps.append(part)
                case ast.Call(name) if name != "name":  # Which shows the prefix.
                    if name in FUNCTIONS and FUNCTIONS[name].in_context:
                        return None
                case _ if not isinstance(part, _PLAIN):
                    return None
    return steps


class Screen:
    """Screens the elements of one `rules-for` root, whose rules read `fields` between them."""

    def __init__(self, tree: Tree, elements: list[Element], fields: list[ast.Step]) -> None:
        self._tree = tree
        self._fields = fields
        self.elements = elements
        self._columns: dict[Column, list[object]] = {}
        self._shapes: list[object] = []
        self._unusual: set[object] = set()
        """The elements with a field that is more than one text."""

    def forget_edited(self) -> None:
        """Call after corrections, unless they add or remove elements: that ends a screen's use."""
        edits = self._tree.edits
        stale = {("child", element.tag) for element in ticked((*edits.texts, *edits.attributes))}
        stale |= {("attribute", name) for names in edits.attributes.values() for name in names}
        self._columns = {key: cells for key, cells in self._columns.items() if key not in stale}

    def suspects(self, judge: Judge, rule: Rule, fields: list[ast.Step] | None) -> list[Element]:
        """The elements on which the rule fails, and perhaps others."""
        tree, elements = self._tree, self.elements
        if fields is None or len(elements) < _WORTHWHILE or not tree.cut.isdisjoint(elements):
            return elements
        self._shapes = self._shapes or list(map(tree.shape_of, ticked(elements)))
        self._read(self._columns_of(self._fields))
        wanted = self._columns_of(fields)
        keys = list(ticked(zip(self._shapes, *map(self._columns.__getitem__, wanted), strict=True)))
        unusual, pairs = self._unusual, ticked(zip(keys, elements, strict=True))
        samples = {key: element for key, element in pairs if element not in unusual}
        failing = {
            key
            for key, sample in samples.items()
            if judge.failures(rule, element_node(tree, sample))
        }
        pairs = ticked(zip(keys, elements, strict=True) if failing or unusual else ())
        return [element for key, element in pairs if key in failing or element in unusual]

    def _columns_of(self, fields: Sequence[ast.Step]) -> list[Column]:
        tags = self._tree.names.tags
        tests = [(step.axis, step.test) for step in fields if isinstance(step.test, ast.NameTest)]
        return list(dict.fromkeys((axis, tag) for axis, test in tests for tag in tags(axis, test)))

    def _read(self, wanted: list[Column]) -> None:
        """A cell is the field's text, or None where it is absent."""
        tree, elements = self._tree, self.elements
        missing = [column for column in wanted if column not in self._columns]
        cells: dict[object, dict[object, object]] = {t: {} for a, t in missing if a == "child"}
        has_xsi = tree.has_xsi
        for child in ticked(tree.root.iter(*map(str, cells))) if cells else ():
            column, parent = cells[child.tag], child.getparent()
            if parent in column or len(child) or (has_xsi and child.keys()):
                self._unusual.add(parent)
            column[parent] = child.text or ""
        for axis, tag in missing:
            if axis == "child":
                self._columns[axis, tag] = list(map(cells[tag].get, ticked(elements)))
            elif tree.has_dtd:  # `get` would also see a DTD's defaults.
                self._columns[axis, tag] = [dict(e.items()).get(tag) for e in ticked(elements)]
            else:
                self._columns[axis, tag] = [element.get(tag) for element in ticked(elements)]
