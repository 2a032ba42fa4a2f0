"""What a Schematron schema says, once its includes and abstract parts are written out.

Every variable has been given a name of its own, so nothing here has a scope.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from lxml import etree

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.expressions.tree import Call, Expr, Message, walk
from srml_pg.expressions.xpath_tree import Global


@dataclass(frozen=True, eq=False)
class Note:
    """A `diagnostic` or a `property` that an assertion refers to."""

    kind: str
    id: str
    message: Message
    language: str | None


@dataclass(frozen=True, eq=False)
class Assertion:
    """An `assert`, which fails where its test is false, or a `report`, where it is true."""

    id: str
    test: Expr
    reports: bool
    message: Message
    severity: str
    subject: Expr | None
    notes: tuple[Note, ...]
    written: Mapping[str, str]
    """Its `test`, `id`, `flag`, `role` and `see`, as the file has them."""
    line: int | None
    source: str | None


@dataclass(frozen=True, eq=False)
class Context:
    """A Schematron `rule`. It is for the nodes that match it and no earlier one of its pattern."""

    pattern: Expr
    values: tuple[Expr, ...]
    """Those of its variables."""
    assertions: tuple[Assertion, ...]
    rules: tuple[str, ...]
    """The ids of the SRML rules that stand inside it."""
    written: Mapping[str, str]
    """Its `context`, `id`, `flag` and `role`, as the file has them."""
    line: int | None
    source: str | None


@dataclass(frozen=True, eq=False)
class Pattern:
    id: str | None
    title: str | None
    contexts: tuple[Context, ...]


@dataclass(frozen=True, eq=False)
class Phase:
    patterns: frozenset[str]
    definitions: Mapping[str, Expr]
    """Its own variables, which take the place of the schema's."""


@dataclass(frozen=True, eq=False)
class Schematron:
    title: str | None
    version: int
    """Of XPath: 1, 2 or 3."""
    namespaces: Mapping[str, str]
    patterns: tuple[Pattern, ...]
    definitions: Mapping[str, Expr]
    """The value of each `let`."""
    keys: Mapping[str, list[tuple[Expr, Expr]]]
    """The `match` and the `use` of each `xsl:key`."""
    documents: Mapping[str, etree._Element]
    """The root of each file that `document()` reads, or that a `let` holds, by its Global."""
    phases: Mapping[str, Phase]
    default_phase: str | None
    source: str | None

    def phase_name(self, name: str | None) -> str | None:
        """The phase that a name stands for; None for all patterns. Raises RuleSetError."""
        name = self.default_phase if name in (None, "#DEFAULT") else name
        if name is None or name == "#ALL":
            return None
        if name not in self.phases:
            advice = did_you_mean(name, [*self.phases, "#ALL"])
            raise RuleSetError(f'there is no phase "{name}"{advice}', source=self.source)
        return name

    def listed(self) -> Iterator[dict[str, str]]:
        """Each assertion for people, in the columns of `srml.rules`."""
        for context in (context for pattern in self.patterns for context in pattern.contexts):
            root = " ".join(context.written["context"].split())
            for each in context.assertions:
                claim = f"{'report' if each.reports else 'assert'} {each.written['test']}"
                claim += " [warning]" * (each.severity == "warning")
                message = "".join(p if isinstance(p, str) else "#{...}" for p in each.message)
                yield {
                    "id": each.id,
                    "root": root,
                    "definition": f"{root}: {' '.join(claim.split())}",
                    "message": " ".join(message.split()),
                }

    def with_all_read(self, exprs: list[Expr]) -> list[Expr]:
        """The expressions, and those of the variables and keys that they read in any phase."""
        found, seen = list(exprs), set[str]()
        scopes = (self.definitions, *(phase.definitions for phase in self.phases.values()))
        for part in (part for expr in found for part in walk(expr)):  # The list grows meanwhile.
            if isinstance(part, Global) and part.name not in seen:
                seen.add(part.name)
                found += (scope[part.name] for scope in scopes if part.name in scope)
            elif isinstance(part, Call) and part.name == "key" and "key()" not in seen:
                seen.add("key()")
                found += (expr for pairs in self.keys.values() for pair in pairs for expr in pair)
        return found

    def active(self, phase: str | None) -> list[Pattern]:
        return [p for p in self.patterns if phase is None or p.id in self.phases[phase].patterns]
