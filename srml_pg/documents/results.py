"""What checking a document gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from lxml import etree

D = TypeVar("D")


@dataclass(frozen=True)
class Finding:
    """A place where a document breaks a rule, or broke it before it was corrected."""

    rule: str
    """The rule's id. The XSD's own is `xsd`, or `xsd:element/field` for one value."""
    path: str
    """As in `/cart/book[2]/@cover`, with the document's prefixes."""
    line: int | None
    """Where the element starts in the document as given. None in a tree that has no lines."""
    found: str | None
    expected: str | None
    message: str
    severity: str = "error"
    """Or `warning`, which leaves the document valid."""


class Remark(NamedTuple):
    """A Finding whose path and line are not yet worked out."""

    rule: str
    element: etree._Element
    rest: str
    """The path from the element on."""
    found: str | None
    expected: str | None
    message: str
    severity: str = "error"


@dataclass(frozen=True)
class Result:
    violations: tuple[Finding, ...]
    """What is wrong once corrected: the XSD's findings, each SRML rule's, then Schematron's."""
    corrections: tuple[Finding, ...]
    """What the correcting rules change, from `found` to `expected`."""
    warnings: tuple[str, ...] = ()
    """Signs that the rules are not looking where they were meant to."""
    svrl: str | None = field(default=None, repr=False)
    """The violations as an SVRL report, if one was asked for."""
    unchecked: tuple[str, ...] = ()
    """The ids of the rules that would have needed a database. Each is among the violations."""

    @property
    def valid(self) -> bool:
        """Whether the document keeps every rule once it is corrected, warnings apart."""
        return all(each.severity == "warning" for each in self.violations)


@dataclass(frozen=True, kw_only=True)
class Corrected(Result, Generic[D]):
    document: D
    """The corrected document, in the form that was given; bytes for a path."""
