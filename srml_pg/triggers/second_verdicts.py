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


def mark(unit: Unit, *transitions: Transition) -> str:
    """What stands for them among the queue's `checks`. No check has a negative number, and -1 is
    for `moves`."""
    return f"'{{{','.join(str(-2 - unit.plan.number(each.rule)) for each in transitions)}}}'"


def ask(unit: Unit, body: Body, transition: Transition, news: str, olds: str) -> None:
    stage: queue.Stage = "commit" if transition.deferred else "verdict"
    table, rows = transition.rule.table, f"{news}, {olds}"
    queue.add(unit, body, table, stage, mark(unit, transition), rows=rows, patient="false")


def refuse_new_keys(unit: Unit, body: Body, transition: Transition, updated: str) -> None:
    """A waiting row is found again by its key, and one that is not found is taken to be deleted.
    `updated` is a FROM clause for the rows `r` of an update and their old versions `o`."""
    rule, table = transition.rule, transition.rule.table
    waiting = (
        f"SELECT FROM {unit.form.qualified(queue.table_name(unit, table))} AS q,"
        f" unnest(q.news) AS w WHERE q.checks = {mark(unit, transition)}"
        f" AND {same_key(table.identity, 'w', 'o')}"
    )
    changed = unit.differ(table.identity, "r", "o")
    body.add(f"PERFORM FROM {updated}\nWHERE {changed} AND EXISTS ({waiting}) LIMIT 1;")
    message = f'a row of {table.label} cannot change its key while it waits for rule "{rule.id}"'
    hint = "Run SET CONSTRAINTS ALL IMMEDIATE first."
    with body.when("FOUND"):
        body.add(
            f"RAISE feature_not_supported USING MESSAGE = {literal(message)},"
            f" HINT = {literal(hint)};"
        )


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
    body.add(
        f"SELECT array_agg(ROW({fields})::{unit.row_type(table)}), array_agg(u.old)"
        f" INTO news, olds\nFROM {reports.source(rule)}\n"
        f"CROSS JOIN LATERAL ({stored}) AS t WHERE {unit.differ(transition.lagging, 't', 'r')};"
    )
    with body.when("news IS NULL"):
        body.add("RETURN NULL;")
    open_tables(body, [rule])
    body.add(f"RETURN {reports.function(unit, table)}(news, olds, {unit.numbers([rule])});")
