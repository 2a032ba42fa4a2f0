"""Sets of rows and sets of keys, as generated code passes them from table to table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from srml_pg.plan.checks import Hop, Walk
from srml_pg.plan.plan import Scope, by_name
from srml_pg.plan.tables import Column, Table
from srml_pg.sqlgen.columns import comparable
from srml_pg.triggers.body import Aggregate, Body
from srml_pg.triggers.objects import Generated, Objects

Columns = tuple[Column, ...]

Excused = Mapping[Column, str]
"""Columns whose change does not count while a variable is true."""

_NONE: Excused = {}


@dataclass(frozen=True)
class Keys:
    """An array variable of distinct, sorted values of `table`'s `columns`; NULL if it is empty."""

    variable: str
    table: Table
    columns: Columns
    single: bool = False
    """It is known to hold one key."""

    @property
    def names(self) -> str:
        return key_names(self.columns)

    @property
    def present(self) -> str:
        return f"{self.variable} IS NOT NULL"

    @property
    def source(self) -> str:
        if self.single:
            key = f"({self.variable}[1]).*" if is_wrapped(self.columns) else f"{self.variable}[1]"
            return f"(SELECT {key}) AS k({self.names})"
        # Behind a subquery the planner cannot see the array, so it keeps one generic plan.
        return f"unnest((SELECT {self.variable})) AS k({self.names})"

    def match(self, alias: str, columns: Columns, keys: str = "k") -> str:
        """The condition that `alias` has this key in `columns`."""
        return " AND ".join(
            f"{column.of(alias)} {own.equals} {keys}.k{place}{collate(own)}"
            for place, (own, column) in enumerate(zip(self.columns, columns, strict=True), 1)
        )


@dataclass(frozen=True)
class Rows:
    """A FROM clause in which the rows are called `r`."""

    table: Table
    source: str
    old: str | None = None
    """The alias of each row's old version."""
    keys: Keys | None = None
    by: Columns = ()
    """The columns in which the rows have `keys`."""
    lone: str | None = None
    """A FROM and a WHERE clause that give the row, if there is only one."""
    differs: str | None = None
    """For changed rows: whether the lone row, beside its old version `o`, is one of them."""
    only_if: str | None = None
    """A condition without which there are none."""

    @property
    def guard(self) -> str | None:
        return self.keys.present if self.keys else self.only_if


def is_wrapped(columns: Columns) -> bool:
    """Whether a key travels in a type of ours. Bare, unnest would take arrays and rows apart."""
    return len(columns) > 1 or columns[0].opaque


def has_key(columns: Columns) -> str:
    # IS NOT NULL would look inside a composite value.
    return " AND ".join(f"r.{column.sql} IS DISTINCT FROM NULL" for column in columns)


def key_names(columns: Columns) -> str:
    return ", ".join(f"k{place}" for place in range(1, len(columns) + 1))


def key_declarations(columns: Columns) -> str:
    return ", ".join(f"k{n} {c.key_type}{collate(c)}" for n, c in enumerate(columns, 1))


def collate(column: Column) -> str:
    return f" COLLATE {column.collation}" if column.collation else ""


def select_list(alias: str, columns: Iterable[Column]) -> str:
    return ", ".join(f"{alias}.{column.sql}" for column in by_name(columns))


def rows_with(table: Table, columns: Columns, keys: Keys) -> Rows:
    """The rows of `table` that have one of `keys` in `columns`."""
    if table.indexed(columns) and not keys.single:
        # OFFSET 0 keeps it one index probe for each key, whatever the statistics say.
        probe = f"SELECT * FROM {table.sql} AS t WHERE {keys.match('t', columns)} OFFSET 0"
        source = f"{keys.source}\nCROSS JOIN LATERAL ({probe}) AS r"
    else:
        source = f"{keys.source}\nJOIN {table.sql} AS r ON {keys.match('r', columns)}"
    lone = None
    if columns == table.identity and not keys.single:
        lone = rows_with(table, columns, replace(keys, single=True)).source
        lone += f" WHERE cardinality({keys.variable}) = 1"
    return Rows(table, source, keys=keys, by=columns, lone=lone)


def only_one(transition: str) -> str:
    return f"NOT EXISTS (SELECT FROM {transition} AS t OFFSET 1)"


def rows_of(keys: Keys) -> Rows:
    return rows_with(keys.table, keys.columns, keys)


