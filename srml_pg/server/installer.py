"""Makes the database's generated objects those of a new build."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable
from typing import Any

from srml_pg.plan.catalog import Catalog
from srml_pg.plan.quoting import identifier, literal
from srml_pg.plan.resolved_names import name_of
from srml_pg.server import build_records, cleanup
from srml_pg.server.builder import GENERATED, TABLES, Group, Member, build
from srml_pg.server.database import execute, fetch, query, texts
from srml_pg.server.load_locks import keep_writers_out
from srml_pg.triggers.installed import differences, hand_over, present_objects, present_triggers
from srml_pg.triggers.objects import Generated, Objects, digest
from srml_pg.triggers.unit import Unit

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
        units = [(owner, unit) for group in groups for owner, unit in group.units]
        changed = [u for owner, u in units if force or not _stands(u, owner, bool(approve))]
        tables = {name_of(table) for unit in changed for table in unit.plan.tables}
        attached = present_triggers(fetch, "srml", replaced - new)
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
    for owner, unit in units:
        if unit in changed:
            _create(unit.objects, owner)
        _attach(unit.objects, enable=approve is not None)
    for name in (name for group in groups for name in group.sources):
        _create_source(name)
    cleanup.retire((old | cleanup.left_over() if approve else old) - new)
    return groups


def _earlier(gone: list[str], members: Iterable[Member]) -> dict[str, Any]:
    builds = [*gone, *(member.row.build for member in members)]
    return {row["build"]: row for row in query(_BUILDS, json.dumps(builds))}


def _objects(builds: dict[str, Any]) -> set[str]:
    """They may be dropped, and pg_write_all_data can write to the table that lists them."""
    return {name for row in builds.values() for name in row["objects"] if name.startswith("_g")}


def _stands(unit: Unit, owner: str, with_triggers: bool) -> bool:
    """Whether its objects are all there as they would be generated now. Triggers come and go with
    partitions, which changes nothing else."""
    found = differences(fetch, unit.objects, owner)
    return not any(with_triggers or table is None for table, _, _ in found)


def _create_source(name: str) -> None:
    what = f"FUNCTION srml.{identifier(name)}"
    execute(f"CREATE OR REPLACE {what}() RETURNS void LANGUAGE sql AS ''")
    execute(f"COMMENT ON {what} IS 'Shows that the triggers of one version of a rule set are here'")
    _depend_on_extension(what)


def _depend_on_extension(function: str) -> None:
    """So that DROP EXTENSION leaves no trigger behind to call what is gone."""
    if query("SELECT FROM pg_extension WHERE extname = 'srml'"):
        execute(f"ALTER {function} DEPENDS ON EXTENSION srml")


def _execute_create(made: Generated) -> None:
    """To check a rule's SQL would be to use it, which a label that this transaction has added to
    an enum does not allow."""
    if made.kind != "FUNCTION" or " LANGUAGE sql " not in " ".join(made.create.split()):
        execute(made.create)
        return
    (checking,) = fetch("SELECT current_setting('check_function_bodies')", ())
    execute("SET LOCAL check_function_bodies = off")
    execute(made.create)
    query("SELECT set_config('check_function_bodies', $1, true)", checking)


def _create(objects: Objects, owner: str) -> None:
    present = present_objects(fetch, "srml", [made.name for made in objects.generated])
    created: list[Generated] = []
    for made in objects.generated:
        what = f"{made.kind} {objects.form.qualified(made.name)}"
        # A table's or a type's name has a hash of its columns, so one that exists is right.
        if made.kind == "FUNCTION" or made.name not in present:
            _execute_create(made)
            created.append(made)
        execute(f"COMMENT ON {what} IS {literal(made.comment)}")
        if made.kind == "FUNCTION":
            _depend_on_extension(what)
    for statement in hand_over(objects, created, owner):
        execute(statement)
    # Triggers may have been off, or gone, while rows changed.
    for made in objects.generated:
        if made.definer and re.search("_reset_[0-9a-f]+$", made.name):
            execute(f"SELECT {objects.form.qualified(made.name)}()")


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
