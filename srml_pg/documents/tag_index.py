"""The elements and the texts that a rule set asks for by name, gathered in one go."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple

from lxml import etree

from srml_pg.documents.flat_records import flat_fields
from srml_pg.documents.tag_positions import Markup
from srml_pg.engine.cancellation import ticked

Element = etree._Element

MANY = 500
"""Fewer records do not repay the pattern that reads them from the text."""


class Cells(NamedTuple):
    """All the elements of one tag. They are not kept themselves, which would take far longer."""

    parents: Sequence[Element | None]
    texts: list[str | None]
    """None for one that holds an element, and perhaps for one with a comment or an instruction."""
    are_plain: bool = False
    """True only if no text is None."""


class TagIndex:
    def __init__(self, root: Element, markup: Markup | None) -> None:
        """`markup` is the text, if that alone says what the tree holds."""
        self._root = root
        self._markup = markup
        self._elements: dict[Any, list[Element]] = {}
        self._cells: dict[Any, Cells] = {}
        self.expected: tuple[Collection[str], Collection[str]] = (), ()
        """The tags that `elements` and `cells` will probably be asked for."""

    def elements(self, *tags: str) -> list[Element]:
        """Those with any of some whole tags, in order. The list must not be changed."""
        if not all(map(self._elements.__contains__, tags)):
            self._walk(tags, ())
        lists = [self._elements[tag] for tag in tags if self._elements[tag]]
        return list(ticked(self._root.iter(*tags))) if lists[1:] else lists[0] if lists else []

    def cells(self, tag: str) -> Cells:
        if tag not in self._cells:
            self._read_flat()
        if tag not in self._cells:
            self._walk((), (tag, *self.expected[1]))
        return self._cells[tag]

    def forget(self, *, elements: bool) -> None:
        """Call when a text changes, and with `elements` when one is added or removed."""
        self._cells.clear()
        self._markup = None
        if elements:
            self._elements.clear()

    def _read_flat(self) -> None:
        markup, self._markup = self._markup, None
        for tag in self.expected[0] if markup else ():
            if markup and len(records := self.elements(tag)) >= MANY:
                for field, texts in flat_fields(markup, records, self.expected[1]).items():
                    if not all(texts):
                        present = [text is not None for text in texts]
                        cells = Cells(
                            list(compress(records, present)), list(compress(texts, present))
                        )
                    else:
                        cells = Cells(records, texts)
                    self._cells[field] = cells._replace(are_plain=True)

    def _walk(self, whole: Iterable[str], as_cells: Iterable[str]) -> None:
        elements: dict[Any, list[Element]] = {
            tag: [] for tag in (*whole, *self.expected[0]) if tag not in self._elements
        }
        cells = {t: Cells([], []) for t in as_cells if t not in self._cells}
        places: dict[Any, Any] = {
            tag: (elements.get(tag), *cells.get(tag, (None, None))[:2])
            for tag in (*elements, *cells)
        }
        for element in ticked(self._root.iter(*places)):
            kept, parents, texts = places[element.tag]
            if kept is not None:
                kept.append(element)
            if parents is not None:
                parents.append(element.getparent())
                texts.append(None if len(element) else element.text or "")
        self._elements.update(elements)
        self._cells.update(cells)
