"""The constraint triggers of a table's queue, which take its rows through steps 4 and 5."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from srml_pg.plan.tables import Table
from srml_pg.plan.transitions import transitions
from srml_pg.triggers import (
    corrections,
    moves,
    queue,
    readers,
    second_verdicts,
    stamps,
    verdicts,
    warn_report,
)
from srml_pg.triggers.objects import AS_OWNER, BY_INDEX
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.relatives import postponed
from srml_pg.triggers.unit import Unit


def add_triggers(unit: Unit) -> None:
    """Writing a handler can ask for more stages, so the triggers come last."""
    handled: set[Table] = set()
    while table := next((table for table in unit.stages if table not in handled), None):
        handled.add(table)
        _write(unit, table, body := Body())
        note = f"Applies the rules for which rows of {table.label} have waited"
        name = queue.handler_name(unit, table)
        unit.objects.function(name, "() RETURNS trigger", (*AS_OWNER, BY_INDEX), body.text(), note)
    for table, stages in unit.stages.items():
        on = (unit.form.schema, queue.table_name(unit, table))
        handler = f"{unit.form.qualified(queue.handler_name(unit, table))}()"
        for stage in sorted(stages):
            timing = f"DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.stage = '{stage}')"
            unit.objects.trigger(on, stage, "AFTER INSERT", timing, handler)


def _write(unit: Unit, table: Table, body: Body) -> None:
    helper = unit.form.helper
    body.add(
        f"DELETE FROM {unit.form.qualified(queue.table_name(unit, table))} AS q WHERE q.ctid ="
        " NEW.ctid;"
    )
    # A row for no check follows a move between partitions: see `stamps`.
    with body.when("FOUND" + " AND NEW.checks <> '{}'" * (table.kind == "p")):
        if moves.are_watched(unit, table):
            moves.refuse_note(table, body)
        body.declare("outer_round", "text := current_setting('srml.round', true)")
        body.add("PERFORM set_config('srml.round', NEW.round::text, true);")
        with _unless_corrections_remain(unit, body, table):
            (warn_report.report if unit.plan.warns else _enforce)(unit, body, table)
        body.add("PERFORM set_config('srml.round', outer_round, true);")
    if unit.needs(table, "commit"):
        # The last of the deferred rules has the verdicts given that waited for its corrections.
        last = f"{helper('count_deferred')}(-1) <= 0"
        with body.when("NEW.stage = 'commit'"), body.when(last):
            body.add(f"PERFORM {helper('finish')}(NULL);")
    body.add("RETURN NULL;")


@contextmanager
def _unless_corrections_remain(unit: Unit, body: Body, table: Table) -> Iterator[None]:
    """The commit fires triggers in the order in which they were queued. A verdict goes to the back
    again while deferred corrections are still setting each other off."""
    remain = (
        "NEW.stage = 'verdict' AND current_setting('srml.deferred', true) ~ '^[1-9]'"
        f" AND NEW.round < {2 * corrections.MAX_DEPTH}"
    )
    remain += f" AND NEW.version = {queue.version(unit, table)}" * unit.needs(table, "version")
    again = {"keys": "NEW.keys", "rows": "NEW.news, NEW.olds", "patient": "NEW.patient"}
    with body.when(f"{remain}\n  AND strpos(concat({queue.UNDER_WAY}), '*') = 0"):
        queue.add(unit, body, table, "verdict", "NEW.checks", **again)
        if deferred := _is_deferred(unit, table):
            # It was fired by the end of a statement, such as one in a deferred trigger of the
            # user's. That would fire it again at once, unless it waits as it did at first.
            body.otherwise(f"{remain} AND {deferred}")
            queue.add(unit, body, table, "commit", "NEW.checks", **again)
        body.otherwise()
        yield


def _is_deferred(unit: Unit, table: Table) -> str | None:
    """The condition that NEW waits only for deferred rules; None if the table has none."""
    checks = [check for check in unit.plan.checks_on(table) if check.deferred]
    second = [each for each in transitions(unit.plan, table) if each.deferred]
    if unit.plan.warns or not (checks or second):
        return None
    numbers = f"{unit.numbers(checks)}::int4[] || {second_verdicts.mark(unit, *second)}"
    return f"NEW.checks <@ ({numbers})" if unit.needs(table, "checks") else "true"


def _enforce(unit: Unit, body: Body, table: Table) -> None:
    stored, rules = verdicts.on_stored_rows(unit, table), corrections.rules_on(unit, table)
    if unit.needs(table, "checks"):
        body.declare("checks", "int4[] := NEW.checks")
    body.declare("last", "bool := NEW.stage = 'verdict'")
    if unit.needs(table, "version"):
        _if_rules_changed(unit, body, table)
    if rules:
        with body.when(f"NOT last AND NEW.round > {corrections.MAX_DEPTH}"):
            corrections.give_up(
                unit, body, rules, f" within {corrections.MAX_DEPTH} steps from row to row"
            )
    with queue.correcting(body, only_if="NOT last"):
        if stored:
            with body.when("NEW.keys IS NOT NULL" * queue.has_rows(unit, table)):
                _on_keys(unit, body, table)
        if queue.has_rows(unit, table):
            with body.when("NEW.news IS NOT NULL"):
                _on_rows(unit, body, table)
    verdicts.refuse(unit, body)


def _if_rules_changed(unit: Unit, body: Body, table: Table) -> None:
    with body.when(f"NEW.version <> {queue.version(unit, table)}"):
        body.comment(
            "The rules have changed since. Which of them these rows waited for is unknown."
        )
        with body.when("NEW.keys IS NULL"):
            body.add(
                "RAISE object_in_use USING MESSAGE = 'rules changed while rows waited for them',"
                " HINT = 'Run SET CONSTRAINTS ALL IMMEDIATE before changing rules.';"
            )
        body.add(f"checks := {unit.numbers(verdicts.on_stored_rows(unit, table))};")


def _on_keys(unit: Unit, body: Body, table: Table) -> None:
    unsettled, keys, patient = None, "NEW.keys", "NEW.patient"
    if rules := corrections.rules_on(unit, table):
        waits = "NEW.stage = 'commit'" if unit.needs(table, "commit") else "false"
        correct = corrections.call(unit, table, keys, "checks", may_wait=waits, patient=patient)
        if unit.needs(table, "checks"):
            with body.when(f"NOT last AND {unit.any_among(rules)}"), body.when(correct):
                settled = f"SELECT unnest({unit.numbers(rules)}::int4[])"
                body.add(f"checks := ARRAY(SELECT unnest(checks) EXCEPT {settled});")
        else:
            unsettled = f"last OR NOT {correct}"
    with body.when(unsettled):
        verdicts.judge(unit, body, table, keys, "checks", may_wait="NOT last", patient=patient)


def _on_rows(unit: Unit, body: Body, table: Table) -> None:
    written = verdicts.on_written_rows(unit, table)
    if late := postponed(unit.plan, table):
        with body.when(f"checks && {unit.numbers(late)}"):
            verdicts.collect(
                body, f"{stamps.late(unit, table)}(NEW.news, NEW.olds, checks, NEW.patient)"
            )
    for transition in transitions(unit.plan, table):
        with body.when(f"checks = {second_verdicts.mark(unit, transition)}"):
            function = second_verdicts.function(unit, transition)
            verdicts.collect(body, f"{function}(NEW.news, NEW.olds, NOT last, NEW.patient)")
    for check in written:
        if check.deferred and not check.local:
            with body.when(f"NEW.stage = 'commit' AND {unit.among(check)}"):
                readers.lock_reads(
                    unit,
                    body,
                    [check],
                    readers.of_source("unnest(NEW.news || NEW.olds) AS r", body),
                )
    if written:
        with body.when(f"checks && {unit.numbers(written)}"):
            verdicts.collect(
                body, f"{verdicts.by_rows(unit, table)}(NEW.news, NEW.olds, checks, NOT last)"
            )
