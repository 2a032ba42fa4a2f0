"""Taking the lock on some keys, which keeps an invariant true under any concurrency.

A row lock alone is not enough. At REPEATABLE READ a writer that waited for it goes on with its old
snapshot, and never sees the child that the other writer added. So a lock is also a write: an
upsert of a lock row for the key. At READ COMMITTED the second writer waits and then reads afresh;
at the higher levels it gets 40001 from the lock row that it cannot see.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from srml_pg.plan.checks import Link
from srml_pg.plan.locks import Lock
from srml_pg.plan.quoting import literal, regclass
from srml_pg.plan.tables import Table
from srml_pg.triggers import deltas, one_parent, totals
from srml_pg.triggers.keys import Keys, KeyType
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.totals import lock_table
from srml_pg.triggers.unit import Unit

SLOTS = 8
"""Lock rows for each key of a shared lock. A reader takes one of them and a change takes all, so
readers pass each other. The function `_slot` in `sql/10_runtime.sql` has the same number."""

OLD_SNAPSHOT = "current_setting('transaction_isolation') IN ('repeatable read', 'serializable')"
"""True where statements do not see what has been committed meanwhile."""


def take(
    unit: Unit,
    body: Body,
    lock: Lock,
    keys: Keys,
    *,
    change: bool,
    added: str = "NULL, NULL",
    passing: bool = False,
) -> str | None:
    """For a lock with totals, `added` gives the last two arguments of `_lock`. With those and a
    parent, it returns a variable of the type `held_type`, which is filled if there is one key."""
    arguments = [keys.sql]
    arguments += [str(change).lower()] * (not lock.exclusive) + [added] * (lock in unit.totals)
    if passing:  # An old snapshot locks the rows, to learn whether they have been deleted.
        arguments.append(old_snapshot(body))
    held = None
    if one_parent.applies(unit, lock) and added != "NULL, NULL":
        held = body.variable("held", one_parent.held_type(unit, lock))
    taken = f"{_function(unit, lock, keys.type)}({', '.join(arguments)})"
    with body.when_still(keys.present):
        if held:
            body.add(f"{held} := {taken};")
        else:
            call(body, f"{taken} IS NULL" if one_parent.applies(unit, lock) else taken)
    return held


def _function(unit: Unit, lock: Lock, type: KeyType) -> str:
    parameters = f"keys {type.sql}[]" + ", every_slot bool" * (not lock.exclusive)
    if lock in unit.totals:
        parameters += f", deltas {totals.type_of(unit, lock)}[], earlier uuid[]"
    parameters += ", with_rows bool DEFAULT true" * (lock in unit.locks.passed)
    result = one_parent.held_type(unit, lock) if one_parent.applies(unit, lock) else "bool"
    return unit.objects.step(
        lock.table,
        "lock",
        f"({parameters}) RETURNS {result}",
        f"Locks keys of {lock.table.label}" + ", and updates their totals" * (lock in unit.totals),
        partial(_lock, unit, lock, Keys("keys", type)),
        lock_table(unit, lock),
    )


def call(body: Body, function: str) -> None:
    """PERFORM would start a query. An assignment does not."""
    body.add(f"{body.declare('done', 'bool')} := {function};")


def _lock(unit: Unit, lock: Lock, keys: Keys, body: Body) -> None:
    with_row = lock.exclusive and lock.has_parent
    _refuse_deleted_rows(unit, body, lock, keys)
    wanted = "with_rows" if lock in unit.locks.passed else None
    if quick := one_parent.applies(unit, lock):
        with body.when(wanted):
            one_parent.lock(unit, body, lock, replace(keys, single=True))
    for case in keys.cases(body, worthwhile=not quick):
        if with_row:
            # The parent's row comes before its lock row, because a writer of the parent has it
            # first. NO KEY, because FOR UPDATE would wait for each child's foreign key check.
            with body.when(wanted):
                body.add(f"PERFORM FROM {case.rows(lock.table, lock.key)} FOR NO KEY UPDATE OF r;")
                body.add(f"GET DIAGNOSTICS {body.declare('parents', 'int8')} = ROW_COUNT;")
        _upsert(unit, body, lock, case)
    if with_row:
        with body.when("parents < cardinality(keys)"):
            body.comment("A parent has gone, is yet to come, or was replaced during the wait.")
            same = keys.type.match("t", lock.key)
            locked = f"SELECT FROM {lock.table.sql} AS t WHERE {same} FOR NO KEY UPDATE"
            with body.block("LOOP", "END LOOP;"):
                rows = (
                    f"{keys.source} JOIN {lock.table.sql} AS r ON {keys.type.match('r', lock.key)}"
                )
                body.add(f"PERFORM FROM {rows}\nWHERE NOT EXISTS ({locked});\nEXIT WHEN NOT FOUND;")
            forget(unit, body, lock, keys)
    if lock in unit.totals:
        deltas.complete(unit, body, lock, keys)
        with body.when("FOUND"):
            nowhere = deltas.note_place(unit, lock, "'(0,0)'")
            body.add(f"PERFORM {nowhere};")
    body.add("RETURN NULL;")


def _upsert(unit: Unit, body: Body, lock: Lock, keys: Keys) -> None:
    """INSERT INTO <locks> AS m SELECT <key>, <slot>, <this transaction>, <delta> ...
    ON CONFLICT DO UPDATE SET writer = <this transaction>, totals = <totals + delta, or NULL>
    """
    if lock not in unit.totals:
        # A deleted parent's children are told of it by a cascade, and must leave no lock row.
        parent = (
            f"SELECT FROM {lock.table.sql} AS t WHERE {keys.type.match('t', lock.key)} OFFSET 0"
        )
        only = f"\nWHERE EXISTS ({parent})" if lock.prompt and not lock.exclusive else ""
        body.add(_mark(unit, lock, keys, _slots(unit, "every_slot"), only))
        return
    type, names = keys.type, ", ".join(keys.type.names)
    key = ", ".join(f"k.{name}" for name in type.names)
    delta = f"ROW({key}, {totals.combined(unit, lock, 'd')})::{totals.type_of(unit, lock)}"
    agrees = deltas.stored_agreement(unit, lock)
    is_earlier = "IN (SELECT unnest(earlier))"
    # A lock row that is new holds its delta for a moment, which `deltas.complete` replaces.
    body.add(
        f"INSERT INTO {lock_table(unit, lock)} AS m ({names}, writer, totals)\n"
        f"SELECT {key}, pg_current_xact_id(), {delta}\n"
        f"FROM {keys.source} FULL JOIN unnest((SELECT deltas)) AS d ON {type.same('d', 'k')}"
        f" GROUP BY {key} ORDER BY {key}\nON CONFLICT ({names}) DO UPDATE "
        + deltas.totals_after(unit, lock, "excluded.totals", "(SELECT deltas)", is_earlier, agrees)
        + ";"
    )


def _slots(unit: Unit, every: str) -> str:
    own = f"{unit.form.helper('slot')}()"
    return (
        f"unnest((SELECT CASE WHEN {every} THEN ARRAY{list(range(SLOTS))} ELSE ARRAY[{own}] END))"
    )


def _mark(unit: Unit, lock: Lock, keys: Keys, slots: str, only: str = "") -> str:
    names, slots = totals.lock_key(unit, lock), f"{slots}, " * (not lock.exclusive)
    return (
        f"INSERT INTO {lock_table(unit, lock)} AS m ({names}, writer)\n"
        f"SELECT k.*, {slots}pg_current_xact_id() FROM {keys.source}{only}\n"
        f"ON CONFLICT ({names}) DO UPDATE SET writer = excluded.writer"
        " WHERE m.writer <> excluded.writer;"
    )


def _refuse_deleted_rows(unit: Unit, body: Body, lock: Lock, keys: Keys) -> None:
    """Lock rows go when their key falls out of use, and then cannot tell an old snapshot that the
    rows which it shows have been deleted. So where there is none, those rows are locked, which
    raises 40001. Behind a valid key the parent is enough, and is mostly locked anyway."""
    holders = [(k.child, k.child_key, "SHARE") for k in lock.links if not k.validated]
    if not lock.has_parent:
        holders.append((lock.table, lock.key, "SHARE"))
    elif not lock.exclusive:
        # KEY SHARE notices a change only to the columns of a unique index.
        strength = "KEY SHARE" if all(link.constraint for link in lock.links) else "SHARE"
        holders = [] if lock.firm else [(lock.table, lock.key, strength)]
    if holders and lock.key:
        same = keys.type.same("m", "k")
        marked = f"SELECT FROM {lock_table(unit, lock)} AS m WHERE {same} FOR KEY SHARE"
        with body.when(OLD_SNAPSHOT):
            for table, columns, strength in holders:
                body.add(
                    f"PERFORM FROM {keys.rows(table, columns)}\n"
                    f"WHERE NOT EXISTS ({marked}) FOR {strength} OF r;"
                )


def share_parents(unit: Unit, body: Body, link: Link, keys: Keys) -> None:
    """Takes the lock that a deferred foreign key takes only at the commit. By then its writer would
    hold a lock row, and the parent's deleter might be waiting for that."""

    def write(inner: Body) -> None:
        rows = replace(keys, sql="keys").rows(link.parent, link.parent_key)
        inner.add(f"PERFORM FROM {rows} FOR KEY SHARE OF r;\nRETURN true;")

    signature, note = f"(keys {keys.type.sql}[]) RETURNS bool", "Keeps parents from being deleted"
    names = [column.name for column in link.parent_key]
    function = unit.objects.step(link.parent, "share", signature, note, write, names)
    call(body, f"{function}({keys.sql})")


