"""XSD simple types, flattened down to their built-in base."""

from __future__ import annotations

from dataclasses import replace

from srml_pg.xsd.components import BUILT_IN, Component, Components
from srml_pg.xsd.types import SimpleType

ANY_SIMPLE = SimpleType("anySimpleType")

BUILT_IN_TYPES = """
    anyType anySimpleType string normalizedString token language Name NCName ID IDREF IDREFS ENTITY
    ENTITIES NMTOKEN NMTOKENS QName NOTATION anyURI boolean decimal float double integer long int
    short byte nonPositiveInteger negativeInteger nonNegativeInteger positiveInteger unsignedLong
    unsignedInt unsignedShort unsignedByte duration dateTime date time gYearMonth gYear gMonthDay
    gDay gMonth hexBinary base64Binary
"""

_FACETS = (
    *("minInclusive", "maxInclusive", "minExclusive", "maxExclusive"),
    *("length", "minLength", "maxLength", "totalDigits", "fractionDigits", "whiteSpace"),
)


def flatten(definition: Component, components: Components) -> SimpleType:
    """The type that an `xsd:simpleType` defines."""
    step = definition.part("restriction", "list", "union")
    if step is None:
        raise definition.refusal("xsd:simpleType needs a restriction, a list or a union")
    names = step.get("base") or step.get("itemType") or step.get("memberTypes") or ""
    bases = [_named(name, step, components) for name in names.split()]
    bases += [flatten(inline, components) for inline in step.parts("simpleType")]
    if step.kind == "union":
        return replace(ANY_SIMPLE, members=tuple(bases))
    if step.kind == "list":
        return replace(ANY_SIMPLE, item=bases[0])
    return restricted(bases[0], step)


def _named(name: str, origin: Component, components: Components) -> SimpleType:
    if (tag := origin.reference(name)).startswith(BUILT_IN):
        return SimpleType(tag.removeprefix(BUILT_IN))
    return flatten(components.find("type", name, origin), components)


def restricted(base: SimpleType, restriction: Component) -> SimpleType:
    """`base` with the facets of one `xsd:restriction` added."""

    def step(kind: str) -> tuple[tuple[str, ...], ...]:
        values = tuple(facet.node.get("value", "") for facet in restriction.parts(kind))
        return (values,) if values else ()

    own = {facet.kind: facet.get("value") or "" for facet in restriction.parts(*_FACETS)}
    # whiteSpace is a treatment, not a test, so only the last one counts.
    inherited = [facet for facet in base.facets if facet[0] != "whiteSpace" or facet[0] not in own]
    return replace(
        base,
        facets=(*inherited, *own.items()),
        patterns=base.patterns + step("pattern"),
        enumerations=base.enumerations + step("enumeration"),
    )


def fixed_to(base: SimpleType, *values: str | None) -> SimpleType:
    """`base`, narrowed to the `fixed` values of some declarations if each has one."""
    fixed = tuple(value for value in values if value is not None)
    return replace(base, enumerations=(*base.enumerations, fixed)) if fixed == values else base
