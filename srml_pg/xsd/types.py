"""The XSD types of values, as plain data."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SimpleType:
    """An XSD simple type, flattened down to its built-in base."""

    builtin: str
    """The local name of the nearest built-in type; `anySimpleType` for a list or a union."""
    facets: tuple[tuple[str, str], ...] = ()
    """Name and value of each bound, length, digits and white space facet. All must hold."""
    patterns: tuple[tuple[str, ...], ...] = ()
    """For each derivation step, its patterns: one of every step must match."""
    enumerations: tuple[tuple[str, ...], ...] = ()
    """For each derivation step, its values. A `fixed` value is a step of its own."""
    item: SimpleType | None = None
    members: tuple[SimpleType, ...] = ()


@dataclass(frozen=True)
class Field:
    """An attribute or a simple-typed child of an element: what gives a column its type."""

    name: str
    type: SimpleType
    required: bool
    """`use="required"`."""
    line: int | None = None