class Code:
    """One function that is being written."""

    def __init__(self, objects: Objects) -> None:
        self.objects = objects
        self.plan = objects.plan
        self.form = objects.form
        self.verdicts = objects.verdicts
        self.body = Body()
        self.unmarked: list[tuple[Scope, Keys]] | None = None
        """Where it is a list, locks whose markers `locking.settle_up` is to write."""

    def trigger_row(self, table: Table, row: str) -> str:
        """NEW or OLD as a FROM item. OFFSET 0 keeps the planner from folding its values in."""
        return f"(SELECT {select_list(row, self.plan.columns[table])} OFFSET 0)"

    def key_type(self, table: Table, columns: Columns) -> str:
        if not is_wrapped(columns):
            return columns[0].key_type
        fields = key_declarations(columns)
        name = self.objects.name(table, "key", fields)
        create = f"CREATE TYPE {self.form.qualified(name)} AS ({fields})"
        return self.objects.add(Generated("TYPE", name, create, f"A key of {table.label}"))

    def key_value(self, table: Table, columns: Columns, values: Sequence[str]) -> str:
        typed = [f"{v}::{c.key_type}{collate(c)}" for v, c in zip(values, columns, strict=True)]
        type_ = self.key_type(table, columns)
        return typed[0] if type_ == columns[0].key_type else f"ROW({', '.join(typed)})::{type_}"

    def cases(self, keys: Keys) -> Iterator[Keys]:
        """Has the loop's body written twice: for one key, which makes a plainer query, and more."""
        with self.body.when(f"cardinality({keys.variable}) = 1"):
            yield replace(keys, single=True)
            self.body.otherwise(keys.present)
            yield keys

    def keys(self, rows: Rows, own: Columns, table: Table, columns: Columns) -> Keys:
        """The values in the `own` columns of `rows`, as keys of `table`'s `columns`."""
        if rows.keys and (rows.by, rows.keys.table, rows.keys.columns) == (own, table, columns):
            return rows.keys
        values = [f"r.{column.sql}" for column in own]
        key = self.key_value(table, columns, values)
        present = has_key(own)
        wanted = Aggregate(
            f"array_agg(DISTINCT {key}) FILTER (WHERE {present})",
            f"{self.key_type(table, columns)}[]",
            f"CASE WHEN {' AND '.join(filter(None, [rows.differs, present]))}"
            f" THEN ARRAY[{key}] END",
            f"NOT {self.differ(own, 'r', 'o')}" if rows.differs else None,
        )
        variable = self.body.aggregate("keys", wanted, rows.source, rows.guard, rows.lone)
        return Keys(variable, table, columns)

    def identities(self, rows: Rows) -> Keys:
        return self.keys(rows, rows.table.identity, rows.table, rows.table.identity)

    def differ(
        self, columns: Iterable[Column], one: str, other: str, excused: Excused = _NONE
    ) -> str:
        """The condition that two versions of a row differ in any of `columns`, as rules see it."""
        tests = (
            " IS DISTINCT FROM ".join(self._compared(c, row, excused) for row in (one, other))
            for c in by_name(set(columns))
        )
        return f"({' OR '.join(tests) or 'false'})"

    def _compared(self, column: Column, row: str, excused: Excused) -> str:
        value = comparable(column, f"{row}.{column.sql}", self.form.helper("text"))
        return f"CASE WHEN NOT {excused[column]} THEN {value} END" if column in excused else value

    def link_keys(self, rows: Rows, hop: Hop) -> Keys:
        """The keys by which `rows` are linked through `hop`."""
        return self.keys(rows, hop.near, hop.link.parent, hop.link.parent_key)

    def follow(self, rows: Rows, walk: Walk) -> Rows:
        for hop in walk:
            rows = rows_with(hop.table, hop.far, self.link_keys(rows, hop))
        return rows

    def union(self, several: Iterable[Keys]) -> Keys:
        first, *others = dict.fromkeys(several)
        if not others:
            return first
        joined = " || ".join(keys.variable for keys in (first, *others))
        source = Keys(joined, first.table, first.columns).source
        value = self.key_value(
            first.table, first.columns, [f"k.{n}" for n in first.names.split(", ")]
        )
        type_ = f"{self.key_type(first.table, first.columns)}[]"
        guard = " OR ".join(keys.present for keys in (first, *others))
        wanted = Aggregate(f"array_agg(DISTINCT {value})", type_)
        variable = self.body.aggregate("keys", wanted, source, guard)
        return Keys(variable, first.table, first.columns)

    def differing(
        self, table: Table, columns: Iterable[Column], new: str, old: str, excused: Excused
    ) -> Rows:
        """The old and the new versions of the rows in which any of `columns` changed.

        Equal versions cancel out. A window sorts, and so stays within work_mem where EXCEPT,
        planned for one row and then given a million, would not.
        """
        columns = by_name(columns)
        same = ", ".join(self._compared(c, "u", excused) for c in columns)
        listed = select_list("t", columns)
        return Rows(
            table,
            f'(SELECT * FROM (SELECT u.*, sum(u."#srml") OVER (PARTITION BY {same}) AS "#net"\n'
            f'               FROM (SELECT {listed}, 1 AS "#srml" FROM {new} AS t UNION ALL\n'
            f"                     SELECT {listed}, -1 FROM {old} AS t) AS u) AS w\n"
            f' WHERE w."#net" <> 0) AS r',
            lone=f"{new} AS r, {old} AS o WHERE {only_one(new)} AND {only_one(old)}",
            differs=self.differ(columns, "r", "o", excused),
        )
