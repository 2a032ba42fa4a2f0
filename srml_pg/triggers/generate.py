"""Decides which triggers each table of a plan gets."""

from __future__ import annotations

from dataclasses import replace

from srml_pg.errors import RuleSetError
from srml_pg.plan.checks import Check
from srml_pg.plan.plan import Plan
from srml_pg.plan.quoting import identifier, literal
from srml_pg.plan.tables import Table
from srml_pg.triggers import after, before
from srml_pg.triggers.judging import AT_COMMIT
from srml_pg.triggers.objects import AS_OWNER, BY_INDEX, Form, Objects
from srml_pg.triggers.rows import Code

_TRANSITIONS = {
    "insert": "NEW TABLE AS srml_new",
    "update": "OLD TABLE AS srml_old NEW TABLE AS srml_new",
    "delete": "OLD TABLE AS srml_old",
}


def generate(plan: Plan, form: Form) -> Objects:
    objects = Objects(plan, form)
    for table in plan.tables:
        before.correct_new(objects, table)
        _truncate(objects, table)
        for event in _TRANSITIONS:
            _after(objects, table, event)
        if form.evaluator:
            _rescan(objects, table)
    return objects


def rescan_function(objects: Objects, table: Table) -> str:
    """Takes a partition or the table, whose rows it judges as new; or NULL, for rows lost."""
    return objects.name(table, "rescan")


def _after(objects: Objects, table: Table, event: str) -> None:
    events = [check for check in objects.plan.checks_on(table) if event in check.on]
    deferred = [check for check in events if check.deferred]
    for check in deferred:
        _require_deferrable(check, event)
    # A rule that reads the children of a deleted row must run before a cascade takes them away.
    early = [c for c in events if event == "delete" and c not in deferred and _reads_children(c)]
    rest = [check for check in events if check not in (*deferred, *early)]
    timing = f"AFTER {event.upper()}"

    code, write = Code(objects), after.statement_write(table, event)
    if bare := event != "delete" and not rest and _only_computes(objects, table):
        after.enforce_bare(code, write)
    else:
        after.enforce(code, write, rest)
    if name := _trigger_function(code, table, event, bare=bare):
        _on_each_level(objects, table, name, timing, f"REFERENCING {_TRANSITIONS[event]} ")
        if table.kind == "p" and not objects.form.evaluator:
            _for_later_partitions(objects, table, event, rest)
    for checks, role in ((deferred, "late"), (early, "early")):
        code = Code(objects)
        after.judge_events(
            code, after.row_write(code, table, event), checks, at_commit=role == "late"
        )
        if name := _trigger_function(code, table, f"{event}_{role}"):
            each = AT_COMMIT if role == "late" else "FOR EACH ROW"
            objects.trigger((table.schema, table.name), name, timing, each, first=role == "early")


def _require_deferrable(check: Check, event: str) -> None:
    cascades = any(walk and not walk[0].up and walk[0].link.constraint for walk in check.reads)
    if event == "update" and check.table.kind == "p":
        cause = "PostgreSQL defers no UPDATE trigger for a row that moves between partitions"
    elif event == "delete" and cascades:
        cause = "by the commit, a foreign key has left a deleted row no children to read"
    else:
        return
    raise RuleSetError(f"it cannot be deferred on {event}: {cause}", rule=check.id, line=check.line)


def _for_later_partitions(objects: Objects, table: Table, event: str, events: list[Check]) -> None:
    """With no event trigger to equip a new partition, a row trigger stands in: PostgreSQL copies
    it to each one. It is switched off on those that have statement triggers."""
    code = Code(objects)
    _guard_against_truncate(code, table)
    after.enforce(code, after.row_write(code, table, event), events)
    if name := _trigger_function(code, table, f"{event}_row"):
        on = (table.schema, table.name)
        trigger = objects.trigger(on, name, f"AFTER {event.upper()}", "FOR EACH ROW")
        for schema, leaf, kind in table.partitions:
            if kind == "r":
                copy = replace(trigger, schema=schema, table=leaf, enabled=False)
                disable = f"ALTER TABLE {copy.on} DISABLE TRIGGER {identifier(copy.name)}"
                objects.triggers.append(replace(copy, create=disable))


