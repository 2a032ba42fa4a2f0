"""Rules on delete, for the rows of a partition that is detached or dropped, which fires no trigger.

The extension's event triggers call the function through `srml._judge_departure`.
"""

from __future__ import annotations

from srml_pg.plan.quoting import literal, regclass
from srml_pg.plan.tables import Table
from srml_pg.triggers import locks, readers, verdicts, written_rows
from srml_pg.triggers.changes import Written
from srml_pg.triggers.objects import AS_OWNER
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit

_PART = "\0"
"""Stands for the partition in a query's text. No name can hold it."""


def add_function(unit: Unit, table: Table) -> None:
    """It returns whether `relation` is its table and the rules are in force. With no `part` that
    is all that it does."""
    checks = [c for c in verdicts.on_written_rows(unit, table) if "delete" in c.on]
    if table.kind != "p" or unit.plan.warns or not checks:
        return

    def write(body: Body) -> None:
        own = f"relation = {literal(regclass(table.schema, table.name))}::regclass"
        with body.when(f"NOT ({own} AND {written_rows.in_force(unit, table)})"):
            body.add("RETURN false;")
        with body.when("pg_relation_size(part) > 0"):
            with body.when(locks.OLD_SNAPSHOT):
                body.add(f"PERFORM {unit.form.helper('require_fresh')}(part);")
            before, after = map(literal, unit.batches(table, f"{_PART} AS r").split(_PART))
            body.declare("leaving", f"{unit.row_type(table)}[]")
            with body.block(
                f"FOR leaving IN EXECUTE {before} || part || {after} LOOP", "END LOOP;"
            ):
                rows = "unnest(leaving)"
                if not all(check.local for check in checks):
                    locks.require_current_snapshot(unit, body)
                    readers.lock_reads(unit, body, checks, readers.of_source(f"{rows} AS r", body))
                old = Written(old=rows)
                written_rows.judge_event(unit, body, table, old, checks, may_wait=False)
                verdicts.refuse(unit, body)
        body.add("RETURN true;")

    signature = "(relation regclass, part regclass) RETURNS bool"
    note = f"Judges the rows of a partition that leaves {table.label} as deleted"
    unit.objects.step(table, "departure", signature, note, write, options=AS_OWNER)
