"""A document as XPath sees it: untyped, unchanging, and indexed by name.

A large rule set asks a thousand questions of each document, mostly whether some child exists. So
the tree is copied once into plain objects, where a step to a child is one dictionary look-up.
"""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import chain, count
from operator import attrgetter
from typing import Any

from lxml import etree

from srml_pg.engine.cancellation import tick
from srml_pg.engine.nodes import Node
from srml_pg.engine.values import Untyped
from srml_pg.expressions.tree import KindTest, NameTest, NodeTest
from srml_pg.expressions.xpath_tree import ANY_NAMESPACE
from srml_pg.xml.elements import XML_NAMESPACE

GAP = 1 << 22
"""Between the ranks of two elements, which leaves room for attributes and text."""
RANK = attrgetter("rank")
ATTRIBUTES_BELOW = "descendant-attribute"
"""An axis that cannot be written. It stands for `//@name`."""

_NO_CHILDREN: dict[Any, list[XNode]] = {}
_tags: dict[str, str] = {}
"""Those in rules. A document shares these very strings, which dictionaries then find at once."""


class XNode(Node):
    """A node of any kind. There is one object for each, so that identity is equality."""

    __slots__ = ("by_tag", "extras", "kind", "parent", "rank", "source", "tag", "text")

    def __init__(
        self, kind: str, tag: Any, parent: XNode | None, rank: int, source: Any, text: str | None
    ) -> None:
        self.kind = kind
        self.tag = tag
        """As lxml has it. For an attribute, its name."""
        self.parent = parent
        self.rank = rank
        """The place in document order."""
        self.source = source
        """The lxml node that it is, or that holds it."""
        self.text = text
        self.by_tag = _NO_CHILDREN
        """The children other than text."""
        self.extras: dict[str, list[XNode]] | None = None
        """The lists of nodes that are made on first use."""

    def string(self) -> str:
        text = self.text
        if text is None:
            source = self.source
            if self.by_tag:
                text = etree.tostring(source, method="text", encoding="unicode", with_tail=False)
            else:
                text = self.text = source.text or ""
        return text

    def value(self) -> str:
        return Untyped(self.string())

    def truth(self) -> bool:
        return True

    def order(self) -> int:
        return self.rank

    def root(self) -> Document:
        node = self
        while node.parent is not None:
            node = node.parent
        assert isinstance(node, Document)
        return node

    def name(self) -> tuple[str, str, str]:
        if self.kind not in ("element", "attribute"):
            return "", "", self.source.target if self.kind == "processing-instruction" else ""
        namespace, _, local = self.tag.rpartition("}")
        namespace = namespace[1:]
        if self.kind == "element" or not namespace:
            return namespace, (namespace and self.source.prefix) or "", local
        bound = {**self.source.nsmap, "xml": XML_NAMESPACE}
        return namespace, next(p for p in bound if p and bound[p] == namespace), local

    def select(self, axis: str, test: NodeTest) -> Sequence[XNode]:
        return selector(axis, test)(self)

    def _made(self, name: str, make: Callable[[XNode], Iterable[XNode]]) -> list[XNode]:
        if self.extras is None:
            self.extras = {}
        if name not in self.extras:
            self.extras[name] = list(make(self))
        return self.extras[name]

    def attributes(self) -> list[XNode]:
        return self._made("attributes", _attributes) if self.kind == "element" else []

    def elements(self) -> list[XNode]:
        return self._made("elements", _elements) if self.by_tag else []

    def children(self) -> list[XNode]:
        return (
            self._made("children", _children) if self.kind in ("element", "document-node") else []
        )

    def last_rank(self) -> int:
        """That of the last element, comment or instruction inside it; else its own."""
        node = self
        while node.by_tag:
            node = max((same_tag[-1] for same_tag in node.by_tag.values()), key=RANK)
        return node.rank


