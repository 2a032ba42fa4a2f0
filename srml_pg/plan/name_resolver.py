"""Rows as a tree: which table, column or link each name of a rule set stands for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.plan import links
from srml_pg.plan.catalog import Catalog, TableName
from srml_pg.plan.checks import Hop, Link
from srml_pg.plan.name_matching import matching, split_table_name
from srml_pg.plan.pg_types import Types
from srml_pg.plan.resolved_names import Pins, name_of
from srml_pg.plan.tables import Column, Table
from srml_pg.rules.model import Definition, Reference

_STEP = "/"
"""Marks a pinned name that a path used, as against one that a root or a declaration did."""


@contextmanager
def located(line: int | None, source: str | None = None, rule: str | None = None) -> Iterator[None]:
    """Gives errors that do not know their place this one."""
    try:
        yield
    except RuleSetError as error:
        error.line = error.line or line
        error.source = error.source or source
        error.rule = error.rule or rule
        raise


class Mapping:
    """Resolves the names of one rule set, and records what it chose in `pins`."""

    def __init__(
        self, definition: Definition, catalog: Catalog, search_path: Sequence[str], earlier: Pins
    ) -> None:
        self.pins = Pins()
        self.used: list[Table] = []
        self.catalog = catalog
        self.search_path = search_path
        self._earlier = earlier
        self._found: dict[str, TableName | None] = {}
        self._allowed: set[tuple[TableName, str]] = set()
        self._keyed: dict[TableName, Table] = {}
        for declared in definition.tables:
            with located(declared.line):
                table = self.table(declared.name)
                keyed = self._with_key(table, declared.key)
                self._keyed[table.schema, table.name] = self._use(declared.name, keyed)
        self._declared: list[tuple[Reference, Link]] = []
        for reference in definition.references:
            with located(reference.line):
                self._declared.append((reference, self._link(reference)))

    @cached_property
    def types(self) -> Types:
        return Types(self.catalog)

    def allow(self, columns: set[tuple[TableName, str]]) -> None:
        """Lets names find these columns, even if they came after the rule set was loaded."""
        self._allowed |= columns

    def allows_routine(self, identity: str) -> bool:
        return not self._earlier.frozen or identity in self._earlier.routines

    def table(self, written: str) -> Table:
        found = self.optional_table(written)
        if found is None:
            raise self.catalog.missing(written, self.search_path)
        return found

    def optional_table(self, written: str) -> Table | None:
        if written not in self._found:
            self._found[written] = self._find(written)
        name = self._found[written]
        return self._use(written, self._load(name)) if name else None

    def column(self, table: Table, name: str) -> Column:
        found = self._columns(table, name)
        if len(found) > 1:
            raise _ambiguous(name, [column.name for column in found])
        if not found:
            names = (column.name for column in table.columns)
            raise RuleSetError(f'{table.label} has no column "{name}"' + did_you_mean(name, names))
        if found[0].virtual:
            raise RuleSetError(f'triggers cannot read the virtual generated column "{name}"')
        self.pins.columns.add((name_of(table), found[0].name))
        return found[0]

    def child(self, table: Table, name: str) -> Column | Hop:
        """What a plain name means on a row: a column, or the rows that refer to it."""
        columns = self._columns(table, name)
        hops = self.hops(table, name, up=False)
        if columns and hops:
            named = [(c.name, c.name) for c in columns] + [(self._name(h), "") for h in hops]
            best = matching(name, named)
            if "" in best and len(best) > 1:
                raise RuleSetError(
                    f'"{name}" could be a column of {table.label} or the rows of '
                    f"{hops[0].table.label}",
                    hint=f"Write @{name} for the column, or name the rows with child_as.",
                )
            columns, hops = ([], hops) if "" in best else (columns, [])
        if columns:
            return self.column(table, name)
        if hops:
            return self.hop(table, name, up=False)
        raise self._unknown_child(table, name)

    def hop(self, table: Table, name: str | None, *, up: bool) -> Hop:
        """The one link that `name` means; with no name, the only one that there is."""
        found = self.hops(table, name, up=up)
        if not found:
            names = [written for written, _ in self._neighbours(table, up)]
            relation = "parent" if up else "child table"
            cause = f"{table.label} has no {relation}" + (f' "{name}"' if name else "")
            raise RuleSetError(cause + did_you_mean(name or "", names), hint=_LINK_HINT)
        if len(found) > 1:
            hint = (
                "Choose one with parent::name."
                if len({self._name(hop) for hop in found}) == len(found)
                else "Declare each as a reference, with root_as and child_as to name it."
            )
            raise _ambiguous(name or "..", [self._describe(hop) for hop in found], hint)
        return self.use_hop(found[0], name)

    def referent(self, table: Table, column: Column) -> Hop | None:
        """The way to the row that `column` refers to, alone or as part of a longer key."""
        keys = [key for key in table.foreign_keys if column.name in key.columns]
        parents = [key.parent for key in keys if self._earlier.allows_table(key.parent)]
        found = [Hop(link, True) for _, link in self._declared if link.child == table]
        found += (hop for parent in parents for hop in self._expand(table, parent, True))
        found = [hop for hop in dict.fromkeys(found) if column in hop.near]
        found = [hop for hop in found if len(hop.near) == 1] or found
        if len(found) > 1:
            hint = "Choose one with parent::name, or with //name[... = current()/...]."
            raise _ambiguous(f"{column.name}/", [self._describe(hop) for hop in found], hint)
        return self.use_hop(found[0], None) if found else None

    def by_value(self, table: Table, pairs: Sequence[tuple[Column, Column]], other: Table) -> Hop:
        """The way to the rows of `other` that are equal in `pairs`: a foreign key, if one fits."""
        for up in (False, True):
            for hop in self._expand(table, name_of(other), up):
                if set(zip(hop.near, hop.far, strict=True)) == set(pairs):
                    return self.use_hop(hop, None)
        return Hop(links.by_value(table, pairs, other), False)

    def has(self, table: Table, name: str) -> bool:
        """Whether `name` is a column of the table, or rows that refer to it."""
        return bool(self._columns(table, name) or self.hops(table, name, up=False))

    def use_hop(self, hop: Hop, written: str | None) -> Hop:
        self._use(_STEP + (written or hop.table.name), hop.table)
        self.pins.add_link(hop.link)
        links.require_one_parent(hop.link)
        return hop

    def hops(self, table: Table, name: str | None, *, up: bool) -> list[Hop]:
        neighbours = self._neighbours(table, up)
        if name is None:
            chosen = [other for _, other in neighbours]
            chosen = [other for other in chosen if isinstance(other, Hop)] or chosen
        else:
            chosen = matching(name, neighbours)
        return list({hop: None for other in chosen for hop in self._expand(table, other, up)})

    def answers_to(self, table: Table, name: str) -> bool:
        return bool(matching(name, ((n, n) for n in self._aliases(name_of(table)))))

    def _find(self, written: str) -> TableName | None:
        name = next((t for pinned, t in self._earlier.tables if pinned == written), None)
        still_named = name and matching(split_table_name(written)[1], [(name[1], name)])
        if self._earlier.frozen or still_named:
            return name
        return self.catalog.find(written, self.search_path) or name

    def _neighbours(self, table: Table, up: bool) -> list[tuple[str, Hop | TableName]]:
        """Each name that leads from `table`. Tables behind foreign keys are not read yet."""
        found: list[tuple[str, Hop | TableName]] = []
        declared = set()
        for reference, link in self._declared:
            if (link.child if up else link.parent) == table:
                hop = Hop(link, up)
                other = name_of(hop.table)
                declared.add(other)
                own = reference.root_as if up else reference.child_as
                found += [(name, hop) for name in ([own] if own else self._aliases(other))]
        for other in [key.parent for key in table.foreign_keys] if up else table.referenced_by:
            if other not in declared and self._earlier.allows_table(other):
                found += [(name, other) for name in self._aliases(other)]
        return found

    def _expand(self, table: Table, other: Hop | TableName, up: bool) -> list[Hop]:
        if isinstance(other, Hop):
            return [other]
        parent, child = (self._load(other), table) if up else (table, self._load(other))
        found = links.by_foreign_keys(parent, child)
        return [Hop(link, up) for link in found if self._earlier.allows_link(link)]

    def _aliases(self, table: TableName) -> list[str]:
        pinned = (name.removeprefix(_STEP) for name, t in self._earlier.tables if t == table)
        return list(dict.fromkeys([table[1], *sorted(split_table_name(n)[1] for n in pinned)]))

    def _columns(self, table: Table, name: str) -> list[Column]:
        allowed = [
            (c.name, c)
            for c in table.columns
            if self._earlier.allows_column(table, c) or (name_of(table), c.name) in self._allowed
        ]
        return matching(name, allowed)

    def _name(self, hop: Hop) -> str:
        for reference, link in self._declared:
            if link is hop.link:
                return (reference.root_as if hop.up else reference.child_as) or hop.table.name
        return hop.table.name

    def _describe(self, hop: Hop) -> str:
        return f"{self._name(hop)} (by {', '.join(c.name for c in hop.link.child_key)})"

    def _load(self, name: TableName) -> Table:
        return self._keyed.get(name) or self.catalog.table(*name)

    def _use(self, written: str, table: Table) -> Table:
        if table.obstacle:
            raise RuleSetError(f"rules cannot be enforced on {table.label}: it {table.obstacle}")
        self.pins.tables.add((written, name_of(table)))
        self.used = [*(other for other in self.used if other != table), table]
        return table

    def _with_key(self, table: Table, written: Sequence[str]) -> Table:
        if not written:
            return table
        return replace(table, key=tuple(self.column(table, name).name for name in written))

    def _link(self, reference: Reference) -> Link:
        parent, child = self.table(reference.root), self.table(reference.child)
        parent_key = [self.column(parent, name) for name in reference.root_key or parent.key]
        child_key = [self.column(child, name) for name in reference.child_key]
        return links.declared(parent, parent_key, child, child_key)

    def _unknown_child(self, table: Table, name: str) -> RuleSetError:
        names = [c.name for c in table.columns] + [n for n, _ in self._neighbours(table, False)]
        hint = None
        if matching(name, self._neighbours(table, True)):
            hint = f"A parent is reached with parent::{name}."
        elif "-" in name and self._columns(table, name.partition("-")[0]):
            hint = (
                f"A name may hold a hyphen, so subtraction needs spaces: {name.replace('-', ' - ')}"
            )
        elif name.lower() in ("new", "old"):
            hint = "Name a column, as in OLD.status, or write NEW IS DISTINCT FROM OLD."
        elif name.lower() == "tg_op":
            hint = 'Write a rule for each event, with on="insert" and so on.'
        elif matching(name.partition(".")[0], self._neighbours(table, True)):
            hint = f"A parent's column is parent::{name.replace('.', '/')}"
        elif self.answers_to(table, name.partition(".")[0]):
            hint = "Paths start from the row itself, so leave out its table's name."
        elif "." in name:
            hint = f"Steps are separated by a slash: {name.replace('.', '/')}"
        cause = f'{table.label} has no column or child table "{name}"'
        return RuleSetError(cause + did_you_mean(name, names), hint=hint)


_LINK_HINT = "Tables are linked by a foreign key, or by a reference in srml:database."


def _ambiguous(name: str, candidates: Sequence[str], hint: str | None = None) -> RuleSetError:
    return RuleSetError(f'"{name}" is ambiguous: it could be {" or ".join(candidates)}', hint=hint)
