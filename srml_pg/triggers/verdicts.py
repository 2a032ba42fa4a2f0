"""Step 5: judging rows. A verdict that passes stands, since any later change wakes the rule again.
One that fails stands only on the finished statement, and on the rows rather than a running total.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.plan import by_update, first_hops, rereads_target
from srml_pg.plan.quoting import literal, regclass
from srml_pg.plan.tables import Table
from srml_pg.triggers import corrections, locks, queue, reports, totals
from srml_pg.triggers.keys import Keys, has_key, same_key
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.relatives import is_deferrable, lacks_parent, open_tables, refuse_early_row
from srml_pg.triggers.rule_functions import Calls
from srml_pg.triggers.unit import Unit


def on_stored_rows(unit: Unit, table: Table) -> list[Check]:
    """The checks that are judged on rows which are found by their keys."""
    return [c for c in unit.plan.checks_on(table) if not c.on and (c.deferred or not c.local)]


def on_written_rows(unit: Unit, table: Table) -> list[Check]:
    """The checks that are judged on rows as they were written."""
    own = (c for c in unit.plan.checks_on(table) if c.on or (c.local and not c.deferred))
    return [
        c for c in own if unit.plan.warns or not (c.on and c.corrects) or is_repeatable(unit, c)
    ]


def is_repeatable(unit: Unit, stamp: Check) -> bool:
    """Whether a stamp would come out the same on the row as stored. Only such a one is judged
    afterwards, which shows whether a later trigger has undone it."""
    if not (isinstance(stamp, BoundRule) and stamp.local and stamp.immutable):
        return False
    order, inputs = unit.plan.corrections, unit.plan.feeding(stamp)
    return not any(
        rereads_target(rule)
        or any(
            order.index(writer) > order.index(rule)
            for writer in unit.plan.writers(rule)
            if writer.table == stamp.table
        )
        for rule in inputs
        if rule.table == stamp.table
    )


def judge(
    unit: Unit,
    body: Body,
    table: Table,
    keys: str,
    checks: str,
    *,
    may_wait: str = "true",
    patient: str = "true",
) -> None:
    """Collects the violations of `checks` among the stored rows that have `keys`."""
    key = f"{unit.identity(table).sql}[]"
    parameters = unit.declared(table, keys=key, checks="int4[]", may_wait="bool", patient="bool")
    note, write = f"Judges stored rows of {table.label}", partial(_by_keys, unit, table)
    function = unit.objects.step(table, "judge", f"({parameters}) RETURNS jsonb[]", note, write)
    given = unit.given(table, keys=keys, checks=checks, may_wait=may_wait, patient=patient)
    collect(body, f"{function}({given})")


def _by_keys(unit: Unit, table: Table, body: Body) -> None:
    keys, checks = Keys("keys", unit.identity(table)), on_stored_rows(unit, table)
    rows, several = keys.rows(table, table.identity), unit.needs(table, "checks")
    for check in checks:
        calls = Calls(unit, kept=True)
        fails = f"NOT {calls.holds([check])}"
        with body.when(unit.among(check)):
            # These come here with one key only if something is wrong, and need not be quick.
            flat = any(totals.is_flat(unit, check, k.lock) for k in unit.translations[check].kept)
            for case in keys.cases(body, worthwhile=not (by_update(check) or flat)):
                body.add(
                    f"PERFORM FROM {case.rows(table, table.identity)}{calls.joins}\nWHERE {fails}"
                    " LIMIT 1;"
                )
            if several:
                with body.when("FOUND"):
                    failing = body.declare("failing", "int4[]")
                    body.add(f"{failing} := failing || {unit.plan.number(check)};")
    with body.when("failing IS NULL" if several else "NOT FOUND"):
        body.add("RETURN NULL;")
    if several:
        body.add("checks := failing;")
    if _wait(unit, body, table, keys="keys"):
        return
    for check in checks:
        if lacking := lacks_parent(check, "r", is_deferrable):
            # By the commit the parent has come, the row has gone, or the foreign key has refused.
            tests = ["patient", unit.among(check), f"EXISTS (SELECT FROM {rows} WHERE {lacking})"]
            with body.when(" AND ".join(filter(None, tests))):
                queue.add(
                    unit, body, table, "commit", unit.numbers([check]), keys="keys", patient="false"
                )
                without = f"checks := array_remove(checks, {unit.plan.number(check)});"
                body.add(without if several else "RETURN NULL;")
    _recount(unit, body, checks, keys)
    open_tables(body, unit.verdicts.slow.keys() & checks)
    body.declare("news", f"{unit.row_type(table)}[]")
    with body.block(f"FOR news IN {unit.batches(table, rows)} LOOP", "END LOOP;"):
        collect(body, reports.call(unit, table, "news", "NULL", "checks"))
        body.add(f"EXIT WHEN {ENOUGH};")
    body.add("RETURN violations;")


def by_rows(unit: Unit, table: Table) -> str:
    """A function for the violations of `checks` among rows as they were written."""
    row = unit.row_type(table)
    signature = f"(news {row}[], olds {row}[], checks int4[], may_wait bool) RETURNS jsonb[]"
    note = f"Judges rows written to {table.label}"
    return unit.objects.step(
        table, "judge_written", signature, note, partial(_by_rows, unit, table)
    )


def _by_rows(unit: Unit, table: Table, body: Body) -> None:
    checks = on_written_rows(unit, table)
    if unit.plan.warns:
        _wait(unit, body, table, rows="news, olds", patient="true")
        return
    found = reports.call(unit, table, "news", "olds", "checks")
    body.declare("violations", "jsonb[]")
    for check in (check for check in checks if not check.local):
        with body.when(unit.among(check)):
            _wait_for_relatives(unit, body, check)
            open_tables(body, [check])
    body.add(f"violations := {found};")
    early = {
        c: f"({unit.among(c)} AND {test})" for c in checks if (test := _has_early_row(unit, c))
    }
    with body.when(" AND NOT ".join(["violations IS NULL", *early.values()])):
        body.add("RETURN NULL;")
    if waiting := [check for check in checks if queue.can_wait(unit, check) or check.deferred]:
        with body.when(unit.any_among(waiting)):
            _wait(unit, body, table, rows="news, olds", patient="true")
    for check, test in early.items():
        with body.when(f"violations IS NULL AND {test}"):
            hint = "Write the parent first, or defer the rule for as long as the key."
            refuse_early_row(body, check, "foreign_key_violation", hint)
    if invariants := [check for check in checks if not check.on]:
        with body.when(unit.any_among(invariants)):
            if corrections.rules_on(unit, table) and unit.totals:
                keys = Keys(
                    body.declare("keys", f"{unit.identity(table).sql}[]"), unit.identity(table)
                )
                body.add(
                    f"keys := ARRAY(SELECT DISTINCT {keys.type.of('r', table.identity)} FROM"
                    " unnest(news) AS r ORDER BY 1);"
                )
                _recount(unit, body, invariants, keys)
            still_stored(unit, body, table)
            body.add(f"RETURN {found};")
    body.add("RETURN violations;")


def _wait_for_relatives(unit: Unit, body: Body, check: Check) -> None:
    """Nothing wakes a rule with `on` again. So not even a pass can stand while a total that it has
    read is still to be corrected, or a cascade is halfway. What is corrected in another owner's
    table is not known here."""
    due = [r for r in unit.plan.totals_in_relatives(check) if check.deferred or not r.deferred]
    if due or any(check.table_at(walk).owner != check.table.owner for walk in check.reads):
        lags: str | None = "true" if check.deferred else queue.verdict_must_wait(unit)
    else:
        lags = queue.cascade_may_follow(unit, check)
    if lags:
        with body.when(f"may_wait AND {lags}"):
            own = unit.numbers([check])
            queue.add(unit, body, check.table, "verdict", own, rows="news, olds", patient="true")
            body.add(f"checks := array_remove(checks, {unit.plan.number(check)});")


def _has_early_row(unit: Unit, check: Check) -> str | None:
    """The condition that a row in `news` still waits for a parent that the check reads. A rule with
    `on` is not judged again when that comes, and so must not pass for want of it."""
    lacking = lacks_parent(check, "r", is_deferrable)
    if not lacking or check.on == {"delete"}:
        return None
    moved = unit.differ((column for hop in first_hops(check) for column in hop.near), "t", "r")
    stays = f"NOT {moved}"
    if "delete" in check.on and check.table.identity:
        # A deleted row is its own old version, and the siblings that remain do not stand for it.
        itself = same_key(check.table.identity, "t", "r")
        stays += f" AND ({itself} OR (SELECT news::text IS DISTINCT FROM olds::text))"
    stored = f"EXISTS (SELECT FROM {check.table.sql} AS t WHERE {stays} OFFSET 0)"
    return f"EXISTS (SELECT FROM unnest(news) AS r WHERE CASE WHEN {lacking} THEN {stored} END)"


def _wait(unit: Unit, body: Body, table: Table, **what: str) -> bool:
    """Queues `checks` and returns, if the statement is unfinished. In warn mode all that fails
    is queued, to be tried together, so this is the end of the function."""
    with body.when(None if unit.plan.warns else f"may_wait AND {queue.verdict_must_wait(unit)}"):
        queue.add(unit, body, table, "verdict", "checks", **what)
        body.add("RETURN NULL;")
    return unit.plan.warns


def still_stored(unit: Unit, body: Body, table: Table) -> None:
    """Drops from `news` each row that has been written again since. That write has judged it.

    Under forced row security the table cannot be read. With no key it must be scanned, which is
    done only if it has a trigger that could have written to it.
    """
    columns, relation = unit.plan.columns[table], literal(regclass(table.schema, table.name))
    can_tell = f"NOT row_security_active({relation})"
    if table.identity:
        same = same_key(table.identity, "t", "r")
        stored = (
            f"SELECT FROM {table.sql} AS t WHERE {same} AND NOT {unit.differ(columns, 't', 'r')}"
        )
        query = (
            f"SELECT {unit.row(table, 'r')} FROM unnest(news) AS r WHERE EXISTS ({stored} OFFSET 0)"
        )
    else:
        can_tell += (
            " AND EXISTS (SELECT FROM pg_trigger AS t WHERE t.tgtype & 2 = 0 AND NOT t.tgisinternal"
            f" AND t.tgname !~ '^[~0]srml' AND (t.tgrelid = {relation}::regclass"
            f" OR pg_partition_root(t.tgrelid) = {relation}::regclass))"
        )
        own, other = (f"ROW({', '.join(unit.compared(c, a) for c in columns)})::text" for a in "rt")
        kept = (
            f"SELECT {other} FROM {table.sql} AS t WHERE {other} IN (SELECT {own} FROM"
            " unnest(news) AS r)"
        )
        query = f"SELECT {unit.row(table, 'r')} FROM unnest(news) AS r WHERE {own} IN ({kept})"
    with body.when(can_tell):
        body.add(f"news := ARRAY({query});")


def _recount(unit: Unit, body: Body, checks: Iterable[Check], keys: Keys) -> None:
    """Before a refusal: computes from the rows each total that the checks read, themselves or
    through a corrected column of their own row, and corrects that column again."""
    readers: dict[Check, list[Check]] = {}
    for check in checks:
        for source in (check, *unit.plan.feeding(check)):
            is_due = check.deferred or not source.deferred
            if is_due and source.table == check.table and unit.translations[source].kept:
                readers.setdefault(source, []).append(check)
    for source, own in readers.items():
        table = source.table
        with body.when(unit.any_among(own)):
            for kept in unit.translations[source].kept:
                under = Keys(keys.sql, unit.key_type(kept.lock.table, kept.lock.key))
                if (kept.columns, under.type) != (table.identity, keys.type):
                    found = f"array_agg(DISTINCT {under.type.of('r', kept.columns)})"
                    rows = f"{keys.rows(table, table.identity)} WHERE {has_key('r', kept.columns)}"
                    under = Keys(body.variable("keys", f"{under.type.sql}[]"), under.type)
                    body.add(f"SELECT {found} INTO {under.sql} FROM {rows};")
                locks.recount(unit, body, kept.lock, under)
                if by_update(source):
                    with body.when("done"):
                        numbers = unit.numbers([source])
                        locks.call(
                            body, corrections.call(unit, table, "keys", numbers, may_wait="false")
                        )


ENOUGH = f"cardinality(violations) >= {reports.MAX_REPORTED}"


def collect(body: Body, found: str) -> None:
    body.add(f"{body.declare('violations', 'pg_catalog.jsonb[]')} := violations || {found};")


def refuse(unit: Unit, body: Body) -> None:
    with body.when(f"{body.declare('violations', 'pg_catalog.jsonb[]')} IS NOT NULL"):
        body.add(f"PERFORM {unit.form.helper('refuse')}(violations);")
