"""What a write to `srml.rulesets` sets off. It runs as a superuser, on behalf of `changed_by`."""

from __future__ import annotations

from typing import Any

import plpy

from srml_pg.errors import RuleSetError
from srml_pg.plan.name_resolver import located
from srml_pg.plan.privileges import missing_indexes
from srml_pg.rules.model import Definition
from srml_pg.rules.printer import show_rule
from srml_pg.server import stored_rulesets, tenants
from srml_pg.server.builder import Member, as_it_was, in_warn_mode
from srml_pg.server.cancellation import interruptible
from srml_pg.server.database import fetch, holds, query
from srml_pg.server.errors import fail
from srml_pg.server.installer import apply
from srml_pg.server.load_locks import keep_writers_out, lock_rulesets
from srml_pg.server.stored_rulesets import Stored

_UNBUILT = f"""
SELECT {stored_rulesets.COLUMNS} FROM srml.rulesets s
WHERE NOT EXISTS (SELECT FROM srml._builds WHERE build = s._build)
  AND (changed_at = now() OR $1 <> 'INSERT')"""

_WRITERS = "SELECT name, changed_by FROM srml.rulesets WHERE changed_at = now()"

_GONE = """
SELECT b.build::text, b.ruleset, EXISTS (
    SELECT FROM srml._history h JOIN srml.rulesets s ON s.name = h.ruleset
    WHERE h.ruleset = b.ruleset AND h.build = b.build AND h.xsd = s.xsd
      AND (h.enforcement, h.log_corrections) <> (s.enforcement, s.log_corrections)
      AND h.enforcement <> 'off') AS only_switched
FROM srml._builds b WHERE NOT EXISTS (SELECT FROM srml.rulesets WHERE _build = b.build)"""

_DEFINITIONS = "SELECT definition FROM srml._rules WHERE build = $1::uuid"

_RESTORING = "NOT current_setting('check_function_bodies')::bool"

_INCLUDING = f"""
SELECT {stored_rulesets.COLUMNS} FROM srml.rulesets WHERE _build IN (
    SELECT build FROM srml._builds, jsonb_each_text(includes) WHERE value = $1)"""

_NEXT_VERSION = "(SELECT coalesce(max(version), 0) + 1 FROM srml._history WHERE ruleset = $1)"

_WRITTEN = f"""
INSERT INTO srml._history
SELECT name, {_NEXT_VERSION}, $2, xsd, enforcement, log_corrections, changed_by, changed_at, _build
FROM srml.rulesets WHERE name = $1
  AND NOT EXISTS (SELECT FROM srml._history WHERE ruleset = $1 AND build = _build)"""

_DELETED = f"""
INSERT INTO srml._history
SELECT ruleset, {_NEXT_VERSION}, 'delete', xsd, enforcement, log_corrections,
       srml._writer(), now(), build
FROM srml._history WHERE ruleset = $1 AND build = $2::uuid
  AND NOT EXISTS (SELECT FROM srml.rulesets WHERE name = $1)
ORDER BY version DESC LIMIT 1"""


@interruptible()
def synchronize(event: str) -> None:
    # A restore inserts rows that are built already, perhaps before the record that says so.
    if event == "INSERT" and not query(_UNBUILT, event):
        return
    lock_rulesets()
    written = [Stored(**row) for row in query(_UNBUILT, event)]
    gone = list(query(_GONE))
    before = {row["ruleset"]: row for row in gone}
    # The others were restored, by a superuser, and their writers need not exist here.
    writers = {row["name"]: {row["changed_by"]} for row in query(_WRITERS)}
    rows = {row.name: row for row in written}
    for name in dict.fromkeys([*rows, *before]):
        for including in (Stored(**row) for row in query(_INCLUDING, name)):
            rows.setdefault(including.name, including)
            for role in list(writers.get(name, ())):
                query("SELECT srml._authorize($1::uuid, $2::name)", including.build, role)
                writers.setdefault(including.name, set()).add(role)
    members = _read(list(rows.values()), before)
    # A rule that can never work is refused when it is written, but a stored one must still load.
    stored = {m.row.name: _stored_rules(m, before.get(m.row.name)) for m in members}

    def approve(member: Member) -> None:
        _require_owner(member, writers.get(member.row.name, set()))
        _warnings(member, stored[member.row.name])

    apply(members, [row["build"] for row in gone], approve)
    for row in written:
        query(_WRITTEN, row.name, "update" if row.name in before else "insert")
    for old in gone:
        query(_DELETED, old["ruleset"], old["build"])
    for member in members:
        _warn(member, stored[member.row.name])
        _advise(member)
        if member.row in written:
            tenants.warn(member)


