"""The rule model: what a rule file says, before it meets a document or a table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from srml_pg.expressions.tree import Expr, Message, NameTest

if TYPE_CHECKING:
    from srml_pg.rules.schematron_model import Schematron
    from srml_pg.xsd.schema import Schema


@dataclass(frozen=True)
class Instance:
    """One expected value or, in a rule that asserts, the condition.

    The message is never empty: the reader supplies one where the file has none.
    """

    expr: Expr
    message: Message


@dataclass(frozen=True)
class MatchPattern(NameTest):
    """A `root` such as `order/line[@free]`. To a table it is only a name, which `local` holds."""

    expr: Expr | None = None
    problem: str | None = None
    """Why there is no `expr`. That matters only once the rule meets documents."""


@dataclass(frozen=True)
class Rule:
    """One rule, in either form. Every expression starts from the `root` element or row."""

    id: str
    root: NameTest
    """A table's name may be `schema.table`, and need not be an XML name."""
    target: Expr | None
    """Child steps, the last of which may be an attribute step; or `.` for the root's own text."""
    instances: tuple[Instance, ...]
    asserts: bool = False
    """The one instance is a condition. A target then only says where to report the failure."""
    corrects: bool = False
    match_any: bool = False
    on: frozenset[str] = frozenset()
    deferred: bool = False
    line: int | None = None
    source: str | None = None
    severity: str = "error"
    """Or "warning": a failure is reported, but refuses no write and leaves a document valid."""


@dataclass(frozen=True)
class TableDeclaration:
    name: str
    key: tuple[str, ...]
    line: int | None = None


@dataclass(frozen=True)
class Reference:
    root: str
    root_key: tuple[str, ...]
    child: str
    child_key: tuple[str, ...]
    root_as: str | None = None
    child_as: str | None = None
    line: int | None = None


@dataclass(frozen=True)
class Definition:
    """A whole rule set, with everything that it includes or imports."""

    rules: tuple[Rule, ...]
    tables: tuple[TableDeclaration, ...]
    references: tuple[Reference, ...]
    schema: Schema | None
    """None unless the file is an XSD."""
    includes: tuple[str, ...] = ()
    """The names, as the resolver gave them, of the other files that were read."""
    schematron: Schematron | None = None
    """None unless the file is Schematron. Then `rules` are those that stand inside its contexts."""