class Document(XNode):
    __slots__ = ("_attributes", "_names", "all_by_tag", "all_elements", "defaulted")

    def __init__(self, root: etree._Element, number: int = 0) -> None:
        """Documents with different numbers have different ranks."""
        super().__init__("document-node", None, None, number << 62, root, None)
        above = reversed(list(root.itersiblings(preceding=True)))
        sources: Iterator[Any] = chain(above, root.iter(), root.itersiblings())
        self.all_by_tag: dict[Any, list[XNode]] = {}
        self.all_elements: list[XNode] = []
        self._attributes: dict[str, list[XNode]] | None = None
        self._names: list[list[XNode]] = []
        self.defaulted = _declared_attributes(root)
        made: dict[object, XNode] = {None: self}
        all_by_tag, add_element = self.all_by_tag, self.all_elements.append
        for rank, source in zip(count(self.rank + GAP, GAP), sources):
            tick()
            parent, tag = made[source.getparent()], source.tag
            if same_tag := all_by_tag.get(tag):
                tag = same_tag[0].tag  # One string for each name saves memory and hashing.
            else:
                tag = _tags.get(tag, tag)
                same_tag = all_by_tag[tag] = []
            if type(tag) is str:
                node = made[source] = XNode("element", tag, parent, rank, source, None)
                add_element(node)
            else:
                kind = "comment" if tag is etree.Comment else "processing-instruction"
                node = XNode(kind, tag, parent, rank, source, source.text or "")
            same_tag.append(node)
            siblings = parent.by_tag
            if siblings is _NO_CHILDREN:
                parent.by_tag = {tag: [node]}
            elif tag in siblings:
                siblings[tag].append(node)
            else:
                siblings[tag] = [node]

    def string(self) -> str:
        return self.all_elements[0].string()

    def by_written_name(self) -> list[list[XNode]]:
        """All elements, in groups that have one namespace, prefix and local name."""
        for tag, same_tag in () if self._names else self.all_by_tag.items():
            by_prefix: dict[str | None, list[XNode]] = {}
            for node in same_tag if type(tag) is str else ():
                by_prefix.setdefault(node.source.prefix, []).append(node)
            self._names += by_prefix.values()
        return self._names

    def attributes_named(self, tag: str) -> list[XNode]:
        if self._attributes is None:
            owners: dict[str, list[XNode]] = {}
            for node in self.all_elements:
                for name in tick() or (_names(node) if self.defaulted else node.source.keys()):
                    owners.setdefault(name, []).append(node)
            self._attributes = owners
        return [a for n in self._attributes.get(tag, ()) for a in n.attributes() if a.tag == tag]

    def release(self) -> None:
        """Let the nodes be freed at once. Their circles would wait for a collection."""
        for same_tag in self.all_by_tag.values():
            for node in same_tag:
                node.parent = node.extras = None
        self.extras = None


def _declared_attributes(root: etree._Element) -> dict[str, list[str]]:
    """The attributes that the DTD declares, by the local name of their element."""
    whole, declared = root.getroottree(), dict[str, list[str]]()
    if whole.docinfo.internalDTD is not None:
        text = etree.tostring(whole, encoding="unicode")  # It has one declaration for each.
        for element, name in re.findall(r"<!ATTLIST ([\w.:-]+) ([\w.:-]+) ", text):
            declared.setdefault(element.rpartition(":")[2], []).append(name)
    return declared


def _names(node: XNode) -> list[str]:
    """Those of an element's attributes. lxml finds a DTD's defaults, but does not list them."""
    source, defaulted = node.source, node.root().defaulted
    names = source.keys()
    for written in defaulted.get(node.name()[2], ()) if defaulted else ():
        prefix, _, local = written.rpartition(":")
        namespace = {**source.nsmap, "xml": XML_NAMESPACE}.get(prefix)
        name = f"{{{namespace}}}{local}" if namespace else local
        if tick() or (prefix != "xmlns" != name and source.get(name) is not None):
            names.append(name)
    return list(dict.fromkeys(names)) if defaulted else names


def _attributes(node: XNode) -> Iterator[XNode]:
    given = dict(node.source.items())
    for rank, name in enumerate(_names(node), node.rank + 1):
        text = given[name] if name in given else node.source.get(name)
        yield XNode("attribute", name, node, rank, node.source, text)


def _elements(node: XNode) -> list[XNode]:
    named = (nodes for tag, nodes in node.by_tag.items() if type(tag) is str)
    return sorted(chain.from_iterable(named), key=RANK)


