"""The UPDATE behind `srml.repair`.

It fires the table's own triggers, which must not get the rights of a caller who is stronger than
the table's owner. One of them could undo SET ROLE, so it runs in a function that the owner owns.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from srml_pg.plan.quoting import dollar_quoted, identifier
from srml_pg.plan.tables import Column, Table
from srml_pg.rows.minidom import records
from srml_pg.server.database import execute, fetch, holds
from srml_pg.triggers.objects import user_path

Place = dict[str, Any]
"""A row version, by the fields of PLACE. Rows without a key have one too."""

PLACE = {"relation": "oid", "place": "tid"}
AT_PLACE = "r.tableoid OPERATOR(pg_catalog.=) k.relation AND r.ctid OPERATOR(pg_catalog.=) k.place"

_VERSION = "SELECT concat(xmin, ctid) FROM pg_proc WHERE oid = to_regprocedure($1)"

_INITIALLY_DEFERRED = """
SELECT format('%s.%I', connamespace::regnamespace, conname) FROM pg_constraint
WHERE has_schema_privilege(connamespace, 'USAGE') AND NOT pg_is_other_temp_schema(connamespace)
GROUP BY connamespace, conname HAVING bool_and(condeferred)"""


@contextmanager
def nothing_deferred() -> Iterator[None]:
    """At commit, a deferred trigger would run as the caller, and a deferred rule that refuses one
    row would undo the whole repair. Afterwards each constraint has its declared timing."""
    execute("SET CONSTRAINTS ALL IMMEDIATE")
    yield
    if names := fetch(_INITIALLY_DEFERRED, ()):
        execute(f"SET CONSTRAINTS {', '.join(names)} DEFERRED")


class Updater:
    def __init__(
        self, table: Table, targets: Sequence[Column], search_path: Sequence[str], number: int
    ) -> None:
        self._table = table
        self._targets = targets
        self._search_path = search_path
        self._name = f"pg_temp.srml_repair_{number}"
        self._signature = f"{self._name}(text)"
        self._version: list[str] = []

    def update(self, rows: Sequence[tuple[Place, dict[Column, str | None]]]) -> dict[int, Place]:
        """Writes the values, and gives the new place of each row, by its number in `rows`."""
        # The owner's triggers have run since the last call, and the owner can alter the function.
        if not self._version or self._version != fetch(_VERSION, [self._signature]):
            self._create()
        listed = []
        for number, (place, values) in enumerate(rows):
            listed.append({"number": number, **place})
            for target, value in values.items():
                n = self._targets.index(target)
                listed[-1] |= {f"fix{n}": True, f"value{n}": value}
        sql = f"SELECT to_json(u)::text FROM {self._name}($1) AS u"
        found = map(json.loads, fetch(sql, [json.dumps(listed, ensure_ascii=False)]))
        return {place.pop("number"): place for place in found}

    def close(self) -> None:
        if fetch(_VERSION, [self._signature]):
            execute(f"DROP FUNCTION {self._signature}")

    def _create(self) -> None:
        table, fields, assignments = self._table, {"number": "int4", **PLACE}, []
        for n, target in enumerate(self._targets):
            fields |= {f"fix{n}": "bool", f"value{n}": target.base}
            kept = f"r.{target.sql}"
            assignments.append(f"{target.sql} = CASE WHEN k.fix{n} THEN k.value{n} ELSE {kept} END")
        update = (
            f"UPDATE {table.sql} AS r SET {', '.join(assignments)} FROM {records(fields)} AS k"
            f" WHERE {AT_PLACE} RETURNING k.number, r.tableoid, r.ctid"
        )
        stronger = holds("pg_has_role($1::name, 'USAGE') AND $1 <> current_user", table.owner)
        execute(
            f"CREATE OR REPLACE FUNCTION {self._signature}"
            " RETURNS TABLE (number int4, relation oid, place tid) LANGUAGE sql"
            f" {user_path(table, self._search_path)} SET enable_seqscan = off"
            f" {'SECURITY DEFINER' if stronger else ''} AS {dollar_quoted(update)}"
        )
        execute(f"REVOKE ALL ON FUNCTION {self._signature} FROM PUBLIC")
        owner = identifier(table.owner) if stronger else "CURRENT_USER"
        execute(f"ALTER FUNCTION {self._signature} OWNER TO {owner}")
        self._version = fetch(_VERSION, [self._signature])