def _guard_against_truncate(code: Code, table: Table) -> None:
    """PostgreSQL does not copy TRUNCATE triggers, so a partition gets them with its first write."""
    for trigger in code.objects.triggers:
        if trigger.on == table.sql and " TRUNCATE ON " in trigger.create:
            head, _, tail = trigger.create.rpartition(f" ON {table.sql}\n")
            head = head.replace("CREATE TRIGGER", "CREATE OR REPLACE TRIGGER", 1)
            found = f"t.tgrelid = TG_RELID AND t.tgname = {literal(trigger.name)}"
            with code.body.when(f"NOT EXISTS (SELECT FROM pg_trigger AS t WHERE {found})"):
                parts = f"{literal(head)}, 'ON', TG_RELID::regclass, {literal(tail)}"
                code.body.add(f"EXECUTE concat_ws(' ', {parts});")


def _truncate(objects: Objects, table: Table) -> None:
    code = Code(objects)
    after.recheck(code, table)
    if name := _trigger_function(code, table, "truncate", by_index=False):
        _on_each_level(objects, table, name, "AFTER TRUNCATE")
    deletes = [check for check in objects.plan.checks_on(table) if "delete" in check.on]
    if deletes:
        code = Code(objects)
        after.require_all_rows(code, table)
        write = after.Write(table, "delete", "", _rows_in(table, "TG_RELID"))
        after.judge_events(code, write, deletes, at_commit=False)
        if name := _trigger_function(code, table, "emptying", by_index=False):
            _on_each_level(objects, table, name, "BEFORE TRUNCATE")


def _rescan(objects: Objects, table: Table) -> None:
    """For schema changes that add, remove or rewrite rows without firing any trigger."""
    code = Code(objects)
    with code.body.when("part IS NULL"):
        after.recheck(code, table)
        code.body.add("RETURN;")
    after.require_all_rows(code, table)
    after.enforce(code, after.Write(table, "rewrite", _rows_in(table, "part"), ""), [])
    comment = f"Judges rows of {table.label} that a schema change brought, altered or removed"
    name = rescan_function(objects, table)
    objects.function(name, "(part oid) RETURNS void", AS_OWNER, code.body.text(), comment)


def _rows_in(table: Table, relation: str) -> str:
    if table.kind != "p":
        return table.sql
    leaves = f"SELECT p.relid FROM pg_partition_tree({relation}) AS p"
    return f"(SELECT * FROM {table.sql} AS t WHERE t.tableoid IN ({leaves}))"


def _only_computes(objects: Objects, table: Table) -> bool:
    """Whether all that a write to `table` sets off is arithmetic on the written rows."""
    plan = objects.plan
    checks = plan.readers(table)
    # The writer must be able to name our helpers and the columns' types.
    reachable = bool(objects.form.evaluator) or objects.form.schema == table.schema
    built_in = not any(column.base.startswith('"') for column in plan.columns[table])
    return (
        reachable
        and built_in
        and not plan.warns
        and all(
            check.local
            and len(check.message_reads) <= 1
            and not (
                check.deferred or check.ruleset in plan.logged or check in objects.verdicts.slow
            )
            and not any(column.type.float_bits for column in check.reads[()])
            for check in checks
        )
    )


def _reads_children(check: Check) -> bool:
    return any(walk and not walk[0].up for walk in check.reads)


def _trigger_function(
    code: Code, table: Table, role: str, by_index: bool = True, bare: bool = False
) -> str | None:
    if not code.body:
        return None
    code.body.add("RETURN NULL;")
    name = code.objects.name(table, role)
    linked = code.plan.is_linked(table)
    options: tuple[str, ...] = (*AS_OWNER, BY_INDEX) if by_index and linked else AS_OWNER
    options = () if bare else options
    comment = f"Keeps the rules that read {table.label}"
    code.objects.function(name, "() RETURNS trigger", options, code.body.text(), comment)
    return name


def _on_each_level(objects: Objects, table: Table, name: str, timing: str, rows: str = "") -> None:
    """A statement trigger fires only on the table that the statement names."""
    for schema, relation, *_ in ((table.schema, table.name), *table.partitions):
        objects.trigger((schema, relation), name, timing, f"{rows}FOR EACH STATEMENT")
