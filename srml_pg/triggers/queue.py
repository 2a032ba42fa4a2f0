"""Work that must wait: for the end of the statement, or for the commit.

PostgreSQL has no trigger for "after all others". So each statement notes in a setting that it is
under way, from its BEFORE trigger to its AFTER trigger, and so does each correction. While one is,
data may be half written: a correction that reads it goes into the table's queue, and so does a
verdict that fails. Whoever finishes last has the queues worked off, corrections first.

A writer can change that setting, and so nothing depends on it but timing. The queue is a table
with deferred constraint triggers: if nobody has them fired earlier, the commit does.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Literal

from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.plan import by_update
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Table
from srml_pg.plan.transitions import transitions
from srml_pg.triggers.locks import call
from srml_pg.triggers.objects import digest, trigger_name
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.relatives import is_deferrable, lacks_parent, postponed
from srml_pg.triggers.unit import Unit

Stage = Literal["correction", "verdict", "commit"]

UNDER_WAY = "current_setting('srml.under_way', true)"
"""A word for each statement, and a star for each correction. The word names a plan, a table and an
event, as in `a1b2c3d4e5INSERT`."""

ANY_UNDER_WAY = f"btrim({UNDER_WAY}, '*') <> ''"
"""The condition that a statement is under way, on any table."""


def word(unit: Unit, table: Table) -> str:
    return _plan_word(unit) + _table_word(table)


def _plan_word(unit: Unit) -> str:
    return digest(unit.form.schema, unit.form.prefix, length=4)


def _table_word(table: Table) -> str:
    return digest(table.schema, table.name, length=6)


def begin(word: str) -> str:
    """SQL that notes a statement. `word` lacks only the event."""
    words = f"pg_catalog.concat(pg_catalog.{UNDER_WAY}, {word}, TG_OP)"
    return f"pg_catalog.set_config('srml.under_way', {words}, true)"


def announcer(unit: Unit) -> str:
    """The function of a BEFORE trigger, which is given the statement's word less its event."""

    def write(body: Body) -> None:
        # It runs on the writer's search path, since a SET clause would double its cost.
        body.declare("noted", f"pg_catalog.text := {begin('TG_ARGV[0]')}")
        body.add("RETURN NULL;")

    note = "Notes that a statement is under way"
    return unit.objects.step(unit.plan.tables[0], "begin", "() RETURNS trigger", note, write)


@contextmanager
def correcting(body: Body, only_if: str | None = None) -> Iterator[None]:
    """Notes that what is inside is a correction under way."""
    star = f"CASE WHEN {only_if} THEN '*' END" if only_if else "'*'"
    # Qualified, because the UPDATE has the user's schemas on its search path.
    noted = f"pg_catalog.concat({star}, pg_catalog.{UNDER_WAY})"
    assign = f"{body.declare('under_way', 'text')} := pg_catalog.set_config('srml.under_way'"
    body.add(f"{assign}, {noted}, true);")
    yield
    start = f"CASE WHEN {only_if} THEN 2 ELSE 1 END" if only_if else "2"
    body.add(f"{assign}, pg_catalog.substr(under_way, {start}), true);")


def end(unit: Unit, body: Body, word: str) -> None:
    body.declare("ended", f"text := {unit.form.helper('end')}({word}, TG_OP)")


def is_under_way(unit: Unit, tables: Iterable[Table]) -> str:
    """The condition that a statement on any of `tables` is under way."""
    return f"concat({UNDER_WAY}) ~ '{'|'.join(sorted(word(unit, table) for table in tables))}'"


