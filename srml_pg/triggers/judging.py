"""The end of every trigger: correct, judge, and refuse or warn."""

from __future__ import annotations

from dataclasses import dataclass, field

from srml_pg.plan.checks import Check
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Table
from srml_pg.triggers import explaining, fixing, locking, logbook
from srml_pg.triggers.objects import AS_OWNER, BY_INDEX, digest
from srml_pg.triggers.rows import Code, Keys, Rows, rows_of, rows_with

MAX_REPORTED = 100
"""Violations in one error. Finding a million would only delay the refusal."""

AT_COMMIT = "DEFERRABLE INITIALLY DEFERRED FOR EACH ROW"


@dataclass
class Docket:
    """What a trigger is to judge, and the conditions under which SQL has not proved all of it."""

    cases: dict[Rows, list[Check]] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def add(self, rows: Rows, checks: list[Check]) -> None:
        self.cases.setdefault(rows, []).extend(checks)


def examine(code: Code, docket: Docket, rows: Rows, checks: list[Check]) -> None:
    """Adds `checks` on `rows` to the docket, with a quick query that looks for any doubt."""
    if checks:
        docket.add(rows, checks)
        _look_for_doubt(code, docket, rows, checks)


def examine_written(code: Code, docket: Docket, rows: Rows, checks: list[Check]) -> None:
    """Adds invariants on written rows. Where a correction may yet UPDATE such a row, it is read
    again, so that it is judged as it is finally stored."""
    table = rows.table
    if checks and any(map(fixing.by_update, code.plan.checks_on(table))) and not code.plan.warns:
        same = " AND ".join(f"{c.of('t')} {c.equals} {c.of('r')}" for c in table.identity)
        stored = f"LATERAL (SELECT * FROM {table.sql} AS t WHERE {same} OFFSET 0) AS s"
        docket.add(Rows(table, f"(SELECT s.* FROM {rows.source}, {stored}) AS r"), checks)
        _look_for_doubt(code, docket, rows, checks)
    else:
        examine(code, docket, rows, checks)


def _look_for_doubt(code: Code, docket: Docket, rows: Rows, checks: list[Check]) -> None:
    query = code.verdicts.query(old=rows.old)
    holds = code.verdicts.holds(checks, query)
    if holds == "false":
        docket.doubts.append(rows.guard or "true")
        return
    doubt = code.body.variable("doubt", "bool")
    for keys in code.cases(rows.keys) if rows.keys else [None]:
        source = (rows_with(rows.table, rows.by, keys) if keys else rows).source
        code.body.add(f"SELECT true INTO {doubt} FROM {source} {query.joins}\nWHERE NOT {holds};")
    docket.doubts.append(doubt)


def conclude(
    code: Code,
    docket: Docket,
    affected: dict[Check, Keys],
    *,
    at_commit: bool,
    locked: bool = True,
    events: tuple[Rows, list[Check]] | None = None,
) -> None:
    """Corrects the affected rows, judges them with the docket and `events`, and queues the rest."""
    later = {c: keys for c, keys in affected.items() if c.deferred and not at_commit}
    now = {check: keys for check, keys in affected.items() if check not in later}
    fixed = [] if code.plan.warns else [check for check in now if fixing.by_update(check)]
    fixes = fixing.fix(code, {check: now[check] for check in fixed}, locked=locked)
    docket.doubts += [fix.doubt for fix in fixes]
    locking.settle_up(code, {fix.keys: fix.updated_all for fix in fixes})
    code.body.end_scans()
    if events:
        examine(code, docket, *events)
    for keys in dict.fromkeys(now.values()):
        checks = [check for check in now if now[check] == keys]
        docket.add(rows_of(keys), [check for check in checks if check in fixed])
        examine(code, docket, rows_of(keys), [check for check in checks if check not in fixed])
    if docket.doubts:
        with code.body.when(" OR ".join(dict.fromkeys(docket.doubts))):
            if code.plan.warns:
                _warn(code, docket)
            else:
                refuse(code, docket, at_commit=at_commit)
    # Last, because under SET CONSTRAINTS IMMEDIATE they are judged as soon as they are queued.
    for keys in dict.fromkeys(later.values()):
        _defer(code, keys, [check for check in later if later[check] == keys])


