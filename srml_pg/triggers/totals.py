"""Running totals: aggregates over a parent's children, kept beside the lock on the parent's key.

Whoever changes a child takes that lock, and adds the difference that the change makes. A total
counts only while its `version` is not NULL. Otherwise rules read the rows, so dropping a total is
always safe, and a crash, which empties the unlogged table, costs only time.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from srml_pg.plan.checks import BoundRule, Link
from srml_pg.plan.locks import Lock
from srml_pg.sqlgen.qualifier import renamed
from srml_pg.sqlgen.query import Query, Scope, Total
from srml_pg.triggers.keys import Keys, has_key
from srml_pg.triggers.plpgsql import comment
from srml_pg.triggers.unit import Kept, Unit

FEW = 40
"""Up to this many children are summed anew each time, which also mends a bypassed total."""


def lock_table(unit: Unit, lock: Lock) -> str:
    """The table with a row for each locked key, or several where the lock is shared."""
    type, totals = unit.key_type(lock.table, lock.key), unit.totals.get(lock, [])
    columns = [type.declarations, "slot int2", "writer xid8"]
    if totals:
        columns += ["version uuid", "summed_by xid8"]
        columns += [f"{name} {total.type}" for name, total in named(unit, lock)]
    columns.append(f"PRIMARY KEY ({', '.join(type.names)}, slot)")
    # By the links too, since a total of the same text over other rows is another total.
    links = [(link.child.label, [c.name for c in link.child_key]) for link in lock.links]
    meanings = [(lock.links.index(t.link), t.function, t.value) for t in totals]
    name = unit.objects.name(
        lock.table, "locks", [c.name for c in lock.key], columns, links, meanings
    )
    note = f"Who last wrote under each key of {lock.table.label}" + ", and its totals" * bool(
        totals
    )
    return unit.objects.table(name, ", ".join(columns), note)


def named(unit: Unit, lock: Lock, link: Link | None = None) -> Iterator[tuple[str, Total]]:
    """The lock's totals, or those over one link, each with the name of its column."""
    for number, total in enumerate(unit.totals.get(lock, ()), 1):
        if link in (None, total.link):
            yield f"{total.function}_{number}", total


def is_extreme(total: Total) -> bool:
    return total.function in ("min", "max")


def contribution(unit: Unit, total: Total, alias: str) -> str:
    """What the child `alias` contributes to a total; NULL if it does not count."""
    if re.fullmatch(r'true|r\."\w+"', total.value):
        return renamed(total.value, "r", alias)
    table = total.link.child
    type = "bool" if total.function == "count" else total.type.partition(" ")[0]
    signature = f"(r {unit.row_type(table)}) RETURNS {type}"
    note = f"What a row of {table.label} contributes to a running {total.function}"
    name = unit.objects.name(table, f"{total.function}_item", signature, total.value)
    body = f"\n{comment(note)}\nSELECT ({total.value})::{type}\n"
    function = unit.objects.function(name, signature, ["STABLE"], body, note, "public", "sql")
    return f"{function}({unit.row(table, alias)})" + ' COLLATE "C"' * (type == "text")


class Keeper:
    """Has a rule read its aggregates from parameters `kept_1`, `kept_2`..., which are lock rows.

    SELECT CASE WHEN kept_1.version IS NULL THEN sum(<contribution>) ELSE kept_1.sum_1 END
    FROM <children> WHERE <link> AND kept_1.version IS NULL
    """

    def __init__(self, unit: Unit, rule: BoundRule, query: Query) -> None:
        self._unit = unit
        self._query = query
        self._kept = unit.translations[rule].kept
        self.scopes: set[Scope] = set()
        """Those of the query that it has kept."""

    def __call__(self, scope: Scope, totals: Sequence[Total]) -> list[str] | None:
        unit, query, children = self._unit, self._query, scope.children
        assert children
        lock, parent = unit.locks.of(children.link), children.parent
        # The caller must be able to find the lock row from the rule's own row.
        child, upward = query.parents.get(parent, (None, children.link))
        columns = lock.key if parent == query.row else upward.child_key
        if not lock.exclusive or query.row not in (parent, child) or unit.locks.of(upward) != lock:
            return None
        if Kept(lock, columns) not in self._kept:
            self._kept.append(Kept(lock, columns))
        known = unit.totals.setdefault(lock, [])
        known += [total for total in dict.fromkeys(totals) if total not in known]
        row = f"kept_{self._kept.index(Kept(lock, columns)) + 1}"
        unknown = f"{row}.version IS NULL"
        if parent != query.row:  # Without their parent, rows are not each other's siblings.
            unknown = f"({unknown} OR NOT ({has_key(parent, lock.key)}))"
        names = {total: name for name, total in named(unit, lock)}
        listed = ",\n    ".join(
            f"CASE WHEN {unknown} THEN"
            f" {total.function}({contribution(unit, total, children.alias)})"
            f" ELSE {row}.{names[total]} END AS a{n}"
            for n, total in enumerate(totals, 1)
        )
        select = f"\n  SELECT {listed}\n  FROM {scope.start} WHERE {scope.link} AND {unknown}"
        join = query.lateral(select, scope)
        self.scopes.add(scope)
        return [f"{join}.a{n + 1}" for n in range(len(totals))]


