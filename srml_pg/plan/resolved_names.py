"""What a rule set's names stood for, so that a schema change cannot quietly give them others."""

from __future__ import annotations

from dataclasses import dataclass, field

from srml_pg.plan.catalog import TableName
from srml_pg.plan.checks import Link
from srml_pg.plan.tables import Column, Table


@dataclass
class Pins:
    tables: set[tuple[str, TableName]] = field(default_factory=set)
    columns: set[tuple[TableName, str]] = field(default_factory=set)
    links: set[tuple[TableName, frozenset[str]]] = field(default_factory=set)
    """The child's columns of each link."""
    routines: set[str] = field(default_factory=set)
    """The identities of the functions and operators that were called."""
    present: dict[TableName, set[str]] = field(default_factory=dict)
    """All the columns that each table had, named or not."""
    frozen: bool = False
    """The text is as it was, so its names may mean nothing else. Otherwise pins only keep a table
    reachable that has been renamed, or that is not in the writer's search path."""

    def add_link(self, link: Link) -> None:
        self.links.add((name_of(link.child), frozenset(column.name for column in link.child_key)))

    def allows_column(self, table: Table, column: Column) -> bool:
        return not self.frozen or (name_of(table), self._former(table, column)) in self.columns

    def allows_table(self, name: TableName) -> bool:
        return not self.frozen or name in self.present

    def allows_link(self, link: Link) -> bool:
        columns = frozenset(self._former(link.child, column) for column in link.child_key)
        return not self.frozen or (name_of(link.child), columns) in self.links

    def _former(self, table: Table, column: Column) -> str:
        """A column's name before. Each command is followed, and renames one column at most."""
        before = self.present.get(name_of(table), set())
        if column.name in before:
            return column.name
        changed = before.symmetric_difference(other.name for other in table.columns)
        gone = changed & before
        return gone.pop() if (len(changed), len(gone)) == (2, 1) else column.name


def name_of(table: Table) -> TableName:
    return table.schema, table.name
