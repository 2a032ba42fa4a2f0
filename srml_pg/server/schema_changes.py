"""After a schema change: binds the rules again, and judges rows that changed without a write."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import NoReturn

import plpy

from srml_pg.errors import RuleSetError
from srml_pg.expressions import tree
from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.name_resolver import located
from srml_pg.plan.quoting import regclass
from srml_pg.plan.resolved_names import name_of
from srml_pg.plan.tables import Table
from srml_pg.server import stored_rulesets, table_records
from srml_pg.server.builder import Group, Member, as_it_was
from srml_pg.server.cancellation import interruptible
from srml_pg.server.database import execute, fetch, query, texts
from srml_pg.server.errors import fail, pass_on
from srml_pg.server.installer import apply
from srml_pg.server.load_locks import lock_rulesets
from srml_pg.server.stored_rulesets import Stored
from srml_pg.triggers.generate import rescan_function

Rescan = tuple[int, int | None]
"""A table, and the part of it whose rows are new; or None, where it has lost rows."""

_BUILDS = f"{texts(1)}::uuid"

# A row for each partition that came, and one with no partition where any went, unless it was empty.
_MOVED = f"""
SELECT DISTINCT b.relation::oid::int8 AS relation, moved.part::int8
FROM srml._bindings b, LATERAL (
    SELECT p.relid::oid FROM pg_partition_tree(b.relation) AS p
    WHERE p.level > 0 AND p.isleaf AND p.relid <> ALL (b.partitions)
      AND pg_relation_size(p.relid) > 0
    UNION ALL
    SELECT NULL FROM unnest(b.partitions) AS old
    WHERE old NOT IN (SELECT relid FROM pg_partition_tree(b.relation))
      AND pg_relation_size(old) IS DISTINCT FROM 0) AS moved(part)
WHERE b.build IN ({_BUILDS})"""

# PL/pgSQL keeps the types of NEW's fields until its function is replaced, even by the same text.
_RETYPED = f"""
SELECT n.nspname, c.relname FROM srml._bindings b JOIN pg_attribute a ON a.attrelid = b.relation
JOIN pg_class c ON c.oid = b.relation JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE b.build IN ({_BUILDS}) AND b.pins -> 'used' ? a.attname
  AND srml._outcome(a.xmin) = 'in progress'"""

_WAY_ROUND = (
    "In one transaction: remove the rule with srml.drop_rule, or set the rule set's enforcement "
    "to 'off'; make the change; then put the rule back as it should now read."
)

_STORED_ROWS = (
    "This change has stored rows judged again. Repair them first, or set the rule set's "
    "enforcement to 'off' while you make it."
)


def follow(builds: list[str], refilled: list[str]) -> None:
    lock_rulesets()
    listed = json.dumps(builds)
    rescans: list[Rescan] = [(row["relation"], row["part"]) for row in query(_MOVED, listed)]
    sql = f"SELECT {stored_rulesets.COLUMNS} FROM srml.rulesets WHERE _build IN ({_BUILDS})"
    rows = [Stored(**row) for row in query(sql, listed)]
    if len(rows) < len(set(builds)):
        # A load came in between. It has the rule set's tables as they were before this change.
        fail("40001", "could not serialize access: the rules were changed", "Retry the change.")
    try:
        with interruptible():
            members = list(map(as_it_was, rows))
            retyped = {(row["nspname"], row["relname"]) for row in query(_RETYPED, listed)}
            groups = apply(members, [], retyped=retyped)
            reread = [_oid(table) for member in members for table in _reinterpreted(member)]
    except RuleSetError as error:
        _refuse(error)
    for relation in (*map(int, refilled), *reread):
        rescans += [(relation, relation), (relation, None)]
    for call in _calls(groups, list(dict.fromkeys(rescans))):
        try:
            execute(call)
        except plpy.spiexceptions.CheckViolation as error:
            pass_on(error, _STORED_ROWS)


def _reinterpreted(member: Member) -> Iterator[Table]:
    """The tables whose values were not rewritten, and yet read differently."""
    assert member.binding
    recorded = table_records.tables(member.record)
    with located(None, member.row.name):
        # The change must not make a rule one that can never work.
        member.binding.warnings({id for t in recorded.values() for id in t.get("excused", ())})
    for table in member.binding.tables:
        before, read = recorded[name_of(table)], table_records.columns_read(member.binding, table)
        for column in read:
            for label in table_records.lost_labels(before, column) if column.type.labels else ():
                for check in member.binding.checks:
                    reads = (c for w, c in check.reads.items() if check.table_at(w) == table)
                    if any(column in columns for columns in reads) and label in _texts(check):
                        cause = f"'{label}' would no longer be a value of {column.name}"
                        raise RuleSetError(cause, source=member.row.name, rule=check.id)
        same = all(table_records.means_the_same(before, column) for column in read)
        if not same or table_records.redefined(before, member.binding, table):
            yield table


def _texts(check: Check) -> set[str]:
    if not isinstance(check, BoundRule):
        return {value for step in check.type.enumerations for value in step}
    parts = (part for instance in check.rule.instances for part in tree.walk(instance.expr))
    return {part.text for part in parts if isinstance(part, tree.Literal | tree.Number)}


def _calls(groups: list[Group], rescans: list[Rescan]) -> Iterator[str]:
    for each in (each for group in groups for each in group.blueprints):
        for table in each.plan.tables if rescans else ():
            oid = _oid(table)
            for part in (part for of, part in rescans if of == oid):
                function = each.form.qualified(rescan_function(each.unit, table))
                yield f"SELECT {function}({part or 'NULL'})"


def _oid(table: Table) -> int:
    return int(fetch("SELECT $1::regclass::oid::text", [regclass(*name_of(table))])[0])


def _refuse(error: RuleSetError) -> NoReturn:
    names = ""
    if error.rule is None and error.source:
        rules = fetch("SELECT id FROM srml.rules WHERE ruleset = $1 LIMIT 20", [error.source])
        names = f" (its rules: {', '.join(rules)})"
    remedy = f"{error.hint} Or: " if (error.hint or "").startswith(("GRANT", "Give")) else ""
    cause = str(error).partition("; did you mean")[0]
    what = "the rule set" if error.source else "a rule set:"
    fail("2BP01", f"this change would break {what} {cause}{names}", remedy + _WAY_ROUND)
