"""The locks that keep an invariant true under any concurrency.

A row lock alone is not enough. At REPEATABLE READ a writer that waited for it goes on with its
old snapshot, and never sees the child that the other writer added. So a lock is also a write: an
upsert of a marker row for the parent's key. At READ COMMITTED the second writer waits and then
reads afresh; at the higher levels it gets 40001 from the marker that it cannot see.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from srml_pg.plan.plan import Scope
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Table
from srml_pg.triggers.rows import Code, Columns, Keys, key_declarations, key_names, rows_with

SLOTS = 8
"""Markers for each key that is only looked up. A reader takes one of them and a writer all, so
readers pass each other. The function `_slot` in `sql/10_runtime.sql` has the same number."""


@dataclass(frozen=True)
class Lock:
    scope: Scope
    keys: Keys
    purpose: Literal["read", "change"]
    written: bool = False
    """The keys are those of parent rows that this statement wrote, and so has locked."""


def old_snapshot(code: Code) -> str:
    """A variable that is true where statements do not see what has been committed meanwhile."""
    levels = "('repeatable read', 'serializable')"
    declaration = f"bool := current_setting('transaction_isolation') IN {levels}"
    return code.body.shared("old_snapshot", declaration)


def require_current_rules(code: Code) -> None:
    """Writes from before the rules were loaded left no markers for an older snapshot to meet."""
    with code.body.when(old_snapshot(code)):
        names = f"{literal(code.form.schema)}, {literal(code.form.stamp)}"
        code.body.add(f"PERFORM {code.form.helper('require_visible')}({names});")


def take(code: Code, locks: list[Lock]) -> None:
    """Takes `locks` scope by scope and key by key, an order that every writer shares."""
    for scope in () if code.plan.warns else code.plan.scopes:
        own = [lock for lock in locks if lock.scope == scope]
        written = [lock.keys for lock in own if lock.written]
        if written:
            _check_for_ghosts(code, scope, code.union(written))
        if scope.exclusive and scope.firm:
            own = [lock for lock in own if not lock.written]
        changes = [lock.keys for lock in own if scope.exclusive or lock.purpose == "change"]
        reads = [lock.keys for lock in own if lock.keys not in changes]
        for several, every_slot in ((changes, True), (reads, False)):
            if several:
                _lock(code, scope, code.union(several), every_slot)


def settle_up(code: Code, updated: dict[Keys, str]) -> None:
    """Writes the markers that were put off. `updated` tells, for some keys, whether a correction
    has updated all of their rows: an older snapshot then fails on the rows themselves."""
    for scope, keys in dict.fromkeys(code.unmarked or ()):
        unless = f" AND ({updated[keys]}) IS NOT TRUE" if keys in updated else ""
        with code.body.when(f"{keys.present}{unless}"):
            _mark(code, scope, keys, every_slot=True, only=_parent(scope, keys))


def forget(code: Code, scope: Scope, keys: Keys | None) -> None:
    """Removes the markers of `keys`, or of all keys, that no row has any longer."""
    if code.plan.warns:
        return
    markers = _markers(code, scope)
    shape = keys or Keys("", scope.table, scope.key)

    def unused(alias: str) -> str:
        return "\n  AND ".join(
            f"NOT EXISTS (SELECT FROM {table.sql} AS t WHERE {shape.match('t', columns, alias)})"
            for table, columns in scope.holders
        )

    if keys is None:
        code.body.add(f"DELETE FROM {markers} AS m\nWHERE {unused('m')};")
        return
    # A marker that this snapshot cannot see would be left behind. And without a firm foreign key
    # another writer may be taking the key into use, so only markers that are ours may go.
    with code.body.when(old_snapshot(code) if scope.firm else None):
        _mark(code, scope, keys, every_slot=True, only=unused("k"))
    same = " AND ".join(f"m.k{n} {c.equals} k.k{n}" for n, c in enumerate(scope.key, 1))
    same += "" if scope.firm else " AND m.writer = pg_current_xact_id()"
    code.body.add(
        f"DELETE FROM {markers} AS m USING {keys.source}\nWHERE {same}\n  AND {unused('m')};"
    )


def _lock(code: Code, scope: Scope, keys: Keys, every_slot: bool) -> None:
    # The parent's row comes before its marker because a writer of the parent has it first.
    # NO KEY, because FOR UPDATE would deadlock with the lock of each child's foreign key check.
    strength = " FOR NO KEY UPDATE" if scope.exclusive else ""
    corrected = any(r.table == scope.table and not r.local for r in code.plan.corrections)
    if scope.firm and scope.exclusive and corrected and code.unmarked is not None:
        # The row lock keeps others out, and a correction is likely to leave the trace.
        for case in code.cases(keys):
            _lock_rows(code, scope.table, scope.key, case, strength)
        with code.body.when(f"{keys.present} AND {old_snapshot(code)}"):
            _mark(code, scope, keys, every_slot, only=_parent(scope, keys))
        code.unmarked.append((scope, keys))
    elif scope.firm:
        for case in code.cases(keys):
            _mark(code, scope, case, every_slot, only=_parent(scope, case, strength))
    else:
        with code.body.when(keys.present):
            # Without a foreign key, nothing else notices a parent deleted since the snapshot.
            with code.body.when(None if scope.exclusive else old_snapshot(code)):
                _lock_rows(code, scope.table, scope.key, keys, strength or " FOR KEY SHARE")
            _mark(code, scope, keys, every_slot, only=None)


def _parent(scope: Scope, keys: Keys, strength: str = "") -> str:
    """The condition that a key has its row. A cascade's deleted parents get no markers."""
    row = f"SELECT FROM {scope.table.sql} AS t WHERE {keys.match('t', scope.key)}"
    return f"EXISTS ({row}{strength} OFFSET 0)"


