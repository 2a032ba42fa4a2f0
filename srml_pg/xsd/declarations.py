"""What an XSD declares, in the form needed to walk a document beside it.

Tags are written as lxml writes them: `{namespace}local`. Everything is worked out on first use,
so a large schema costs only what a document touches.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

from srml_pg.xsd.components import BUILT_IN, Component, Components, tag_of
from srml_pg.xsd.simple_types import ANY_SIMPLE, fixed_to, flatten, restricted
from srml_pg.xsd.types import SimpleType

_PARTICLES = ("sequence", "choice", "all", "group", "element", "any")


class Declaration:
    """An element or an attribute. `use` is the component that refers to a top-level one."""

    def __init__(self, index: Declarations, part: Component, use: Component | None = None) -> None:
        self._index = index
        self._part = part
        use = use or part
        self.name = part.get("name") or ""
        form = part.get("form") or part.source.root.get(f"{part.kind}FormDefault")
        qualified = form == "qualified" or part.node.getparent() is part.source.root
        self.namespace = part.namespace if qualified else None
        self.tag = tag_of(self.namespace, self.name)
        self.required = use.get("use") == "required"
        self.nillable = part.get("nillable") in ("true", "1")
        self.abstract = part.get("abstract") in ("true", "1")
        self.fixed = use.node.get("fixed", part.node.get("fixed"))
        self.fixed_by_place: tuple[str | None, ...] = ()
        """Where it stands for siblings of one name that differ in `fixed`, the value of each."""
        self.default = use.node.get("default", part.node.get("default"))
        self.line = use.node.sourceline
        self.source = use.source.name

    @cached_property
    def type(self) -> Type:
        part, index = self._part, self._index
        if name := part.get("type"):
            return index.type_named(name, part)
        if inline := part.part("simpleType", "complexType"):
            return index.type(inline)
        if head := part.get("substitutionGroup"):
            return index.element(index.components.find("element", head, part)).type
        return index.built_in("anyType" if part.kind == "element" else ANY_SIMPLE.builtin)

    @property
    def simple(self) -> SimpleType | None:
        """The type of its value, `fixed` included; None unless its content is simple."""
        simple = self.type.simple
        return simple and fixed_to(simple, *(self.fixed_by_place or [self.fixed]))


def _merged(same_tag: list[Declaration]) -> Declaration:
    """What holds for all of them. XSD gives them one type, and only place tells them apart."""
    first = same_tag[0]
    if len({(each.fixed, each.default, each.nillable) for each in same_tag}) == 1:
        return first
    merged = copy(first)
    merged.nillable = all(each.nillable for each in same_tag)
    merged.default = next((d.default or d.fixed for d in same_tag if d.default or d.fixed), None)
    if len(values := tuple(dict.fromkeys(each.fixed for each in same_tag))) > 1:
        merged.fixed, merged.fixed_by_place = None, values
    return merged


@dataclass(frozen=True)
class Particle:
    """A place for a child. The counts take in the groups around it: in a choice, the least is 0."""

    elements: tuple[Declaration, ...]
    """The declared element, then those that may stand in for it. Empty for `xsd:any`."""
    min_occurs: int
    max_occurs: int | None
    """None for unbounded."""


class Type:
    """The content of an element or an attribute."""

    def __init__(self, index: Declarations, definition: Component | str) -> None:
        self._index = index
        self.simple: SimpleType | None = None
        """The type of the text, where the content is simple."""
        self.children: tuple[Particle, ...] = ()
        """In the order that the XSD gives them."""
        self.attributes: dict[str, Declaration] = {}
        self.is_any = definition == "anyType"
        """`xsd:anyType`, which is also the type of an element that is declared without one."""
        self.any_attribute = self.is_any
        self.lax = self.is_any
        if self.is_any:
            self.children = (Particle((), 0, None),)
        elif isinstance(definition, str):
            self.simple = SimpleType(definition)
        elif definition.kind == "simpleType":
            self.simple = flatten(definition, index.components)
        else:
            self._read_complex(definition)
        same_tag: dict[str, list[Declaration]] = {}
        for element in (each for place in self.children for each in place.elements):
            same_tag.setdefault(element.tag, []).append(element)
        self._by_tag = {tag: _merged(declared) for tag, declared in same_tag.items()}

    def child(self, tag: str) -> Declaration | None:
        """The declaration of a child element. Under a wildcard, that is the top-level one."""
        return self._by_tag.get(tag) or (self._index.top("element", tag) if self.lax else None)

    def attribute(self, tag: str) -> Declaration | None:
        found = self.attributes.get(tag)
        return found or (self._index.top("attribute", tag) if self.any_attribute else None)

    def _read_complex(self, body: Component) -> None:
        content = body.part("simpleContent", "complexContent")
        if content and (derivation := content.part("extension", "restriction")):
            body = derivation
            base = self._index.type_named(body.get("base") or "", body)
            self.attributes = dict(base.attributes)
            if body.kind == "extension":
                self.simple, self.children = base.simple, base.children
                self.any_attribute, self.lax = base.any_attribute, base.lax
            elif content.kind == "simpleContent":
                inline = body.part("simpleType")
                start = flatten(inline, self._index.components) if inline else base.simple
                self.simple = restricted(start or ANY_SIMPLE, body)
        for model in body.parts(*_PARTICLES):
            self.children += tuple(self._particles(model, 1, 1))
        self._read_attributes(body)

    def _particles(self, part: Component, least: int, most: int | None) -> Iterator[Particle]:
        least *= int(part.get("minOccurs") or 1)
        limit = part.get("maxOccurs") or "1"
        if limit != "unbounded" and int(limit) == 0:
            return
        most = None if most is None or limit == "unbounded" else most * int(limit)
        if name := part.get("ref"):
            part = self._index.components.find(part.kind, name, part)
        if part.kind == "element":
            yield Particle(self._index.substitutes(part), least, most)
        elif part.kind == "any":
            self.lax = self.lax or part.get("processContents") != "skip"
            yield Particle((), least, most)
        else:
            members = part.parts(*_PARTICLES)
            optional = part.kind == "choice" and len(members) > 1
            for member in members:
                yield from self._particles(member, 0 if optional else least, most)

    def _read_attributes(self, holder: Component) -> None:
        for use in holder.parts("attribute", "attributeGroup", "anyAttribute"):
            name = use.get("ref")
            part = self._index.components.find(use.kind, name, use) if name else use
            if use.kind == "anyAttribute":
                self.any_attribute = True
            elif use.kind == "attributeGroup":
                self._read_attributes(part)
            else:
                declared = Declaration(self._index, part, use)
                self.attributes[declared.tag] = declared
                if use.get("use") == "prohibited":
                    del self.attributes[declared.tag]


class Declarations:
    """Makes one Declaration or Type for each component of a schema."""

    def __init__(self, components: Components) -> None:
        self.components = components
        self._elements: dict[Component, Declaration] = {}
        self.types: dict[Component | str, Type] = {}

    def element(self, part: Component) -> Declaration:
        if part not in self._elements:
            self._elements[part] = Declaration(self, part)
        return self._elements[part]

    def top(self, kind: str, tag: str) -> Declaration | None:
        """The top-level `element` or `attribute` with this tag."""
        part = self.components.named(kind).get(tag)
        return self.element(part) if part else None

    def type(self, definition: Component | str) -> Type:
        if definition not in self.types:
            self.types[definition] = Type(self, definition)
        return self.types[definition]

    def built_in(self, name: str) -> Type:
        return self.type(name)

    def type_named(self, name: str, origin: Component) -> Type:
        if (tag := origin.reference(name)).startswith(BUILT_IN):
            return self.built_in(tag.removeprefix(BUILT_IN))
        return self.type(self.components.find("type", name, origin))

    def substitutes(self, head: Component) -> tuple[Declaration, ...]:
        """An element, and the members of its substitution group at any remove."""
        group = [head]
        for member in group:
            group += self._members.get(member, ())
        return tuple(map(self.element, group))

    @cached_property
    def _members(self) -> dict[Component, list[Component]]:
        members: dict[Component, list[Component]] = {}
        for part in self.components.named("element").values():
            if head := part.get("substitutionGroup"):
                members.setdefault(self.components.find("element", head, part), []).append(part)
        return members