def correction_must_wait(unit: Unit, rules: Iterable[BoundRule]) -> str:
    """A statement is under way on what the rules read. Their result would be provisional; and
    PostgreSQL refuses to update a row that an unfinished UPDATE or DELETE is about to write.

    So is one on a table that the corrected rows refer to. A second UPDATE of a row checks its
    foreign keys again, which fails until that statement's cascade has run.
    """
    tables: dict[str, None] = {}
    foreign: dict[str, None] = {}
    for rule in rules:
        foreign |= {_table_word(table): None for id, table in unit.form.upstream if id == rule.id}
        near = {rule.table, *_parents(unit, [rule.table])}
        own = (table for table in unit.plan.tables if table in near)
        tables |= {_table_word(table) + "[UD]": None for table in own}
        for source in (rule, *(each for each in unit.plan.feeding(rule) if not each.deferred)):
            tables |= {_table_word(walk[-1].table): None for walk in source.reads if walk}
    pattern = "|".join([f"{_plan_word(unit)}({'|'.join(tables)})", *foreign])
    return f"({UNDER_WAY} <> '' AND {UNDER_WAY} ~ '{pattern}')"


def cascade_may_follow(unit: Unit, check: Check) -> str | None:
    """The condition that a cascade may still reach what the check reads; None if none can.

    PostgreSQL runs a cascade's second step after the triggers of the statement that began it, and
    so the first step is still under way. A statement on the check's own table or above it is more
    likely one that encloses the write, whose end must not decide the verdict.
    """

    def and_above(tables: Iterable[Table]) -> set[Table]:
        found = set(tables)
        while parents := _parents(unit, found) - found:
            found |= parents
        return found

    read = _parents(unit, {walk[-1].table for walk in check.reads if walk})
    words = sorted(word(unit, table) for table in and_above(read) - and_above([check.table]))
    return f"concat({UNDER_WAY}) ~ '({'|'.join(words)})[UD]'" if words else None


def _parents(unit: Unit, tables: Iterable[Table]) -> set[Table]:
    """Those of the plan's tables to which any of `tables` has a foreign key."""
    names = {key.parent for table in tables for key in table.foreign_keys}
    return {table for table in unit.plan.tables if (table.schema, table.name) in names}


def _unfinished(unit: Unit) -> str:
    """A pattern for all that may still change what the plan's rules read, in any plan."""
    tables = dict.fromkeys((*unit.plan.tables, *unit.form.peers))
    return f"'[*]|{'|'.join(map(_table_word, tables))}'"


def verdict_must_wait(unit: Unit) -> str:
    return f"{unit.form.helper('is_unfinished')}({_unfinished(unit)})"


def finish(unit: Unit, body: Body) -> None:
    """Raises the violations that have been found, or else works off the queues that are due."""
    body.declare("violations", "pg_catalog.jsonb[]")
    with body.when("violations IS NOT NULL OR current_setting('srml.queued', true) <> ''"):
        body.add(f"PERFORM {unit.form.helper('finish')}(violations);")


def has_rows(unit: Unit, table: Table) -> bool:
    """Whether the queue takes rows as they were written, and not only the keys of stored rows."""
    checks = unit.plan.checks_on(table)
    if unit.plan.warns or postponed(unit.plan, table) or transitions(unit.plan, table):
        return True
    if table.kind == "p" and any(check.on for check in checks):
        return True
    return any(
        check.deferred if check.on and check.local else can_wait(unit, check)
        for check in checks
        if check.on or (check.local and not check.deferred)
    )


def needless(unit: Unit, table: Table) -> set[str]:
    """The parameters, columns and stages for which a script has no use on this table.

    The extension keeps them all, because its queues outlive a change of the rules. A script works
    off the queues of the one before it, and makes its own.
    """
    if unit.form.evaluator:
        return set()
    if has_rows(unit, table) or table.kind == "p":
        return {"version"}
    checks = unit.plan.checks_on(table)
    early = any(lacks_parent(check, "r", is_deferrable) for check in checks)
    needed = {
        "version": False,
        "checks": len(checks) > 1 or any(c.on or (c.local and not c.deferred) for c in checks),
        "olds": any(check.on for check in checks),
        "patient": early,
        "commit": early or any(check.deferred for check in checks),
    }
    return {name for name, is_needed in needed.items() if not is_needed}


def can_wait(unit: Unit, check: Check) -> bool:
    """Whether a later write of the same statement could still change the check's verdict."""
    if not check.local or unit.plan.warns:
        return True
    corrected_later = any(map(by_update, unit.plan.checks_on(check.table)))
    return not check.on and (corrected_later or bool(postponed(unit.plan, check.table)))


