"""Taking the lock on some keys, which keeps an invariant true under any concurrency.

A row lock alone is not enough. At REPEATABLE READ a writer that waited for it goes on with its old
snapshot, and never sees the child that the other writer added. So a lock is also a write: an
upsert of a lock row for the key. At READ COMMITTED the second writer waits and then reads afresh;
at the higher levels it gets 40001 from the lock row that it cannot see.
"""

from __future__ import annotations

from functools import partial

from srml_pg.plan.checks import BoundRule
from srml_pg.plan.locks import Lock
from srml_pg.plan.quoting import literal, regclass
from srml_pg.sqlgen.query import Total
from srml_pg.triggers import totals
from srml_pg.triggers.keys import Keys
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.rule_functions import Calls
from srml_pg.triggers.totals import lock_table
from srml_pg.triggers.unit import Kept, Unit

SLOTS = 8
"""Lock rows for each key of a shared lock. A reader takes one of them and a change takes all, so
readers pass each other. The function `_slot` in `sql/10_runtime.sql` has the same number."""

OLD_SNAPSHOT = "current_setting('transaction_isolation') IN ('repeatable read', 'serializable')"
"""True where statements do not see what has been committed meanwhile."""

HAS_SUMMED = "'srml.has_summed'"
"""A setting that is on once the transaction has made a total. It only saves a query."""


def take(
    unit: Unit, body: Body, lock: Lock, keys: Keys, *, change: bool, deltas: str = "NULL, NULL"
) -> None:
    """`deltas` are the arguments for a lock with totals: see `_upsert`."""
    parameters, arguments = [f"keys {keys.type.sql}[]"], [keys.sql]
    if not lock.exclusive:
        parameters.append("every_slot bool")
        arguments.append(str(change).lower())
    if lock in unit.totals:
        parameters.append(f"deltas {totals.delta_type(unit, lock)}[], earlier uuid[]")
        arguments.append(deltas)
    function = unit.objects.step(
        lock.table,
        "lock",
        f"({', '.join(parameters)}) RETURNS bool",
        f"Locks keys of {lock.table.label}",
        partial(_lock, unit, lock, Keys("keys", keys.type)),
        lock_table(unit, lock),
    )
    with body.when(keys.present):
        call(body, f"{function}({', '.join(arguments)})")


def call(body: Body, function: str) -> None:
    """PERFORM would start a query. An assignment does not."""
    body.add(f"{body.declare('done', 'bool')} := {function};")


def _lock(unit: Unit, lock: Lock, keys: Keys, body: Body) -> None:
    with_row = lock.exclusive and lock.has_parent
    if with_row:
        body.declare("parents", "int8")
    _refuse_deleted_rows(unit, body, lock, keys)
    for case in keys.cases(body):
        if with_row:
            # The parent's row comes before its lock row, because a writer of the parent has it
            # first. NO KEY, because FOR UPDATE would wait for each child's foreign key check.
            body.add(f"PERFORM FROM {case.rows(lock.table, lock.key)} FOR NO KEY UPDATE OF r;")
            body.add("GET DIAGNOSTICS parents = ROW_COUNT;")
        _upsert(unit, body, lock, case)
    if with_row:
        with body.when("parents < cardinality(keys)"):
            body.comment("A parent has gone, is yet to come, or was replaced during the wait.")
            same = keys.type.match("t", lock.key)
            locked = f"SELECT FROM {lock.table.sql} AS t WHERE {same} FOR NO KEY UPDATE"
            with body.block("LOOP", "END LOOP;"):
                rows = keys.rows(lock.table, lock.key)
                body.add(f"PERFORM FROM {rows}\nWHERE NOT EXISTS ({locked});\nEXIT WHEN NOT FOUND;")
            forget(unit, body, lock, keys)
    if lock in unit.totals:
        for update in totals.extremes_again(unit, lock, "deltas"):
            with body.when("kept AND deltas IS NOT NULL"):
                body.add(update)
                with body.when("FOUND"):
                    body.add(f"PERFORM set_config({HAS_SUMMED}, 'on', true);")
        unsummed = Keys("unsummed", keys.type)
        with body.when(unsummed.present):
            body.add(totals.from_rows(unit, lock, unsummed))
            body.add(f"PERFORM set_config({HAS_SUMMED}, 'on', true);")
    body.add("RETURN true;")


