"""`srml.repair`: corrects stored rows, a batch at a time, beside live writers."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import plpy

from srml_pg.engine.correcting import MAX_PASSES, NeverSettles
from srml_pg.server.database import batches, fetch, query
from srml_pg.server.errors import fail
from srml_pg.server.scanning import Scan, Violation, as_row
from srml_pg.tables import reports
from srml_pg.tables.bound import BoundRule
from srml_pg.tables.catalog import Column, Table
from srml_pg.tables.plan import by_name
from srml_pg.tables.quoting import dollar_quoted, identifier
from srml_pg.tables.triggers.objects import user_path

_BATCH = 500

Place = tuple[str, str]
"""A row version: its partition and its ctid. Rows without a key have one too."""

_AT_PLACES = """
FROM json_to_recordset($1::json) AS k("#table" oid, "#place" tid)
CROSS JOIN LATERAL (SELECT t.*, t.tableoid, t.ctid FROM {table} AS t
                    WHERE t.tableoid = k."#table" AND t.ctid = k."#place" FOR NO KEY UPDATE) AS r"""


def repair(name: str) -> Iterator[Violation]:
    scan = Scan(name)
    scan.tables = list(dict.fromkeys(rule.table for rule in scan.plan.corrections))
    repairs = [_TableRepair(scan, table) for table in scan.tables]
    for _ in range(MAX_PASSES):
        for each in repairs:
            yield from each.sweep()
        if not any(each.busy for each in repairs):
            break
    else:
        names = ", ".join(rule.id for each in repairs if each.busy for rule in each.rules)
        fail("23514", f"Message=[Corrections never settle: {names}]", prefix="Validation Error")
    for each in repairs:
        yield from each.finish()


class _TableRepair:
    def __init__(self, scan: Scan, table: Table) -> None:
        self.rules = scan.evaluation.invariant_corrections(table)
        self.busy = False
        """The last sweep changed a row, or found that someone else had."""
        self._scan = scan
        self._table = table
        self._targets = by_name({rule.target for rule in self.rules if rule.target})
        self._refused = 0
        self._reason = ""
        self._update = self._updater()
        # Triggers correct such a table too, as its relatives are repaired. Its changes are found
        # at the end, by comparing it with this cursor's snapshot.
        linked = any(not rule.local for rule in self.rules)
        self._before = plpy.cursor(self._values(f"{table.sql} AS r")) if linked else None

    def sweep(self) -> Iterator[Violation]:
        table, verdicts = self._table, self._scan.verdicts
        self.busy, self._refused = False, 0
        select = verdicts.query()
        proved = verdicts.holds(self.rules, select)
        source = f"{table.sql} AS r {select.joins}"
        sql = f"SELECT json_build_array(r.tableoid, r.ctid)::text FROM {source} WHERE NOT {proved}"
        for batch in batches(plpy.cursor(sql), _BATCH):
            changes = self._attempt(batch)
            if self._before is None:
                yield from changes
            self._scan.progress(table, batch[-1][1])
        self._scan.progress(table, None)

    def finish(self) -> Iterator[Violation]:
        if self._refused:
            plpy.warning(
                f"{self._refused} rows of {self._table.label} were left as they are, because the "
                "corrected row was refused",
                detail=self._reason,
                hint="srml.violations lists what is wrong with them.",
            )

        plpy.execute(f"DROP FUNCTION {self._function}")
        for batch in batches(self._before) if self._before else ():
            yield from self._compare(batch)

    def _attempt(self, places: list[Place]) -> list[Violation]:
        """One refused row must not stop the rest, so a batch that fails is tried in halves."""
        try:
            with plpy.subtransaction():
                return self._correct(places)
        except (plpy.SPIError, NeverSettles) as error:
            if isinstance(error, plpy.SPIError) and not error.sqlstate.startswith("23"):
                raise
            if len(places) == 1:
                self._refused, self._reason = self._refused + 1, str(error)
                return []
        half = len(places) // 2
        return self._attempt(places[:half]) + self._attempt(places[half:])

    def _correct(self, places: list[Place]) -> list[Violation]:
        """Rows are locked before they are read, so no writer's value is overwritten. One that has
        changed since the scan is no longer at its place, and waits for the next sweep."""
        table, verdicts, evaluation = self._table, self._scan.verdicts, self._scan.evaluation
        listed = json.dumps([{"#table": oid, "#place": ctid} for oid, ctid in places])
        row = f"r.tableoid, r.ctid, {verdicts.key(table)}::text, {verdicts.image(table, 'r')}"
        sql = f"SELECT json_build_array({row})::text {_AT_PLACES.replace('{table}', table.sql)}"
        found = [json.loads(text) for text in fetch(sql, [listed])]
        self.busy |= len(found) < len(places)
        rows = evaluation.new_dom().rows(table, [image for *_, image in found])
        changes = evaluation.settle(self.rules, rows, None)
        if not changes:
            return []
        origins: dict[Any, Any] = dict(zip(rows, found, strict=True))
        rules = {id(rule.rule): rule for rule in self.rules}
        updates: dict[Any, dict[str, Any]] = {}
        results = []
        for change in changes:
            oid, ctid, key, _ = origins[change.node]
            rule = rules[id(change.rule)]
            n = self._targets.index(rule.target)
            update = updates.setdefault(change.node, {"relation": oid, "place": ctid})
            update |= {f"fix{n}": True, f"value{n}": change.failure.expected}
            results.append(as_row(evaluation.report(rule, change.failure, key)))
        query(self._update, json.dumps(list(updates.values()), ensure_ascii=False))
        self.busy = True
        return results

    def _updater(self) -> str:
        """The UPDATE fires the table's own triggers. Under a stronger role than the owner's they
        must not get its rights, and SET ROLE could be undone by one of them."""
        table, equals = self._table, "OPERATOR(pg_catalog.=)"
        columns = "".join(f", fix{n} bool, value{n} {c.base}" for n, c in enumerate(self._targets))
        assignments = ", ".join(
            f"{c.sql} = CASE WHEN v.fix{n} THEN v.value{n} ELSE r.{c.sql} END"
            for n, c in enumerate(self._targets)
        )
        update = (
            f"UPDATE {table.sql} AS r SET {assignments}"
            f" FROM pg_catalog.json_to_recordset($1::json) AS v(relation oid, place tid{columns})"
            f" WHERE r.tableoid {equals} v.relation AND r.ctid {equals} v.place"
        )
        as_owner = fetch("SELECT pg_has_role($1::name, 'USAGE')::text", [table.owner]) == ["true"]
        self._function = f"pg_temp.srml_repair_{self._scan.tables.index(table)}"
        plpy.execute(
            f"CREATE OR REPLACE FUNCTION {self._function}(text) RETURNS void LANGUAGE sql"
            f" {user_path(table, self._scan.row.search_path)} SET enable_seqscan = off"
            f" {'SECURITY DEFINER' if as_owner else ''} AS {dollar_quoted(update)}"
        )
        plpy.execute(f"REVOKE ALL ON FUNCTION {self._function} FROM PUBLIC")
        if as_owner:
            plpy.execute(f"ALTER FUNCTION {self._function} OWNER TO {identifier(table.owner)}")
        return f"SELECT {self._function}($1)"

    def _values(self, source: str) -> str:
        def spelled(columns: tuple[Column, ...]) -> str:
            listed = (self._scan.verdicts.spelled(c, f"r.{c.sql}") for c in columns)
            return f"ARRAY[{', '.join(listed)}]::text[]"

        key = f"{self._scan.verdicts.key(self._table)}::text"
        row = f"{spelled(self._table.identity)}, {key}, {spelled(self._targets)}"
        return f"SELECT json_build_array({row})::text FROM {source}"

    def _compare(self, batch: list[Any]) -> Iterator[Violation]:
        identity = self._table.identity
        declared = ", ".join(f"{c.sql} {c.key_type}" for c in identity)
        same = " AND ".join(f"{c.of('r')} {c.equals} k.{c.sql}" for c in identity)
        source = (
            f"json_to_recordset($1::json) AS k({declared}) JOIN {self._table.sql} AS r ON {same}"
            " WHERE srml._written_here(r.xmin)"
        )
        before = {tuple(key): values for key, _, values in batch}
        keys = [dict(zip((c.name for c in identity), key, strict=True)) for key in before]
        for text in fetch(self._values(source), [json.dumps(keys, ensure_ascii=False)]):
            found, key, values = json.loads(text)
            for target, old, new in zip(self._targets, before[tuple(found)], values, strict=True):
                if old != new:
                    report = reports.template(self._scan.plan, self._rule_for(target))
                    texts = {"key": key, "found": old, "expected": new, "message": report["plain"]}
                    yield as_row(report | texts)

    def _rule_for(self, target: Column) -> BoundRule:
        return next(rule for rule in self.rules if rule.target == target)