def version(unit: Unit, table: Table) -> str:
    """Tells whether the numbers of checks in the queue still mean the rules that they meant."""
    return literal(digest([(unit.plan.number(c), c.id) for c in unit.plan.checks_on(table)]))


def table_name(unit: Unit, table: Table) -> str:
    return unit.objects.name(table, "queue", _columns(unit, table))


def table_of(unit: Unit, table: Table) -> str:
    note = f"Rows of {table.label} that wait for a rule"
    return unit.objects.table(table_name(unit, table), _columns(unit, table), note)


def last_queued(unit: Unit, table: Table) -> str:
    """The name of a setting for the place of the newest row that is queued for no check."""
    return f"'srml.last_{digest(unit.form.schema, table_name(unit, table), length=6)}'"


def handler_name(unit: Unit, table: Table) -> str:
    return unit.objects.name(table, "dequeue", _columns(unit, table))


def _columns(unit: Unit, table: Table) -> str:
    key = f"{unit.identity(table).sql}[]"
    same = {"patient": "bool", "version": "text", "checks": "int4[]", "single": key}
    columns = f"writer xid8, stage text, round int4, {unit.declared(table, **same, keys=key)}"
    unique = unit.given(table, **{name: name for name in same})
    return f"{columns}{_row_arrays(unit, table)}, UNIQUE (writer, stage, {unique})"


def _row_arrays(unit: Unit, table: Table) -> str:
    row = unit.row_type(table)
    return f", news {row}[], olds {row}[]" * has_rows(unit, table)


def add(
    unit: Unit,
    body: Body,
    table: Table,
    stage: Stage,
    checks: str,
    *,
    keys: str = "NULL",
    rows: str = "NULL, NULL",
    patient: str = "patient",
) -> None:
    """Queues `checks` for the stored rows that have `keys`, or for `rows` and their old versions.

    The queue is a table, so savepoints apply to it. A key that is written one statement at a time
    is queued once.
    """
    assert unit.needs(table, stage)
    unit.stages.setdefault(table, set()).add(stage)
    key = f"{unit.identity(table).sql}[]"
    parameters = unit.declared(table, stage="text", checks="int4[]", patient="bool", keys=key)
    function = unit.objects.step(
        table,
        "enqueue",
        f"({parameters}{_row_arrays(unit, table)}) RETURNS bool",
        f"Has rows of {table.label} wait",
        partial(_enqueue, unit, table),
    )
    given = unit.given(table, stage=f"'{stage}'", checks=checks, patient=patient, keys=keys)
    call(body, f"{function}({given}{f', {rows}' * has_rows(unit, table)})")


def _enqueue(unit: Unit, table: Table, body: Body) -> None:
    helper, queue = unit.form.helper, table_of(unit, table)
    trigger = trigger_name("%s", f"{unit.form.qualified(handler_name(unit, table))}()")
    noted = f"stage, {literal(unit.form.schema)}, format('{trigger}', stage), {_unfinished(unit)}"
    values = unit.given(
        table,
        round=f"{helper('queueing')}({noted})",
        patient="patient",
        version=version(unit, table),
        checks="checks",
        single="\n  CASE WHEN cardinality(keys) = 1 THEN keys END",
        keys="keys" + ", news, olds" * has_rows(unit, table),
    )
    insert = f"INSERT INTO {queue}\nVALUES (pg_current_xact_id(), stage, {values})"
    insert += " ON CONFLICT DO NOTHING"
    if table.kind == "p":
        insert += (
            f"\nRETURNING CASE checks WHEN '{{}}' THEN set_config({last_queued(unit, table)},"
            f" ctid::text, true) END IS NULL INTO {body.declare('done', 'bool')}"
        )
    if unit.needs(table, "commit"):
        # It is counted first, because its trigger may fire at once.
        with body.when("stage = 'commit'"):
            body.add(f"PERFORM {helper('count_deferred')}(1);")
    body.add(f"{insert};")
    if unit.needs(table, "commit"):
        with body.when("NOT FOUND AND stage = 'commit'"):
            body.add(f"PERFORM {helper('count_deferred')}(-1);")
    body.add("RETURN true;")
