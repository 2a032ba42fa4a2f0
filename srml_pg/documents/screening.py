"""Finds the elements on which a rule may fail, without walking the tree for each.

A rule that reads only its own element's attributes and simple children gives one verdict for one
combination of their texts. Those texts are read in bulk, and the evaluator judges each combination
once. Whatever fails here, or is unusual, is then judged in the tree.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

from srml_pg.documents.names import Names
from srml_pg.documents.shapes import Shape
from srml_pg.documents.tree import Element, Tree, ticked
from srml_pg.engine.functions import FUNCTIONS
from srml_pg.engine.judging import Judge
from srml_pg.engine.kinds import CannotCompute, ValueType
from srml_pg.engine.nodes import Node, Slot
from srml_pg.engine.values import Value
from srml_pg.language import tree as ast
from srml_pg.language.model import Instance, Rule

_WORTHWHILE = 16
_PLAIN = (ast.Literal, ast.Number, ast.Target, ast.Binary, ast.Negate, ast.If, ast.Series)
_NAMING = ("name", "local-name", "namespace-uri")

Column = tuple[str, str]
"""An axis and a tag."""


class Flat(NamedTuple):
    """A rule whose verdict depends on nothing but `columns`."""

    rule: Rule
    """Without its messages, which may read more."""
    columns: list[Column]
    places: dict[int, list[int]]
    """For the identity of each name test, the columns that it selects."""


def flattened(rule: Rule, names: Names) -> Flat | None:
    columns: dict[Column, int] = {}
    places: dict[int, list[int]] = {}
    for expr in filter(None, (rule.target, *(instance.expr for instance in rule.instances))):
        for part in ast.walk(expr):
            match part:
                case ast.Step("child" | "attribute" as axis, ast.NameTest(str()) as test, ()):
                    found = [
                        columns.setdefault((axis, t), len(columns)) for t in names.tags(axis, test)
                    ]
                    if not found or places.setdefault(id(test), found) != found:
                        return None
                case ast.Call(name):
                    if name in _NAMING or (name in FUNCTIONS and FUNCTIONS[name].in_context):
                        return None
                case _ if not isinstance(part, _PLAIN):
                    return None
    instances = tuple(Instance(instance.expr, ()) for instance in rule.instances)
    return Flat(replace(rule, instances=instances), list(columns), places)


class Screen:
    """Screens the elements of one `rules-for` root, whose rules read `columns` between them."""

    def __init__(self, tree: Tree, elements: list[Element], columns: list[Column]) -> None:
        self.elements = elements
        self._tree = tree
        self._wanted = list(dict.fromkeys(columns))
        self._texts: dict[Column, list[str | None]] = {}
        self._shapes: list[Shape] = []
        self._unusual: set[object] = set()
        """The elements with a field that is more than one text."""

    def forget_edited(self) -> None:
        """Call after corrections, unless they add or remove elements: that ends a screen's use."""
        edits = self._tree.edits
        stale = {("child", element.tag) for element in ticked((*edits.texts, *edits.attributes))}
        stale |= {("attribute", name) for names in edits.attributes.values() for name in names}
        self._texts = {key: texts for key, texts in self._texts.items() if key not in stale}

    def suspects(self, flat: Flat | None) -> list[Element]:
        """The elements on which the rule fails, and perhaps others."""
        tree, elements = self._tree, self.elements
        if flat is None or len(elements) < _WORTHWHILE or not tree.cut.isdisjoint(elements):
            return elements
        self._shapes = self._shapes or tree.shapes_of(elements)
        self._read([column for column in self._wanted if column not in self._texts])
        columns: list[Sequence[Any]] = [*map(self._texts.__getitem__, flat.columns), self._shapes]
        records = {shape: _Record(flat, shape) for shape in set(self._shapes)}
        judge, failing = Judge(), set()
        for texts in dict.fromkeys(ticked(zip(*columns, strict=True))):
            record = records[texts[-1]]
            record.texts = texts
            if record.is_ambiguous() or judge.failures(flat.rule, record):
                failing.add(texts)
        if not (failing or self._unusual):
            return []
        pairs = ticked(zip(elements, zip(*columns, strict=True), strict=True))
        return [e for e, texts in pairs if texts in failing or e in self._unusual]

    def _read(self, columns: list[Column]) -> None:
        tree, elements = self._tree, self.elements
        children: dict[Any, list[str | None]] = {}
        for axis, tag in columns:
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
                    self._unusual.add(elements[number])
                texts[number] = child.text or ""


class _Field(Node):
    """One field with one text. It is also the slot of a rule that has it as its target."""

    __slots__ = ("_cause", "_text", "_value", "type")
    holder = None

    def __init__(self, shape: Shape, text: str | None) -> None:
        self.type: ValueType = shape.value_type
        self._text = text
        self._cause = None
        try:
            self._value = None if text is None else shape.value(text)
        except CannotCompute as error:
            self._cause = str(error)

    @property
    def node(self) -> _Field | None:
        return None if self._text is None else self

    def value(self) -> Value | None:
        if self._cause:
            raise CannotCompute(self._cause)
        return self._value


class _Record(Node):
    """Stands in for any element of one shape whose fields have `texts`."""

    def __init__(self, flat: Flat, shape: Shape) -> None:
        self.texts: Sequence[Any] = ()
        self._places = flat.places
        self._choices = [places for places in flat.places.values() if len(places) > 1]
        self._shapes = [
            shape.child(tag) if axis == "child" else shape.attribute(tag)
            for axis, tag in flat.columns
        ]
        self._fields: list[dict[str, tuple[_Field]]] = [{} for _ in flat.columns]

    def is_ambiguous(self) -> bool:
        """Whether one name selects fields with different tags, whose order is not known here."""
        return bool(self._choices) and any(
            sum(self.texts[place] is not None for place in places) > 1 for places in self._choices
        )

    def select(self, axis: str, test: ast.NodeTest) -> Sequence[_Field]:
        for place in self._places[id(test)]:
            if (text := self.texts[place]) is not None:
                fields = self._fields[place]
                if (found := fields.get(text)) is None:
                    if len(fields) > 1000:
                        fields.clear()
                    found = fields[text] = (_Field(self._shapes[place], text),)
                return found
        return ()

    def slots(self, target: Any) -> Sequence[Slot]:
        # An absent target holds only for an absent value, so its type does not matter here.
        slots: Any = self.select(target.axis, target.test) or (_Field(self._shapes[0], None),)
        return slots  # type: ignore[no-any-return]
