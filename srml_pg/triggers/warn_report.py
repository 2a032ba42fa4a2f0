"""In warn mode, hands all that a finished statement has queued to the evaluator, and logs what it
says that enforcing would have done."""

from __future__ import annotations

from functools import partial

from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Table
from srml_pg.plan.transitions import Transition, transitions
from srml_pg.triggers import log, queue, reports, second_verdicts, verdicts
from srml_pg.triggers.keys import Keys
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit
from srml_pg.triggers.warn_mode import SERIALIZABLE, never_failing

_TOGETHER = 10_000
"""Rows whose corrections are played through together. Those of a larger statement go in parts."""


def report(unit: Unit, body: Body, table: Table) -> None:
    """For the handler of `table`'s queue, which takes the other waiting rows along with NEW."""
    body.declare("suspects", "json[]")
    body.declare("item", "record")
    with never_failing(unit, body, table), body.when("NEW.stage = 'commit'"):
        body.comment("Other deferred rules may still have corrections to make.")
        queue.add(
            unit,
            body,
            table,
            "verdict",
            "NEW.checks",
            keys="NEW.keys",
            rows="NEW.news, NEW.olds",
            patient="false",
        )
        body.otherwise()
        _simulate(unit, body, table)


def at_once(unit: Unit, body: Body, table: Table, checks: str, news: str, olds: str) -> None:
    """For rows whose relatives a cascade or a TRUNCATE will have removed by the statement's end."""

    def write(inner: Body) -> None:
        inner.declare("item", queue.table_of(unit, table))
        inner.declare("suspects", "json[]")
        inner.add("item.checks := checks; item.news := news; item.olds := olds;")
        inner.add(f"suspects := {_suspects(unit, table)}(item);")
        _log(unit, inner, at_commit="false")

    row = unit.row_type(table)
    signature = f"(checks int4[], news {row}[], olds {row}[]) RETURNS void"
    note = f"Warns of rows of {table.label} without waiting"
    function = unit.objects.step(table, "warn_now", signature, note, write)
    body.add(f"PERFORM {function}({checks}, {news}, {olds});")


def _simulate(unit: Unit, body: Body, table: Table) -> None:
    """Rows that were queued for the commit are those that are not `patient`."""
    body.add(f"suspects := {_suspects(unit, table)}(NEW);")
    with body.when(f"NOT {SERIALIZABLE}"):
        for other in dict.fromkeys(check.table for check in unit.plan.checks):
            waiting = f"{unit.form.qualified(queue.table_name(unit, other))} AS q"
            mine = (
                "q.writer = pg_current_xact_id() AND q.stage = NEW.stage AND q.patient ="
                " NEW.patient"
            )
            with body.block(
                f"FOR item IN DELETE FROM {waiting} WHERE {mine} RETURNING q LOOP", "END LOOP;"
            ):
                body.add(f"suspects := suspects || {_suspects(unit, other)}(item.q);")
    _log(unit, body, at_commit="NOT NEW.patient")


def _suspects(unit: Unit, table: Table) -> str:
    signature = f"(item {unit.form.qualified(queue.table_name(unit, table))}) RETURNS json[]"
    note = f"The queued rows of {table.label} that may break a rule"
    return unit.objects.step(table, "suspects", signature, note, partial(_write, unit, table))


def _write(unit: Unit, table: Table, body: Body) -> None:
    plan, row, stored = unit.plan, unit.row_type(table), verdicts.on_stored_rows(unit, table)
    body.declare("checks", "int4[] := item.checks")
    body.declare("news", f"{row}[] := item.news")
    body.declare("olds", f"{row}[] := item.olds")
    body.declare("suspects", "json[]")
    with body.when(f"item.version <> {queue.version(unit, table)}"):
        body.add("RETURN NULL;")
    if stored:
        rows = Keys("item.keys", unit.identity(table)).rows(table, table.identity)
        with body.when("item.keys IS NOT NULL"):
            body.add(f"news := ARRAY(SELECT {unit.row(table, 'r')} FROM {rows});")
    invariants = unit.numbers(check for check in plan.checks_on(table) if not check.on)
    with body.when(f"item.keys IS NULL AND checks && {invariants} AND NOT {SERIALIZABLE}"):
        verdicts.still_stored(unit, body, table)
    for check in plan.checks_on(table):
        calls = reports.calls_on(unit, check)
        fails = "true" if check.on else f"NOT {calls.holds([check])}"
        # Warn mode must not use up a sequence.
        with body.when("false" if check.volatile else unit.among(check)):
            body.add(
                f"suspects := suspects || ARRAY(SELECT {reports.suspect(unit, check)}\n"
                f"FROM {reports.source(check)}{calls.joins} WHERE {fails});"
            )
    for transition in transitions(plan, table):
        _again_at_commit(unit, body, transition)
    # Deferred rules must see the corrections of each statement, though none has been stored.
    replayed = [r for r in plan.corrections if r.table == table and not (r.deferred or r.on)]
    if replayed and any(check.deferred for check in plan.checks):
        again = f"item.patient AND checks && {unit.numbers(replayed)} AND NOT {SERIALIZABLE}"
        with body.when(f"{again} AND cardinality(suspects) > 0"):
            queue.add(
                unit,
                body,
                table,
                "commit",
                "checks",
                keys="item.keys",
                rows="item.news, NULL",
                patient="false",
            )
    body.add("RETURN suspects;")


def _again_at_commit(unit: Unit, body: Body, transition: Transition) -> None:
    """The simulation of a statement judges its rows as corrected, but not by deferred rules."""
    rule, mark = transition.rule, second_verdicts.mark(unit, transition)
    if transition.deferred and not (rule.deferred or rule.corrects):
        with body.when(f"{unit.among(rule)} AND olds IS NOT NULL AND NOT {SERIALIZABLE}"):
            second_verdicts.ask(unit, body, transition, "news", "olds")
        with body.when(f"checks = {mark}"):
            body.add(
                f"RETURN ARRAY(SELECT {reports.suspect(unit, rule)} FROM {reports.source(rule)}\n"
                f"WHERE {unit.differ(transition.watched, 'r', 'o')});"
            )


def _log(unit: Unit, body: Body, *, at_commit: str) -> None:
    body.declare("violations", "jsonb[]")
    body.declare("violation", "jsonb")
    parts = (
        "SELECT json_agg(s ORDER BY n)::text FROM unnest(suspects) WITH ORDINALITY AS u(s, n)"
        f" GROUP BY n / {_TOGETHER}"
    )
    found = f"srml._simulate({literal(unit.form.evaluator)}, p.suspects, {at_commit})"
    with body.block(
        f"FOR violation IN SELECT v FROM ({parts}) AS p(suspects), {found} AS v LOOP", "END LOOP;"
    ):
        for table in dict.fromkeys(check.table for check in unit.plan.checks):
            named = f"({literal(table.schema)}, {literal(table.name)})"
            with body.when(f"(violation ->> 'schema', violation ->> 'table') = {named}"):
                body.add(f"PERFORM {log.recorder(unit, table)}(violation ->> 'action', violation);")
        with body.when(f"({verdicts.ENOUGH}) IS NOT TRUE"):
            body.add("violations := violations || violation;")
    with body.when("violations IS NOT NULL"):
        body.add(f"PERFORM {unit.form.helper('warn')}(violations);")