def _upsert(unit: Unit, body: Body, lock: Lock, keys: Keys) -> None:
    """INSERT INTO <locks> AS m SELECT <key>, <slot>, <this transaction>, <deltas> ...
    ON CONFLICT DO UPDATE SET writer = <this transaction>, <total> = <total> + <delta>

    A total that this transaction computed from the rows may already include rows whose trigger
    had not fired then: those of an upsert, of a WITH, or of a statement around a nested one. So a
    delta is added only to a version that another transaction made, or that is among the `earlier`
    ones, which existed when the delta's statement began. Any other is dropped, and computed again.
    """
    if lock not in unit.totals:
        # A deleted parent's children are told of it by a cascade, and must leave no lock row.
        parent = (
            f"SELECT FROM {lock.table.sql} AS t WHERE {keys.type.match('t', lock.key)} OFFSET 0"
        )
        only = f"\nWHERE EXISTS ({parent})" if lock.firm and not lock.exclusive else ""
        slots = "0" if lock.exclusive else _slots(unit, "every_slot")
        body.add(_mark(unit, lock, keys, slots, only))
        return
    type, own = keys.type, dict(totals.named(unit, lock))
    key, names = ", ".join(f"k.{name}" for name in type.names), ", ".join(type.names)
    if keys.single:
        # One key can have a delta from each link.
        links = len({total.link for total in own.values()})
        merged = [
            _merged(t, [f"deltas[{n + 1}].{name}" for n in range(links)]) for name, t in own.items()
        ]
        select = f"{', '.join(merged)} FROM {keys.source}"
    else:
        listed = ", ".join(f"{_merger(total)}(k.{name})" for name, total in own.items())
        nothing = ", NULL" * (len(own) + sum(map(totals.is_extreme, own.values())))
        select = (
            f"{listed}\nFROM (SELECT * FROM unnest((SELECT deltas))"
            f" UNION ALL SELECT k.*{nothing} FROM {keys.source}) AS k GROUP BY {key} ORDER BY {key}"
        )
    added = ",\n  ".join(
        f"{name} = {_merged(total, [f'm.{name}', f'excluded.{name}'])}"
        for name, total in own.items()
    )
    sound = (
        "(SELECT deltas) IS NULL OR m.summed_by <> excluded.writer OR (SELECT earlier) @>"
        " ARRAY[m.version]"
    )
    upsert = (
        f"INSERT INTO {lock_table(unit, lock)} AS m ({names}, slot, writer, {', '.join(own)})\n"
        f"SELECT {key}, 0, pg_current_xact_id(), {select}\n"
        f"ON CONFLICT ({names}, slot) DO UPDATE SET writer = excluded.writer,\n  {added},\n"
        f"  version = CASE WHEN m.version IS NOT NULL AND ({sound}){_agrees(unit, lock)} THEN"
        " m.version END\n"
        "WHERE m.writer <> excluded.writer OR m.version IS NULL OR (SELECT deltas) IS NOT NULL\n"
        f"RETURNING {type.joined([f'm.{name}' for name in type.names])} AS key, m.version IS NOT"
        " NULL AS kept,\n"
        f"  m.version IS NULL AND ({totals.has_many(unit, lock, 'm')}) AS unsummed"
    )
    body.declare("kept", "bool")
    body.declare("unsummed", f"{type.sql}[]")
    if keys.single:
        body.declare("marked", "record")
        body.add(f"{upsert} INTO marked;\nkept := marked.kept;")
        with body.when("marked.unsummed"):
            body.add("unsummed := keys;")
    else:
        body.add(
            f"WITH marked AS ({upsert})\nSELECT array_agg(m.key) FILTER (WHERE m.unsummed),"
            " bool_or(m.kept) INTO unsummed, kept FROM marked AS m;"
        )


def _merger(total: Total) -> str:
    return total.function if totals.is_extreme(total) else "sum"


def _merged(total: Total, values: list[str]) -> str:
    if len(values) == 1:
        return values[0]
    if totals.is_extreme(total):
        return f"{'least' if total.function == 'min' else 'greatest'}({', '.join(values)})"
    return " + ".join(f"coalesce({value}, 0)" for value in values)


def _agrees(unit: Unit, lock: Lock) -> str:
    """The condition that the parent's stored targets are what the totals made them.

    If not, its triggers have been bypassed, and the totals cannot be believed. Once this
    transaction has had the lock, a target may rightly lag behind.
    """
    only = [Kept(lock, lock.key)]
    rules = [
        check
        for check in unit.plan.checks_on(lock.table)
        if isinstance(check, BoundRule) and not check.rule.asserts and lock.has_parent
        if unit.translations[check].kept == only and not unit.translations[check].scanned
    ]
    if not rules:
        return ""
    calls, type = Calls(unit, kept={lock: "m"}), unit.key_type(lock.table, lock.key)
    holds = calls.holds(rules)
    return (
        f"\n    AND (m.writer = excluded.writer OR NOT EXISTS (SELECT FROM {lock.table.sql} AS r"
        f"{calls.joins}\n    WHERE {type.match('r', lock.key, 'm')} AND NOT {holds}))"
    )


