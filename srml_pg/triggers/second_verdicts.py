"""Judges an update a second time, if its row has been corrected since: see `plan/transitions.py`.

The update's two versions wait in the queue until all corrections are made. The corrected columns
are then taken from the stored row, so that the rule sees the change from the old row to the right
one. This can only refuse: a stamp that would have come out otherwise is not written again.
"""

from __future__ import annotations

from functools import partial

from srml_pg.plan.plan import by_name
from srml_pg.plan.transitions import Transition
from srml_pg.triggers import corrections, locks, queue, reports
from srml_pg.triggers.keys import same_key
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.relatives import is_deferrable, lacks_parent, open_tables
from srml_pg.triggers.unit import Unit


def mark(unit: Unit, *transitions: Transition) -> str:
    """What stands for them among the queue's `checks`. No check has a negative number, and -1 is
    for `moves`."""
    return f"'{{{','.join(str(-2 - unit.plan.number(each.rule)) for each in transitions)}}}'"


def ask(unit: Unit, body: Body, transition: Transition, news: str, olds: str) -> None:
    stage: queue.Stage = "commit" if transition.deferred else "verdict"
    table, rows = transition.rule.table, f"{news}, {olds}"
    patient = "false" if transition.deferred else "true"
    queue.add(unit, body, table, stage, mark(unit, transition), rows=rows, patient=patient)


def note(unit: Unit, body: Body, transition: Transition, news: str, olds: str) -> None:
    """Takes updated rows whose watched columns or keys have changed. It is a function of its own
    because the statement's trigger is STABLE, and does not see what the statement has written."""
    rule = transition.rule
    row = unit.row_type(rule.table)
    function = unit.objects.step(
        rule.table,
        "note_change",
        f"(news {row}[], olds {row}[]) RETURNS bool",
        f"Has updates of {rule.table.label} wait for a second verdict",
        partial(_note, unit, transition),
        unit.plan.number(rule),
    )
    locks.call(body, f"{function}({news}, {olds})")


def _note(unit: Unit, transition: Transition, body: Body) -> None:
    rule, source = transition.rule, reports.source(transition.rule)
    _refuse_new_keys(unit, body, transition)
    body.add(
        f"SELECT array_agg({unit.row(rule.table, 'r')}), array_agg(u.old) INTO news, olds\n"
        f"FROM {source} WHERE {unit.differ(transition.watched, 'r', 'o')};"
    )
    with body.when("news IS NOT NULL"):
        with body.when(f"current_setting({_rekeyed(unit, transition)}, true) = 'on'"):
            _refuse_lost_rows(unit, body, transition)
        ask(unit, body, transition, "news", "olds")
    body.add("RETURN true;")


def _refuse_new_keys(unit: Unit, body: Body, transition: Transition) -> None:
    """A waiting row is found again by its key, and one that is not found is taken to be deleted."""
    table = transition.rule.table
    waiting = (
        f"SELECT FROM {queue.table_of(unit, table)} AS q, unnest(q.news) AS w"
        f" WHERE q.checks = {mark(unit, transition)} AND {same_key(table.identity, 'w', 'o')}"
    )
    changed, source = unit.differ(table.identity, "r", "o"), reports.source(transition.rule)
    with body.when(f"EXISTS (SELECT FROM {source} WHERE {changed})"):
        body.add(f"PERFORM set_config({_rekeyed(unit, transition)}, 'on', true);")
        body.add(f"PERFORM FROM {source}\nWHERE {changed} AND EXISTS ({waiting}) LIMIT 1;")
        _refuse_if_found(body, transition, "Run SET CONSTRAINTS ALL IMMEDIATE first.")


def _rekeyed(unit: Unit, transition: Transition) -> str:
    """The name of a setting that says that this transaction has changed a key in the table."""
    return f"'srml.rekeyed_{queue.word(unit, transition.rule.table)}'"


