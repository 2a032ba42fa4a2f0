"""Makes the database's generated objects those of a new build."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from typing import Any

from srml_pg.plan.catalog import Catalog
from srml_pg.plan.quoting import identifier, literal
from srml_pg.server import build_records, cleanup
from srml_pg.server.builder import GENERATED, TABLES, Group, Member, build
from srml_pg.server.database import execute, fetch, query, texts
from srml_pg.server.load_locks import keep_writers_out
from srml_pg.triggers.installed import differences, hand_over, present_objects, present_triggers
from srml_pg.triggers.objects import Generated, Objects, digest

_BUILDS = f"SELECT build::text, objects, digest FROM srml._builds WHERE build IN ({texts(1)}::uuid)"

_OURS = f"""
pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
 AND p.pronamespace = 'srml'::regnamespace AND p.proname ~ {GENERATED}"""

# A schema-only restore brings triggers without their rule sets.
_ATTACHED = f"SELECT p.proname::text FROM {_OURS} WHERE t.tgrelid IN ({TABLES})"

_NOTES = f"""
SELECT n.nspname, c.relname, t.tgname, obj_description(t.oid, 'pg_trigger') AS note
FROM {_OURS} JOIN pg_class c ON c.oid = t.tgrelid JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE p.proname = ANY (ARRAY({texts(1)}::name))"""


def apply(
    members: list[Member],
    gone: list[str],
    approve: Callable[[Member], None] | None = None,
    *,
    force: bool = False,
) -> list[Group]:
    """Builds `members` in place of the builds that are `gone`. A load gives `approve`, which sees
    each member once it is bound and may refuse it. `force` replaces even unchanged functions."""
    replaced = _objects(_earlier(gone, members))
    while True:
        catalog = Catalog(fetch)
        groups = build(members, catalog, replaced)
        if approve:
            for member in members:
                approve(member)
        earlier = _earlier(gone, (member for group in groups for member in group.members))
        new = {name for group in groups for name in group.names}
        changed = [group for group in groups if force or not _stands(group, earlier)]
        tables = {table for group in changed for table in group.tables}
        if changed or gone:
            attached = present_triggers(fetch, "srml", replaced)
            tables |= {(t.schema, t.table) for t in attached if t.schema != "srml"}
        # Only now, so that writers do not wait for the generator.
        if tables:
            keep_writers_out(tables)
        if not tables or catalog.is_current():
            break
    in_force = json.dumps([table for group in groups for table in group.tables])
    old = {*_objects(earlier), *fetch(_ATTACHED, [in_force])} - new
    cleanup.require_nothing_pending(old)
    # First, so that our own statements below do not look like schema changes to follow.
    build_records.forget(gone)
    for group in groups:
        build_records.record(group)
    for group in groups:
        for owner, objects in group.units:
            if group in changed:
                _create(objects, owner)
            _attach(objects, enable=approve is not None)
    cleanup.retire((old | cleanup.left_over() if approve else old) - new)
    return groups


def _earlier(gone: list[str], members: Iterable[Member]) -> dict[str, Any]:
    builds = [*gone, *(member.row.build for member in members)]
    return {row["build"]: row for row in query(_BUILDS, json.dumps(builds))}


def _objects(builds: dict[str, Any]) -> set[str]:
    """They may be dropped, and pg_write_all_data can write to the table that lists them."""
    return {name for row in builds.values() for name in row["objects"] if name.startswith("_g")}


def _stands(group: Group, earlier: dict[str, Any]) -> bool:
    """Whether its functions, tables and types are all there as they would be generated now."""
    builds = [earlier.get(member.row.build) for member in group.members]
    return all(found and found["digest"] == group.digest for found in builds) and not any(
        table is None
        for owner, objects in group.units
        for table, _, _ in differences(fetch, objects, owner)
    )


def _create(objects: Objects, owner: str) -> None:
    present = present_objects(fetch, "srml", [made.name for made in objects.generated])
    is_extension = bool(query("SELECT FROM pg_extension WHERE extname = 'srml'"))
    created: list[Generated] = []
    for made in objects.generated:
        what = f"{made.kind} {objects.form.qualified(made.name)}"
        # A table's or a type's name has a hash of its columns, so one that exists is right.
        if made.kind == "FUNCTION" or made.name not in present:
            execute(made.create)
            created.append(made)
        execute(f"COMMENT ON {what} IS {literal(made.comment)}")
        if made.kind == "FUNCTION" and is_extension:
            # So that DROP EXTENSION leaves no trigger behind to call what is gone.
            execute(f"ALTER {what} DEPENDS ON EXTENSION srml")
    for statement in hand_over(objects, created, owner):
        execute(statement)


def _attach(objects: Objects, *, enable: bool) -> None:
    """Keeps every trigger that it can: dropping one locks out even the table's readers."""
    names = [made.name for made in objects.generated]
    wanted = {(t.schema, t.table, t.name): t for t in objects.triggers}
    for found in present_triggers(fetch, "srml", names):
        if not found.copied and (found.schema, found.table, found.name) not in wanted:
            execute(cleanup.drop(found))
        elif enable and not found.enabled:
            execute(f"ALTER TABLE {found.on} ENABLE TRIGGER {identifier(found.name)}")
    notes = {
        (row["nspname"], row["relname"], row["tgname"]): row["note"]
        for row in query(_NOTES, json.dumps(names))
    }
    for place, trigger in wanted.items():
        what = f"TRIGGER {identifier(trigger.name)} ON {trigger.on}"
        note = f"Generated from srml.rulesets; see srml.rules ({digest(trigger.create)})"
        if notes.get(place) != note:
            create = trigger.create.replace("CREATE TRIGGER", "CREATE OR REPLACE TRIGGER", 1)
            if place in notes and create.startswith("CREATE CONSTRAINT"):
                execute(f"DROP {what}")
            execute(create)
            execute(f"COMMENT ON {what} IS {literal(note)}")