def _children(node: XNode) -> Iterator[XNode]:
    source, is_element = node.source, node.kind == "element"
    if is_element and source.text:
        yield XNode("text", None, node, node.rank + GAP // 2, source, source.text)
    depth = sum(1 for _ in _ancestors(node))
    for child in sorted(chain.from_iterable(node.by_tag.values()), key=RANK):
        tick()
        yield child
        if is_element and (tail := child.source.tail):
            # Of the texts that follow one node, the outer ones come last.
            yield XNode("text", None, node, child.last_rank() + GAP - depth, source, tail)


def _ancestors(node: XNode) -> Iterator[XNode]:
    while (parent := node.parent) is not None:
        yield (node := parent)


def _descendants(node: XNode) -> Iterator[XNode]:
    pending = node.children()[::-1]
    while pending:
        tick()
        yield (node := pending.pop())
        pending += reversed(node.children())


def tag_of(test: NodeTest) -> str | None:
    """The one tag that passes a test, if it is a whole name."""
    if not isinstance(test, NameTest) or test.local is None or test.namespace == ANY_NAMESPACE:
        return None
    tag = f"{{{test.namespace}}}{test.local}" if test.namespace else test.local
    return _tags.setdefault(tag, tag)


def _filter(axis: str, test: NodeTest) -> Callable[[Iterable[XNode]], list[XNode]]:
    if isinstance(test, KindTest):
        if test.kind == "node":
            return list
        return lambda nodes: [
            n for n in nodes if n.kind == test.kind and test.name in (None, n.name()[2])
        ]
    assert isinstance(test, NameTest)
    kind = "attribute" if axis in ("attribute", ATTRIBUTES_BELOW) else "element"
    if tag := tag_of(test):
        return lambda nodes: [n for n in nodes if n.tag == tag and n.kind == kind]
    if test.local:
        ending = f"}}{test.local}"
        return lambda nodes: [n for n in nodes if n.kind == kind and f"}}{n.tag}".endswith(ending)]
    start = f"{{{test.namespace}}}" if test.namespace else ""
    return lambda nodes: [n for n in nodes if n.kind == kind and n.tag.startswith(start)]


@cache
def selector(
    axis: str, test: NodeTest, needed: int | None = None
) -> Callable[[XNode], list[XNode]]:
    """The nodes on an axis, nearest first. Those after the first `needed` may be left out.

    The lists are shared, and must not be changed.
    """
    passing, tag = _filter(axis, test), tag_of(test)
    only_elements = isinstance(test, NameTest)
    indexed = bool(tag) or test == NameTest(None)
    """Whether the indexes hold exactly the nodes that pass."""

    def children(node: XNode) -> list[XNode]:
        if tag:
            return node.by_tag.get(tag) or []
        among = node.elements() if only_elements else node.children()
        return among if indexed else passing(among)

    def everywhere(node: XNode) -> list[XNode]:
        document = node.root()
        if tag:
            return document.all_by_tag.get(tag, [])
        return document.all_elements if only_elements else document._made("all", _descendants)

    def descendants(node: XNode) -> list[XNode]:
        if not only_elements:
            return passing(_descendants(node))
        among = everywhere(node) if node.by_tag else []
        if among and node.parent is not None:
            first = bisect_right(among, node.rank, key=RANK)
            among = among[first : bisect_right(among, node.last_rank(), key=RANK)]
        return among if indexed else passing(among)

    def siblings(node: XNode) -> list[XNode]:
        row = [] if node.parent is None or node.kind == "attribute" else children(node.parent)
        if axis == "following-sibling":
            start = bisect_right(row, node.rank, key=RANK)
            return row[start : needed and start + needed]
        end = bisect_left(row, node.rank, key=RANK)
        return row[needed and max(end - needed, 0) : end][::-1]

    def following(node: XNode) -> list[XNode]:
        among = everywhere(node)
        inside = [] if only_elements else list(_descendants(node))
        start = bisect_right(among, inside[-1].rank if inside else node.last_rank(), key=RANK)
        return among[start : needed and start + needed] if indexed else passing(among[start:])

    def preceding(node: XNode) -> list[XNode]:
        among, above = everywhere(node), set(_ancestors(node))
        end = bisect_left(among, node.rank, key=RANK)
        start = max(end - needed - len(above), 0) if indexed and needed else 0
        return passing(n for n in reversed(among[start:end]) if n not in above)

    def attributes(node: XNode) -> list[XNode]:
        if tag and (node.kind != "element" or node.source.get(tag) is None):
            return []
        return passing(node.attributes())

    def attributes_below(node: XNode) -> list[XNode]:
        if tag and isinstance(node, Document):
            return node.attributes_named(tag)
        owners = selector("descendant-or-self", NameTest(None))(node)
        return [each for owner in owners for each in tick() or attributes(owner)]

    axes: dict[str, Callable[[XNode], list[XNode]]] = {
        "child": children,
        "attribute": attributes,
        ATTRIBUTES_BELOW: attributes_below,
        "self": lambda node: passing((node,)),
        "parent": lambda node: [] if node.parent is None else passing((node.parent,)),
        "ancestor": lambda node: passing(_ancestors(node)),
        "ancestor-or-self": lambda node: passing((node, *_ancestors(node))),
        "descendant": descendants,
        "descendant-or-self": lambda node: passing((node,)) + descendants(node),
        "following-sibling": siblings,
        "preceding-sibling": siblings,
        "following": following,
        "preceding": preceding,
    }
    return axes[axis]
