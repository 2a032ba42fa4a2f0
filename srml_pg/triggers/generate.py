"""Decides which triggers each table of a plan gets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from srml_pg.errors import RuleSetError
from srml_pg.plan.checks import Check
from srml_pg.plan.plan import Plan, first_hops
from srml_pg.plan.quoting import identifier, literal, regclass
from srml_pg.plan.tables import Table
from srml_pg.triggers import (
    after_statement,
    before_row,
    departures,
    locks,
    log,
    moves,
    partition_guard,
    queue,
    queue_handler,
    readers,
    rule_functions,
    schema_guard,
    totals,
    tree_totals,
    verdicts,
    written_rows,
)
from srml_pg.triggers.changes import TRANSITIONS, Written
from srml_pg.triggers.objects import AS_OWNER, BY_INDEX, Form
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit
from srml_pg.triggers.warn_mode import never_failing

_REFERENCING = {
    "insert": "REFERENCING NEW TABLE AS srml_rows ",
    "update": "REFERENCING OLD TABLE AS srml_old NEW TABLE AS srml_rows ",
    "delete": "REFERENCING OLD TABLE AS srml_rows ",
    "truncate": "",
}


def generate(plan: Plan, form: Form) -> Unit:
    unit = Unit(plan, form)
    for check in plan.checks:
        _require_deferrable(check)
    rule_functions.translate(unit)
    unit.omitted = {table: queue.needless(unit, table) for table in plan.tables}
    for table in plan.tables:
        if not plan.warns:
            before_row.add_trigger(unit, table)
            _log(unit, table)
        if moves.are_watched(unit, table):
            _watch_moves(unit, table)
        _before_delete(unit, table)
        _after_statement(unit, table)
        for tree in tree_totals.trees_of(unit, table):
            tree_totals.add_trigger(unit, tree)
        if form.evaluator:
            _rescan(unit, table)
            departures.add_function(unit, table)
        elif table.kind == "p":
            _for_later_partitions(unit, table)
    queue_handler.add_triggers(unit)
    if form.evaluator and unit.totals:
        _drop_totals(unit)
    return unit


def rescan_function(unit: Unit, table: Table) -> str:
    """Takes a partition or the table, whose rows it judges as new; or NULL, for rows lost."""
    return unit.objects.name(table, "rescan")


def _require_deferrable(check: Check) -> None:
    cascades = any(not hop.up and hop.link.constraint for hop in first_hops(check))
    if check.deferred and "delete" in check.on and cascades:
        cause = "by the commit, a foreign key has left a deleted row no children to read"
        raise RuleSetError(
            f"it cannot be deferred on delete: {cause}", rule=check.id, line=check.line
        )


def _after_statement(unit: Unit, table: Table) -> None:
    plan, checks = unit.plan, verdicts.on_written_rows(unit, table)
    if not (plan.is_linked(table) or plan.warns or moves.are_watched(unit, table)):
        # No rule looks beyond the written row, so no statement need be known to be under way.
        if checks and _only_computes(unit, table) and not unit.form.on_shards:
            write = lambda body: written_rows.judge_without_settings(unit, body, table)  # noqa: E731
            function = _trigger_function(
                unit, table, "after", write, ["SECURITY DEFINER"], ends=False
            )
        else:
            function = _function_for_statements(unit, table, lambda body: None)
        events = {
            e
            for c in plan.checks_on(table)
            if c in checks or c.deferred
            for e in c.on or ("insert", "update")
        }
        for event in (event for event in TRANSITIONS if event in events):
            _on_each_level(
                unit, table, event, f"AFTER {event.upper()}", function, _REFERENCING[event]
            )
        return
    word = literal(queue.word(unit, table))
    timing = "BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE"
    _on_each_level(unit, table, "begin", timing, f"{queue.announcer(unit)}({word})")

    def finished(body: Body) -> None:
        queue.end(unit, body, word)

    function = _function_for_statements(unit, table, finished)
    for event in TRANSITIONS:
        role = event + f"_{unit.form.turn:02}" * bool(unit.form.turn)
        _on_each_level(unit, table, role, f"AFTER {event.upper()}", function, _REFERENCING[event])

    def truncated(body: Body) -> None:
        after_statement.rejudge(unit, body, table)

    function = _trigger_function(unit, table, "truncate", truncated, AS_OWNER, first=finished)
    _on_each_level(unit, table, "truncate", "AFTER TRUNCATE", function)


def _function_for_statements(unit: Unit, table: Table, first: Callable[[Body], None]) -> str:
    """STABLE, so that its own queries see the database as the statement first saw it, which the
    running totals need. All that must be current is read by the functions that it calls."""

    def write(body: Body) -> None:
        after_statement.enforce(unit, body, table, TRANSITIONS)

    return _trigger_function(
        unit, table, "after", write, ("STABLE", *AS_OWNER, BY_INDEX), first=first
    )


def _only_computes(unit: Unit, table: Table) -> bool:
    return all(
        rule_functions.needs_no_settings(unit, check) and not (check.on or check.deferred)
        for check in unit.plan.checks_on(table)
    )


def _before_delete(unit: Unit, table: Table) -> None:
    """Rules on delete that cannot wait for the end of the statement, by when rows have gone."""
    deletes = [c for c in verdicts.on_written_rows(unit, table) if "delete" in c.on]

    def judge(checks: list[Check], rows: str, body: Body) -> None:
        with body.when(written_rows.in_force(unit, table)):
            if "TG_RELID" in rows or rows == table.sql:
                after_statement.require_all_rows(unit, body, regclass(table.schema, table.name))
            if not all(check.local for check in checks) and not unit.plan.warns:
                locks.require_current_snapshot(unit, body)
                readers.lock_reads(unit, body, checks, readers.of_source(f"{rows} AS r", body))
            written_rows.judge_event(unit, body, table, Written(old=rows), checks, may_wait=False)

    if early := list(filter(written_rows.is_early, deletes)):
        old = unit.row_source(table, "OLD")
        function = _trigger_function(
            unit, table, "deleting", lambda body: judge(early, old, body), (*AS_OWNER, BY_INDEX)
        )
        on = (table.schema, table.name)
        unit.objects.trigger(on, "deleting", "AFTER DELETE", "FOR EACH ROW", function, first=True)
    if deletes:
        rows = _rows_in(table, "TG_RELID")
        function = _trigger_function(
            unit, table, "emptying", lambda body: judge(deletes, rows, body), AS_OWNER
        )
        _on_each_level(unit, table, "emptying", "BEFORE TRUNCATE", function)


def _watch_moves(unit: Unit, table: Table) -> None:
    """By name, these fire after `before`, which may change the key, and ahead of `update`."""
    note, write = f"Notes rows that may leave their partition of {table.label}", moves.note
    function = unit.objects.step(
        table, "moving", "() RETURNS trigger", note, partial(write, unit, table), options=AS_OWNER
    )
    on = (table.schema, table.name)
    unit.objects.trigger(on, "moving", "BEFORE UPDATE", "FOR EACH ROW", f"{function}()")
    note, write = f"Notes a key of {table.label} that a later trigger changed", moves.note_late
    function = unit.objects.step(
        table, "late", "() RETURNS trigger", note, partial(write, unit, table), options=AS_OWNER
    )
    for event, condition in moves.late_conditions(unit, table).items():
        rest = f"FOR EACH ROW WHEN ({condition})"
        unit.objects.trigger(on, f"late_{event}", f"AFTER {event.upper()}", rest, f"{function}()")
    take = partial(moves.take_notes, unit, table)
    function = _trigger_function(unit, table, "moved", take, AS_OWNER, ends=False)
    _on_each_level(unit, table, "moved", "AFTER UPDATE", function, _REFERENCING["update"])


def _log(unit: Unit, table: Table) -> None:
    if any(rule.table == table and log.is_logged(unit, rule) for rule in unit.plan.corrections):
        write = lambda body: log.confirm(unit, body, table)  # noqa: E731
        function = _trigger_function(unit, table, "confirm", write, AS_OWNER, ends=False)
        for event in ("insert", "update"):
            rows = _REFERENCING["insert"]
            _on_each_level(
                unit, table, f"confirm_{event}", f"AFTER {event.upper()}", function, rows
            )


def _for_later_partitions(unit: Unit, table: Table) -> None:
    """With no event trigger to equip a new partition, a row trigger stands in: PostgreSQL copies
    it to each one. It is switched off on those that have statement triggers."""
    new, old = (unit.row_source(table, row) for row in ("NEW", "OLD"))
    events = {"insert": Written(new=new), "update": Written(new, old), "delete": Written(old=old)}

    def write(body: Body) -> None:
        _guard_against_truncate(unit, body, table)
        after_statement.enforce(unit, body, table, events)

    function = _trigger_function(unit, table, "after_row", write, (*AS_OWNER, BY_INDEX))
    on, timing = (table.schema, table.name), "AFTER INSERT OR UPDATE OR DELETE"
    partition_guard.on_later_partitions(unit.objects, table, "row", timing, function)
    # A statement on a new parent of the table fires only row triggers. The function's guard then
    # stops it. Until there is one, the planner reduces the condition to false.
    own = f"{partition_guard.label(table)}::regclass"
    adopted = f"FOR EACH ROW WHEN (pg_catalog.pg_partition_root({own}) <> {own})"
    unit.objects.trigger(on, "no_parent", timing, adopted, function)


def _guard_against_truncate(unit: Unit, body: Body, table: Table) -> None:
    """PostgreSQL does not copy TRUNCATE triggers, so a partition gets them with its first write."""
    for trigger in unit.objects.triggers:
        if trigger.on == table.sql and trigger.timing.split()[1] == "TRUNCATE":
            head = f"CREATE OR REPLACE TRIGGER {identifier(trigger.name)} {trigger.timing} ON"
            tail = f"EXECUTE FUNCTION {trigger.call}"
            found = f"t.tgrelid = TG_RELID AND t.tgname = {literal(trigger.name)}"
            with body.when(f"NOT EXISTS (SELECT FROM pg_trigger AS t WHERE {found})"):
                with body.when("NOT has_table_privilege(TG_RELID, 'TRIGGER')"):
                    message = f"rules cannot guard a partition of {table.label} with another owner"
                    hint = "Give it to the table's owner, with ALTER TABLE ... OWNER TO."
                    body.fail("object_not_in_prerequisite_state", message, hint)
                body.add(
                    f"EXECUTE concat_ws(' ', {literal(head)}, TG_RELID::regclass, {literal(tail)});"
                )


def _rescan(unit: Unit, table: Table) -> None:
    """For schema changes that add, remove or rewrite rows without firing any trigger."""
    body = Body()
    with never_failing(unit, body, table), body.when("part IS NULL"):
        after_statement.rejudge(unit, body, table)
        body.otherwise()
        after_statement.require_all_rows(unit, body, regclass(table.schema, table.name))
        after_statement.enforce(unit, body, table, {"rewrite": Written(_rows_in(table, "part"))})
    queue.finish(unit, body)
    note = f"Judges rows of {table.label} that a schema change brought, altered or removed"
    name = rescan_function(unit, table)
    unit.objects.function(name, "(part oid) RETURNS void", AS_OWNER, body.text(), note)


def _drop_totals(unit: Unit) -> None:
    """For `srml._drop_totals`, which finds it by the end of its name."""

    def write(body: Body) -> None:
        for lock in unit.totals:
            body.add(totals.drop_all(unit, lock))

    table, note = unit.plan.tables[0], "Has the running totals computed from the rows again"
    unit.objects.step(table, "reset", "() RETURNS void", note, write, options=AS_OWNER)


def _rows_in(table: Table, relation: str) -> str:
    if table.kind != "p":
        return table.sql
    leaves = f"SELECT p.relid FROM pg_partition_tree({relation}) AS p"
    return f"(SELECT * FROM {table.sql} AS t WHERE t.tableoid IN ({leaves}))"


def _trigger_function(
    unit: Unit,
    table: Table,
    role: str,
    write: Callable[[Body], None],
    options: Sequence[str],
    *,
    first: Callable[[Body], None] = lambda body: None,
    ends: bool = True,
) -> str:
    """With `ends`, it raises the violations that `write` has found, and works off the queues."""

    def whole(body: Body) -> None:
        schema_guard.check(unit, body, table)
        first(body)
        with never_failing(unit, body, table):
            write(body)
        if ends:
            queue.finish(unit, body)
        body.add("RETURN NULL;")

    note = f"Keeps the rules that read {table.label}"
    return unit.objects.step(table, role, "() RETURNS trigger", note, whole, options=options) + "()"


def _on_each_level(
    unit: Unit, table: Table, role: str, timing: str, call: str, rows: str = ""
) -> None:
    """A statement trigger fires only on the table that the statement names."""
    for schema, relation, *_ in ((table.schema, table.name), *table.partitions):
        unit.objects.trigger((schema, relation), role, timing, f"{rows}FOR EACH STATEMENT", call)
