"""Rewrites a unit's objects into those that all shards share, and those of each group."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from srml_pg.errors import RuleSetError
from srml_pg.plan.catalog import Fetch
from srml_pg.plan.distribution import Layout
from srml_pg.plan.quoting import dollar_quoted, literal, regclass
from srml_pg.triggers.citus import bookkeeping, helpers, routing, signals, violations, worker_guard
from srml_pg.triggers.citus.copies import Copies, escaped, head
from srml_pg.triggers.objects import Form, Generated
from srml_pg.triggers.unit import Unit

_CREATE = """
DECLARE
  templates constant text[] := ARRAY[
{templates}]::text[];
  owner constant regrole := (SELECT relowner FROM pg_class WHERE oid = {anchor}::regclass);
  template text;
  one record;
  made regprocedure;
BEGIN
  FOR one IN{groups}
  LOOP
    EXECUTE format('CREATE SCHEMA %I AUTHORIZATION %s', one.schema, owner);
    FOREACH template IN ARRAY templates LOOP
      EXECUTE format(template, VARIADIC one.arguments);
    END LOOP;
    FOR made IN SELECT oid FROM pg_proc
      WHERE pronamespace = quote_ident(one.schema)::regnamespace AND proowner <> owner
    LOOP
      EXECUTE format('ALTER FUNCTION %s OWNER TO %s', made, owner);
    END LOOP;
    -- These functions have only their caller's rights.
    EXECUTE format('GRANT USAGE ON SCHEMA %I TO PUBLIC', one.schema);
    EXECUTE format('GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA %I TO PUBLIC', one.schema);
  END LOOP;
END
"""

# The arguments are padded, since a table that is missing gives none.
_DIFFERENT = """
SELECT format('function %s.%s is %s', g.schema, c.name,
              CASE WHEN p.oid IS NULL THEN 'missing' ELSE 'stale' END)
FROM ({groups}) AS g JOIN pg_namespace n ON n.nspname = g.schema
CROSS JOIN json_each_text($1::text::json) AS c(name, body)
LEFT JOIN pg_proc p ON p.pronamespace = n.oid AND p.proname = c.name
WHERE p.prosecdef OR p.prosrc IS DISTINCT FROM
  format(c.body, VARIADIC g.arguments || array_fill(''::text, '{{{count}}}'))
UNION ALL
SELECT format('schema %s is missing', g.schema) FROM ({groups}) AS g
WHERE NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = g.schema)
ORDER BY 1"""


@dataclass(frozen=True)
class Groups:
    """What a cluster has besides the unit's objects."""

    copies: Copies
    grants: list[str]

    @property
    def statements(self) -> list[str]:
        """They follow the unit's own objects."""
        copies = self.copies
        body = _CREATE.format(
            templates=",\n".join(dollar_quoted(copy.create) for copy in copies.made.values()),
            anchor=literal(regclass(*copies.relations[0])),
            groups=copies.groups,
        )
        lead = "-- Gives each shard group the functions that read and write its shards.\n"
        return [f"{lead}DO {dollar_quoted(body)}", *self.grants]

    def differences(self, fetch: Fetch) -> list[str]:
        bodies = json.dumps({copy.name: copy.body for copy in self.copies.made.values()})
        query = _DIFFERENT.format(groups=self.copies.groups, count=2 * len(self.copies.relations))
        return list(fetch(query, [bodies]))


def form_for(form: Form, layout: Layout) -> Form:
    """In a distributed schema, the generated tables must be beside the ones that they serve."""
    homes = [table.schema for table in layout.tables if not layout.is_reference(table)]
    home = form.schema if form.schema in homes else homes[0]
    if not re.fullmatch(r"[a-z_][a-z0-9_]*", home):
        raise RuleSetError(
            f'Citus cannot set the privileges of functions in the schema "{home}"',
            hint="Give the schema a name that needs no quotes.",
        )
    return replace(form, schema=home, on_shards=True)


def distribute(unit: Unit, layout: Layout, fetch: Fetch) -> Groups:
    """Replaces the objects of a finished unit by those that all shards share."""
    form, objects = unit.form, unit.objects
    # The groups are named after its shards, so it must not be one that tenants' schemas share.
    anchor = next(
        t for t in layout.tables if t.schema == form.schema and not layout.is_reference(t)
    )
    whole = next(made for made in objects.generated if made.name == form.helpers + "violations")
    scans = violations.add_scans(unit)
    grants = signals.add_signals(unit, layout)
    tables = [made for made in objects.generated if made.kind == "TABLE"]
    relations = [(t.schema, t.name) for t in dict.fromkeys([anchor, *layout.tables])]
    copies = Copies(form, relations + [(form.schema, made.name) for made in tables])
    # A signal must go through Citus.
    copies.tables.pop(form.qualified(signals.table_name(unit, layout)), None)
    functions = [m for m in objects.generated if m.kind == "FUNCTION" and m != whole]
    shared = [
        *(made for made in objects.generated if made.kind in ("TYPE", "VIEW")),
        *(bookkeeping.distributed(unit, layout, made) for made in tables),
        *_routed(unit, layout, copies, functions),
        *violations.gathering(unit, layout, copies, whole, scans),
        _path(copies, fetch),
    ]
    objects.replace_all(shared)
    objects.triggers = [
        replace(trigger, create=bookkeeping.one_by_one([trigger.create]))
        for trigger in objects.triggers
    ]
    helpers.add_helpers(unit, layout, copies.relations)
    return Groups(copies, grants)


def _routed(
    unit: Unit, layout: Layout, copies: Copies, functions: list[Generated]
) -> Iterator[Generated]:
    """The functions that stay shared. The others go to `copies`."""
    form, triggers = unit.form, unit.objects.triggers
    wrapped_helpers = [form.helpers + name for name in helpers.WRAPPED]
    copies.choose((m for m in functions if m.name not in wrapped_helpers), wrapped_helpers)
    queues = {t.name: (t.schema, t.table) for t in triggers if "CONSTRAINT" in t.create[:20]}
    helpers.add_wrappers(copies, [made.name for made in functions], queues)
    references = {table.sql: table for table in layout.tables if layout.is_reference(table)}
    for made in functions:
        name = form.qualified(made.name)
        tables = [trigger.on for trigger in triggers if trigger.call.startswith(f"{name}(")]
        if made.name == form.helpers + "require_schema":
            yield worker_guard.for_workers(form, made)
        elif name not in copies.functions or made.name in wrapped_helpers:
            yield made
        elif tables:
            made = helpers.with_cluster_ids(form, made)
            yield routing.route(unit, copies, made, references.get(tables[0]))
        else:
            copies.add(made.name, head(made), helpers.with_cluster_ids(form, made).body or "")


def _path(copies: Copies, fetch: Fetch) -> Generated:
    """The function from a shard's name to its search path. The script composes it as it runs."""
    form, body = copies.form, helpers.path_body(copies)
    signature = f"{escaped(form.helper('path'))}(shard text) RETURNS text LANGUAGE sql"
    create = f"EXECUTE format({literal(f'CREATE FUNCTION {signature} AS %L')},\n{body});"
    (present,) = fetch(f"SELECT {body}", ())
    block = dollar_quoted(f"BEGIN\n{create}\nEND")
    note = "The search path that leads to the functions of a shard's group"
    return Generated("FUNCTION", form.helpers + "path", f"DO {block}", note, "public", present)