def _slots(unit: Unit, every: str) -> str:
    own = f"{unit.form.helper('slot')}()"
    return (
        f"unnest((SELECT CASE WHEN {every} THEN ARRAY{list(range(SLOTS))} ELSE ARRAY[{own}] END))"
    )


def _mark(unit: Unit, lock: Lock, keys: Keys, slots: str, only: str = "") -> str:
    names = ", ".join(keys.type.names)
    return (
        f"INSERT INTO {lock_table(unit, lock)} AS m ({names}, slot, writer)\n"
        f"SELECT k.*, {slots}, pg_current_xact_id() FROM {keys.source}{only}\n"
        f"ON CONFLICT ({names}, slot) DO UPDATE SET writer = excluded.writer"
        " WHERE m.writer <> excluded.writer;"
    )


def _refuse_deleted_rows(unit: Unit, body: Body, lock: Lock, keys: Keys) -> None:
    """Lock rows go when their key falls out of use, and then cannot tell an old snapshot that the
    rows which it shows have been deleted. So where there is none, those rows are locked, which
    raises 40001. Behind a foreign key the parent is enough, and is mostly locked anyway."""
    holders = [(k.child, k.child_key, "SHARE") for k in lock.links if not k.constraint]
    if not lock.has_parent:
        holders.append((lock.table, lock.key, "SHARE"))
    elif not lock.exclusive:
        holders = [] if lock.firm else [(lock.table, lock.key, "KEY SHARE")]
    if holders and lock.key:
        same = keys.type.same("m", "k")
        marked = f"SELECT FROM {lock_table(unit, lock)} AS m WHERE {same} FOR KEY SHARE"
        with body.when(OLD_SNAPSHOT):
            for table, columns, strength in holders:
                body.add(
                    f"PERFORM FROM {keys.rows(table, columns)}\n"
                    f"WHERE NOT EXISTS ({marked}) FOR {strength} OF r;"
                )


def forget(unit: Unit, body: Body, lock: Lock, keys: Keys) -> None:
    """Removes the lock rows of those `keys` that no row has any longer."""

    def write(inner: Body) -> None:
        given = Keys("keys", keys.type)
        # A lock row that this snapshot cannot see would be left behind. And without a firm foreign
        # key, another writer may be taking the key into use. So they are locked first.
        with inner.when(OLD_SNAPSHOT if lock.firm else None):
            slots = "0" if lock.exclusive else f"generate_series(0, {SLOTS - 1})"
            inner.add(_mark(unit, lock, given, slots, f"\nWHERE {unused(unit, lock, 'k')}"))
        ours = "" if lock.firm else " AND m.writer = pg_current_xact_id()"
        inner.add(
            f"DELETE FROM {lock_table(unit, lock)} AS m USING {given.source}\n"
            f"WHERE {keys.type.same('m', 'k')}{ours} AND {unused(unit, lock, 'm')};\nRETURN true;"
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
        take(unit, inner, lock, given, change=True)
        inner.add(
            f"UPDATE {lock_table(unit, lock)} AS m SET version = NULL FROM {given.source}\n"
            f"WHERE {keys.type.same('m', 'k')} AND m.version IS NOT NULL;"
        )
        with inner.when("NOT FOUND"):
            inner.add("RETURN false;")
        take(unit, inner, lock, given, change=True)
        inner.add("RETURN true;")

    signature, note = f"(keys {keys.type.sql}[]) RETURNS bool", "Computes totals from the rows"
    function = unit.objects.step(
        lock.table, "recount", signature, note, write, lock_table(unit, lock)
    )
    call(body, f"{function}({keys.sql})")


def require_current_snapshot(unit: Unit, body: Body) -> None:
    """An old snapshot learns of other writers from their lock rows. There are none for writes from
    before the rules were loaded, nor for a rewrite of a table, after which it looks empty."""
    form, linked = unit.form, [table for table in unit.plan.tables if unit.plan.is_linked(table)]
    tables = ", ".join(literal(regclass(table.schema, table.name)) for table in linked)
    version = literal(regclass(form.schema, form.version))
    with body.when(OLD_SNAPSHOT):
        body.add(
            f"PERFORM {form.helper('require_current')}({version}, ARRAY[{tables}]::regclass[]);"
        )
