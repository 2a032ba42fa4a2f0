"""What the rules need to know about tables. Plain data, so that a plan can carry a copy."""

from __future__ import annotations

from dataclasses import dataclass, field

from srml_pg.engine.kinds import ValueType
from srml_pg.plan.quoting import identifier


@dataclass(frozen=True)
class Column:
    name: str
    type: ValueType
    base: str
    """The type under any domains, without modifiers: `int4`, `varchar`, or `"s"."t"` if it is
    not built in. Casting to it runs no domain check."""
    opaque: bool = False
    """Rules see it as the text that PostgreSQL prints: jsonb, arrays, intervals and so on."""
    not_null: bool = False
    collation: str | None = None
    """Quoted and qualified, where it is not the default."""
    equals: str = "="
    """The operator of the type's default B-tree class, qualified where it is not built in."""
    generated: str | None = None
    """The generation expression."""
    virtual: bool = False
    """Generated when it is read, so a trigger sees NULL in it."""
    is_array: bool = False
    default: str | None = field(compare=False, default=None)
    """Its default, where that is a constant."""
    sortable: bool = True
    """Its type has a B-tree operator class of its own, unlike `json` or `point`."""
    collated: bool = False
    """Rules compare it by its collation, and not by code point. That is so after COLLATE, and where
    the collation is nondeterministic, and so takes different texts for equal."""
    explicit: bool = False
    """Its collation was named with COLLATE, and so outranks that of any column that it meets."""
    locale: str | None = None
    """For money, the `lc_monetary` that says where its decimal point is."""
    locale_is_default: bool = True
    """That is the database's, and no role, client or SET has chosen another."""
    domain: bool = False
    """Assigning to it may run a user's check."""
    inputs: tuple[str, ...] = ()
    """The columns from which it is generated."""

    def __hash__(self) -> int:
        """The generator hashes columns, inside links and locks, thousands of times for a plan."""
        return hash(self.name)

    @property
    def sql(self) -> str:
        return identifier(self.name)

    def of(self, alias: str) -> str:
        """The column as an operand. A domain over an enum has no operators of its own."""
        return f"{alias}.{self.sql}" + (f"::{self.base}" if self.type.labels is not None else "")

    def as_key(self, alias: str, key: Column) -> str:
        """The column as an operand that is compared with values of `key`, which it refers to."""
        sql = f"{alias}.{self.sql}::{key.key_type}" if self.is_cast_to(key) else self.of(alias)
        return sql + self.unless_collated_as(key)

    def is_cast_to(self, key: Column) -> bool:
        """A foreign key compares the two in the key's type, which may lose blanks or digits."""
        return self.base != key.base and ("bpchar" in (self.base, key.base) or key.base == "float4")

    def unless_collated_as(self, key: Column) -> str:
        """A COLLATE clause, where this column's collation would otherwise decide which values of
        `key` it equals. A key that has a collation of its own is given that where it is used."""
        return ' COLLATE "default"' if self.collated and not key.collation else ""

    @property
    def key_type(self) -> str:
        """A type that holds this column's values, and those of any column that refers to it."""
        return {"int2": "int8", "int4": "int8", "varchar": "text"}.get(self.base, self.base)


@dataclass(frozen=True)
class ForeignKey:
    name: str
    columns: tuple[str, ...]
    parent: tuple[str, str]
    parent_columns: tuple[str, ...]
    firm: bool
    """Validated and not deferrable, so no row is ever without its parent."""
    validated: bool
    temporal: bool = False
    """Its last column is a PERIOD, which must be covered and need not be equal."""
    enforced: bool = True
    """Otherwise it only says which rows belong together, as a declared reference does."""
    updates: bool = False
    """One of its actions updates the rows that refer to a parent."""


@dataclass(frozen=True)
class Table:
    """A table. Two are equal when their names are."""

    schema: str
    name: str
    owner: str = field(compare=False, default="")
    kind: str = field(compare=False, default="r")
    """`pg_class.relkind`."""
    columns: tuple[Column, ...] = field(compare=False, default=(), repr=False)
    unique_keys: tuple[tuple[str, ...], ...] = field(compare=False, default=(), repr=False)
    """The primary key first. Unlike `key`, they are the same for all rule sets."""
    key: tuple[str, ...] = field(compare=False, default=(), repr=False)
    """The columns that name a row in reports."""
    indexes: tuple[tuple[str, ...], ...] = field(compare=False, default=(), repr=False)
    foreign_keys: tuple[ForeignKey, ...] = field(compare=False, default=(), repr=False)
    referenced_by: tuple[tuple[str, str], ...] = field(compare=False, default=(), repr=False)
    partitions: tuple[tuple[str, str, str], ...] = field(compare=False, default=(), repr=False)
    """Schema, name and relkind of the partitions at every level."""
    partition_key: tuple[str, ...] = field(compare=False, default=(), repr=False)
    """The columns on which it depends, at any level, which partition a row belongs to."""
    persistence: tuple[str, ...] = field(compare=False, default=("p",), repr=False)
    """Each `relpersistence` that it or its partitions have."""
    cascaded: bool = field(compare=False, default=False, repr=False)
    """The action of a foreign key, its own or a partition's, can update its rows."""
    utf8: bool = field(compare=False, default=True, repr=False)
    """The database's encoding is UTF8."""
    obstacle: str | None = field(compare=False, default=None, repr=False)
    """Why triggers cannot see every write to it."""

    @property
    def sql(self) -> str:
        return f"{identifier(self.schema)}.{identifier(self.name)}"

    @property
    def label(self) -> str:
        """The name in reports."""
        return f"{self.schema}.{self.name}"

    def column(self, name: str) -> Column:
        return next(column for column in self.columns if column.name == name)

    @property
    def identity(self) -> tuple[Column, ...]:
        """Columns by which every row can be found again; none if there are no such columns."""
        for names in self.unique_keys:
            columns = tuple(map(self.column, names))
            if all(column.not_null for column in columns):
                return columns
        return ()

    @property
    def order(self) -> tuple[Column, ...]:
        """The columns by which rows come: the key, and for those that tie in it, the identity."""
        return tuple(dict.fromkeys([*map(self.column, self.key), *self.identity]))

    @property
    def strict_order(self) -> tuple[Column, ...]:
        """`order`, if no two rows can tie in it. Otherwise only where they are stored tells."""
        return self.order if self.identity else ()

    def indexed(self, columns: tuple[Column, ...]) -> bool:
        """Whether an index leads with all of `columns`."""
        names = {column.name for column in columns}
        return any(set(index[: len(names)]) == names for index in self.indexes)
