"""The quick way through steps 3 and 4 for a statement that touches one parent, as most do.

Starting a query costs more than running it. So the parent's row and its totals are read into a
variable as they are locked, and rules that need nothing else are computed on that. Whatever is
unusual is left to the queries that serve any number of keys.
"""

from __future__ import annotations

from srml_pg.plan.checks import BoundRule
from srml_pg.plan.locks import Lock
from srml_pg.triggers import totals
from srml_pg.triggers.keys import Keys
from srml_pg.triggers.objects import digest
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.rule_functions import Calls
from srml_pg.triggers.unit import Unit


def applies(unit: Unit, lock: Lock) -> bool:
    return lock in unit.totals and lock.has_parent


def held_type(unit: Unit, lock: Lock) -> str:
    """A locked parent: where its row is stored, that row, and its totals."""
    fields = f"place tid, r {unit.row_type(lock.table)}, totals {totals.type_of(unit, lock)}"
    return unit.objects.type(lock.table, "held", fields, f"A locked row of {lock.table.label}")


def calls_on(unit: Unit, held: str) -> Calls:
    return Calls(unit, f"({held}.r)", totals=f"{held}.totals")


def lock(unit: Unit, body: Body, lock: Lock, key: Keys) -> None:
    """Returns from the lock's function if there is one key, and it has its parent.

    The lock row is read first and written afterwards, by its place. That writes nothing if someone
    came between, who had no parent to lock or who dropped the totals. `tideq` asks again after a
    wait, which older minor versions of PostgreSQL leave out for `=`.
    """
    table, locks = lock.table, totals.lock_table(unit, lock)
    body.declare("held", held_type(unit, lock))
    body.declare("delta", totals.type_of(unit, lock))
    body.declare("kept", "record")
    with body.when("cardinality(keys) = 1"):
        body.add(
            f"SELECT r.ctid, {unit.row(table, 'r')}, NULL::{totals.type_of(unit, lock)} INTO held"
            f" FROM {key.rows(table, lock.key)} FOR NO KEY UPDATE OF r;"
        )
    with body.when("held.place IS NOT NULL"):
        body.add(f"kept := {reader(unit, lock)}({key.one});")
        sound = can_carry_on(unit, lock, "kept", "deltas", "earlier")
        if agrees := agreement(unit, lock, "(held.r)", "kept.totals"):
            sound += f"\n  AND (kept.writer = pg_current_xact_id() OR {agrees})"
        with body.when(sound):
            body.add("held.totals := kept.totals;")
            with body.block("FOREACH delta IN ARRAY coalesce(deltas, '{}') LOOP", "END LOOP;"):
                body.add(f"held.totals := {totals.plus(unit, lock, 'held.totals', 'delta')};")
        with body.when("(held.totals).children IS NULL"):
            body.add(
                "SELECT held.place, held.r, s INTO held FROM"
                f" {totals.from_rows(unit, lock, key.one)} AS s;\n"
                f"kept.version := {new_version('(held.totals)')}; kept.summed_by :="
                " pg_current_xact_id();"
            )
        values = "pg_current_xact_id(), kept.version, kept.summed_by, held.totals"
        noted = (
            f"RETURNING {remember(unit, lock, 'm.ctid::text')} INTO {body.declare('done', 'bool')};"
        )
        with body.when("kept.place IS NULL"):
            body.add(
                f"INSERT INTO {locks} AS m VALUES ({', '.join(key.parts)}, 0, {values})\n"
                f"ON CONFLICT DO NOTHING {noted}"
            )
            body.otherwise()
            body.add(
                f"UPDATE {locks} AS m SET (writer, version, summed_by, totals) = ({values})\n"
                f"WHERE m.ctid = kept.place AND tideq(m.ctid, kept.place) {noted}"
            )
        with body.when("FOUND"):
            body.add("RETURN held;")


def can_carry_on(unit: Unit, lock: Lock, row: str, deltas: str, earlier: str) -> str:
    """The condition that `deltas` may be added to the totals in the lock row `row`.

    Totals that this transaction computed from the rows may already include rows whose trigger had
    not fired then: those of an upsert, of a WITH, or of a statement around a nested one. So a delta
    is added only to a version that another transaction made, or that is among the `earlier` ones,
    which existed when the delta's statement began.
    """
    ours = f"{row}.summed_by <> pg_current_xact_id()"
    return (
        f"{row}.version IS NOT NULL AND ({deltas} IS NULL OR {ours} OR {earlier} @>"
        f" ARRAY[{row}.version])"
    )


def new_version(summed: str) -> str:
    return f"CASE WHEN {summed}.children > {totals.FEW} THEN gen_random_uuid() END"


def agreement(unit: Unit, lock: Lock, row: str, kept: str) -> str | None:
    """The condition that the parent's stored targets are what its totals made them.

    If not, triggers have been bypassed, and the totals cannot be believed. Once this transaction
    has had the lock, a target may rightly lag behind.
    """
    rules = [
        check
        for check in unit.plan.checks_on(lock.table)
        if isinstance(check, BoundRule)
        and not check.rule.asserts
        and totals.is_flat(unit, check, lock)
    ]
    return Calls(unit, row, totals=kept).holds(rules) if rules else None


def hint(unit: Unit, lock: Lock) -> str:
    """A setting for where this transaction last wrote a lock row. It only saves time: each write
    leaves a version behind, and an index leads through all of them to the newest."""
    return f"'srml.at_{digest(totals.lock_table(unit, lock), length=6)}'"


def remember(unit: Unit, lock: Lock, place: str) -> str:
    return f"set_config({hint(unit, lock)}, {place}, true) IS NULL"


def reader(unit: Unit, lock: Lock) -> str:
    """A function for the lock row of one key. It is STABLE, and so sees what its caller sees."""
    type = unit.key_type(lock.table, lock.key)
    own = Keys("key", type, single=True, is_key=True).names_lock_row("m")

    def write(body: Body) -> None:
        select = (
            "SELECT m.ctid AS place, m.writer, m.version, m.summed_by, m.totals INTO kept"
            f" FROM {totals.lock_table(unit, lock)} AS m WHERE"
        )
        body.declare("kept", "record")
        place = f"current_setting({hint(unit, lock)}, true)"
        with body.when(f"{place} <> ''"):
            body.add(f"{select} m.ctid = {place}::tid AND ({own}) IS TRUE;")
        with body.when("NOT FOUND"):
            body.add(f"{select} {own};")
        body.add("RETURN kept;")

    signature, note = f"(key {type.sql}) RETURNS record", "Reads a lock row"
    distinct = totals.lock_table(unit, lock)
    return unit.objects.step(
        lock.table, "kept", signature, note, write, distinct, options=["STABLE"]
    )


def with_totals(unit: Unit, lock: Lock, row: str) -> str:
    """SQL for a written parent with its current totals; NULL if its lock row has none."""

    def write(body: Body) -> None:
        key = unit.key_type(lock.table, lock.key).of("r", lock.key)
        body.declare("kept", f"record := {reader(unit, lock)}({key})")
        held = f"ROW(NULL, r, kept.totals)::{held_type(unit, lock)}"
        body.add(f"RETURN CASE WHEN {totals.USABLE.format('kept')} THEN {held} END;")

    signature = f"(r {unit.row_type(lock.table)}) RETURNS {held_type(unit, lock)}"
    note = "Gives a written row its totals"
    distinct = totals.lock_table(unit, lock)
    return (
        unit.objects.step(lock.table, "with_totals", signature, note, write, distinct) + f"({row})"
    )
