"""The places that rules' targets name, and writing to them as far as the XSD allows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

from lxml import etree

from srml_pg.documents.element_types import XSI_NIL, Shape
from srml_pg.documents.names import namespace_part
from srml_pg.documents.nodes import AttributeNode, BeyondPiece, ElementNode, is_nil
from srml_pg.documents.required_attributes import required_attributes
from srml_pg.documents.tree import Element, Tree, text_of, written_name
from srml_pg.engine.cancellation import ticked
from srml_pg.engine.constraints import first_broken
from srml_pg.engine.kinds import Kind, ValueType
from srml_pg.engine.values import WHITE_SPACE, Value, spell
from srml_pg.expressions.targets import parts_of
from srml_pg.expressions.tree import Expr, NameTest, Step
from srml_pg.xml.elements import XML_NAMESPACE

_MOST_ZEROS = 20


class XmlSlot:
    """A target that is `node`, or that is reached from `base` by steps that are still `missing`."""

    __slots__ = ("base", "missing", "node")

    def __init__(
        self, base: ElementNode, node: ElementNode | AttributeNode | None, missing: Sequence[Step]
    ) -> None:
        self.base, self.node, self.missing = base, node, missing

    @property
    def holder(self) -> ElementNode | None:
        return None if len(self.missing) > 1 else self.base

    @property
    def type(self) -> ValueType:
        return self._shape().value_type

    def place(self) -> tuple[Element, str]:
        """The nearest element, and the rest of the path from there."""
        node = self.node
        if node is None:
            return self.base.element, "".join(map(_shown, self.missing))
        if isinstance(node, ElementNode):
            return node.element, ""
        return node.element, f"/@{written_name(node.element, node.part)}"

    def text_as_given(self) -> str | None:
        """The target's text before any correction. None if it had none."""
        node, edits = self.node, self.base.tree.edits
        if isinstance(node, AttributeNode):
            return edits.attributes.get(node.element, {}).get(
                node.part, node.element.get(node.part)
            )
        return (edits.texts.get(node.element, text_of(node.element)) or None) if node else None

    def write(self, value: Value | None) -> bool:
        tree, is_text = self.base.tree, isinstance(self.node, ElementNode)
        # A stream's outline may gain attributes and children, as no later piece repeats its tags.
        if (self.node or self.base).element in tree.cut and (is_text or not tree.is_outline):
            raise BeyondPiece
        if value is None:
            return self._remove()
        text, shape = spell(value), self._shape()
        if isinstance(value, Decimal) and value.is_finite():
            text = self._with_present_places(text)
        if shape.simple and shape.simple.patterns:
            fitting = (
                t
                for t in (text, *_spellings(value))
                if not first_broken(shape.constraints or (), t)
            )
            text = next(fitting, text)
        if shape.value_type.kind is Kind.UNTYPED and text != text.strip(WHITE_SPACE):
            return False  # It would read back without its padding, and so never hold.
        if not (shape.is_open or shape.simple or isinstance(self.node, ElementNode)):
            return False
        node = self.node = self.node or self._create()
        if isinstance(node, AttributeNode):
            _set_attribute(node.tree, node.element, node.part, text)
            return True
        return node is not None and _set_text(node, text)

    def _with_present_places(self, number: str) -> str:
        """An amount that was written as 229.50 becomes 229.60, and not 229.6."""
        node = self.node
        if node is None or self._shape().value_type.scale == 0:
            return number
        present = (
            node.element.get(node.part) if isinstance(node, AttributeNode) else node.element.text
        )
        found = re.fullmatch(r"\s*[+-]?\d*\.(\d+)\s*", present or "")
        whole, _, fraction = number.partition(".")
        return f"{whole}.{fraction.ljust(len(found[1]), '0')}" if found else number

    def _shape(self) -> Shape:
        node = self.node
        if isinstance(node, AttributeNode):
            return node.owner.shape.attribute(node.part)
        if node is not None:
            return node.shape
        shape = self.base.shape
        for step in self.missing:
            tag = self._new_tag(shape, step) or ""
            shape = shape.attribute(tag) if step.axis == "attribute" else shape.child(tag)
        return shape

    def _new_tag(self, holder: Shape, step: Step) -> str | None:
        """The tag to create for a step. None if the XSD has no place for it."""
        assert isinstance(step.test, NameTest)
        tags = self.base.tree.names.tags(step.axis, step.test)
        if step.axis == "attribute":
            declared = [tag for tag in tags if holder.attribute(tag).declaration]
            anything = holder.type is None or holder.type.any_attribute
            return next(iter(declared or (tags if anything else ())), None)
        if holder.is_open:
            around = namespace_part(str(self.base.element.tag))
            return min(tags, key=lambda tag: namespace_part(tag) != around, default=None)
        return next((tag for tag, _ in holder.places if tag in tags), None)

    def _create(self) -> ElementNode | AttributeNode | None:
        holder, shape, made = self.base, self.base.shape, []
        for step in self.missing:
            tag = self._new_tag(shape, step)
            if tag is None or (step.axis == "attribute" and tag == "xmlns"):
                return None
            shape = shape.child(tag)
            attributes = {} if step.axis == "attribute" else required_attributes(holder, shape)
            if attributes is None:
                return None
            made.append((step, tag, attributes))
        for step, tag, attributes in made:
            assert isinstance(step.test, NameTest)
            if step.axis == "attribute":
                self.base, self.missing = holder, ()
                return AttributeNode(holder, tag)
            child = _add_child(holder, tag, step.test.prefix)
            if child is None:
                return None
            child.attrib.update(attributes)
            self.base, holder = holder, holder.child(child)
        self.missing = ()
        return holder

    def _remove(self) -> bool:
        node, declaration = self.node, self._shape().declaration
        if isinstance(node, AttributeNode):
            if declaration and declaration.required:
                return False
            _set_attribute(node.tree, node.element, node.part, None)
            return True
        if node is None or _has_elements(node.element):
            return False
        tree, element, parent = node.tree, node.element, node.element.getparent()
        if parent is None or node == self.base or _is_required(tree.shape_of(parent), element):
            if not (declaration and declaration.nillable):
                return False
            if not _set_text(node, ""):
                return False
            _set_attribute(tree, element, XSI_NIL, "true")
            return True
        tree.start(tree.original(element))
        tree.restructured(parent)
        tree.edits.removed[element] = parent
        previous = element.getprevious()
        if previous is None:
            parent.text = (parent.text or "") + (element.tail or "")
        else:
            previous.tail = (previous.tail or "") + (element.tail or "")
        parent.remove(element)
        return True


