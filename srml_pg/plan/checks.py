"""Rules whose names have been resolved to tables, columns and links."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from srml_pg.expressions.tree import NodeTest, Sql
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Column, Table
from srml_pg.rules.model import Rule
from srml_pg.xsd.types import SimpleType

Volatility = Literal["immutable", "stable", "volatile"]

ARGUMENTS = '"#"'
"""The alias of the row that holds a call's arguments."""

_REFERENCES = {
    "pg_proc": "regprocedure",
    "pg_operator": "regoperator",
    "pg_type": "regtype",
    "pg_class": "regclass",
    "pg_collation": "regcollation",
}


@dataclass(frozen=True)
class Link:
    """Rows of `child` belong to the row of `parent` that has their key.

    Only a link `by_value` can have several such rows of `parent`.
    """

    parent: Table
    parent_key: tuple[Column, ...]
    child: Table
    child_key: tuple[Column, ...]
    constraint: str | None = field(compare=False, default=None)
    """The foreign key behind it, if any."""
    firm: bool = field(compare=False, default=False)
    """PostgreSQL guarantees that no child is ever without its parent."""
    by_value: bool = False
    """It comes from `//child[a = current()/x]`: `parent` is the reader, with the key `x`.

    Neither key need be unique. If both are empty, every row is linked to the whole of `child`.
    """
    validated: bool = field(compare=False, default=False)
    """PostgreSQL guarantees that no committed child is without its parent."""

    @property
    def prompt(self) -> bool:
        """PostgreSQL has found and locked a written child's parent before our triggers fire. It
        puts that off for a row that any cascade has updated since, and the parent may come
        meanwhile. Such a link is locked as if it had no foreign key."""
        return self.firm and not self.child.cascaded

    @property
    def casts_exactly(self) -> bool:
        """A child's key, cast to its parent's type, is only ever that of a parent which it matches.
        That is not so for a timestamp under a date, while it is waiting for its foreign key."""
        pairs = zip(self.parent_key, self.child_key, strict=True)
        return all(
            p.key_type == c.key_type or p.base == "numeric" or c.is_cast_to(p) for p, c in pairs
        )

    def matches(self, parent: str, child: str) -> str:
        """The join condition between two aliases."""
        if not self.parent_key:
            return "true"
        # A foreign key compares in the parent's type: as char(4), the text 'AB  ' equals 'AB'.
        return " AND ".join(
            f"{p.of(parent)} {p.equals} {c.as_key(child, p)}"
            + (f" COLLATE {p.collation}" if p.collation and c.collation != p.collation else "")
            for p, c in zip(self.parent_key, self.child_key, strict=True)
        )


@dataclass(frozen=True)
class Hop(NodeTest):
    """A bound step from a row to its parent or to its children.

    The step's axis is `parent` or `child` accordingly. With `preceding-sibling` or
    `following-sibling` it goes to the other children of the row's parent, in key order.
    A recursive hop is on the axis `ancestor` or `descendant`, with or without `-or-self`.
    """

    link: Link
    up: bool
    recursive: bool = False
    """One or more steps along a table's link to itself."""

    @property
    def table(self) -> Table:
        """Where it arrives."""
        return self.link.parent if self.up else self.link.child

    @property
    def near(self) -> tuple[Column, ...]:
        """The link's columns in the table that it leaves."""
        return self.link.child_key if self.up else self.link.parent_key

    @property
    def far(self) -> tuple[Column, ...]:
        """The link's columns in the table where it arrives."""
        return self.link.parent_key if self.up else self.link.child_key

    @property
    def back(self) -> Hop:
        return Hop(self.link, not self.up, self.recursive)

    def matches(self, near: str, far: str) -> str:
        """The join condition for one step from the alias `near` to the alias `far`."""
        return self.link.matches(far, near) if self.up else self.link.matches(near, far)


@dataclass(frozen=True)
class ColumnTest(NodeTest):
    """A bound step from a row to one of its columns, on the `attribute` axis."""

    column: Column


