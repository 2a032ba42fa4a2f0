"""Finds the elements on which a rule may fail, without walking the tree for each.

Where a rule reads only its own element's attributes and simple children, their texts are read in
bulk and the engine screens them as columns. Whatever is left is then judged in the tree.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import count, repeat
from typing import Any, NamedTuple

from srml_pg.documents.element_types import Shape
from srml_pg.documents.names import Names
from srml_pg.documents.tree import Element, Tree
from srml_pg.engine import batch_filter
from srml_pg.engine.cancellation import ticked
from srml_pg.expressions import tree as ast
from srml_pg.rules.model import Rule

_WORTHWHILE = 16
_TRIAL = 8192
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


def _picked(column: Sequence[str | None], numbers: Sequence[int]) -> Sequence[str | None]:
    if isinstance(numbers, range):
        return column[numbers.start : numbers.stop]
    return list(map(column.__getitem__, numbers))


class _Batch(NamedTuple):
    """Some elements of one shape, and the values of their fields as far as a rule has read them."""

    shape: Shape
    numbers: Sequence[int]
    columns: dict[Field, batch_filter.Column]


class Screen:
    """Screens the elements of one `rules-for` root, whose rules read `fields` between them."""

    def __init__(self, tree: Tree, elements: list[Element], fields: list[Field]) -> None:
        self.elements = elements
        self._tree = tree
        self._fields = list(dict.fromkeys(fields))
        self._texts: dict[Field, Sequence[str | None]] = {}
        self._shapes: dict[Shape, Sequence[int]] = {}
        self._suspects: dict[int, list[Element]] = {}
        """By the identity of a rule. One that corrects is screened before and after it does."""
        self._unusual: set[int] = set()
        """The numbers of the elements with a field that is more than one text."""

    def forget_edited(self) -> None:
        """Call after corrections, unless they add or remove elements: that ends a screen's use."""
        if not (edits := self._tree.edits):
            return
        self._suspects.clear()
        stale = {("child", element.tag) for element in ticked((*edits.texts, *edits.attributes))}
        stale |= {("attribute", name) for names in edits.attributes.values() for name in names}
        self._texts = {field: texts for field, texts in self._texts.items() if field not in stale}

    def suspects(self, rule: Rule, fields: list[Field]) -> list[Element]:
        """The elements on which a rule that reads only `fields` fails, and perhaps others."""
        elements = self.elements
        if len(elements) < _WORTHWHILE or not self._tree.cut.isdisjoint(elements):
            return elements
        if id(rule) in self._suspects:
            return self._suspects[id(rule)]
        self._read([field for field in self._fields if field not in self._texts])
        self._shapes = self._shapes or self._by_shape()
        columns = [self._texts[field] for field in dict.fromkeys(fields)]
        found = set(self._unusual)
        for shape, numbers in self._shapes.items():
            found.update(self._doubts(rule, shape, numbers, columns))
        self._suspects[id(rule)] = [elements[number] for number in sorted(found)]
        return self._suspects[id(rule)]

    def _doubts(
        self, rule: Rule, shape: Shape, numbers: Sequence[int], columns: list[Sequence[str | None]]
    ) -> Iterable[int]:
        def rows(among: Sequence[int]) -> Iterator[tuple[tuple[str | None, ...], int]]:
            cells = [_picked(column, among) for column in columns]
            return ticked(
                zip(zip(*cells, strict=True) if cells else repeat(()), among, strict=False)
            )

        # Where texts repeat, one element answers for all that are like it.
        trial = numbers[:_TRIAL]
        repeats = len(dict(rows(trial))) < len(trial) * 0.75
        samples = list(dict(rows(numbers)).values()) if repeats else numbers
        doubts: list[int] = []
        for start in range(0, len(samples), batch_filter.BATCH):
            batch = _Batch(shape, samples[start : start + batch_filter.BATCH], {})
            indexes = batch_filter.suspects(rule, len(batch.numbers), partial(self._column, batch))
            doubts += map(batch.numbers.__getitem__, indexes)
        if not (repeats and doubts):
            return doubts
        doubted = dict(rows(doubts))
        return (number for row, number in rows(numbers) if row in doubted)

    def _by_shape(self) -> dict[Shape, Any]:
        tree, elements = self._tree, self.elements
        if not tree.has_xsi and len({(e.getparent(), e.tag) for e in ticked(elements)}) == 1:
            return {tree.shape_of(elements[0]): range(len(elements))}
        numbers: dict[Shape, list[int]] = {}
        for number, element in enumerate(ticked(elements)):
            numbers.setdefault(tree.shape_of(element), []).append(number)
        return numbers

    def _column(self, batch: _Batch, step: ast.Step) -> batch_filter.Column | None:
        assert isinstance(step.test, ast.NameTest)
        tags = self._tree.names.tags(step.axis, step.test)
        columns = [self._values(batch, (step.axis, tag)) for tag in tags]
        if len(columns) > 1:
            filled = [c for c in columns if any(value is not None for value in c.values)]
            columns = filled or columns[:1]
        return columns[0] if len(columns) == 1 else None

    def _values(self, batch: _Batch, field: Field) -> batch_filter.Column:
        if field not in batch.columns:
            (axis, tag), texts = field, _picked(self._texts[field], batch.numbers)
            shape = batch.shape.child(tag) if axis == "child" else batch.shape.attribute(tag)
            batch.columns[field] = batch_filter.Column(shape.values(texts), shape.value_type)
        return batch.columns[field]

    def _read(self, fields: list[Field]) -> None:
        tree, elements = self._tree, self.elements
        for axis, tag in fields:
            if axis == "child":
                self._texts[axis, tag] = self._children(tag)
            elif tree.has_dtd:  # `get` would also see a DTD's defaults.
                self._texts[axis, tag] = [dict(e.items()).get(tag) for e in ticked(elements)]
            else:
                self._texts[axis, tag] = [element.get(tag) for element in ticked(elements)]

    def _children(self, tag: str) -> Sequence[str | None]:
        tree = self._tree
        parents, found, are_plain = tree.index.cells(tag)
        if tree.has_xsi:  # Any attribute might be `xsi:nil` or `xsi:type`.
            pairs = zip(ticked(tree.root.iter(tag)), found, strict=True)
            found = [None if child.keys() else text for child, text in pairs]
            are_plain = False
        if (parents is self.elements or parents == self.elements) and (
            are_plain or None not in found
        ):  # Each has exactly one.
            return found
        texts: list[str | None] = [None] * len(self.elements)
        for number, text in ticked(zip(map(self._numbers.get, parents), found, strict=True)):
            if number is not None:
                if texts[number] is not None or text is None:
                    self._unusual.add(number)
                texts[number] = text or ""
        return texts

    @cached_property
    def _numbers(self) -> dict[Element | None, int]:
        return dict(zip(ticked(self.elements), count()))
