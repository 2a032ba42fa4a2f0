"""What the XSD says about each element and attribute of a document.

This is the one module that reads the inside of `xsd.schema`.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from copy import deepcopy
from functools import cached_property

from lxml import etree

from srml_pg.engine.batch_filter import plain_numbers
from srml_pg.engine.cancellation import tick
from srml_pg.engine.coercion import read, read_all
from srml_pg.engine.constraints import Matches
from srml_pg.engine.facets import Constraint, constraints, value_type
from srml_pg.engine.kinds import Kind, ValueType
from srml_pg.engine.values import WHITE_SPACE, Untyped, Value
from srml_pg.xsd.components import BUILT_IN, Component
from srml_pg.xsd.includes import Source
from srml_pg.xsd.schema import XSI_TYPE, Declaration, Schema, Type
from srml_pg.xsd.types import SimpleType

XSI_NIL = XSI_TYPE.removesuffix("type") + "nil"

Branches = dict[object, int]
"""For each `xsd:choice` around a child that can be taken only once, the branch that it is in."""

_UNTYPED = ValueType(Kind.UNTYPED)
_GROUPS = ("sequence", "choice", "all", "group")
_IN_CONTEXT = ("QName", "NOTATION", "ENTITY", "ENTITIES")


class Shape:
    """A declaration together with the type in force. Without a type, anything goes."""

    def __init__(self, shapes: Shapes, declaration: Declaration | None, type: Type | None) -> None:
        self._shapes = shapes
        self.declaration = declaration
        self.type = type
        self.simple = type.simple if type else None
        if declaration and declaration.type is type:
            self.simple = declaration.simple
        self.value_type = value_type(self.simple) if self.simple else _UNTYPED
        self.fixed_by_place = bool(declaration and declaration.fixed_by_place)
        self.is_open = type is None or type.is_any
        self.is_id = self.simple is not None and self.simple.builtin == "ID"
        self._children: dict[str, Shape] = {}

    def child(self, tag: str) -> Shape:
        if self.type is None:
            return self
        if known := self._children.get(tag):
            return known
        if declaration := self.type.child(tag):
            self._children[tag] = self._shapes.shape(declaration, declaration.type)
            return self._children[tag]
        return self._shapes.anything if self.type.lax else self._shapes.unknown

    def attribute(self, tag: str) -> Shape:
        declaration = self.type.attribute(tag) if self.type else None
        return self._shapes.shape(declaration, declaration.type if declaration else None)

    def value(self, text: str) -> Value | None:
        """The value of a node with this text. Raises CannotCompute."""
        kind = self.value_type.kind
        if kind is Kind.UNTYPED:
            return Untyped(text.strip(WHITE_SPACE))
        if kind is not Kind.TEXT and not text.strip(WHITE_SPACE):
            return None
        return read(text, self.value_type)

    def values(self, texts: Sequence[str | None]) -> Sequence[Value | None]:
        """The values of many nodes, None for absent ones. Also raises for an empty number."""
        kind = self.value_type.kind
        if kind is Kind.TEXT and self.value_type.white_space == "preserve":
            return texts
        if kind is Kind.NUMBER and (numbers := plain_numbers(texts, self.value_type)):
            return numbers
        distinct = [text for text in set(texts) if text is not None]
        if kind is Kind.UNTYPED:
            values: list[Value] = [Untyped(text.strip(WHITE_SPACE)) for text in distinct]
        else:
            values = read_all(distinct, self.value_type)
        return list(map(dict[object, Value](zip(distinct, values, strict=True)).get, texts))

    @cached_property
    def constraints(self) -> tuple[Constraint, ...] | None:
        """What the text must keep. None unless the content is simple."""
        if self.simple is None:
            return None
        found = constraints(self.simple, Kind.TEXT)
        return tuple(c for c in found if isinstance(c, Matches) or not self.needs_context)

    @cached_property
    def needs_context(self) -> bool:
        """Whether a value also depends on the prefixes in scope, or on the DTD."""
        return any(part.builtin in _IN_CONTEXT for part in _members(self.simple))

    @cached_property
    def restricted(self) -> bool:
        """Whether the type asks for more than a built-in lexical form."""
        return any(
            part.facets or part.patterns or part.enumerations or part.builtin == "ID"
            for part in _members(self.simple)
        )

    @cached_property
    def places(self) -> list[tuple[str, Branches]]:
        """The tags of the declared children, in order."""
        return list(self._shapes.places(self.type)) if self.type else []


class Shapes:
    """The shapes of one rule set. An XSD that defines nothing only carries rules."""

    def __init__(self, schema: Schema | None) -> None:
        self.namespace = schema.index.components.files[0].namespace if schema else None
        self.schema = schema if schema and not schema.index.components.is_empty() else None
        self._shapes: dict[tuple[Declaration | None, Type | None], Shape] = {}
        self.unknown = self.shape(None, None)
        self.anything = self.shape(None, schema.index.built_in("anyType") if schema else None)

    def shape(self, declaration: Declaration | None, type: Type | None) -> Shape:
        shape = self._shapes.get((declaration, type))
        if shape is None:
            shape = self._shapes[declaration, type] = Shape(self, declaration, type)
        return shape

    def root(self, tag: str) -> Shape:
        declaration = self.schema.root(tag) if self.schema else None
        return self.shape(declaration, declaration.type if declaration else None)

    def with_xsi_type(self, shape: Shape, element: etree._Element) -> Shape:
        if self.schema is None or shape.type is None or element.get(XSI_TYPE) is None:
            return shape
        return self.shape(shape.declaration, self.schema.type_of(element, shape.declaration))

    @cached_property
    def elements(self) -> dict[str, list[Shape]]:
        """Every element that the XSD declares, at any depth, by tag."""
        found: dict[str, list[Shape]] = {}
        if self.schema:
            for parts in self.schema.by_name.values():
                for each in map(self.schema.index.element, parts):
                    tick()
                    found.setdefault(each.tag, []).append(self.shape(each, each.type))
        return found

    @cached_property
    def named_types(self) -> list[Type]:
        """What an `xsi:type` can name."""
        if self.schema is None:
            return []
        index = self.schema.index
        return list(map(index.type, index.components.named("type").values()))

    @cached_property
    def restrictions(self) -> dict[str, list[tuple[str | None, Shape]]]:
        """By an element's tag, the restricted types that it (None) or an attribute may have."""
        found: dict[str, list[tuple[str | None, Shape]]] = {}
        for tag, shapes in self.elements.items():
            for shape in shapes:
                names = shape.type.attributes if shape.type else ()
                values = [(None, shape), *((name, shape.attribute(name)) for name in names)]
                if restricted := [value for value in values if value[1].restricted]:
                    found.setdefault(tag, []).extend(restricted)
        return {tag: list(dict.fromkeys(values)) for tag, values in found.items()}

    @cached_property
    def restricted_top_attributes(self) -> set[str]:
        """These may stand on any element whose type has a wildcard."""
        assert self.schema
        index = self.schema.index
        declared = map(index.element, index.components.named("attribute").values())
        return {each.tag for each in declared if self.shape(each, each.type).restricted}

    @cached_property
    def validator(self) -> etree.XMLSchema:
        """The XSD without the facets that the engine checks and libxml2 can take too long over."""
        from srml_pg.xsd.validator import compile_schema

        assert self.schema
        derivations = self._parts("restriction", "extension", "list", "union")
        bases = (
            p.get(key) or "" for p in derivations for key in ("base", "itemType", "memberTypes")
        )
        # Only libxml2 can compare names, since it has the prefixes in scope.
        names = any(re.search(r"\b(QName|NOTATION)\b", base) for base in bases)
        facets = ("pattern",) if names else ("pattern", "enumeration")
        if not self._parts(*facets):
            return self.schema.validator()
        copies = {s: Source(s.name, deepcopy(s.root)) for s in self.schema.sources}
        for source, copy in copies.items():
            copy.links = [(copy.root[source.root.index(at)], copies[to]) for at, to in source.links]
            etree.strip_elements(copy.root, *(BUILT_IN + each for each in facets), with_tail=False)
        return compile_schema(list(copies.values()))

    @cached_property
    def may_backtrack(self) -> bool:
        """Whether a counted repeat may stand in another repeat, which libxml2 is slow to refuse."""
        counts = [
            (part.kind, part.get("minOccurs") or "1", part.get("maxOccurs") or "1")
            for part in self._parts("element", "any", *_GROUPS)
        ]
        repeats = any(kind in _GROUPS and most != "1" for kind, _, most in counts)
        return repeats and any({low, most} - {"0", "1", "unbounded"} for _, low, most in counts)

    @cached_property
    def has_keys(self) -> bool:
        return bool(self._parts("key", "unique"))

    def _parts(self, *kinds: str) -> list[Component]:
        return list(self.schema.index.components.everywhere(*kinds)) if self.schema else []

    def places(self, type: Type) -> Iterator[tuple[str, Branches]]:
        assert self.schema
        index = self.schema.index

        def of_type(body: Component) -> Iterator[tuple[str, Branches]]:
            content = body.part("complexContent")
            if content and (derivation := content.part("extension", "restriction")):
                body, base = derivation, derivation.get("base") or ""
                if body.kind == "extension" and not body.reference(base).startswith(BUILT_IN):
                    yield from of_type(index.components.find("type", base, body))
            for group in body.parts(*_GROUPS):
                yield from of_particle(group, {}, repeats=False)

        def of_particle(
            part: Component, branches: Branches, *, repeats: bool
        ) -> Iterator[tuple[str, Branches]]:
            most = part.get("maxOccurs") or "1"
            if most != "unbounded" and int(most) == 0:
                return
            repeats = repeats or most == "unbounded" or int(most) > 1
            if name := part.get("ref"):
                part = index.components.find(part.kind, name, part)
            if part.kind == "element":
                yield from ((each.tag, branches) for each in index.substitutes(part))
                return
            choice = object() if part.kind == "choice" and not repeats else None
            for number, member in enumerate(part.parts("element", *_GROUPS)):
                inner = {**branches, choice: number} if choice else branches
                yield from of_particle(member, inner, repeats=repeats)

        definition = next(key for key, known in index.types.items() if known is type)
        return iter(()) if isinstance(definition, str) else of_type(definition)


def _members(simple: SimpleType | None) -> Iterator[SimpleType]:
    """A type, and those of its items and members."""
    if simple:
        yield simple
        for part in (simple.item, *simple.members):
            yield from _members(part)
