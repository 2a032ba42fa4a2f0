"""The nodes of a document, as the evaluator sees them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, repeat, takewhile
from typing import Any

from lxml import etree

from srml_pg.documents.element_types import XSI_NIL, Shape
from srml_pg.documents.names import local_part, namespace_part, passes
from srml_pg.documents.tree import Element, Tree, last_within, text_of, written_name
from srml_pg.engine.cancellation import tick, ticked
from srml_pg.engine.kinds import Kind
from srml_pg.engine.nodes import Node
from srml_pg.engine.values import WHITE_SPACE, Untyped, Value
from srml_pg.expressions.tree import KindTest, NameTest, NodeTest

_FEW = 64
_TEXT_ORDER = 1 << 31


class BeyondPiece(Exception):
    """A rule reads something that a stream no longer holds, or does not hold yet."""


class StreamedTest(NodeTest):
    """Selects what a stream has worked out about a node, in place of content that is gone."""

    def of(self, node: XmlNode) -> Sequence[Node]:
        raise NotImplementedError


class XmlNode(Node):
    """All the axes, in terms of parents and children. `part` tells the nodes of one element."""

    __slots__ = ("element", "tree")

    tree: Tree
    element: Element
    part: object = None
    kind = "node"

    def __eq__(self, other: object) -> bool:
        same_element = isinstance(other, XmlNode) and other.element is self.element
        return same_element and other.part == self.part  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self.element)

    def parent(self) -> XmlNode | None:
        parent = self.element.getparent()
        return DocumentNode(self.tree) if parent is None else element_node(self.tree, parent)

    def children(self) -> Iterable[XmlNode]:
        return ()

    def root(self) -> Node:
        return DocumentNode(self.tree)

    def name(self) -> tuple[str, str, str]:
        return "", "", ""

    def truth(self) -> bool:
        return True

    def order(self) -> int:
        return self.tree.order(self.element)

    def select(self, axis: str, test: NodeTest) -> Sequence[Node]:
        if isinstance(test, StreamedTest):
            return test.of(self)
        nodes = ticked(self._along(axis))
        if isinstance(test, KindTest):
            if test.kind == "node":
                return list(nodes)
            return [n for n in nodes if n.kind == test.kind and test.name in (None, n.name()[2])]
        assert isinstance(test, NameTest)
        tags = self.tree.names.tags(axis, test)
        return [n for n in nodes if isinstance(n, ElementNode) and passes(str(n.element.tag), tags)]

    def _along(self, axis: str) -> Iterator[XmlNode]:
        if axis.endswith("self"):
            yield self
        if axis == "child":
            yield from self.children()
        elif axis.startswith("descendant"):
            yield from self._descendants()
        elif axis == "parent":
            yield from filter(None, [self.parent()])
        elif axis.startswith("ancestor"):
            node: XmlNode | None = self
            while node := node and node.parent():
                yield node
        elif axis.endswith("sibling"):
            yield from self._siblings(forwards=axis == "following-sibling")
        elif axis in ("following", "preceding"):
            if axis == "following" and isinstance(self, AttributeNode):
                yield from self.parent()._descendants()
            for above in self._along("ancestor-or-self"):
                for sibling in above._siblings(forwards=axis == "following"):
                    within = chain([sibling], sibling._descendants())
                    yield from within if axis == "following" else reversed(list(ticked(within)))

    def _descendants(self) -> Iterator[XmlNode]:
        pending = [iter(self.children())]
        while pending:
            if node := next(pending[-1], None):
                yield node
                pending.append(iter(node.children()))
            else:
                pending.pop()

    def _siblings(self, *, forwards: bool) -> Iterable[XmlNode]:
        parent = self.parent()
        if parent is None or isinstance(self, AttributeNode):
            return ()
        rest = ticked(parent.children())
        before = list(takewhile(self.__ne__, rest))
        return rest if forwards else reversed(before)


class DocumentNode(XmlNode):
    __slots__ = ()
    part = "document"

    def __init__(self, tree: Tree) -> None:
        self.tree, self.element = tree, tree.root

    def parent(self) -> None:
        return None

    def children(self) -> Iterable[XmlNode]:
        above = reversed(list(self.element.itersiblings(preceding=True)))
        nodes = (*above, self.element, *self.element.itersiblings())
        return [_any_node(self.tree, node) for node in nodes]

    def select(self, axis: str, test: NodeTest) -> Sequence[Node]:
        if axis == "descendant" and isinstance(test, NameTest):
            return element_node(self.tree, self.element).select("descendant-or-self", test)
        return super().select(axis, test)

    def value(self) -> Value | None:
        return element_node(self.tree, self.element).value()

    def order(self) -> int:
        return 0


class ElementNode(XmlNode):
    __slots__ = ("shape",)

    def __init__(self, tree: Tree, element: Element, shape: Shape) -> None:
        self.tree, self.element, self.shape = tree, element, shape

    def select(self, axis: str, test: NodeTest) -> Sequence[Node]:
        tree, element = self.tree, self.element
        if type(test) is not NameTest:
            if axis == "attribute" and test == KindTest("node"):
                return self.select(axis, NameTest(None))
            return super().select(axis, test)
        tags = tree.names.tags(axis, test)
        if axis == "attribute":
            names = ticked(element.keys()) if test.local is None else element.keys()
            return [AttributeNode(self, name) for name in names if passes(name, tags)]
        if not tags:
            return ()
        if axis == "child":
            if element in tree.cut and not tree.kept_tags.issuperset(tags):
                raise BeyondPiece
            if tree.has_xsi or len(tags) > 1 or test.local is None:
                return [self.child(child) for child in element.iterchildren(*tags)]
            shape, found = self.shape.child(tags[0]), element.iterchildren(tags[0])
            first = list(islice(found, _FEW))
            if len(first) == _FEW:
                return _ManyNodes(tree, [*first, *ticked(found)], shape)
            return [ElementNode(tree, child, shape) for child in first]
        if axis.startswith("descendant"):
            self.need_whole()
            found = element.iter(*tags) if axis.endswith("self") else element.iterdescendants(*tags)
        elif axis.endswith("sibling") and element.getparent() not in tree.cut:
            found = element.itersiblings(*tags, preceding=axis == "preceding-sibling")
        else:
            return super().select(axis, test)
        return [element_node(tree, each) for each in ticked(found)]

    def child(self, child: Element) -> ElementNode:
        tick()
        shape = self.shape.child(child.tag)  # type: ignore[arg-type]
        if self.tree.has_xsi:
            shape = self.tree.shapes.with_xsi_type(shape, child)
        return ElementNode(self.tree, child, shape)

    def need_whole(self) -> None:
        if self.element in self.tree.cut:
            raise BeyondPiece

    def children(self) -> Iterator[XmlNode]:
        self.need_whole()
        if self.element.text:
            yield TextNode(self.tree, self.element, "text")
        for child in self.element:
            yield self.child(child) if isinstance(child.tag, str) else RemarkNode(self.tree, child)
            if child.tail:
                yield TextNode(self.tree, child, "tail")

    def value(self) -> Value | None:
        self.need_whole()
        if self.tree.has_xsi and is_nil(self.element):
            return None
        return self.shape.value(text_of(self.element))

    def truth(self) -> bool:
        kind = self.shape.value_type.kind
        leaf = kind is Kind.UNTYPED and next(self.element.iterchildren("*"), None) is None
        return not (kind is Kind.BOOLEAN or leaf) or Node.truth(self)

    def name(self) -> tuple[str, str, str]:
        tag = str(self.element.tag)
        return namespace_part(tag), self.element.prefix or "", local_part(tag)


class _ManyNodes(Sequence[ElementNode]):
    """Makes its nodes only when they are looked at, which `count` and `exists` never do."""

    def __init__(self, tree: Tree, elements: list[Element], shape: Shape) -> None:
        self._tree, self._elements, self._shape = tree, elements, shape

    def __len__(self) -> int:
        return len(self._elements)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _ManyNodes(self._tree, self._elements[index], self._shape)
        return ElementNode(self._tree, self._elements[index], self._shape)

    def __iter__(self) -> Iterator[ElementNode]:
        return map(ElementNode, repeat(self._tree), ticked(self._elements), repeat(self._shape))


class AttributeNode(XmlNode):
    __slots__ = ("owner", "part")

    part: str

    def __init__(self, owner: ElementNode, name: str) -> None:
        self.tree, self.element, self.owner, self.part = owner.tree, owner.element, owner, name

    def parent(self) -> ElementNode:
        return self.owner

    def value(self) -> Value | None:
        text = self.element.get(self.part)
        return None if text is None else self.owner.shape.attribute(self.part).value(text)

    def truth(self) -> bool:
        return Node.truth(self)

    def name(self) -> tuple[str, str, str]:
        prefix, _, local = written_name(self.element, self.part).rpartition(":")
        return namespace_part(self.part), prefix, local

    def order(self) -> int:
        return self.owner.order() + 1 + self.element.keys().index(self.part)


class TextNode(XmlNode):
    """The `text` or the `tail` of an element. Unlike an element's value, it keeps its padding."""

    __slots__ = ("part",)
    kind = "text"

    def __init__(self, tree: Tree, element: Element, part: str) -> None:
        self.tree, self.element, self.part = tree, element, part

    def parent(self) -> XmlNode | None:
        return super().parent() if self.part == "tail" else element_node(self.tree, self.element)

    def value(self) -> Value:
        return Untyped((self.element.tail if self.part == "tail" else self.element.text) or "")

    def order(self) -> int:
        if self.part == "text":
            return super().order() + _TEXT_ORDER
        # Of the tails that follow one node, the outer ones come last.
        depth = sum(1 for _ in self.element.iterancestors())
        return self.tree.order(last_within(self.element)) + 2 * _TEXT_ORDER - depth


class RemarkNode(XmlNode):
    """A comment or a processing instruction."""

    __slots__ = ("kind",)

    def __init__(self, tree: Tree, element: Element) -> None:
        self.tree, self.element = tree, element
        self.kind = "comment" if isinstance(element, etree._Comment) else "processing-instruction"

    def value(self) -> Value:
        return self.element.text or ""

    def name(self) -> tuple[str, str, str]:
        return "", "", getattr(self.element, "target", "")


def element_node(tree: Tree, element: Element) -> ElementNode:
    return ElementNode(tree, element, tree.shape_of(element))


def is_nil(element: Element) -> bool:
    return element.get(XSI_NIL, "").strip(WHITE_SPACE) in ("true", "1")


def _any_node(tree: Tree, node: Element) -> XmlNode:
    return element_node(tree, node) if isinstance(node.tag, str) else RemarkNode(tree, node)
