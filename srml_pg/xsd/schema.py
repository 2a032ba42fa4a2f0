"""The XSD of a rule set: its validator, its types for columns, and its declarations."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

from lxml import etree

from srml_pg.errors import RuleSetError
from srml_pg.xsd.components import BUILT_IN, Component, Components, expand, tag_of
from srml_pg.xsd.declarations import Declaration, Declarations, Particle, Type
from srml_pg.xsd.includes import Source
from srml_pg.xsd.simple_types import BUILT_IN_TYPES
from srml_pg.xsd.types import Field

__all__ = ["Declaration", "Particle", "Schema", "Type"]

XSI_TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"


class Schema:
    """An XSD with all that it includes and imports. Each answer is worked out on first use."""

    def __init__(self, sources: list[Source]) -> None:
        self.sources = sources
        self._validator: etree.XMLSchema | None = None

    def check(self) -> None:
        """Raise RuleSetError unless the XSD is valid and within the limits."""
        from srml_pg.xsd.validator import check_components

        check_components(self.index.components)
        self.validator()

    def validator(self) -> etree.XMLSchema:
        """The compiled schema. Compiling reads no file and no URL."""
        from srml_pg.xsd.validator import compile_schema

        if self._validator is None:
            self._validator = compile_schema(self.sources)
        return self._validator

    def element_names(self, global_only: bool) -> list[str]:
        """Local names of the elements with complex content.

        With `global_only`, only those at the top level of the main file.
        """
        parts = self.index.components.files[0].parts("element")
        if not global_only:
            parts = [part for same_name in self.by_name.values() for part in same_name]
        declared = map(self.index.element, parts)
        names = (each.name for each in declared if not (each.type.simple or each.type.is_any))
        return list(dict.fromkeys(names))

    def fields(self, local_name: str) -> tuple[Field, ...]:
        """The attributes and simple children of the element with this name, at any depth.

        A declaration without fields gives way to one that has them. Two that differ are an error.
        """
        chosen: Declaration | None = None
        for declared in map(self.index.element, self.by_name.get(local_name, ())):
            if not _fields(declared):
                continue
            chosen = chosen or declared
            if _unplaced(_fields(declared)) != _unplaced(_fields(chosen)):
                other = f" of {chosen.source}" if chosen.source != declared.source else ""
                raise RuleSetError(
                    f'the element "{local_name}" is declared differently here and on line '
                    f"{chosen.line}{other}, so it is unclear which gives the table its types",
                    line=declared.line,
                    source=declared.source,
                )
        return _fields(chosen) if chosen else ()

    def root(self, tag: str) -> Declaration | None:
        """The top-level element with this tag: the declaration of a document's root."""
        return self.index.top("element", tag)

    def type_of(self, element: etree._Element, declaration: Declaration | None) -> Type | None:
        """The type of a document's element: its `xsi:type` if it has one, else the declared one."""
        written = element.get(XSI_TYPE)
        if name := written and expand(written, element):
            tag = tag_of(*name)
            if tag.startswith(BUILT_IN) and name[1] in BUILT_IN_TYPES.split():
                return self.index.built_in(name[1])
            if definition := self.index.components.named("type").get(tag):
                return self.index.type(definition)
        return declaration.type if declaration else None

    @cached_property
    def index(self) -> Declarations:
        return Declarations(Components(self.sources[0]))

    @cached_property
    def by_name(self) -> dict[str, list[Component]]:
        found: dict[str, list[Component]] = {}
        for part in self.index.components.everywhere("element"):
            if name := part.get("name"):
                found.setdefault(name, []).append(part)
        return found


def _fields(element: Declaration) -> tuple[Field, ...]:
    type = element.type
    children = [type.child(each.tag) or each for place in type.children for each in place.elements]
    found: dict[Field, Field] = {}
    for each in (*children, *element.type.attributes.values()):
        if (simple := each.simple) and not each.abstract:
            field = Field(each.name, simple, each.required)
            found.setdefault(field, replace(field, line=each.line))
    return tuple(found.values())


def _unplaced(fields: tuple[Field, ...]) -> set[Field]:
    return {replace(field, line=None) for field in fields}
