"""The quick way through steps 3 to 5 for a statement that touches one parent, as most do.

Starting a query costs more than running it. So the parent's row and its totals are read into a
variable as they are locked, and rules that need nothing else are computed on that. Whatever is
unusual is left to the queries that serve any number of keys.
"""

from __future__ import annotations

from collections.abc import Sequence

from srml_pg.plan.checks import Check
from srml_pg.plan.locks import Lock
from srml_pg.triggers import deltas, totals
from srml_pg.triggers.keys import Keys
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.rule_functions import Calls
from srml_pg.triggers.unit import Unit


def applies(unit: Unit, lock: Lock) -> bool:
    return lock in unit.totals and lock.has_parent


def held_type(unit: Unit, lock: Lock) -> str:
    """A locked parent: where its row is stored, that row, and its totals."""
    fields = f"place tid, r {unit.row_type(lock.table)}, totals {totals.type_of(unit, lock)}"
    return unit.objects.type(lock.table, "held", fields, f"A locked row of {lock.table.label}")


def calls_on(unit: Unit, held: str, into: Body | None = None) -> Calls:
    return Calls(unit, f"({held}.r)", totals=f"{held}.totals", into=into)


def lock(unit: Unit, body: Body, lock: Lock, key: Keys) -> None:
    """Returns from the lock's function if there is one key, and it has its parent. It takes the
    same steps as the rest of that function, to which it leaves a lock row that came meanwhile:

    SELECT <the parent> FOR NO KEY UPDATE
    UPDATE <the lock row> SET totals = <totals + delta, or NULL>; if there is none, INSERT it
    UPDATE <the lock row> SET totals = <from the rows>, if they are NULL
    """
    table, rows = lock.table, totals.lock_table(unit, lock)
    body.declare("held", held_type(unit, lock))
    body.declare("delta", f"{totals.type_of(unit, lock)} := deltas[1]")
    with body.when("cardinality(keys) = 1"):
        body.add(
            f"SELECT r.ctid, {unit.row(table, 'r')} INTO held.place, held.r FROM {table.sql} AS r"
            f" WHERE {key.type.match('r', lock.key, key.parts)} FOR NO KEY UPDATE;"
        )
    with body.when("held.place IS NOT NULL"):
        with body.block("FOR n IN 2..coalesce(cardinality(deltas), 0) LOOP", "END LOOP;"):
            body.add(f"delta := {totals.merged(unit, lock, 'delta', 'deltas[n]')};")
        agrees = deltas.agreement(unit, lock, "(held.r)")
        carried = deltas.totals_after(unit, lock, "delta", "deltas", "= ANY (earlier)", agrees)
        noted = deltas.note_place(unit, lock, "m.ctid::text")
        returning = (
            f"RETURNING m.totals, {noted} INTO held.totals, {body.declare('place', 'text')};"
        )
        body.add(f"UPDATE {rows} AS m {carried}\nWHERE {key.names_lock_row('m')} {returning}")
        with body.when("NOT FOUND"):
            values = f"{', '.join(key.parts)}, pg_current_xact_id()"
            body.add(
                f"INSERT INTO {rows} AS m VALUES ({values}) ON CONFLICT DO NOTHING RETURNING"
                " m.ctid INTO place;"
            )
        with body.when("FOUND AND (held.totals).children IS NULL"):
            summed = deltas.from_rows(unit, lock, key.one)
            body.add(f"{summed}\nWHERE m.ctid = place::tid {returning}")
        with body.when("FOUND"):
            body.add("RETURN held;")


def held_row_passes(unit: Unit, held: str, checks: Sequence[Check]) -> str:
    """True if the row in the variable `held` keeps the checks. That row may be out of date, but
    then a later write has judged it again."""
    return f"CASE WHEN {held}.place IS NOT NULL THEN {calls_on(unit, held).holds(checks)} END"


def written_row_passes(unit: Unit, lock: Lock, row: str, checks: Sequence[Check]) -> str:
    """True if the written parent `row` keeps the checks, and else NULL.

    This is how a correction is judged, so it looks only at the lock row that was written last.
    The function is not STABLE, and so sees that row as it is now.
    """
    type, rows = unit.key_type(lock.table, lock.key), totals.lock_table(unit, lock)
    tests = [
        type.same("m", type.parts("r", lock.key)),
        f"{totals.USABLE.format('m')} AND (m.totals).children IS NOT NULL",
        Calls(unit, "(r)", totals="m.totals").holds(checks),
    ]
    # IS TRUE keeps the planner from choosing the index.
    query = (
        f"PERFORM FROM {rows} AS m WHERE m.ctid = {deltas.last_place(unit, lock)}\n"
        f"  AND ({' AND '.join(tests)}) IS TRUE;\nRETURN nullif(FOUND, false);"
    )
    signature = f"(r {unit.row_type(lock.table)}) RETURNS bool"
    note = "Judges a written row against the totals that were locked last"
    function = unit.objects.step(
        lock.table, "passes", signature, note, lambda b: b.add(query), query, options=["STRICT"]
    )
    return f"{function}({row})"
