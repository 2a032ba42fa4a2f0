"""`srml.violations`: finds stored rows that break a rule, a batch at a time."""

from __future__ import annotations

from collections.abc import Iterator

import plpy

from srml_pg.plan.binder import bind
from srml_pg.plan.catalog import Catalog
from srml_pg.plan.name_resolver import located
from srml_pg.plan.plan import Plan
from srml_pg.plan.quoting import regclass
from srml_pg.plan.resolved_names import name_of
from srml_pg.plan.tables import Table
from srml_pg.rows.check_queries import Verdicts
from srml_pg.rows.evaluator import TEXT_FUNCTION, Evaluation, Report
from srml_pg.server import stored_rulesets, table_records
from srml_pg.server.builder import uses_sql
from srml_pg.server.cancellation import interruptible
from srml_pg.server.database import batches, cursor, fetch, holds, query
from srml_pg.server.load_locks import OLD_SNAPSHOT
from srml_pg.server.owner_rights import as_owner, cleaning_up

Violation = tuple[str | None, ...]

_LOADED_HERE = f"""{OLD_SNAPSHOT} AND EXISTS (
SELECT FROM srml.rulesets WHERE name = $1 AND enforcement <> 'off' AND changed_at = now())"""

_PERCENT = """
SELECT least(100, 100 * (($2::point)[0] + 1) * current_setting('block_size')::int
                  / greatest(pg_relation_size($1::regclass), 1))::int AS percent"""


class Scan:
    """A rule set's invariants, bound afresh, since it need not be in force."""

    @interruptible()
    def __init__(self, name: str) -> None:
        row = stored_rulesets.row(name)
        definition = stored_rulesets.parsed(row).definition
        earlier = table_records.pins(
            stored_rulesets.recorded(row.build), frozen=row.enforcement != "off"
        )
        with located(None, name):
            binding = bind(name, definition, Catalog(fetch), row.search_path, earlier)
        self.row = row
        self.plan = Plan(tuple(check for check in binding.checks if not check.on))
        self.tables = list(dict.fromkeys(check.table for check in self.plan.checks))
        self.verdicts = Verdicts(self.plan, TEXT_FUNCTION, python=True, use_sql=uses_sql())
        for check in self.plan.checks:
            untrusted = not all(routine.trusted for routine in check.calls)
            if untrusted and not holds("current_user = $1::name", check.table.owner):
                self.verdicts.slow[check] = "its calls must run as its table's owner"
        self.evaluation = Evaluation(self.plan, fetch, as_owner=as_owner)
        self._shows_progress = holds("current_setting('srml.progress', true) = 'on'")
        if holds(_LOADED_HERE, name):
            # The load waited for writers whose rows this snapshot cannot see.
            for table in self.plan.tables:
                query("SELECT srml._require_fresh($1::regclass)", regclass(*name_of(table)))

    def progress(self, table: Table, place: str | None) -> None:
        """Tells a client that asked how far the scan is, by the block of the row at `place`."""
        if self._shows_progress:
            relation = regclass(*name_of(table))
            percent = query(_PERCENT, relation, place)[0]["percent"] if place else 100
            done = 100 * self.tables.index(table) + (0 if place and table.kind == "p" else percent)
            plpy.notice("progress", sqlstate="00P01", detail=f"{done}/{100 * len(self.tables)}")


def as_row(report: Report) -> Violation:
    cause = f" (cannot be computed: {report['cause']})" if report.get("cause") else ""
    relation = f"{report['schema']}.{report['table']}"
    values = (report[name] for name in ("key", "target", "found", "expected"))
    return (report["ruleset"], report["rule"], relation, *values, report["message"] + cause)


def violations(name: str) -> Iterator[Violation]:
    with cleaning_up():
        yield from _violations(Scan(name))


def _violations(scan: Scan) -> Iterator[Violation]:
    for table in scan.tables:
        checks = scan.plan.checks_on(table)
        with interruptible():
            suspects = scan.verdicts.suspects(checks, f"{table.sql} AS r", None, ", r.ctid")
        opened = cursor(f"SELECT json_build_array(s.ctid, s.suspect)::text FROM ({suspects}) AS s")
        for batch in batches(opened):
            yield from map(as_row, scan.evaluation.judge([suspect for _, suspect in batch]))
            scan.progress(table, batch[-1][0])
        scan.progress(table, None)
