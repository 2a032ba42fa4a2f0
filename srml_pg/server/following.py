"""After a schema change: binds the rules again, and judges rows that changed without a write."""

from __future__ import annotations

import json
from typing import NoReturn

import plpy

from srml_pg.language.errors import RuleSetError
from srml_pg.server import stored
from srml_pg.server.applying import apply, take_turn
from srml_pg.server.building import as_it_was
from srml_pg.server.database import fetch, query
from srml_pg.server.errors import fail, pass_on
from srml_pg.server.stored import Stored
from srml_pg.tables.triggers.generate import rescan_function

_BUILDS = "SELECT json_array_elements_text($1::json)::uuid"

# A row for each partition that came, and one with no partition where any went, unless it was empty.
_MOVED = f"""
SELECT DISTINCT b.relation::oid::int8 AS relation, moved.part::int8
FROM srml._bindings b, LATERAL (
    SELECT p.relid::oid FROM pg_partition_tree(b.relation) AS p
    WHERE p.level > 0 AND p.isleaf AND p.relid <> ALL (b.partitions) AND pg_relation_size(p.relid) > 0
    UNION ALL
    SELECT NULL FROM unnest(b.partitions) AS old
    WHERE old NOT IN (SELECT relid FROM pg_partition_tree(b.relation))
      AND pg_relation_size(old) IS DISTINCT FROM 0) AS moved(part)
WHERE b.build IN ({_BUILDS})"""

_WAY_ROUND = (
    "In one transaction: remove the rule with srml.drop_rule, or set the rule set's enforcement "
    "to 'off'; make the change; then put the rule back as it should now read."
)


def follow(builds: list[str], rewritten: list[int]) -> None:
    take_turn()
    listed = json.dumps(builds)
    rescans = [(row["relation"], row["part"]) for row in query(_MOVED, listed)]
    rescans += [(int(relation), int(relation)) for relation in rewritten]
    sql = f"SELECT {stored.COLUMNS} FROM srml.rulesets WHERE _build IN ({_BUILDS})"
    try:
        groups = apply([as_it_was(Stored(**row)) for row in query(sql, listed)], [])
    except RuleSetError as error:
        _refuse(error)
    for objects in (objects for group in groups for _, objects in group.units):
        for table in objects.plan.tables if rescans else ():
            (oid,) = fetch("SELECT $1::regclass::oid::text", [table.sql])
            function = objects.form.qualified(rescan_function(objects, table))
            for part in (part for relation, part in rescans if relation == int(oid)):
                try:
                    plpy.execute(f"SELECT {function}({part or 'NULL'})")
                except plpy.SPIError as error:
                    pass_on(error)


def _refuse(error: RuleSetError) -> NoReturn:
    names = ""
    if error.rule is None and error.source:
        rules = fetch("SELECT id FROM srml.rules WHERE ruleset = $1 LIMIT 20", [error.source])
        names = f" (its rules: {', '.join(rules)})"
    hint = (
        f"{error.hint} Or: {_WAY_ROUND}" if (error.hint or "").startswith("GRANT") else _WAY_ROUND
    )
    fail("2BP01", f"this change would break the rule set {error}{names}", hint)