def _refuse_lost_rows(unit: Unit, body: Body, transition: Transition) -> None:
    """A trigger or a cascade may have given a row another key before it could be queued. If it is
    not under its own, no other row as new as this transaction may show the same change."""
    rule, table = transition.rule, transition.rule.table
    shown = by_name({*transition.watched, *filter(None, [rule.target])} - {*table.identity})
    own, other = (f"ROW({', '.join(unit.compared(c, a) for c in shown)})::text" for a in "rt")
    rows, same = "unnest(news) AS r", same_key(table.identity, "t", "r")
    stored = _stored(transition)
    body.declare("lost", "text[]")
    body.add(f"lost := ARRAY(SELECT {own} FROM {rows} WHERE NOT EXISTS ({stored}));")
    with body.when("lost <> '{}'"):
        body.add(
            f"PERFORM FROM {table.sql} AS t WHERE age(t.xmin) <= 0 AND {other} = ANY (lost)\n"
            f"  AND NOT EXISTS (SELECT FROM {rows} WHERE {same}) LIMIT 1;"
        )
        _refuse_if_found(body, transition, "Change the key in an earlier statement.")


def _stored(transition: Transition) -> str:
    """A query for the stored row that has the key of the row `r`."""
    table = transition.rule.table
    return f"SELECT * FROM {table.sql} AS t WHERE {same_key(table.identity, 't', 'r')} OFFSET 0"


def _refuse_if_found(body: Body, transition: Transition, hint: str) -> None:
    rule, table = transition.rule, transition.rule.table
    message = f'a row of {table.label} cannot change its key while it waits for rule "{rule.id}"'
    with body.when("FOUND"):
        body.fail("feature_not_supported", message, hint)


def function(unit: Unit, transition: Transition) -> str:
    rule = transition.rule
    row = unit.row_type(rule.table)
    return unit.objects.step(
        rule.table,
        "judge_again",
        f"(news {row}[], olds {row}[], may_wait bool, patient bool) RETURNS jsonb[]",
        f"Judges updates of {rule.table.label} again, on the rows as corrected",
        partial(_write, unit, transition),
        unit.plan.number(rule),
    )


def _write(unit: Unit, transition: Transition, body: Body) -> None:
    rule, table = transition.rule, transition.rule.table
    own, stored = mark(unit, transition), _stored(transition)
    with body.when("may_wait"):  # A verdict comes after the last deferred correction.
        queue.add(unit, body, table, "verdict", own, rows="news, olds")
        body.add("RETURN NULL;")
    lacking = (lacks_parent(source, "t", is_deferrable) for source in transition.sources)
    if early := " OR ".join(filter(None, lacking)):
        # A row that has come before its parent is not corrected until that comes.
        rows = f"unnest(news) AS r, LATERAL ({stored}) AS t"
        with body.when(f"patient AND EXISTS (SELECT FROM {rows} WHERE {early})"):
            queue.add(unit, body, table, "commit", own, rows="news, olds", patient="false")
            body.add("RETURN NULL;")
    body.comment("A writer can have this run early, so it does not count on the queue's order.")
    key = unit.identity(table).of("r", table.identity)
    body.declare("keys", f"{unit.identity(table).sql}[]")
    body.add(f"keys := ARRAY(SELECT DISTINCT {key} FROM unnest(news) AS r ORDER BY 1);")
    numbers = unit.numbers(transition.sources)
    locks.call(body, corrections.call(unit, table, "keys", numbers, may_wait="false"))
    columns = by_name(unit.plan.columns[table])
    fields = ", ".join(f"{'t' if c in transition.lagging else 'r'}.{c.sql}" for c in columns)
    body.add(
        f"SELECT array_agg(ROW({fields})::{unit.row_type(table)}), array_agg(u.old)"
        f" INTO news, olds\nFROM {reports.source(rule)}\n"
        f"CROSS JOIN LATERAL ({stored}) AS t WHERE {unit.differ(transition.lagging, 't', 'r')};"
    )
    with body.when("news IS NULL"):
        body.add("RETURN NULL;")
    open_tables(body, [rule])
    body.add(f"RETURN {reports.function(unit, table)}(news, olds, {unit.numbers([rule])});")
