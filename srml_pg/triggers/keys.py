"""Keys and rows, as generated code passes them from step to step in arrays."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from srml_pg.plan.plan import by_name
from srml_pg.plan.tables import Column, Table
from srml_pg.triggers.objects import Objects
from srml_pg.triggers.plpgsql import Body

Columns = tuple[Column, ...]

BATCH = 1000
"""Rows that are put in one array, so that a statement of any size needs little memory."""


@dataclass(frozen=True)
class KeyType:
    """The values of some columns of a table. With no columns there is one key, `true`."""

    columns: Columns
    sql: str

    @property
    def wrapped(self) -> bool:
        """Whether a key has a type of ours. Bare, unnest would take an array or a row apart, and an
        array would forget a collation."""
        return _is_wrapped(self.columns)

    @property
    def names(self) -> list[str]:
        return [f"k{place}" for place in range(1, max(len(self.columns), 1) + 1)]

    @property
    def declarations(self) -> str:
        return _declarations(self.columns)

    def parts(self, alias: str, own: Columns) -> list[str]:
        """The key that the row `alias` has in the columns `own`, column by column."""
        pairs = zip(own, self.columns, strict=True)
        return [
            f"{alias}.{c.sql}::{key.key_type}{collate(key)}{c.unless_collated_as(key)}"
            for c, key in pairs
        ] or ["true"]

    def joined(self, parts: Sequence[str]) -> str:
        return f"ROW({', '.join(parts)})::{self.sql}" if self.wrapped else parts[0]

    def of(self, alias: str, own: Columns) -> str:
        return self.joined(self.parts(alias, own))

    def match(self, alias: str, own: Columns, key: str | Sequence[str] = "k") -> str:
        """The condition that the row `alias` has `key` in the columns `own`. See `same`."""
        tests = (
            f"{column.as_key(alias, theirs)} {theirs.equals} {part}{collate(theirs)}"
            for theirs, column, part in zip(self.columns, own, self._parts_of(key), strict=False)
        )
        return " AND ".join(tests) or "true"

    def same(self, one: str, other: str | Sequence[str]) -> str:
        """The condition that an alias with the columns `k1`, `k2`... has the same key as another,
        or the key with these parts."""
        equals = [column.equals for column in self.columns] or ["="]
        tests = zip(self.names, equals, self._parts_of(other), strict=True)
        return " AND ".join(f"{one}.{name} {op} {part}" for name, op, part in tests)

    def _parts_of(self, key: str | Sequence[str]) -> Sequence[str]:
        return [f"{key}.{name}" for name in self.names] if isinstance(key, str) else key


@dataclass(frozen=True)
class Keys:
    """SQL for an array of distinct keys, which is NULL rather than empty."""

    sql: str
    type: KeyType
    single: bool = False
    """It is known to hold one key."""
    is_key: bool = False
    """Then `sql` is that key itself, and no array."""

    @property
    def one(self) -> str:
        return self.sql if self.is_key else f"{self.sql}[1]"

    @property
    def parts(self) -> list[str]:
        """The one key, column by column."""
        return (
            [f"({self.one}).{name}" for name in self.type.names]
            if self.type.wrapped
            else [self.one]
        )

    def names_lock_row(self, alias: str) -> str:
        """The condition that `alias` is a lock row of the one key."""
        return self.type.same(alias, self.parts)

    def lock_rows(self, join: str) -> str:
        """The end of an UPDATE or a DELETE of the keys' lock rows `m`. `join` is its word for more
        tables. A join is the last resort: planned for a small table, it reads all of that."""
        if self.type.wrapped:
            return f"{join} {self.source} WHERE {self.type.same('m', 'k')}"
        return "WHERE " + self.type.same("m", [f"ANY ((SELECT {self.sql})::{self.type.sql}[])"])

    @property
    def present(self) -> str:
        return f"{self.sql} IS NOT NULL"

    @property
    def source(self) -> str:
        """The keys as a FROM item, `k`."""
        names = ", ".join(self.type.names)
        if self.single:
            return f"(SELECT {', '.join(self.parts)}) AS k({names})"
        # Behind a subquery the planner cannot see the array, so it keeps one generic plan.
        return f"unnest((SELECT {self.sql})) AS k({names})"

    def rows(self, table: Table, own: Columns) -> str:
        """A FROM clause for the rows `r` of `table` that have one of the keys in `own`."""
        if table.indexed(own) and not self.single:
            # OFFSET 0 keeps it one index probe for each key, whatever the statistics say.
            probe = f"SELECT * FROM {table.sql} AS t WHERE {self.type.match('t', own)} OFFSET 0"
            return f"{self.source}\nCROSS JOIN LATERAL ({probe}) AS r"
        return f"{self.source} JOIN {table.sql} AS r ON {self.type.match('r', own)}"

    def cases(self, body: Body, worthwhile: bool = True) -> Iterator[Keys]:
        """Has a loop's body written twice. Most statements touch one key, and a query that is
        written for one starts in half the time."""
        if not worthwhile:
            yield self
            return
        with body.when(f"cardinality({self.sql}) = 1"):
            yield replace(self, single=True)
            body.otherwise()
            yield self


def key_type(objects: Objects, table: Table, columns: Columns) -> KeyType:
    if _is_wrapped(columns):
        name = objects.type(table, "key", _declarations(columns), f"A key of {table.label}")
        return KeyType(columns, name)
    return KeyType(columns, columns[0].key_type if columns else "bool")


def union(body: Body, several: Iterable[Keys]) -> Keys:
    first, *others = dict.fromkeys(several)
    if not others:
        return first
    type = first.type
    keys = Keys(body.variable("keys", f"{type.sql}[]"), type)
    listed = [each.sql for each in (first, *others)]
    # Usually they are all the same or NULL, which needs no query.
    body.add(f"{keys.sql} := coalesce({', '.join(listed)});")
    rest = " || ".join(f"nullif({each}, {keys.sql})" for each in listed[1:])
    with body.when(f"({rest}) IS NOT NULL"):
        body.add(f"{keys.sql} := {' || '.join(listed)};")
        key = type.joined([f"k.{name}" for name in type.names])
        body.add(f"SELECT array_agg(DISTINCT {key}) INTO {keys.sql} FROM {keys.source};")
    return keys


def has_key(alias: str, columns: Columns) -> str:
    # IS NOT NULL would look inside a composite value.
    tests = (f"{alias}.{c.sql} IS {'DISTINCT FROM' if c.opaque else 'NOT'} NULL" for c in columns)
    return " AND ".join(tests) or "true"


def same_key(columns: Iterable[Column], one: str, other: str) -> str:
    """The condition that two rows of a table agree in the key `columns`, as its index compares."""
    return " AND ".join(f"{c.of(one)} {c.equals} {c.of(other)}" for c in columns)


def collate(column: Column) -> str:
    return f" COLLATE {column.collation}" if column.collation else ""


def select_list(alias: str, columns: Iterable[Column]) -> str:
    return ", ".join(f"{alias}.{column.sql}" for column in by_name(columns))


def _is_wrapped(columns: Columns) -> bool:
    return len(columns) > 1 or any(column.opaque or column.collated for column in columns)


def _declarations(columns: Columns) -> str:
    declared = (f"k{n} {c.key_type}{collate(c)}" for n, c in enumerate(columns, 1))
    return ", ".join(declared) or "k1 bool"