@dataclass(frozen=True)
class Routine:
    """A function, operator, cast or type of PostgreSQL's, or of the user's, that a rule uses."""

    catalog: Literal["pg_proc", "pg_operator", "pg_type", "pg_class", "pg_collation"]
    identity: str
    """Its qualified name, with the types of its arguments, as `regprocedure` and the like read."""
    volatility: Volatility
    trusted: bool = True
    """Only a superuser can have written the code that it runs."""
    digest: str = ""
    """Of a user's function, so that a new definition is noticed."""

    @property
    def anchor(self) -> str:
        """A constant that makes a view depend on it, so that it cannot be dropped unnoticed."""
        return f"{literal(self.identity)}::{_REFERENCES[self.catalog]}"


@dataclass(frozen=True)
class Argument:
    """A value that a rule hands to PostgreSQL."""

    type: Column
    exact: bool = False
    """A number keeps its trailing zeros. Those of a computed number mean nothing."""
    listed: bool = False
    """It is a whole sequence, for an aggregate, and is handed over as an array of texts."""

    def of(self, value: str) -> str:
        """`value` in the type and the collation that the recipe expects."""
        collation = f" COLLATE {self.type.collation}" if self.type.collation else ""
        return f"({value})::{'text[]' if self.listed else self.type.base}{collation}"


@dataclass(frozen=True)
class Recipe:
    """How PostgreSQL computes one call."""

    sql: str
    """An expression over `argument(0)`, `argument(1)` and so on, with every name qualified."""
    arguments: tuple[Argument, ...]
    result: Column
    routines: tuple[Routine, ...]
    returns_set: bool = False
    items: str = ""
    """A FROM item over a listed argument, if the call is made for each of its items."""

    def select(self, arguments: str) -> str:
        """Selects the result as `v`, given the subquery for the row of arguments."""
        source = ", ".join(filter(None, (f"{arguments} {ARGUMENTS}", self.items)))
        return f"SELECT {self.sql} AS v FROM {source} OFFSET 0"


@dataclass(frozen=True)
class SqlCall(Sql):
    """A bound `Sql`. Its `args` are those that are not constants in the recipe."""

    recipe: Recipe = field(kw_only=True)


def argument(number: int) -> str:
    return f"{ARGUMENTS}.a{number}"


Walk = tuple[Hop, ...]
"""The way from a rule's own row to some of its relatives. Empty for the row itself."""

Reads = dict[Walk, frozenset[Column]]
"""The columns read at the end of each walk. Every prefix of a walk is present too."""


@dataclass(frozen=True, eq=False)
class BoundRule:
    """A rule on a table.

    Every step in `rule` has a Hop or a ColumnTest, or is `parent::node()` from a column back to
    its row. A path that is not a union therefore stands at one table or column.
    """

    ruleset: str
    rule: Rule
    table: Table
    target: Column | None
    reads: Reads
    """What the verdict depends on, the target and the columns of links included."""
    message_reads: Reads
    calls: tuple[Routine, ...] = ()
    """What it asks of PostgreSQL. All of that must run with the rights of the table's owner."""
    text: str = ""
    """The rule as one line, for people."""

    @property
    def immutable(self) -> bool:
        """The same rows always give the same verdict: it reads no clock, setting or sequence."""
        return all(call.volatility == "immutable" for call in self.calls)

    @property
    def volatile(self) -> bool:
        """Computing it may have an effect, such as using up a number of a sequence."""
        return any(call.volatility == "volatile" for call in self.calls)

    @property
    def id(self) -> str:
        return self.rule.id

    @property
    def line(self) -> int | None:
        return self.rule.line

    @property
    def on(self) -> frozenset[str]:
        return self.rule.on

    @property
    def deferred(self) -> bool:
        return self.rule.deferred

    @property
    def corrects(self) -> bool:
        return self.rule.corrects

    @property
    def local(self) -> bool:
        """It reads its own row only."""
        return len(self.reads) == 1

    def table_at(self, walk: Walk) -> Table:
        return walk[-1].table if walk else self.table


@dataclass(frozen=True, eq=False)
class BoundField:
    """An XSD type on a column."""

    ruleset: str
    id: str
    table: Table
    target: Column
    type: SimpleType
    required: bool

    # What every check has, so that most code need not tell the two kinds apart.
    on = frozenset[str]()
    deferred = False
    corrects = False
    local = True
    line = None
    calls = tuple[Routine, ...]()
    immutable = True
    volatile = False

    @property
    def reads(self) -> Reads:
        return {(): frozenset([self.target])}

    @property
    def message_reads(self) -> Reads:
        return {}

    def table_at(self, walk: Walk) -> Table:
        return self.table


Check = BoundRule | BoundField
