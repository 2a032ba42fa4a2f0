"""What is recorded of each bound table, and how it is read back after the table has changed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from srml_pg.plan.binder import Binding
from srml_pg.plan.checks import Check
from srml_pg.plan.plan import Plan
from srml_pg.plan.resolved_names import Pins, name_of
from srml_pg.plan.tables import Column, Table


def columns_read(binding: Binding, table: Table) -> set[Column]:
    """Those on which some verdict depends."""
    reads = ((c.table_at(walk), read) for c in binding.checks for walk, read in c.reads.items())
    return {column for at, read in reads if at == table for column in read}


def routines(binding: Binding, table: Table) -> list[list[str]]:
    """What the rules on the table call, each with the digest of its definition."""
    calls = {call for check in binding.checks if check.table == table for call in check.calls}
    return sorted(map(list, {(call.catalog, call.identity, call.digest) for call in calls}))


def redefined(before: Any, binding: Binding, table: Table) -> bool:
    """Whether a rule that holds of all the table's rows calls a function that has changed."""
    known = {(identity, digest) for _, identity, digest in before.get("routines", ())}
    invariants = (check for check in binding.checks if check.table == table and not check.on)
    calls = (call for check in invariants for call in check.calls if call.digest)
    return any((call.identity, call.digest) not in known for call in calls)


def described(binding: Binding) -> dict[Table, dict[str, Any]]:
    """Each table's record. It is made from the checks that read that table, since there may be
    hundreds of both."""
    readers: dict[Table, dict[Check, None]] = {table: {} for table in binding.tables}
    for check in binding.checks:
        for walk in (*check.reads, *check.message_reads):
            readers.setdefault(check.table_at(walk), {})[check] = None
    return {t: _described(replace(binding, checks=tuple(readers[t])), t) for t in binding.tables}


def _described(binding: Binding, table: Table) -> dict[str, Any]:
    pins, name, read = binding.pins, name_of(table), columns_read(binding, table)
    return {
        "names": sorted(written for written, of in pins.tables if of == name),
        "columns": sorted(column for of, column in pins.columns if of == name),
        "links": sorted(sorted(columns) for of, columns in pins.links if of == name),
        "routines": routines(binding, table),
        "excused": sorted({rule.id for rule, doubt in binding.doubts if doubt.fatal}),
        "present": [column.name for column in table.columns],
        "used": [column.name for column in Plan(binding.checks).columns.get(table, ())],
        "meanings": {column.name: _meaning(column) for column in read},
        "labels": {column.name: column.type.labels for column in read if column.type.labels},
        "unique_keys": table.unique_keys,
        "indexes": table.indexes,
        "foreign_keys": [[key.columns, key.firm] for key in table.foreign_keys],
        "not_valid": [key.name for key in table.foreign_keys if not key.validated],
        "not_enforced": [key.name for key in table.foreign_keys if not key.enforced],
    }


def pins(record: Any, *, frozen: bool) -> Pins:
    found = Pins(frozen=frozen and record is not None)
    for name, table in tables(record).items():
        found.tables.update((written, name) for written in table["names"])
        found.columns.update((name, column) for column in table["columns"])
        found.links.update((name, frozenset(columns)) for columns in table["links"])
        found.routines.update(identity for _, identity, _ in table.get("routines", ()))
        found.present[name] = set(table["present"])
    return found


def tables(record: Any) -> dict[tuple[str, str], Any]:
    """What `described` gave for each table of a record, by the name that the table has now."""
    return {(t["schema"], t["name"]): t for t in record["tables"]} if record else {}


def lost_labels(before: Any, column: Column) -> set[str]:
    return set(before["labels"].get(column.name, ())) - set(column.type.labels or ())


def means_the_same(before: Any, column: Column) -> bool:
    """Whether values that were not rewritten are still judged as they were."""
    meaning = _meaning(column)
    same = before["meanings"].get(column.name, meaning) == meaning
    return same and not lost_labels(before, column)


def without_later_keys(before: Any, table: Table) -> Table:
    """The table less the keys and indexes that it has gained, which no build has to follow. A
    foreign key whose action updates rows is an exception."""
    unique = [tuple(key) for key in before["unique_keys"] if tuple(key) in table.unique_keys]
    was_firm = {tuple(columns): firm for columns, firm in sorted(before["foreign_keys"])}
    return replace(
        table,
        unique_keys=tuple(dict.fromkeys(unique)),
        key=unique[0] if unique else (),
        indexes=tuple(index for index in table.indexes if list(index) in before["indexes"]),
        foreign_keys=tuple(
            replace(
                key,
                firm=key.firm and was_firm.get(key.columns, False),
                validated=key.validated and key.name not in before.get("not_valid", ()),
                enforced=key.enforced and key.name not in before.get("not_enforced", ()),
            )
            for key in table.foreign_keys
            if key.columns in was_firm or key.updates
        ),
    )


def _meaning(column: Column) -> list[object]:
    """Lengths and bounds are left out: to narrow one, PostgreSQL rewrites the table."""
    kind = column.type
    collation = (column.collation or "").rpartition(".")[2]
    return [str(kind.kind), kind.scale, kind.float_bits, kind.padded, column.opaque, collation]