def _check_for_ghosts(code: Code, scope: Scope, keys: Keys) -> None:
    """An old snapshot may show rows that were deleted, with their marker, before this key was
    used again. Locking such a row raises 40001. At READ COMMITTED there are none, and the written
    parent's own row lock already keeps its children's writers out."""
    if not scope.exclusive:
        return
    with code.body.when(f"{keys.present} AND {old_snapshot(code)}"):
        _lock_rows(code, scope.table, scope.key, keys, " FOR KEY SHARE")
        for link in scope.links:
            if not link.firm:
                _lock_rows(code, link.child, link.child_key, keys, " FOR SHARE")
        if scope.firm:
            _mark(code, scope, keys, every_slot=True, only=None)


def _lock_rows(code: Code, table: Table, columns: Columns, keys: Keys, strength: str) -> None:
    code.body.add(f"PERFORM FROM {rows_with(table, columns, keys).source}{strength} OF r;")


def _mark(code: Code, scope: Scope, keys: Keys, every_slot: bool, only: str | None) -> None:
    slots = "0"
    if not scope.exclusive:
        own = f"(SELECT {code.form.helper('slot')}())"
        slots = f"generate_series(0, {SLOTS - 1})" if every_slot else own
    code.body.add(
        f"INSERT INTO {_markers(code, scope)} AS m\n"
        f"SELECT k.*, {slots}, pg_current_xact_id() FROM {keys.source}\n"
        + (f"WHERE {only}\n" if only else "")
        + f"ON CONFLICT ({keys.names}, slot) DO UPDATE SET writer = excluded.writer\n"
        "WHERE m.writer <> excluded.writer;"
    )


def _markers(code: Code, scope: Scope) -> str:
    columns = (
        f"{key_declarations(scope.key)}, slot int2, writer xid8, "
        f"PRIMARY KEY ({key_names(scope.key)}, slot)"
    )
    role = "locks_" + "_".join(column.name for column in scope.key)
    comment = f"Who last wrote under each key of {scope.table.label}"
    return code.objects.table(scope.table, role, columns, comment)
