"""`srml-pg status`: where the database is not as the stored rule sets would have it."""

from __future__ import annotations

from typing import Any

from srml_pg.errors import RuleSetError
from srml_pg.plan.catalog import Catalog, TableName
from srml_pg.plan.tables import Table
from srml_pg.server import stored_rulesets, table_records
from srml_pg.server.builder import GENERATED, as_it_was, build
from srml_pg.server.cancellation import interruptible
from srml_pg.server.database import fetch, holds, query
from srml_pg.server.errors import fail
from srml_pg.server.stored_rulesets import Stored
from srml_pg.triggers.installed import differences
from srml_pg.triggers.unit import Unit

Problem = tuple[str | None, str | None, str, str]

_OWN_TRIGGERS = """
SELECT w.name, CASE WHEN f.enabled IS NULL THEN 'missing' ELSE 'disabled' END AS problem
FROM unnest(ARRAY['~stamp', 'load', 'authorize', 'queue',
                  'srml_change', 'srml_drop', 'srml_rewrite', 'srml_tamper',
                  'srml_before_drop']) AS w(name)
LEFT JOIN (SELECT evtname, evtenabled FROM pg_event_trigger UNION ALL
           SELECT tgname, tgenabled FROM pg_trigger WHERE tgrelid = 'srml.rulesets'::regclass
          ) AS f(name, enabled) ON f.name = w.name
WHERE f.enabled IS NULL OR f.enabled NOT IN ('O', 'A')"""

_STRAYS = f"""
SELECT n.nspname || '.' || c.relname AS relation, t.tgname FROM pg_trigger t
JOIN pg_proc p ON p.oid = t.tgfoid AND p.pronamespace = 'srml'::regnamespace
JOIN pg_class c ON c.oid = t.tgrelid JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE p.proname ~ {GENERATED} AND t.tgparentid = 0 AND p.proname NOT IN (
    SELECT unnest(b.objects) FROM srml._builds b JOIN srml.rulesets s ON s._build = b.build)
ORDER BY 1, 2"""


class _AsBuilt(Catalog):
    """A key or an index that came after a build does not make it stale."""

    def __init__(self, rows: list[Stored]) -> None:
        super().__init__(fetch)
        self._before: dict[TableName, Any] = {}
        for row in rows:
            self._before |= table_records.tables(stored_rulesets.recorded(row.build))

    def table(self, schema: str, name: str) -> Table:
        table, before = super().table(schema, name), self._before.get((schema, name))
        return table_records.without_later_keys(before, table) if before else table


@interruptible()
def drift() -> list[Problem]:
    if not holds("has_table_privilege(srml._writer(), 'srml.rulesets', 'SELECT')"):
        fail("42501", "permission denied for table rulesets")
    problems: list[Problem] = [
        (None, None, f"trigger {row['name']}", row["problem"]) for row in query(_OWN_TRIGGERS)
    ]
    wrong = query("SELECT object, problem FROM srml._wrong_privileges()")
    problems += ((None, None, row["object"], row["problem"]) for row in wrong)
    in_force = "srml.rulesets WHERE enforcement <> 'off' ORDER BY name"
    sql = f"SELECT {stored_rulesets.COLUMNS} FROM {in_force}"
    rows = [Stored(**found) for found in query(sql)]
    catalog, seen = _AsBuilt(rows), set[str]()
    for row in rows:
        if row.name not in seen:
            try:
                for group in build([as_it_was(row)], catalog):
                    seen.update(member.row.name for member in group.members)
                    problems += (found for unit in group.unproven for found in _problems(*unit))
            except RuleSetError as error:
                problems.append((row.name, None, "rule set", f"stale: {error}"))
    strays = query(_STRAYS)
    return problems + [(None, s["relation"], f"trigger {s['tgname']}", "stale") for s in strays]


def _problems(owner: str, unit: Unit) -> list[Problem]:
    found = differences(fetch, unit.objects, owner)
    names = ", ".join(sorted({check.ruleset for check in unit.plan.checks}))
    return [(names, *difference) for difference in found]
