"""Refuses a MERGE that moves a row to another partition.

PostgreSQL leaves such a row out of the transition tables of the update, so no step would see it.
A trigger cannot tell a MERGE from an UPDATE. So each row whose partition key changes leaves a note
in the queue, each statement takes away a note for each such row that it sees, and a note that is
left over stops the write.
"""

from __future__ import annotations

from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Table
from srml_pg.triggers import queue
from srml_pg.triggers.changes import TRANSITIONS
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit

_NOTE = "'{-1}'"
"""In place of the numbers of checks."""

_STAYING = "srml.staying_"
"""With a trigger depth, the setting for the last row whose partition key was seen to stay."""


def are_watched(unit: Unit, table: Table) -> bool:
    return table.kind == "p" and not unit.plan.warns


def key_changed(unit: Unit, table: Table, one: str, other: str) -> str:
    return unit.differ(map(table.column, table.partition_key), one, other)


def note(unit: Unit, table: Table, body: Body) -> None:
    with body.when(key_changed(unit, table, "NEW", "OLD")):
        queue.add(unit, body, table, "verdict", _NOTE, patient="false")
        body.otherwise()
        place = "concat(OLD.tableoid, OLD.ctid)"
        body.declare("staying", "text")
        body.add(f"staying := set_config('{_STAYING}' || pg_trigger_depth() - 1, {place}, true);")
    body.add("RETURN NEW;")


def note_late(unit: Unit, table: Table, body: Body) -> None:
    queue.add(unit, body, table, "verdict", _NOTE, patient="false")
    body.add("RETURN NULL;")


def late_conditions(unit: Unit, table: Table) -> dict[str, str]:
    """For each event, the WHEN of a row trigger for a key that one of the table's own triggers has
    changed after ours. PostgreSQL evaluates it at once, before any code of the writer's can run."""
    was_staying = (
        f"pg_catalog.current_setting(pg_catalog.concat('{_STAYING}',"
        " pg_catalog.pg_trigger_depth()), true) = pg_catalog.concat(OLD.tableoid, OLD.ctid)"
    )
    changed = key_changed(unit, table, "NEW", "OLD")
    return {"delete": was_staying, "update": f"{changed} AND {was_staying}"}


def take_notes(unit: Unit, table: Table, body: Body) -> None:
    written = TRANSITIONS["update"]
    listed = ", ".join(f"t.{table.column(name).sql}" for name in table.partition_key)
    new, old = (
        f'(SELECT {listed}, row_number() OVER () AS "#place" FROM {rows} AS t)'
        for rows in (written.new, written.old)
    )
    body.add(f"PERFORM set_config('{_STAYING}' || pg_trigger_depth() - 1, '', true);")
    with body.when("current_setting('srml.queued', true) <> ''"):
        body.comment(
            "A row that was lost on its way puts the two out of step. Then all notes stay."
        )
        in_step = 'bool_and(r."#place" IS NOT NULL)'
        seen = f"count(*) FILTER (WHERE {key_changed(unit, table, 'r', 'o')})"
        body.add(
            f"SELECT CASE WHEN {in_step} THEN {seen} ELSE 0 END"
            f" INTO {body.declare('seen', 'int8')} FROM {new} AS r\n"
            f'FULL JOIN {old} AS o ON o."#place" = r."#place";'
        )
        rows = unit.form.qualified(queue.table_name(unit, table))
        body.add(
            f"DELETE FROM {rows} AS q WHERE q.ctid = ANY (ARRAY(SELECT n.ctid FROM {rows} AS n\n"
            f"WHERE n.writer = pg_current_xact_id() AND n.checks = {_NOTE} LIMIT seen));"
        )


def refuse_note(table: Table, body: Body) -> None:
    """For the queue's handler, once it has found that its row was still there."""
    hint = (
        f"MERGE hides a move from triggers: change the key with UPDATE on {table.label}. A trigger"
        " that cancels a move has the same effect, and so has an UPDATE that names a partition"
        " which is newer than a compiled script."
    )
    with body.when(f"NEW.checks = {_NOTE}"):
        body.add(
            "RAISE feature_not_supported USING MESSAGE = 'a partition key was changed in a way that"
            f" rules cannot follow',\nHINT = {literal(hint)},\n"
            f"SCHEMA = {literal(table.schema)}, TABLE = {literal(table.name)};"
        )