def claim(unit: Unit, body: Body, table: Table, keys: Keys) -> None:
    """An old snapshot still shows a row that has since been deleted, beside a new one that takes
    its key. All steps count on a key to name one row, so that is a failure to serialize."""

    def write(inner: Body) -> None:
        rows, key = replace(keys, sql="keys").rows(table, keys.type.columns), keys.type.names
        inner.add(f"PERFORM FROM {rows} GROUP BY k.{', k.'.join(key)} HAVING count(*) > 1;")
        with inner.when("FOUND"):
            inner.add(
                "RAISE serialization_failure USING HINT = 'Retry the transaction.', MESSAGE ="
                " 'could not serialize access: a row with this key was deleted meanwhile';"
            )
        inner.add("RETURN true;")

    signature, note = f"(keys {keys.type.sql}[]) RETURNS bool", "Checks that new keys are free"
    function = unit.objects.step(
        table, "claim", signature, note, write, [c.name for c in keys.type.columns]
    )
    call(body, f"{function}({keys.sql})")


def forget(unit: Unit, body: Body, lock: Lock, keys: Keys) -> None:
    """Removes the lock rows of those `keys` that no row has any longer."""

    def write(inner: Body) -> None:
        given = Keys("keys", keys.type)
        # A lock row that this snapshot cannot see would be left behind. And without a prompt
        # foreign key, another writer may be taking the key into use. So they are locked first.
        with inner.when(OLD_SNAPSHOT if lock.prompt else None):
            slots = f"generate_series(0, {SLOTS - 1})"
            inner.add(_mark(unit, lock, given, slots, f"\nWHERE {unused(unit, lock, 'k')}"))
        ours = "" if lock.prompt else " AND m.writer = pg_current_xact_id()"
        inner.add(
            f"DELETE FROM {lock_table(unit, lock)} AS m {given.lock_rows('USING')}{ours}\n"
            f"  AND {unused(unit, lock, 'm')};\nRETURN true;"
        )

    signature, note = f"(keys {keys.type.sql}[]) RETURNS bool", "Removes the locks of unused keys"
    function = unit.objects.step(
        lock.table, "forget", signature, note, write, lock_table(unit, lock)
    )
    call(body, f"{function}({keys.sql})")