def _violations(code: Code, docket: Docket, limit: str) -> str:
    parts = [
        f"({explaining.violations(code.objects, rows, checks)}{limit})"
        for rows, checks in docket.cases.items()
    ]
    # A rehearsed row may be reached by two checks, and its corrections then come twice.
    return ("\nUNION\n" if code.plan.warns else "\nUNION ALL\n").join(parts)


def refuse(code: Code, docket: Docket, *, at_commit: bool) -> None:
    """Raises the docket's violations, if it has any."""
    body = code.body
    found = body.shared("violations", "pg_catalog.jsonb[]")
    find = f"{found} := ARRAY(\n{_violations(code, docket, f' LIMIT {MAX_REPORTED}')});"
    needs = [
        (rows, walk, rule)
        for rows, checks in docket.cases.items()
        for check in checks
        for walk, rule in fixing.upstream(code.plan, check, at_commit)
        if walk or not check.on
    ]
    if needs:
        with body.block("FOR attempt IN 1..2 LOOP", "END LOOP;"):
            body.add(find)
            body.add(f"EXIT WHEN attempt = 2 OR cardinality({found}) = 0;")
            fixing.catch_up(code, needs)
    else:
        body.add(find)
    with body.when(f"cardinality({found}) > 0"):
        body.add(f"PERFORM {code.form.helper('refuse')}({found});")


def _warn(code: Code, docket: Docket) -> None:
    body = code.body
    found, each = body.shared("violations", "jsonb[] := '{}'"), body.shared("violation", "jsonb")
    with body.block(f"FOR {each} IN\n{_violations(code, docket, '')}\nLOOP", "END LOOP;"):
        for table in dict.fromkeys(check.table for check in code.plan.checks):
            named = f"({literal(table.schema)}, {literal(table.name)})"
            with body.when(f"({each} ->> 'schema', {each} ->> 'table') = {named}"):
                body.add(f"PERFORM {logbook.recorder(code, table)}({each} ->> 'action', {each});")
        with body.when(f"cardinality({found}) < {MAX_REPORTED}"):
            body.add(f"{found} := {found} || {each};")
    with body.when(f"cardinality({found}) > 0"):
        body.add(f"PERFORM {code.form.helper('refuse')}({found}, only_warn => true);")


def _defer(code: Code, keys: Keys, checks: list[Check]) -> None:
    """Queues keys for the commit. The queue is a table, so savepoints apply to it, and a key that
    is written one statement at a time is queued once."""
    single = f"CASE WHEN cardinality({keys.variable}) = 1 THEN {keys.variable} END"
    queue = _queue(code, keys.table)
    with code.body.when(keys.present):
        code.body.add(
            f"INSERT INTO {queue}\n"
            f"VALUES (pg_current_xact_id(), '{' '.join(map(_tag, checks))}', {single},"
            f" {keys.variable})\n"
            "ON CONFLICT DO NOTHING;"
        )


def _tag(check: Check) -> str:
    """Not its number, which a change of rules before the commit could give to another."""
    return digest(check.ruleset, check.id)


def _queue(outer: Code, table: Table) -> str:
    code = Code(outer.objects)
    objects, array = code.objects, f"{code.key_type(table, table.identity)}[]"
    columns = f"writer xid8, checks text, single {array}, keys {array}, "
    columns += "UNIQUE (writer, checks, single)"
    queue = objects.table(table, "queue", columns, f"Rows of {table.label} to judge at commit")
    name = objects.name(table, "commit", columns)
    if not objects.has(name):
        code.body.add(f"DELETE FROM {queue} AS q WHERE q.ctid = NEW.ctid;")
        affected = {}
        for check in code.plan.checks_on(table):
            if check.deferred and not check.on:
                keys = f"CASE WHEN strpos(NEW.checks, '{_tag(check)}') > 0 THEN NEW.keys END"
                queued = code.body.variable("queued", f"{array} := {keys}")
                affected[check] = Keys(queued, table, table.identity)
        conclude(code, Docket(), affected, at_commit=True)
        code.body.add("RETURN NULL;")
        comment = f"Judges the deferred rules of {table.label}"
        options = (*AS_OWNER, BY_INDEX)
        objects.function(name, "() RETURNS trigger", options, code.body.text(), comment)
        on = (code.form.schema, objects.name(table, "queue", columns))
        objects.trigger(on, name, "AFTER INSERT", AT_COMMIT)
    return queue
