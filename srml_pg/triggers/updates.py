"""The UPDATE that writes corrections."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from srml_pg.plan.quoting import literal, regclass
from srml_pg.plan.tables import Table
from srml_pg.triggers.keys import Columns, collate
from srml_pg.triggers.objects import user_path
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit


@dataclass(frozen=True)
class Update:
    """A function that writes `targets` from an array of rows to the rows that have some keys.

    The table's own triggers fire inside it, and need a wider search path than the other steps
    have. So it qualifies each function, and each operator that has no exact match in pg_catalog,
    which comes first on that path.
    """

    unit: Unit
    table: Table
    targets: Columns
    by_place: bool = False
    """One row can be named by where it is stored."""
    single: bool = True
    """One key gets a query of its own."""
    around: Callable[[Body], AbstractContextManager[None]] | None = None

    def call(self, keys: str, rows: str, place: str = "NULL") -> str:
        """SQL for whether every value is stored as given. It is NULL if no row is at `place`."""
        return f"{self._function()}({keys}, {rows}{f', {place}' * self.by_place}, false)"

    def _function(self) -> str:
        unit, table = self.unit, self.table
        arrays = f"keys {unit.identity(table).sql}[], corrected {unit.row_type(table)}[]"
        return unit.objects.step(
            table,
            "update",
            f"({arrays}{', place tid' * self.by_place}, guarded bool) RETURNS bool",
            f"Writes corrections to {table.label}, and says whether they are stored as given",
            self._write,
            [target.name for target in self.targets],
            bool(self.around),
            options=[user_path(table, unit.form.search_path)],
        )

    def _write(self, body: Body) -> None:
        body.declare("stored", "bool")
        with self.around(body) if self.around else nullcontext():
            self._store(body)
        body.add("RETURN stored;")

    def _store(self, body: Body) -> None:
        count = "pg_catalog.cardinality(keys)"
        with body.when(f"NOT guarded AND NOT ({self._is_readable()})"):
            self._guarded(body)
            if self.by_place:
                # An index would lead through every version that this transaction has left.
                body.otherwise("place IS NOT NULL")
                own = f" AND ({self._has_key('keys[1]')}) IS TRUE" * (self.table.kind == "p")
                update = self._update("corrected[1]", f"WHERE r.ctid = place{own}")
                body.add(f"{update} INTO stored;")
            if self.single:
                body.otherwise(f"{count} = 1")
                update = self._update("corrected[1]", f"WHERE {self._has_key('keys[1]')}")
                body.add(f"{update} INTO stored;\nstored := stored IS TRUE;")
            body.otherwise()
            # The LIMIT removes nothing. It has the planner expect one row, and use the index.
            arrays = "pg_catalog.unnest((SELECT keys)), pg_catalog.unnest((SELECT corrected))"
            source = f"FROM (SELECT {arrays}\n  LIMIT (SELECT {count})) AS v(key, new)"
            update = self._update("v.new", f"{source}\nWHERE {self._has_key('v.key')}")
            body.declare("right_rows", "int4 := 0")
            with body.block(f"FOR stored IN {update} LOOP", "END LOOP;"):
                body.add("right_rows := right_rows + stored::int4;")
            body.add(f"stored := right_rows = {count};")

    def _is_readable(self) -> str:
        relation = f"{literal(regclass(self.table.schema, self.table.name))}::regclass"
        writer = "coalesce(nullif(pg_catalog.current_setting('role'), 'none')::name, session_user)"
        secured = f"{self.unit.form.helper('has_row_security')}({relation})"
        return f"pg_catalog.has_table_privilege({writer}, {relation}, 'SELECT') AND NOT {secured}"

    def _guarded(self, body: Body) -> None:
        """The UPDATE runs as the owner, so if it breaks one of the table's own constraints,
        PostgreSQL shows the whole row. Catching that takes a subtransaction, which only writers who
        may not read the row pay for."""
        with body.block("DECLARE broken text; BEGIN", "END;"):
            body.add(
                f"stored := {self._function()}(keys, corrected{', place' * self.by_place}, true);\n"
                "EXCEPTION WHEN integrity_constraint_violation THEN\n"
                "IF pg_catalog.starts_with(SQLERRM, 'Validation Error: ') THEN RAISE; END IF;\n"
                "GET STACKED DIAGNOSTICS broken = CONSTRAINT_NAME;\n"
                "RAISE USING ERRCODE = SQLSTATE, MESSAGE = SQLERRM, CONSTRAINT = broken;"
            )

    def _update(self, row: str, rest: str) -> str:
        """UPDATE <table> r SET <targets> = <those of row> <rest> RETURNING <stored as given>

        It is no part of a WITH, which a table with a rewrite rule would not allow.
        """
        assignments = ", ".join(f"{t.sql} = ({row}).{t.sql}" for t in self.targets)
        as_given = " AND ".join(
            f"(r.{t.sql}::numeric IS NOT DISTINCT FROM ({row}).{t.sql})"
            if t.base == "numeric"  # 1.5 is stored as 1.50.
            else f"pg_catalog.record_image_eq(ROW(r.{t.sql}::{t.base}), ROW(({row}).{t.sql}))"
            for t in self.targets
        )
        return f"UPDATE {self.table.sql} AS r SET {assignments}\n{rest} RETURNING {as_given}"

    def _has_key(self, key: str) -> str:
        wrapped = self.unit.identity(self.table).wrapped
        return " AND ".join(
            f"{c.of('r')} {'OPERATOR(pg_catalog.=)' if c.equals == '=' else c.equals}"
            f" {f'({key}).k{n}' if wrapped else key}{collate(c)}"
            for n, c in enumerate(self.table.identity, 1)
        )
