"""`srml-pg status`: where the database is not as the stored rule sets would have it."""

from __future__ import annotations

from srml_pg.language.errors import RuleSetError
from srml_pg.server import stored
from srml_pg.server.building import as_it_was, build
from srml_pg.server.database import fetch, query
from srml_pg.server.errors import fail
from srml_pg.server.stored import Stored
from srml_pg.tables.triggers.installed import differences

Problem = tuple[str | None, str | None, str, str]

_OWN_TRIGGERS = """
SELECT w.name, CASE WHEN f.enabled IS NULL THEN 'missing' ELSE 'disabled' END AS problem
FROM unnest(ARRAY['~stamp', 'load', 'srml_change', 'srml_drop', 'srml_rewrite', 'srml_tamper']) AS w(name)
LEFT JOIN (SELECT evtname, evtenabled FROM pg_event_trigger
           UNION ALL SELECT tgname, tgenabled FROM pg_trigger WHERE tgrelid = 'srml.rulesets'::regclass
          ) AS f(name, enabled) ON f.name = w.name
WHERE f.enabled IS NULL OR f.enabled NOT IN ('O', 'A')"""


def drift() -> list[Problem]:
    allowed = "SELECT has_table_privilege(srml._writer(), 'srml.rulesets', 'SELECT')::text"
    if fetch(allowed, ()) != ["true"]:
        fail("42501", "permission denied for table rulesets")
    problems: list[Problem] = [
        (None, None, f"trigger {row['name']}", row["problem"]) for row in query(_OWN_TRIGGERS)
    ]
    seen: set[str] = set()
    sql = f"SELECT {stored.COLUMNS} FROM srml.rulesets WHERE enforcement <> 'off' ORDER BY name"
    for row in (Stored(**found) for found in query(sql)):
        if row.name not in seen:
            problems += _drift_of(row, seen)
    return problems


def _drift_of(row: Stored, seen: set[str]) -> list[Problem]:
    try:
        groups = build([as_it_was(row)])
    except RuleSetError as error:
        return [(row.name, None, "rule set", f"stale: {error}")]
    seen.update(member.row.name for group in groups for member in group.members)
    return [
        (", ".join(sorted({check.ruleset for check in objects.plan.checks})), *difference)
        for group in groups
        for owner, objects in group.units
        for difference in differences(fetch, objects, owner)
    ]