def unused(unit: Unit, lock: Lock, keys: str) -> str:
    type = unit.key_type(lock.table, lock.key)
    return " AND ".join(
        f"NOT EXISTS (SELECT FROM {table.sql} AS t WHERE {type.match('t', columns, keys)})"
        for table, columns in lock.holders
    )


def recount(unit: Unit, body: Body, lock: Lock, keys: Keys) -> None:
    """Drops the totals of `keys`, and has those that are worth it computed from the rows."""

    def write(inner: Body) -> None:
        given = Keys("keys", keys.type)
        if lock.tree:  # The next change below has them computed.
            inner.add(f"DELETE FROM {lock_table(unit, lock)} AS m {given.lock_rows('USING')};")
            inner.add("RETURN FOUND;")
            return
        again = f"PERFORM {_function(unit, lock, keys.type)}(keys, NULL, NULL);"
        inner.add(
            f"{again}\nUPDATE {lock_table(unit, lock)} AS m SET version = NULL"
            f" {given.lock_rows('FROM')} AND m.version IS NOT NULL;"
        )
        with inner.when("FOUND"):
            inner.add(again)
        inner.add("RETURN FOUND;")

    signature, note = f"(keys {keys.type.sql}[]) RETURNS bool", "Computes totals from the rows"
    function = unit.objects.step(
        lock.table, "recount", signature, note, write, lock_table(unit, lock), options=["STRICT"]
    )
    call(body, f"{function}({keys.sql})")


def old_snapshot(body: Body) -> str:
    return body.declare("old_snapshot", f"bool := {OLD_SNAPSHOT}")


def require_current_snapshot(unit: Unit, body: Body) -> None:
    """An old snapshot learns of other writers from their lock rows. There are none for writes from
    before the rules were loaded, nor for a rewrite of a table, after which it looks empty."""
    form, linked = unit.form, [table for table in unit.plan.tables if unit.plan.is_linked(table)]
    names = [regclass(table.schema, table.name) for table in linked]
    if any(table.kind == "p" for table in linked):  # Detaching one empties these, and no other.
        names += [lock_table(unit, lock) for lock in unit.totals]
    tables = ", ".join(map(literal, names))
    version = literal(regclass(form.schema, form.version))
    with body.when(old_snapshot(body)):
        body.add(
            f"PERFORM {form.helper('require_current')}({version}, ARRAY[{tables}]::regclass[]);"
        )
