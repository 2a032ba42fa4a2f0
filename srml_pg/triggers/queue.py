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
from typing import Literal

from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.plan import by_update
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Table
from srml_pg.plan.transitions import transitions
from srml_pg.triggers.locks import call
from srml_pg.triggers.objects import digest, trigger_name
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.relatives import postponed
from srml_pg.triggers.unit import Unit

Stage = Literal["correction", "verdict", "commit"]

UNDER_WAY = "current_setting('srml.under_way', true)"
"""A word for each statement, and a star for each correction. The word names a plan, a table and an
event, as in `a1b2c3d4e5INSERT`."""

ANY_UNDER_WAY = f"btrim({UNDER_WAY}, '*') <> ''"
"""The condition that a statement is under way, on any table."""

_HEAD_LENGTH = 10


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


def end(body: Body, word: str) -> None:
    """Removes a statement's word: once, since a statement around this one may have the same.

    If the word is missing, a writer has changed the setting, and all of it is dropped.
    """
    place = f"nullif(strpos({UNDER_WAY}, {word} || TG_OP), 0)"
    rest = f"overlay({UNDER_WAY} PLACING '' FROM {place} FOR {_HEAD_LENGTH} + length(TG_OP))"
    body.declare("ended", f"text := set_config('srml.under_way', {rest}, true)")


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
    for rule in rules:
        parents = {key.parent for key in rule.table.foreign_keys}
        own = (t for t in unit.plan.tables if t == rule.table or (t.schema, t.name) in parents)
        tables |= {_table_word(table) + "[UD]": None for table in own}
        for source in (rule, *(each for each in unit.plan.feeding(rule) if not each.deferred)):
            tables |= {_table_word(walk[-1].table): None for walk in source.reads if walk}
    return f"({UNDER_WAY} <> '' AND {UNDER_WAY} ~ '{_plan_word(unit)}({'|'.join(tables)})')"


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


def last_queued(unit: Unit, table: Table) -> str:
    """The name of a setting for the place of the newest row that is queued for no check."""
    return f"'srml.last_{digest(unit.form.schema, table_name(unit, table), length=6)}'"


def handler_name(unit: Unit, table: Table) -> str:
    return unit.objects.name(table, "dequeue", _columns(unit, table))


def _columns(unit: Unit, table: Table) -> str:
    key = unit.identity(table).sql
    columns = "writer xid8, stage text, round int4, patient bool, version text, checks int4[]"
    columns += f", single {key}[], keys {key}[]"
    if has_rows(unit, table):
        columns += f", news {unit.row_type(table)}[], olds {unit.row_type(table)}[]"
    return f"{columns}, UNIQUE (writer, stage, patient, version, checks, single)"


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
    unit.stages.setdefault(table, set()).add(stage)
    with_rows, helper = has_rows(unit, table), unit.form.helper
    note = f"Rows of {table.label} that wait for a rule"
    queue = unit.objects.table(table_name(unit, table), _columns(unit, table), note)
    handler = f"{unit.form.qualified(handler_name(unit, table))}()"

    def write(inner: Body) -> None:
        if table.kind == "p":
            inner.declare("done", "bool")
        inner.add(
            f"INSERT INTO {queue} VALUES (pg_current_xact_id(), stage,\n"
            f"  {helper('queueing')}(stage, {literal(unit.form.schema)}, trigger_name,"
            f" {_unfinished(unit)}), patient,\n "
            f" {version(unit, table)}, checks, CASE WHEN cardinality(keys) = 1 THEN keys END, keys"
            f"{', news, olds' * with_rows})\nON CONFLICT DO NOTHING"
            + (
                f" RETURNING CASE checks WHEN '{{}}' THEN set_config({last_queued(unit, table)},"
                " ctid::text, true) END IS NULL INTO done;"
                if table.kind == "p"
                else ";"
            )
        )
        with inner.when("NOT FOUND AND stage = 'commit'"):
            inner.add(f"PERFORM {helper('count_deferred')}(-1);")
        inner.add("RETURN true;")

    parameters = (
        "stage text, trigger_name text, checks int4[], patient bool, keys"
        f" {unit.identity(table).sql}[]"
    )
    if with_rows:
        parameters += f", news {unit.row_type(table)}[], olds {unit.row_type(table)}[]"
    function = unit.objects.step(table, "enqueue", f"({parameters}) RETURNS bool", note, write)
    name = "NULL" if stage == "commit" else literal(trigger_name(stage, handler))
    call(
        body, f"{function}('{stage}', {name}, {checks}, {patient}, {keys}{f', {rows}' * with_rows})"
    )
