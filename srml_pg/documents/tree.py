"""A parsed document: its text, its elements with their shapes, and what has been changed."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field
from itertools import chain, count, filterfalse

from lxml import etree

from srml_pg.documents.element_types import Shape, Shapes
from srml_pg.documents.names import Names, local_part, namespace_part
from srml_pg.documents.tag_index import TagIndex
from srml_pg.documents.tag_positions import Markup, tag_name, tokens
from srml_pg.engine.cancellation import tick, ticked
from srml_pg.xml import parser
from srml_pg.xml.elements import XML_NAMESPACE

Element = etree._Element

_STEP = 1 << 16


def parse(text: str, *, cancellable: bool = False) -> Element:
    """The root element, such that each element has a start tag in `text`. Raises XmlError."""
    root = _parse_in_steps(text) if cancellable and len(text) > _STEP else parser.parse(text)
    dtd = root.getroottree().docinfo.internalDTD
    marked = {e.name for e in dtd.entities() if "<" in (e.content or "")} if dtd else ()
    for use in re.finditer(r"&([^\s&;#]+);", text) if marked else ():
        if use[1] in marked:
            cause = f"the entity {use[0]} holds markup; only entities for text are supported"
            raise parser.XmlError(cause, Markup(text).lines([use.start()])[use.start()])
    return root


def _parse_in_steps(text: str) -> Element:
    def chunks() -> Iterator[bytes]:
        # The mark overrides whatever encoding the text still declares.
        marked = "\ufeff" + text.removeprefix("\ufeff")
        for start in range(0, len(marked), _STEP):
            tick()
            yield marked[start : start + _STEP].encode("utf-8", "surrogatepass")

    first = next((t for t in tokens(text) if t.lastgroup not in ("other", "cdata")), None)
    name = tag_name(first[0]).rpartition(":")[2] if first else ""
    if not name:
        return parser.parse(text)  # Which says what stands where the root should.
    events = parser.iterparse(chunks(), events=("start",), tag=f"{{*}}{name}", huge_tree=True)
    root: Element = next(events)[1]
    for _ in events:
        pass
    parser.check_depth(root)
    return root


def text_of(element: Element) -> str:
    """All the text inside an element, without its comments."""
    if len(element):
        return etree.tostring(element, method="text", encoding="unicode", with_tail=False)
    return element.text or ""


def written_name(scope: Element, attribute: str | None = None) -> str:
    """The name of an element, or of one of its attributes, with a prefix that is in scope."""
    if attribute is None:
        prefix = scope.prefix
    elif namespace := namespace_part(attribute):
        bound = {**scope.nsmap, "xml": XML_NAMESPACE}
        prefix = next((p for p in bound if p and bound[p] == namespace), None)
    else:
        prefix = None
    local = local_part(attribute or str(scope.tag))
    return f"{prefix}:{local}" if prefix else local


@dataclass
class Edits:
    """Which parts of the tree differ from the text. Their new content is in the tree."""

    texts: dict[Element, str] = field(default_factory=dict)
    """Each with the text that it had."""
    attributes: dict[Element, dict[str, str | None]] = field(default_factory=dict)
    """Each with the value that it had."""
    prefixes: dict[Element, dict[str, str]] = field(default_factory=dict)
    """Those that a new attribute needs."""
    created: dict[Element, None] = field(default_factory=dict)
    removed: dict[Element, Element] = field(default_factory=dict)
    """Each with the parent that it had."""
    restructured: set[Element] = field(default_factory=set)
    """The elements that have gained or lost a child."""

    def __bool__(self) -> bool:
        return bool(self.texts or self.attributes or self.restructured)


class Tree:
    def __init__(
        self, text: str, root: Element, shapes: Shapes, names: Names, *, cancellable: bool = False
    ) -> None:
        self.root = root
        self.markup = Markup(text)
        self.shapes = shapes
        self.names = names
        self.edits = Edits()
        self.has_xsi = bool(re.search(":(?:nil|type)", text))
        """False where no element can have `xsi:nil` or `xsi:type`."""
        self.has_dtd = self.root.getroottree().docinfo.internalDTD is not None
        # One match over the whole text could not be cancelled.
        self.index = TagIndex(root, None if self.has_dtd or cancellable else self.markup)
        self.corrected_names: set[str] = set()
        """The local names in the targets of correcting rules."""
        self.units: dict[tuple[Element, object], set[str]] = {}
        """The values that a declared attribute was found to have within an element."""
        self.cut: set[Element] = set()
        """In a piece of a stream, the elements that have content in other pieces."""
        self.is_outline = False
        """Whether it is all that is left of a stream, and no piece of it."""
        self.kept_tags: set[str] = set()
        """In an outline, the tags of which the cut elements still have every child."""
        self.earlier: dict[Element, Counter[object]] = {}
        """For such an element, how many children with each tag the earlier pieces held."""
        self._shapes: dict[Element, Shape] = {}
        self._indexes: dict[Element, dict[str, dict[Element, int]]] = {}
        self._order: dict[Element, int] = {}
        self._starts: dict[Element, int] = {}
        self._searches = 0

    def typed_by(self, shapes: Shapes) -> Tree:
        """The same tree, as another XSD declares it. It is for reading only."""
        if shapes is self.shapes:
            return self
        other = copy(self)
        other.shapes, other._shapes = shapes, {}
        return other

    def shape_of(self, element: Element) -> Shape:
        parent = element.getparent()
        if parent is None:
            shape = self.shapes.root(str(element.tag))
        else:
            outer = self._shapes.get(parent)
            if outer is None:
                if len(self._shapes) > 1000:
                    self._shapes.clear()
                outer = self._shapes[parent] = self.shape_of(parent)
            shape = outer.child(str(element.tag))
        return self.shapes.with_xsi_type(shape, element) if self.has_xsi else shape

    def start(self, element: Element) -> int:
        """The offset of the start tag of an element that is in the text."""
        if element not in self._starts:
            # Findings are mostly about few names, and looking for one is much quicker.
            self._searches += 1
            all_at_once = self._searches > 5 and not self.edits.removed
            name = "*" if all_at_once else local_part(str(element.tag))
            given = filterfalse(self.edits.created.__contains__, self.root.iter(f"{{*}}{name}"))
            self._starts.update(ticked(zip(given, self.markup.starts(name), strict=True)))
        return self._starts[element]

    def restructured(self, parent: Element) -> None:
        """Call when `parent` gains or loses a child; before it loses one, ask for its `start`."""
        self.edits.restructured.add(parent)
        self._indexes.pop(parent, None)
        self.index.forget(elements=True)

    def order(self, node: Element) -> int:
        """The place of an element, comment or instruction. Places are at least 2**32 apart."""
        if node not in self._order:
            self._place(node)
        return self._order[node]

    def _place(self, node: Element) -> None:
        if self._order and node in self.edits.created:
            # Halfway between its neighbours, since numbering anew for each would be quadratic.
            previous, parent = node.getprevious(), node.getparent()
            before = last_within(previous) if previous is not None else parent
            following = (n.getnext() for n in (node, *node.iterancestors()))
            after = next((n for n in following if n is not None), None)
            low = self._order.get(before) if before is not None else None
            high = self._order.get(after) if after is not None else low and low + (1 << 64)
            if low and high and high - low > 1 << 34 and not len(node):
                self._order[node] = (low + high) // 2
                return
        top = self.root
        above = reversed(list(top.itersiblings(preceding=True)))
        nodes = chain(above, top.iter(), top.itersiblings())
        self._order = {each: n << 64 for n, each in enumerate(ticked(nodes), 1)}
        self._order.setdefault(node, 0)  # It has been removed.

    def path(self, element: Element) -> str:
        parent, index = self.parent(element), self.position(element)
        step = f"/{written_name(element)}" + (f"[{index}]" if index else "")
        return step if parent is None else self.path(parent) + step

    def parent(self, element: Element) -> Element | None:
        parent = element.getparent()
        return self.edits.removed.get(element) if parent is None else parent

    def position(self, element: Element) -> int | None:
        """Among the siblings of its name, from 1. None if it has none."""
        if (parent := self.parent(element)) is None:
            return None
        by_tag, tag = self._indexes.setdefault(parent, {}), str(element.tag)
        if tag not in by_tag:
            earlier = self.earlier.get(parent, Counter())[tag]
            indexes = dict(zip(ticked(parent.iterchildren(tag)), count(earlier + 1)))
            by_tag[tag] = indexes if earlier + len(indexes) > 1 else {}
        return by_tag[tag].get(element)

    def original(self, element: Element) -> Element:
        """The element itself or, if a correction made it, the nearest one around it in the text."""
        while element in self.edits.created:
            parent = element.getparent()
            element = self.edits.removed[element] if parent is None else parent
        return element


def last_within(node: Element) -> Element:
    """The last of a node and all that it holds."""
    while (last := next(reversed(node), None)) is not None:
        node = last
    return node
