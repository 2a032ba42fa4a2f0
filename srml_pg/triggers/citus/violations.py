"""The violations function of a cluster, which has the workers scan their shards in parallel."""

from __future__ import annotations

from dataclasses import replace

from srml_pg.plan.distribution import Layout
from srml_pg.plan.quoting import identifier
from srml_pg.triggers import standalone
from srml_pg.triggers.citus.copies import Copies, head, rewritten
from srml_pg.triggers.citus.routing import enter
from srml_pg.triggers.objects import SAFE_PATH, Generated
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit


def add_scans(unit: Unit) -> dict[str, Generated]:
    """Adds a violations function for each table, of which the groups will have copies."""
    tables = dict.fromkeys(check.table for check in unit.plan.checks if not check.on)
    names = {table: unit.objects.name(table, "scan") for table in tables}
    for table, name in names.items():
        standalone.add_violations_function(unit, table, name)
    made = {each.name: each for each in unit.objects.generated}
    return {table.sql: made[name] for table, name in names.items()}


def gathering(
    unit: Unit, layout: Layout, copies: Copies, whole: Generated, scans: dict[str, Generated]
) -> list[Generated]:
    """What replaces the function `whole`.

    SELECT <scan>(<shard's name>) FROM <table> GROUP BY <shard's name>

    Citus sends that to all shards at once, in the caller's transaction. Each has one group, and so
    makes one call. A reference table is the same everywhere, and is scanned as one.
    """
    form, body, added = unit.form, Body(), []
    for table in (table for table in layout.tables if table.sql in scans):
        scan = scans[table.sql]
        if layout.is_reference(table):
            del copies.made[scan.name]
            added.append(scan)
            body.add(f"RETURN QUERY SELECT * FROM {form.qualified(scan.name)}();")
            continue
        inner = Body()
        inner.declare("parts", "text[] := parse_ident(shard)")
        inner.declare("shard_path", f"text := {enter(form, 'parts[cardinality(parts)]')}")
        inner.add(f"RETURN (SELECT json_agg(v)::text FROM {identifier(scan.name)}() AS v);")
        signature = f"(shard text) RETURNS text LANGUAGE plpgsql {SAFE_PATH}"
        added.append(
            rewritten(form, replace(scan, access="public", definer=False), signature, inner.text())
        )
        shard = "r.tableoid::regclass::text"
        query = (
            f"SELECT {form.qualified(scan.name)}({shard}) FROM {table.sql} AS r GROUP BY {shard}"
        )
        with body.block(f"FOR {body.declare('listed', 'text')} IN {query} LOOP", "END LOOP;"):
            rows = f"json_to_recordset(listed::json) AS v({standalone.RESULT})"
            body.add(f"RETURN QUERY SELECT * FROM {rows};")
    return [*added, rewritten(form, whole, head(whole), body.text())]