@interruptible()
def rebuild() -> None:
    rows = [Stored(**row) for row in query(f"SELECT {stored_rulesets.COLUMNS} FROM srml.rulesets")]
    if in_force := [row for row in rows if row.enforcement != "off"]:
        lock_rulesets()
        members = list(map(as_it_was, in_force))
        apply(members, [], force=True)
        # After a restore or a cut-over, rows may have changed past the running totals.
        if tables := {table for member in members for table in member.tables}:
            keep_writers_out(tables)
        for member in members:
            query("SELECT srml._drop_totals($1)", member.row.name)
            _warn(member, {rule.id for rule in member.parsed.definition.rules})


def _read(rows: list[Stored], before: dict[str, Any]) -> list[Member]:
    """A row that is off and that another includes is checked as part of that one, since a piece
    of a schema need not make sense alone."""
    members: list[Member] = []
    errors: dict[str, RuleSetError] = {}
    pieces: list[Stored] = []
    included: set[str] = set()
    for row in sorted(rows, key=lambda row: (row.enforcement == "off", len(row.name), row.name)):
        earlier = before.get(row.name)
        record = stored_rulesets.recorded(earlier["build"] if earlier else row.build)
        if row.enforcement == "off" and row.name in included:
            pieces.append(row)
            continue
        try:
            parsed = stored_rulesets.parsed(row, record, check=True)
        except RuleSetError as error:
            if row.enforcement != "off":
                raise
            errors[row.name] = error
            pieces.append(row)
            continue
        included.update(parsed.includes.values())
        switched = bool(earlier and earlier["only_switched"])
        same_text = before.keys().isdisjoint(set(parsed.includes.values()) - {row.name})
        members.append(Member(row, parsed, record, frozen=switched and same_text))
    for name, failure in errors.items():
        if name not in included:
            raise failure
    nothing = stored_rulesets.Parsed(Definition((), (), (), None))
    return members + [Member(row, nothing, None, frozen=False) for row in pieces]


def _require_owner(member: Member, roles: set[str]) -> None:
    for table in member.binding.tables if member.binding else ():
        for role in roles:
            if not holds("pg_has_role($1::name, $2::name, 'USAGE')", role, table.owner):
                fail(
                    "42501",
                    f"must be owner of table {table.label} to attach, change or remove its rules",
                )


def _stored_rules(member: Member, earlier: Any) -> set[str]:
    """The ids of the rules that are not new to the database, or that it is not to enforce."""
    rules = member.parsed.definition.rules
    if member.row.enforcement == "off" or holds(_RESTORING):
        return {rule.id for rule in rules}
    known = set(fetch(_DEFINITIONS, [earlier["build"] if earlier else member.row.build]))
    return {rule.id for rule in rules if show_rule(rule) in known}


def _warnings(member: Member, stored: set[str]) -> list[RuleSetError]:
    with located(None, member.row.name):
        return member.binding.warnings(stored) if member.binding else []


def _warn(member: Member, stored: set[str]) -> None:
    for warning in _warnings(member, stored):
        warning.source = warning.source or member.row.name
        plpy.warning(str(warning), **({"hint": warning.hint} if warning.hint else {}))


def _advise(member: Member) -> None:
    name, binding = member.row.name, member.binding
    if member.unbound and not member.parsed.definition.schematron:
        plpy.notice(f"the rule set is stored, but does not fit these tables: {member.unbound}")
    elif binding and not binding.checks and member.row.enforcement != "off":
        plpy.notice(f'the rule set "{name}" has no rule or type for any table')
    for notice in binding.notices if binding and member.row.enforcement == "enforce" else ():
        plpy.notice(notice)
    for check in binding.checks if binding and member.row.enforcement != "off" else ():
        if check.volatile and in_warn_mode(check, member):
            plpy.warning(
                f'warn mode will not check the rule "{check.id}", which calls a VOLATILE function',
                hint="Declare a function that changes nothing STABLE. For the clock, write now().",
            )
    for statement in missing_indexes(binding.checks) if binding else ():
        plpy.notice(
            f'each write that "{name}" judges will read a whole table until you run: {statement}'
        )
