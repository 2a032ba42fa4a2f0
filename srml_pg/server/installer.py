"""Makes the database's generated objects those of a new build."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Container, Iterable
from typing import Any

from srml_pg.plan.catalog import Catalog, TableName
from srml_pg.plan.distribution import has_citus, require_ordinary_tables
from srml_pg.plan.quoting import dollar_quoted, identifier, literal
from srml_pg.plan.resolved_names import name_of
from srml_pg.server import build_records, citus, cleanup, receipts
from srml_pg.server.builder import ATTACHED, TABLES, Blueprint, Group, Member, build
from srml_pg.server.cancellation import checkpoint
from srml_pg.server.database import execute, fetch, query, texts
from srml_pg.server.load_locks import keep_writers_out
from srml_pg.server.receipts import Receipt
from srml_pg.triggers.installed import (
    differences,
    hand_over,
    pin,
    present_objects,
    present_triggers,
)
from srml_pg.triggers.objects import Objects, digest

_BUILDS = f"SELECT build::text, objects, digest FROM srml._builds WHERE build IN ({texts(1)}::uuid)"

# A schema-only restore brings triggers without their rule sets.
_ATTACHED = f"SELECT p.proname::text FROM {ATTACHED}"

_NOTES = f"""
SELECT tgname, obj_description(oid, 'pg_trigger') AS note FROM pg_trigger
WHERE tgrelid = ({TABLES})"""


@citus.on_this_node()
def apply(
    members: list[Member],
    gone: list[str],
    approve: Callable[[Member], None] | None = None,
    *,
    force: bool = False,
    retyped: Container[TableName] = (),
) -> list[Group]:
    """Builds `members` in place of the builds that are `gone`. A load gives `approve`, which sees
    each member once it is bound and may refuse it. `force` replaces all functions that have no
    receipt, changed or not; those that read a table among `retyped` are replaced in any case."""
    replaced = _objects(_earlier(gone, members))
    while True:
        catalog = Catalog(fetch)
        groups = build(members, catalog, replaced)
        if approve:
            for member in members:
                approve(member)
        earlier = _earlier(gone, (member for group in groups for member in group.members))
        new = {name for group in groups for name in group.names}
        every = [each for group in groups for each in group.blueprints]
        forced = {b for b in every if any(name_of(t) in retyped for t in b.plan.columns)}
        forced |= {b for b in every if force and not b.receipt}
        unproven = [b for b in every if b in forced or not b.receipt]
        changed = {b for b in unproven if b in forced or not _stands(b, bool(approve))}
        tables = {name_of(table) for each in changed for table in each.plan.tables}
        attached = present_triggers(fetch, "srml", replaced - new)
        tables |= {(t.schema, t.table) for t in attached if t.schema != "srml"}
        # Only now, so that writers do not wait for the generator.
        if tables:
            keep_writers_out(tables)
        if not tables or catalog.is_current():
            break
    for each in changed:  # Under the lock, so that no table is distributed meanwhile.
        require_ordinary_tables(each.plan, fetch)
    in_force = json.dumps([table for group in groups for table in group.tables])
    old = {*_objects(earlier), *fetch(_ATTACHED, [in_force])} - new
    cleanup.require_nothing_pending(old)
    # First, so that our own statements below do not look like schema changes to follow.
    build_records.forget(gone)
    for group in groups:
        build_records.record(group)
    for each in unproven:
        checkpoint()
        if each in changed:
            _create(each.unit.objects, each.owner)
        _attach(each.unit.objects, enable=approve is not None)
        _give_receipt(each)
    for name in (name for group in groups for name in group.sources):
        _create_marker(name, "Shows that the triggers of one version of a rule set are here")
    cleanup.retire((old | cleanup.left_over() if approve else old) - new)
    return groups


def _earlier(gone: list[str], members: Iterable[Member]) -> dict[str, Any]:
    builds = [*gone, *(member.row.build for member in members)]
    return {row["build"]: row for row in query(_BUILDS, json.dumps(builds))}


def _objects(builds: dict[str, Any]) -> set[str]:
    """They may be dropped, and pg_write_all_data can write to the table that lists them."""
    return {name for row in builds.values() for name in row["objects"] if name.startswith("_g")}


def _stands(blueprint: Blueprint, with_triggers: bool) -> bool:
    """Whether its objects are all there as they would be generated now. Triggers come and go with
    partitions, which changes nothing else."""
    found = differences(fetch, blueprint.unit.objects, blueprint.owner)
    return not any(with_triggers or table is None for table, _, _ in found)


def _give_receipt(blueprint: Blueprint) -> None:
    """The state is read first, so that it cannot include damage done after the comparison."""
    receipt = Receipt(blueprint.names, blueprint.slow, receipts.state(blueprint.names))
    if _stands(blueprint, with_triggers=True):
        note = "Shows that the objects which it lists were seen to be as generated"
        _create_marker(blueprint.receipt_name, note, receipt.body)


def _create_marker(name: str, comment: str, body: str = "") -> None:
    what = f"FUNCTION srml.{identifier(name)}"
    create = f"CREATE OR REPLACE {what}() RETURNS void LANGUAGE sql AS {dollar_quoted(body)}"
    _execute_all([create, f"COMMENT ON {what} IS {literal(comment)}", *_dependencies([what])])


def _dependencies(functions: list[str]) -> list[str]:
    """So that DROP EXTENSION leaves no trigger behind to call what is gone."""
    if not query("SELECT FROM pg_extension WHERE extname = 'srml'"):
        return []
    return [f"ALTER {function} DEPENDS ON EXTENSION srml" for function in functions]


def _execute_all(statements: list[str]) -> None:
    """In one call, since PL/Python makes a subtransaction for each."""
    if statements:
        execute(";\n".join(statements))


def _create(objects: Objects, owner: str) -> None:
    present = present_objects(fetch, "srml", [made.name for made in objects.generated])
    (checking,) = fetch("SELECT current_setting('check_function_bodies')", ())
    # A table's or a type's name has a hash of its columns, so one that exists is right.
    created = [m for m in objects.generated if m.kind == "FUNCTION" or m.name not in present]
    statements = []
    for made in created:
        # To check a rule's SQL would be to use it, which a label that this transaction has added
        # to an enum does not allow.
        is_sql = made.kind == "FUNCTION" and re.search(r" LANGUAGE\s+sql\s", made.create)
        statements += [f"SET LOCAL check_function_bodies = {'off' if is_sql else checking}"]
        statements += [made.create]
    statements.append(f"SET LOCAL check_function_bodies = {checking}")
    what = {made: f"{made.kind} {objects.form.qualified(made.name)}" for made in objects.generated}
    statements += (f"COMMENT ON {what[made]} IS {literal(made.comment)}" for made in what)
    statements += _dependencies([what[made] for made in created if made.kind == "FUNCTION"])
    statements += hand_over(objects, created, owner)
    # Triggers may have been off, or gone, while rows changed.
    statements += (
        f"SELECT {objects.form.qualified(made.name)}()"
        for made in objects.generated
        if made.definer and re.search("_reset_[0-9a-f]+$", made.name)
    )
    _execute_all(statements)


def _attach(objects: Objects, *, enable: bool) -> None:
    """Keeps every trigger that it can: dropping one locks out even the table's readers."""
    names = [made.name for made in objects.generated]
    wanted = {(t.schema, t.table, t.name): t for t in objects.triggers}
    ours = {(t.schema, t.table, t.name): t for t in present_triggers(fetch, "srml", names)}
    for place, found in ours.items():
        if not found.copied and place not in wanted:
            execute(cleanup.drop(found))
        elif enable and not found.enabled:
            execute(f"ALTER TABLE {found.on} ENABLE TRIGGER {identifier(found.name)}")
    notes = {
        (*table, row["tgname"]): row["note"]
        for table in {place[:2] for place in wanted.keys() & ours.keys()}
        for row in query(_NOTES, json.dumps([table]))
        if (*table, row["tgname"]) in ours
    }
    statements, with_citus = [], has_citus(fetch)
    for place, trigger in wanted.items():
        what = f"TRIGGER {identifier(trigger.name)} ON {trigger.on}"
        note = f"Generated from srml.rulesets; see srml.rules ({digest(trigger.create)})"
        if notes.get(place) != note:
            create = trigger.create.replace("CREATE TRIGGER", "CREATE OR REPLACE TRIGGER", 1)
            if place in notes and create.startswith("CREATE CONSTRAINT"):
                statements.append(f"DROP {what}")
            statements += [create, f"COMMENT ON {what} IS {literal(note)}"]
            if trigger.enabled and with_citus:
                statements.append(pin(trigger))
    _execute_all(statements)
