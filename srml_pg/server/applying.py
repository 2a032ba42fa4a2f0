"""Makes the database's generated objects those of a new build."""

from __future__ import annotations

import json
from collections.abc import Callable

import plpy

from srml_pg.server import records
from srml_pg.server.building import Group, Member, build
from srml_pg.server.database import fetch, query
from srml_pg.tables.quoting import identifier, literal
from srml_pg.tables.triggers.installed import hand_over, present_objects, present_triggers
from srml_pg.tables.triggers.objects import Generated, Objects

_BUILDS = """
SELECT build::text, objects, digest FROM srml._builds
WHERE build IN (SELECT json_array_elements_text($1::json)::uuid)"""


def take_turn() -> None:
    """Loads go one at a time. It is a write so that an older snapshot gets 40001, where it would
    otherwise build from rule sets that are out of date."""
    query(
        "INSERT INTO srml._loads VALUES (true, pg_current_xact_id())"
        " ON CONFLICT (only_row) DO UPDATE SET writer = excluded.writer"
    )


def apply(
    members: list[Member], gone: list[str], approve: Callable[[Member], None] | None = None
) -> list[Group]:
    """Builds `members` in place of the builds that are `gone`. A load gives `approve`, which sees
    each member once it is bound and may refuse it."""
    builds = [*gone, *(member.row.build for member in members)]
    replaced = [name for row in query(_BUILDS, json.dumps(builds)) for name in row["objects"]]
    locked: set[tuple[str, str]] = set()
    while True:
        groups = build(members, replaced)
        if approve:
            for member in members:
                approve(member)
        builds = [*gone, *(member.row.build for group in groups for member in group.members)]
        earlier = {row["build"]: row for row in query(_BUILDS, json.dumps(builds))}
        changed = [
            group
            for group in groups
            if any(
                earlier.get(m.row.build, {}).get("digest") != group.digest for m in group.members
            )
        ]
        tables = {t for group in changed if group.units for m in group.members for t in m.tables}
        if tables <= locked:
            break
        # This waits for every uncommitted writer, so none can slip past both the new triggers
        # and a later scan. A table may have been altered meanwhile, so they are then read again.
        listed = ", ".join(".".join(map(identifier, table)) for table in sorted(tables))
        plpy.execute(f"LOCK TABLE {listed} IN SHARE ROW EXCLUSIVE MODE")
        locked |= tables
    # First, so that our own statements below do not look like schema changes to follow.
    records.forget(gone)
    for group in groups:
        records.record(group)
    kept = {name for group in groups if group not in changed for name in group.names}
    old = {name for row in earlier.values() for name in row["objects"]} - kept
    _replace(old, [unit for group in changed for unit in group.units], enable=approve is not None)
    return groups


def _replace(old: set[str], units: list[tuple[str, Objects]], *, enable: bool) -> None:
    """Keeps every trigger that it can: dropping one locks out even the table's readers."""
    new = {made.name for _, objects in units for made in objects.generated}
    present = present_objects(fetch, "srml", old | new)
    triggers = present_triggers(fetch, "srml", old | new)
    wanted = {(t.on, t.name, t.function) for _, objects in units for t in objects.triggers}
    for trigger in triggers:
        name = identifier(trigger.name)
        if not trigger.copied and (trigger.on, trigger.name, trigger.function) not in wanted:
            plpy.execute(f"DROP TRIGGER {name} ON {trigger.on}")
        elif enable and not trigger.enabled and trigger.function in new:
            plpy.execute(f"ALTER TABLE {trigger.on} ENABLE TRIGGER {name}")
    wanted -= {(t.on, t.name, t.function) for t in triggers}
    for owner, objects in units:
        # A table's or a type's name has a hash of its columns, so one that exists is right.
        made = [m for m in objects.generated if m.kind == "FUNCTION" or m.name not in present]
        for statement in (
            *(text for each in made for text in _creation(objects, each)),
            *hand_over(objects, made, owner),
        ):
            plpy.execute(statement)
        for each in objects.triggers:
            if (each.on, each.name, each.function) in wanted:
                plpy.execute(each.create.replace("CREATE TRIGGER", "CREATE OR REPLACE TRIGGER", 1))
                plpy.execute(f"COMMENT ON TRIGGER {identifier(each.name)} ON {each.on} IS {_NOTE}")
    for kind in ("FUNCTION", "TABLE", "TYPE"):
        for found in present.values():
            if found.kind == kind and found.name not in new:
                plpy.execute(f"DROP {kind} srml.{identifier(found.name)}")


_NOTE = literal("Generated from srml.rulesets; see srml.rules")


def _creation(objects: Objects, made: Generated) -> list[str]:
    what = f"{made.kind} {objects.form.qualified(made.name)}"
    statements = [made.create, f"COMMENT ON {what} IS {literal(made.comment)}"]
    if made.kind == "FUNCTION" and query("SELECT FROM pg_extension WHERE extname = 'srml'"):
        # So that DROP EXTENSION leaves no trigger behind to call what is gone.
        statements.append(f"ALTER {what} DEPENDS ON EXTENSION srml")
    return statements