def delta_type(unit: Unit, lock: Lock) -> str:
    """A key, and what a statement adds to each total. For an extreme: the best value that it
    adds, and the best that it removes."""
    fields = [unit.key_type(lock.table, lock.key).declarations]
    for name, total in named(unit, lock):
        fields += [f"{name} {total.type}"] + [f"{name}_gone {total.type}"] * is_extreme(total)
    note = f"A change to the totals of {lock.table.label}"
    return unit.objects.type(lock.table, "delta", ", ".join(fields), note)


def from_rows(unit: Unit, lock: Lock, keys: Keys) -> str:
    """The UPDATE that computes the totals of `keys` from the rows.

    UPDATE <locks> m SET version = <new>, (sum_1, ...) = (SELECT sum(...), ... FROM <children>)
    """
    assignments = ["version = gen_random_uuid(), summed_by = pg_current_xact_id()"]
    for link in dict.fromkeys(total.link for total in unit.totals[lock]):
        own = dict(named(unit, lock, link))
        values = ",\n    ".join(_aggregate(unit, total) for total in own.values())
        children = f"{link.child.sql} AS r WHERE {keys.type.match('r', link.child_key)}"
        assignments.append(f"({', '.join(own)}) = (\n  SELECT {values}\n  FROM {children})")
    return (
        f"UPDATE {lock_table(unit, lock)} AS m\nSET {', '.join(assignments)}\n"
        f"FROM {keys.source} WHERE {keys.type.same('m', 'k')};"
    )


def _aggregate(unit: Unit, total: Total) -> str:
    sql = f"{total.function}({contribution(unit, total, 'r')})"
    return f"coalesce({sql}, 0)" if total.function == "sum" else sql


def extremes_again(unit: Unit, lock: Lock, deltas: str) -> Iterator[str]:
    """The UPDATEs that look an extreme up again where the row that had it has gone.

    That reads the rows, and so makes a new version. An index on the link and the value spares it
    the scan.
    """
    type = unit.key_type(lock.table, lock.key)
    for name, total in named(unit, lock):
        if is_extreme(total):
            link, beyond = total.link, "<=" if total.function == "min" else ">="
            children = f"{link.child.sql} AS r WHERE {type.match('r', link.child_key, 'm')}"
            yield (
                f"UPDATE {lock_table(unit, lock)} AS m\n"
                "SET version = gen_random_uuid(), summed_by = pg_current_xact_id(),\n"
                f"  {name} = (SELECT {_aggregate(unit, total)} FROM {children})\n"
                f"FROM unnest((SELECT {deltas})) AS d\n"
                f"WHERE {type.same('m', 'd')} AND m.version IS NOT NULL"
                f" AND coalesce(d.{name}_gone {beyond} m.{name}, d.{name}_gone IS NOT NULL);"
            )


def has_many(unit: Unit, lock: Lock, keys: str) -> str:
    """The condition that the key `keys` has enough children for its totals to be worth keeping."""
    type = unit.key_type(lock.table, lock.key)
    return " OR ".join(
        f"EXISTS (SELECT FROM {link.child.sql} AS t"
        f" WHERE {type.match('t', link.child_key, keys)} OFFSET {FEW})"
        for link in dict.fromkeys(total.link for total in unit.totals[lock])
    )


def drop_all(unit: Unit, lock: Lock) -> str:
    return f"UPDATE {lock_table(unit, lock)} AS m SET version = NULL WHERE m.version IS NOT NULL;"