def slots_of(root: ElementNode, target: Expr) -> list[XmlSlot]:
    if isinstance(target, Step):
        return _slots(root, [target])
    steps = [step for step in parts_of(target) if isinstance(step, Step)]
    return _slots(root, steps) if steps else [XmlSlot(root, root, ())]


def _slots(base: ElementNode, steps: list[Step]) -> list[XmlSlot]:
    nodes: Sequence[ElementNode] = base.select(steps[0].axis, steps[0].test)  # type: ignore[assignment]
    if not nodes:
        return [XmlSlot(base, None, steps)]
    if len(steps) == 1:
        return [XmlSlot(base, node, ()) for node in nodes]
    return [slot for node in ticked(nodes) for slot in _slots(node, steps[1:])]


def _spellings(value: Value) -> Iterator[str]:
    """The ways to write one value, of which a pattern may allow only some: 25.00, 025, +25."""
    if isinstance(value, bool):
        yield str(int(value))
    elif isinstance(value, Decimal) and value.is_finite() and len(text := spell(value)) < 100:
        whole, _, fraction = text.lstrip("-").partition(".")
        for sign in ("-",) if value < 0 else ("", "+"):
            for width in range(len(whole), len(whole) + _MOST_ZEROS):
                for places in range(len(fraction), len(fraction) + _MOST_ZEROS):
                    point = f".{fraction.ljust(places, '0')}" if places else ""
                    yield sign + whole.zfill(width) + point


def _shown(step: Step) -> str:
    assert isinstance(step.test, NameTest)
    prefix = f"{step.test.prefix}:" if step.test.prefix else ""
    return f"/{'@' if step.axis == 'attribute' else ''}{prefix}{step.test.local}"


def _has_elements(element: Element) -> bool:
    return next(element.iterchildren("*"), None) is not None


def _is_required(holder: Shape, child: Element) -> bool:
    places = holder.type.children if holder.type else ()
    least = sum(p.min_occurs for p in places if any(e.tag == child.tag for e in p.elements))
    if not least:
        return False
    parent = child.getparent()
    assert parent is not None
    return sum(1 for _ in ticked(parent.iterchildren(str(child.tag)))) <= least


def _set_text(node: ElementNode, text: str) -> bool:
    element = node.element
    if _has_elements(element) or element in node.tree.edits.restructured:
        return False
    if is_nil(element):
        _set_attribute(node.tree, element, XSI_NIL, None)
    node.tree.edits.texts.setdefault(element, text_of(element))
    node.tree.index.forget(elements=False)
    element.text = text or None
    for remark in element:
        remark.tail = None
    return True


def _set_attribute(tree: Tree, element: Element, name: str, text: str | None) -> None:
    had = element.get(name) if name in element.keys() else None  # noqa: SIM118 - not the DTD's
    tree.edits.attributes.setdefault(element, {}).setdefault(name, had)
    if text is None:
        del element.attrib[name]
        return
    before = element.nsmap if namespace_part(name) else None
    element.set(name, text)
    tree.has_xsi |= namespace_part(name) == namespace_part(XSI_NIL)
    if before is not None:
        added = {p: uri for p, uri in element.nsmap.items() if p and p not in before}
        tree.edits.prefixes.setdefault(element, {}).update(added)


def _add_child(holder: ElementNode, tag: str, prefix: str | None) -> Element | None:
    """Put a new element after the last child that the XSD does not order later."""
    tree, parent = holder.tree, holder.element
    children = list(ticked(parent.iterchildren("*")))
    if not children and (parent in tree.edits.texts or text_of(parent).strip(WHITE_SPACE)):
        return None  # It holds a value, and an element does not belong inside that.
    present = {str(child.tag) for child in children}
    later: set[str] = set()
    if not holder.shape.is_open:
        found = _free_place(holder.shape, tag, present)
        if found is None:
            return None
        tags = [each for each, _ in holder.shape.places]
        later = set(tags[found:]) - set(tags[:found])
    if is_nil(parent):
        _set_attribute(tree, parent, XSI_NIL, None)
    tree.restructured(parent)
    namespace, scope = namespace_part(tag), parent.nsmap
    in_scope = namespace in (*scope.values(), XML_NAMESPACE) if namespace else not scope.get(None)
    child = etree.SubElement(parent, tag, nsmap=None if in_scope else {prefix: namespace})
    following = next((each for each in children if each.tag in later), None)
    if following is not None:
        following.addprevious(child)
    tree.edits.created[child] = None
    return child


def _free_place(holder: Shape, tag: str, present: set[str]) -> int | None:
    """The first place for `tag` that no `xsd:choice` has given to one of the present children."""
    for number, (candidate, branches) in enumerate(holder.places):
        if candidate == tag:
            beside = {
                other
                for other, others in holder.places
                if all(others.get(choice, taken) == taken for choice, taken in branches.items())
            }
            if all(other in beside for other, _ in holder.places if other in present):
                return number
    return None
