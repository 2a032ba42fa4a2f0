"""The UPDATE that writes corrections."""

from __future__ import annotations

from functools import partial

from srml_pg.plan.quoting import literal, regclass
from srml_pg.plan.tables import Table
from srml_pg.triggers.keys import Columns, collate
from srml_pg.triggers.objects import user_path
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit

_EQUALS = "OPERATOR(pg_catalog.=)"


def store(
    unit: Unit,
    body: Body,
    table: Table,
    targets: Columns,
    arguments: str,
    place: str | None = None,
    *,
    single: bool = True,
) -> None:
    """Writes `targets` from an array of rows to the rows that have an array of keys. It sets
    `stored` to whether every value is stored as given. One row can be named by its `place` too;
    `stored` is then NULL if it is no longer there. With `single`, one key gets a query of its own.

    It runs as the owner, so if it breaks one of the table's own constraints PostgreSQL shows the
    whole row. Catching that takes a subtransaction, which only writers who may not read it pay for.
    """
    function = unit.objects.step(
        table,
        "update",
        f"(keys {unit.identity(table).sql}[], corrected"
        f" {unit.row_type(table)}[]{', place tid' * bool(place)}) RETURNS bool",
        f"Writes corrections to {table.label}",
        partial(_write, unit, table, targets, bool(place), single),
        [target.name for target in targets],
        options=[user_path(table, unit.form.search_path)],
    )
    update = (
        f"{body.declare('stored', 'bool')} := {function}({arguments}{f', {place}' * bool(place)});"
    )
    relation = f"{literal(regclass(table.schema, table.name))}::regclass"
    writer = "coalesce(nullif(current_setting('role'), 'none')::name, session_user)"
    secured = f"{unit.form.helper('has_row_security')}({relation})"
    with body.when(f"has_table_privilege({writer}, {relation}, 'SELECT') AND NOT {secured}"):
        body.add(update)
        body.otherwise()
        with body.block("DECLARE broken text; BEGIN", "END;"):
            body.add(
                f"{update}\nEXCEPTION WHEN integrity_constraint_violation THEN\n"
                "IF starts_with(SQLERRM, 'Validation Error: ') THEN RAISE; END IF;\n"
                "GET STACKED DIAGNOSTICS broken = CONSTRAINT_NAME;\n"
                "RAISE USING ERRCODE = SQLSTATE, MESSAGE = SQLERRM, CONSTRAINT = broken;"
            )


def _write(
    unit: Unit, table: Table, targets: Columns, by_place: bool, single: bool, body: Body
) -> None:
    """UPDATE <table> r SET <targets> FROM <keys and rows> v WHERE <key> RETURNING <stored as given>

    The table's own triggers fire inside it and need a wider search path than the other steps
    have, so it qualifies all that it uses. It is no part of a WITH, which a table with a rewrite
    rule would not allow.
    """
    identity = unit.identity(table)
    assignments = ", ".join(f"{t.sql} = (v.new).{t.sql}" for t in targets)
    same = " AND ".join(
        f"{c.of('r')} {_EQUALS if c.equals == '=' else c.equals}"
        f" {f'(v.key).k{n}' if identity.wrapped else 'v.key'}{collate(c)}"
        for n, c in enumerate(table.identity, 1)
    )
    as_given = " AND ".join(
        f"pg_catalog.array_eq(ARRAY[r.{t.sql}::numeric], ARRAY[(v.new).{t.sql}])"
        if t.base == "numeric"  # 1.5 is stored as 1.50.
        else f"pg_catalog.record_image_eq(ROW(r.{t.sql}::{t.base}), ROW((v.new).{t.sql}))"
        for t in targets
    )

    def update(source: str, where: str = same) -> str:
        return (
            f"UPDATE {table.sql} AS r SET {assignments}\nFROM ({source}) AS v(key, new)\n"
            f"WHERE {where}\nRETURNING {as_given}"
        )

    count = "pg_catalog.cardinality(keys)"
    body.declare("stored", "bool")
    body.declare("missing", "int4")
    first = "SELECT keys[1], corrected[1]"
    if by_place:
        # An index would lead through every version that this transaction has left behind.
        where = f"r.ctid {_EQUALS} place" + f" AND ({same}) IS TRUE" * (table.kind == "p")
        with body.when("place IS NOT NULL"):
            body.add(f"{update(first, where)} INTO stored;\nRETURN stored;")
    body.add(f"missing := {count};")
    if single:
        with body.when(f"missing {_EQUALS} 1"):
            body.add(f"{update(first)} INTO stored;\nRETURN stored IS TRUE;")
    # The LIMIT removes nothing. It has the planner expect one row, and so probe the index.
    arrays = ", ".join(f"pg_catalog.unnest((SELECT {name}))" for name in ("keys", "corrected"))
    with body.block(
        f"FOR stored IN {update(f'SELECT {arrays} LIMIT (SELECT {count})')} LOOP", "END LOOP;"
    ):
        body.add("missing := missing OPERATOR(pg_catalog.-) stored::int4;")
    body.add(f"RETURN missing {_EQUALS} 0;")
