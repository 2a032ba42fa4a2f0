"""Judges an update a second time, if its row has been corrected since: see `plan/transitions.py`.

The update's two versions wait in the queue until all corrections are made. The corrected columns
are then taken from the stored row, so that the rule sees the change from the old row to the right
one. This can only refuse: a stamp that would have come out otherwise is not written again.
"""

from __future__ import annotations

from functools import partial

from srml_pg.plan.plan import by_name
from srml_pg.plan.quoting import literal
from srml_pg.plan.transitions import Transition
from srml_pg.triggers import corrections, locks, queue, reports
from srml_pg.triggers.keys import same_key
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.relatives import open_tables
from srml_pg.triggers.unit import Unit


def mark(unit: Unit, transition: Transition) -> str:
    """What stands for it among the queue's `checks`: a number that no check has."""
    return f"'{{{len(unit.plan.checks) + unit.plan.number(transition.rule)}}}'"


def ask(unit: Unit, body: Body, transition: Transition, news: str, olds: str) -> None:
    deferred = any(rule.deferred for rule in (transition.rule, *transition.sources))
    stage: queue.Stage = "commit" if deferred else "verdict"
    table, rows = transition.rule.table, f"{news}, {olds}"
    queue.add(unit, body, table, stage, mark(unit, transition), rows=rows, patient="false")


def function(unit: Unit, transition: Transition) -> str:
    rule = transition.rule
    row = unit.row_type(rule.table)
    return unit.objects.step(
        rule.table,
        "judge_again",
        f"(news {row}[], olds {row}[], may_wait bool) RETURNS jsonb[]",
        f"Judges updates of {rule.table.label} again, on the rows as corrected",
        partial(_write, unit, transition),
        unit.plan.number(rule),
    )


def _write(unit: Unit, transition: Transition, body: Body) -> None:
    rule, table = transition.rule, transition.rule.table
    with body.when("may_wait"):  # A verdict comes after the last deferred correction.
        own = mark(unit, transition)
        queue.add(unit, body, table, "verdict", own, rows="news, olds", patient="false")
        body.add("RETURN NULL;")
    body.comment("A writer can have this run early, so it does not count on the queue's order.")
    key = unit.identity(table).of("r", table.identity)
    body.declare("keys", f"{unit.identity(table).sql}[]")
    body.add(f"keys := ARRAY(SELECT DISTINCT {key} FROM unnest(news) AS r ORDER BY 1);")
    numbers = unit.numbers(transition.sources)
    locks.call(body, corrections.call(unit, table, "keys", numbers, may_wait="false"))
    columns = by_name(unit.plan.columns[table])
    fields = ", ".join(f"{'t' if c in transition.lagging else 'r'}.{c.sql}" for c in columns)
    stored = f"SELECT * FROM {table.sql} AS t WHERE {same_key(table.identity, 't', 'r')} OFFSET 0"
    _refuse_lost_rows(unit, body, transition, stored)
    body.add(
        f"SELECT array_agg(ROW({fields})::{unit.row_type(table)}), array_agg(u.old)"
        f" INTO news, olds\nFROM {reports.source(rule)}\n"
        f"CROSS JOIN LATERAL ({stored}) AS t WHERE {unit.differ(transition.lagging, 't', 'r')};"
    )
    with body.when("news IS NULL"):
        body.add("RETURN NULL;")
    open_tables(body, [rule])
    body.add(f"RETURN {reports.function(unit, table)}(news, olds, {unit.numbers([rule])});")


def _refuse_lost_rows(unit: Unit, body: Body, transition: Transition, stored: str) -> None:
    """A row that is not under its key has been deleted, unless it has another key by now. That
    cannot be ruled out if this transaction has written a row that shows the same change."""
    rule, table = transition.rule, transition.rule.table
    shown = by_name({*transition.watched, *filter(None, [rule.target])} - {*table.identity})
    own, other = (f"ROW({', '.join(unit.compared(c, a) for c in shown)})::text" for a in "rt")
    listed = f"SELECT FROM unnest(news) AS r WHERE {same_key(table.identity, 't', 'r')}"
    body.declare("lost", "text[]")
    body.add(f"lost := ARRAY(SELECT {own} FROM unnest(news) AS r WHERE NOT EXISTS ({stored}));")
    with body.when("lost <> '{}'"):
        body.add(
            f"PERFORM FROM {table.sql} AS t WHERE age(t.xmin) <= 0 AND {other} = ANY (lost)\n"
            f"  AND NOT EXISTS ({listed}) LIMIT 1;"
        )
        message = f'rule "{rule.id}" has yet to judge a row of {table.label} that has lost its key'
        hint = "Delete the row or change its key in a later transaction."
        with body.when("FOUND"):
            body.add(
                f"RAISE feature_not_supported USING MESSAGE = {literal(message)},"
                f" HINT = {literal(hint)};"
            )
