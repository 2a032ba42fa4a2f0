"""What stands around the objects in a script for a database that has Citus."""

from __future__ import annotations

import json

from srml_pg.plan.catalog import Fetch
from srml_pg.plan.quoting import dollar_quoted, literal, regclass
from srml_pg.triggers.citus.groups import Groups
from srml_pg.triggers.installed import pin
from srml_pg.triggers.plpgsql import wrapped
from srml_pg.triggers.unit import Unit

_SETTINGS = {
    "citus.enable_unsafe_triggers": "on",
    # The keys of the generated tables need only be unique within a shard.
    "citus.allow_unsafe_constraints": "on",
    "citus.enable_schema_based_sharding": "off",
    # One connection to each node, which therefore sees all that the script has made there.
    "citus.multi_shard_modify_mode": "sequential",
    "citus.enable_ddl_propagation": "on",
    "client_min_messages": "warning",
}

_SET = """
BEGIN
  PERFORM set_config('srml.citus',
    coalesce(json_object_agg(key, current_setting(key)), '{{}}')::text, true)
  FROM json_each_text({settings}) WHERE to_regclass('pg_dist_partition') IS NOT NULL;
  PERFORM set_config(key, value, true)
  FROM json_each_text({settings}) WHERE to_regclass('pg_dist_partition') IS NOT NULL;
END
"""

_RESET = """
BEGIN
  PERFORM set_config(key, value, true) FROM json_each_text(current_setting('srml.citus')::json);
END
"""

# CASCADE takes a function's triggers, also from a shard that got one for TRUNCATE when it moved,
# which DROP TRIGGER would leave. The function `path` lists the groups' schemas.
_REMOVE = """
  IF to_regclass('pg_dist_partition') IS NOT NULL THEN
    FOR step IN WITH groups AS (
      SELECT n.oid FROM pg_proc p JOIN pg_namespace n ON strpos(p.prosrc, format(' %I,', n.nspname)) > 0
      WHERE p.pronamespace = ANY (homes) AND p.proname = {path} AND n.nspname ~ {schema})
    SELECT sql FROM (
      SELECT DISTINCT format('DROP FUNCTION %s CASCADE', f.oid::regprocedure), 0
      FROM pg_trigger JOIN pg_proc f ON f.oid = tgfoid JOIN pg_dist_partition ON logicalrelid = tgrelid
      JOIN pg_proc m ON (m.pronamespace, m.proname) = (f.pronamespace, {manifest})
      WHERE f.pronamespace = ANY (homes) AND starts_with(f.proname, {prefix})
        AND substr(f.proname, length({prefix}) + 1) = ANY (regexp_split_to_array(m.prosrc, '[[:space:]]'))
      UNION ALL SELECT 'DROP FUNCTION ' || string_agg(p.oid::regprocedure::text, ', '), 1
      FROM groups JOIN pg_proc p ON p.pronamespace = groups.oid AND starts_with(p.proname, {prefix}) GROUP BY groups.oid
      UNION ALL SELECT 'DROP SCHEMA ' || oid::regnamespace, 2 FROM groups
    ) s(sql, place) ORDER BY place LOOP EXECUTE step; END LOOP;
  END IF;"""  # noqa: E501

_LAYOUT = """SELECT string_agg(concat_ws(' ', place, partmethod, repmodel, colocation, key), ', ' ORDER BY place) FROM (
  SELECT place, partmethod, repmodel, min(place) OVER (PARTITION BY colocationid) AS colocation,
    CASE WHEN partkey IS NOT NULL THEN column_to_column_name(logicalrelid, partkey) END AS key
  FROM unnest(ARRAY[{tables}]) WITH ORDINALITY AS t(name, place)
  LEFT JOIN pg_dist_partition ON logicalrelid = to_regclass(name)) AS tables"""  # noqa: E501

_SAME_LAYOUT = """
BEGIN
  IF ({query}) <> {layout} THEN
    RAISE object_not_in_prerequisite_state USING HINT = 'Run "srml-pg compile" on this database.',
      MESSAGE = 'the tables are not distributed as they were when this script was compiled';
  END IF;
END
"""


def creation(unit: Unit, groups: Groups | None, statements: list[str], fetch: Fetch) -> list[str]:
    """The `statements` that create a unit's objects, for a database that has Citus.

    A script may be applied to another database than it was compiled for. There its triggers could
    miss the shards, so it first compares the two.
    """
    tables = (literal(regclass(table.schema, table.name)) for table in unit.plan.tables)
    query = _LAYOUT.format(tables=", ".join(tables))
    compare = _SAME_LAYOUT.format(query=query, layout=literal(fetch(query, ())[0]))
    first = f"DO {dollar_quoted(wrapped(compare))}"
    if groups:
        return [first, *statements, *groups.statements]
    return [first, "SET LOCAL citus.enable_ddl_propagation = off", *statements]


def pins(unit: Unit) -> list[str]:
    """For every script on ordinary tables, since Citus may be installed after the rules."""
    triggers = {trigger.on: trigger for trigger in unit.objects.triggers}
    listed = ";\n".join(pin(triggers[t.sql]) for t in unit.plan.tables if t.sql in triggers)
    lead = "-- Has Citus refuse to put these tables in shards while they have these rules.\n"
    return [lead + wrapped(listed)] if listed else []


def with_settings(statements: list[str]) -> list[str]:
    """Gives Citus, if it is there, the settings that the statements need, and takes them back."""
    first = wrapped(_SET.format(settings=literal(json.dumps(_SETTINGS))))
    return [f"DO {dollar_quoted(first)}", *statements, f"DO {dollar_quoted(wrapped(_RESET))}"]


def group_removal(prefix: str) -> str:
    """PL/pgSQL for the block that removes a rule set from the schemas `homes`."""
    names = {"path": "_path", "manifest": "_manifest", "prefix": "_"}
    values = {key: literal(prefix + suffix) for key, suffix in names.items()}
    return _REMOVE.format(schema=literal(f"^{prefix}_shard_[0-9]+$"), **values)
