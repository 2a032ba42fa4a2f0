"""The least tree that the engine can run on, so that its tests need no other layer."""

from collections import Counter
from dataclasses import dataclass

from lxml import etree

from srml_pg.engine.coercion import read
from srml_pg.engine.kinds import Kind, ValueType
from srml_pg.engine.nodes import Node
from srml_pg.engine.values import spell
from srml_pg.expressions.parser import parse_expression
from srml_pg.expressions.tree import KindTest, NameTest
from srml_pg.rules.model import Instance, Rule

UNTYPED = ValueType(Kind.UNTYPED)


class Plain(Node):
    """A document, an element or an attribute. `types` gives the type of each name."""

    def __init__(self, local, parent, text=None, *, attribute=False, types=None):
        self.local, self.parent, self.text, self.attribute = local, parent, text, attribute
        self.document = parent.document if parent else self
        self.children, self.attributes = [], []
        if parent:
            (parent.attributes if attribute else parent.children).append(self)
        else:
            self.types, self.work = types or {}, Counter()
        self.document.work["nodes"] += 1
        self.place = self.document.work["nodes"]

    def __repr__(self):
        return f"<{self.local} {self.place}>"

    def descendants(self):
        found, pending = [], self.children[::-1]
        while pending:
            found.append(pending.pop())
            pending += found[-1].children[::-1]
        return found

    def ancestors(self):
        found = [self]
        while found[-1].parent:
            found.append(found[-1].parent)
        return found[1:]

    def on(self, axis):
        if axis.endswith("-or-self"):
            return [self, *self.on(axis.removesuffix("-or-self"))]
        if axis.endswith("-sibling"):
            row = [self] if self.attribute or not self.parent else self.parent.children
            at = row.index(self)
            return row[at + 1 :] if axis == "following-sibling" else row[:at][::-1]
        if axis in ("following", "preceding"):
            related = {*self.ancestors(), *self.descendants()}
            rest = [node for node in self.document.descendants() if node not in related]
            after = [node for node in rest if node.place > self.place]
            return after if axis == "following" else [n for n in rest if n.place < self.place][::-1]
        return {
            "self": lambda: [self],
            "child": lambda: self.children,
            "attribute": lambda: self.attributes,
            "parent": lambda: [self.parent] if self.parent else [],
            "ancestor": self.ancestors,
            "descendant": self.descendants,
        }[axis]()

    def select(self, axis, test):
        nodes = self.on(axis)
        self.document.work["visits"] += len(nodes) + 1
        if isinstance(test, KindTest):
            return list(nodes) if test.kind == "node" else []
        principal = [n for n in nodes if n.local and n.attribute == (axis == "attribute")]
        return [node for node in principal if test.local in (None, node.local)]

    def value(self):
        if self.text == "(nil)":
            return None
        text = "".join(node.text or "" for node in (self, *self.descendants()))
        return read(text, self.document.types.get(self.local, UNTYPED))

    def root(self):
        return self.document

    def name(self):
        return "", "", self.local or ""

    def order(self):
        return self.place

    def slots(self, target):
        found = self.select(target.axis, target.test) or [None]
        return [Place(self, node, target) for node in found]

    def all(self, local):
        return [node for node in self.descendants() if node.local == local]


@dataclass
class Place:
    holder: Plain
    node: Plain | None
    step: object

    @property
    def type(self):
        return self.holder.document.types.get(self.step.test.local, UNTYPED)

    def write(self, value):
        local, attribute = self.step.test.local, self.step.axis == "attribute"
        if local == "readonly":
            return False
        if value is None:
            (self.holder.attributes if attribute else self.holder.children).remove(self.node)
        else:
            self.node = self.node or Plain(local, self.holder, attribute=attribute)
            self.node.text = spell(value)
        return True


def tree(xml, **types):
    """The top element of a document. A type is a ValueType, or the name of a kind."""
    types = {k: ValueType(Kind(v)) if isinstance(v, str) else v for k, v in types.items()}
    document = Plain(None, None, types=types)
    pending = [(etree.fromstring(xml, etree.XMLParser(huge_tree=True)), document)]
    while pending:
        element, parent = pending.pop()
        node = Plain(element.tag, parent, None if len(element) else element.text)
        for name, text in element.attrib.items():
            Plain(name, node, text, attribute=True)
        pending += [(child, node) for child in reversed(element)]
    return document.children[0]


def rule(target, *values, id="r", message=("wrong",), **options):
    """A rule with one instance for each value. Without a target, it asserts."""
    instances = tuple(Instance(parse_expression(value), message) for value in values)
    step = parse_expression(target) if target else None
    return Rule(id, NameTest(None), step, instances, asserts=not target, **options)
