"""When a running total may take a delta, and when it must be computed from the rows again."""

from __future__ import annotations

from srml_pg.plan.checks import BoundRule
from srml_pg.plan.locks import Lock
from srml_pg.triggers import totals
from srml_pg.triggers.keys import Keys
from srml_pg.triggers.objects import digest
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.rule_functions import Calls
from srml_pg.triggers.unit import Unit

FEW = 8
"""Up to this many children are summed anew at each change, which also mends a bypassed total."""


def totals_after(
    unit: Unit, lock: Lock, delta: str, deltas: str, is_earlier: str, agrees: str | None
) -> str:
    """The SET clause that locks the lock row `m`. It adds `delta`, or drops the totals.

    Totals that this transaction computed from the rows may already include rows whose trigger had
    not fired then: those of an upsert, of a WITH, or of a statement around a nested one. So a delta
    is added only to a version that another transaction made, or to one of `earlier_versions`.

    A parent that does not agree with its totals shows that triggers have been bypassed. Once this
    transaction has had the lock, a target may rightly lag behind.
    """
    ours = "pg_current_xact_id()"
    sound = f"({deltas} IS NULL OR m.summed_by <> {ours} OR m.version {is_earlier})"
    if agrees:
        sound += f"\n    AND (m.writer = {ours} OR {agrees})"
    return (
        f"SET writer = {ours}, totals = CASE\n  WHEN m.version IS NOT NULL AND {sound}\n"
        f"  THEN {totals.plus(unit, lock, 'm.totals', delta)} END"
    )


def agreement(unit: Unit, lock: Lock, row: str) -> str | None:
    """The condition that the targets of the parent `row` are what `m.totals` made them."""
    rules = [
        check
        for check in unit.plan.checks_on(lock.table)
        if isinstance(check, BoundRule)
        and not check.rule.asserts
        and totals.needs_only(unit, check, lock)
    ]
    return Calls(unit, row, totals="m.totals").holds(rules) if rules else None


def stored_agreement(unit: Unit, lock: Lock) -> str | None:
    """`agreement` for the stored parent of `m`, if it has one."""
    if agrees := agreement(unit, lock, "r"):
        same = unit.key_type(lock.table, lock.key).match("r", lock.key, "m")
        return f"NOT EXISTS (SELECT FROM {lock.table.sql} AS r WHERE {same} AND NOT {agrees})"
    return None


def complete(unit: Unit, body: Body, lock: Lock, keys: Keys) -> None:
    """Computes from the rows the totals that could not be carried on."""
    key = keys.type.joined([f"m.{name}" for name in keys.type.names])
    body.add(
        f"{from_rows(unit, lock, key)}\n"
        f"{keys.lock_rows('FROM')} AND (m.version IS NULL OR (m.totals).children IS NULL);"
    )


def from_rows(unit: Unit, lock: Lock, key: str) -> str:
    """The start of an UPDATE that gives lock rows `m` the totals of `key`. It must be a statement
    of its own, so that its snapshot is newer than the wait for the lock."""
    version = f"CASE WHEN s.children > {FEW} THEN gen_random_uuid() END"
    return (
        f"UPDATE {totals.lock_table(unit, lock)} AS m SET (totals, version, summed_by) = (\n"
        f"  SELECT s, {version}, m.writer FROM {totals.from_rows(unit, lock, key)} AS s)"
    )


def earlier_versions(unit: Unit, lock: Lock, keys: Keys) -> str:
    """SQL for the versions of totals that existed when the statement began. That is what a STABLE
    trigger function sees. They matter only if this transaction has had the lock before."""
    given, rows = Keys("keys", keys.type), totals.lock_table(unit, lock)
    one = f"cardinality(keys) = 1 AND {given.names_lock_row('m')}"
    own = f"SELECT m.version FROM {rows} AS m WHERE {keys.type.same('m', 'k')}"

    def write(body: Body) -> None:
        body.add(
            f"RETURN coalesce(\n  (SELECT ARRAY[m.version] FROM {rows} AS m"
            f" WHERE m.ctid = {last_place(unit, lock)} AND ({one}) IS TRUE),\n"
            f"  ARRAY(SELECT ({own}) FROM {given.source}));"
        )

    signature = f"(keys {keys.type.sql}[]) RETURNS uuid[]"
    note = "The versions that the totals had when the statement began"
    function = unit.objects.step(
        lock.table, "earlier", signature, note, write, rows, options=["STABLE"]
    )
    has_had_it = f"current_setting({_setting(unit, lock)}, true) <> ''"
    return f"CASE WHEN {has_had_it} THEN {function}({keys.sql}) END"


def note_place(unit: Unit, lock: Lock, place: str) -> str:
    return f"set_config({_setting(unit, lock)}, {place}, true)"


def last_place(unit: Unit, lock: Lock) -> str:
    return f"nullif(current_setting({_setting(unit, lock)}, true), '')::tid"


def _setting(unit: Unit, lock: Lock) -> str:
    """A setting for where this transaction last wrote a lock row. It only saves time: each write
    leaves a version behind, and an index leads through all of them to the newest."""
    return f"'srml.at_{digest(totals.lock_table(unit, lock), length=6)}'"
