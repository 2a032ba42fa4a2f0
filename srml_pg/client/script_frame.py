"""What stands around a compiled script's own objects: removing earlier ones, and closing the new.

The objects of a rule set are those in one schema that have its prefix and that its manifest, the
function `srml_NAME_manifest`, lists. The prefix alone would not tell the table `b` of the rule set
`a` from the rule set `a_b`, and comments do not survive every restore.
"""

from __future__ import annotations

import json
import re
from collections.abc import Sequence

from srml_pg.errors import RuleSetError
from srml_pg.plan.catalog import Fetch
from srml_pg.plan.quoting import dollar_quoted, identifier, literal, regclass
from srml_pg.plan.tables import Table
from srml_pg.triggers.citus.script import group_removal
from srml_pg.triggers.corrections import MAX_DEPTH
from srml_pg.triggers.objects import Objects, budgeted
from srml_pg.triggers.plpgsql import wrapped

TAG = "srml-pg rule set "
"""Starts the comment on each object. Version 0.1 made no manifest, and is found by this."""

_OFF_PATH = "(off_path)"
"""In a manifest: the rule file names its schemas, so the search path cannot be asked for them."""

# IS TRUE has the manifest read once and hashed, where a join could split it for every object.
_OBJECTS = """SELECT c.*, replace(o.type, 'composite ', '') AS type, o.identity FROM (
    SELECT tableoid, oid, proname, pronamespace, 0, proacl, prosecdef FROM pg_proc UNION ALL
    SELECT tableoid, oid, relname, relnamespace, reltype, relacl, relkind <> 'c' FROM pg_class
  ) c(catalog, id, name, home, row, acl, closed), pg_identify_object(catalog, id, 0) o
  WHERE home = ANY (homes) AND starts_with(c.name, {prefix}) AND (
    (home, substr(c.name, {start})) IN (SELECT pronamespace,
    regexp_split_to_table(prosrc, '[[:space:]]') FROM pg_proc WHERE proname = {manifest}) IS TRUE{legacy})"""  # noqa: E501

_LEGACY = "\n    OR starts_with(concat(obj_description(id), obj_description(row)), {tag})"

# Rows that wait for a deferred rule are judged first, by the rules under which they were written.
# A verdict may go back into its queue for some rounds. Triggers are then dropped by name, so that
# nothing else that depends on our functions is ever dropped. The rest go a kind at a time, since
# one type may be made of another.
_REMOVE = """
DECLARE
  homes oid[] := {homes}; step text;
BEGIN{warning}
  FOR step IN WITH ours AS ({objects}),
  triggers AS (SELECT t.*, home::regnamespace FROM pg_trigger t JOIN ours ON id = tgfoid AND tgparentid = 0)
  SELECT sql FROM (
    SELECT repeat(format('SET CONSTRAINTS %s.%I IMMEDIATE;', home, tgname), {rounds}), 0 FROM triggers WHERE tgdeferrable
    UNION ALL SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass), 1 FROM triggers
    UNION ALL SELECT concat('DROP ', type, ' ', string_agg(identity, ', ')), strpos('  view function table sequence type', type)
    FROM ours GROUP BY type
  ) s(sql, place) ORDER BY place LOOP EXECUTE step; END LOOP;
END
"""  # noqa: E501

# Whoever could execute a SECURITY DEFINER trigger function could attach it to a table of their own.
# Default privileges may have opened an object to others than PUBLIC, or closed it to PUBLIC.
_HAND_OVER = """
DECLARE
  homes oid[] := {homes}; step text;
BEGIN
  FOR step IN SELECT unnest(ARRAY[format('ALTER %s OWNER TO %s', what, owner), format('COMMENT ON %s IS %L', what, {tag}), CASE WHEN closed
    THEN format('REVOKE ALL ON %s FROM PUBLIC%s', replace(what, 'view ', ''), (SELECT string_agg(', ' || grantee::regrole, '')
      FROM aclexplode(acl) WHERE grantee NOT IN (0, owner)))
    WHEN type = 'function' THEN format('GRANT EXECUTE ON %s TO PUBLIC', what) ELSE '' END])
  FROM ({objects}) ours, concat(type, ' ', identity) what,
  (SELECT relowner::regrole FROM pg_class WHERE oid = {table}::regclass) t(owner) LOOP EXECUTE step; END LOOP;
END
"""  # noqa: E501

# Each schema that has the rule set has its function `refuse`, in every version.
_HOMES = "SELECT pronamespace FROM pg_proc WHERE proname = {refuse}"

_HOMES_BY_PATH = """coalesce(
    (SELECT ARRAY[n.oid] FROM unnest(current_setting('srml.schemas')::name[]) WITH ORDINALITY p(name, place)
     JOIN pg_namespace n ON nspname = name WHERE n.oid IN ({all}) ORDER BY place LIMIT 1),
    ARRAY({all} EXCEPT SELECT pronamespace FROM pg_proc
          WHERE proname = {manifest} AND strpos(prosrc, '{off_path}') = 0))"""  # noqa: E501

_ELSEWHERE = """
  IF homes = '{{}}' AND EXISTS ({all}) THEN
    RAISE WARNING 'nothing was removed: no schema on the search path has this rule set';
  ELSIF cardinality(homes) > 1 THEN
    RAISE invalid_schema_name USING MESSAGE = 'several schemas have this rule set, and none is on the search path',
      HINT = 'Put the one that is meant on the search path.';
  END IF;"""  # noqa: E501

_GUARDED = """
WITH homes AS (SELECT ARRAY({all}) AS homes)
SELECT DISTINCT json_build_array(h.nspname, n.nspname, c.relname)::text
FROM homes, LATERAL ({objects}) AS ours JOIN pg_trigger t ON t.tgfoid = ours.id
JOIN pg_class c ON c.oid = t.tgrelid AND NOT c.relispartition
JOIN pg_namespace n ON n.oid = c.relnamespace JOIN pg_namespace h ON h.oid = ours.home
WHERE NOT starts_with(c.relname, {prefix})"""


class Frame:
    """The statements and queries that find the objects of the rule set `name`."""

    def __init__(self, name: str) -> None:
        self.name = name
        # A name that is not a short, plain identifier gets a hash, to stay distinct in 63 bytes.
        plain = re.sub(r"[^a-z0-9_]", "_", name.lower())[:20]
        self.prefix = f"srml_{name}" if plain == name else budgeted(f"srml_{plain[:11]}", name)
        self._tag = literal(f"{TAG}{identifier(name)}: ")
        self._manifest = f"{self.prefix}_manifest"
        self._all = _HOMES.format(refuse=literal(f"{self.prefix}_refuse"))

    def add_manifest(self, objects: Objects, *, on_path: bool) -> None:
        names = [made.name for made in objects.generated] + [self._manifest]
        marks = [name.removeprefix(f"{self.prefix}_") for name in names]
        marks += [f"({objects.fingerprint})"] + [_OFF_PATH] * (not on_path)
        body, note = f"\n/* {' '.join(marks)} */\n", "Lists the objects, for the next script"
        objects.function(self._manifest, "() RETURNS void", [], body, note, language="sql")

    def removal(self, schemas: Sequence[str], *, with_citus: bool) -> str:
        return self._removal(_oids(schemas), group_removal(self.prefix) * with_citus)

    def removal_by_path(self) -> str:
        """For a script that is made without a database. Like DROP TABLE, it takes the first."""
        homes = _HOMES_BY_PATH.format(
            all=self._all, manifest=literal(self._manifest), off_path=_OFF_PATH
        )
        return self._removal(homes, _ELSEWHERE.format(all=self._all) + group_removal(self.prefix))

    def hand_over(self, schema: str, table: Table) -> str:
        """Gives the new objects to the owner of `table`, and closes those that need it."""
        label = literal(regclass(table.schema, table.name))
        objects = self._objects(legacy=False)
        return _block(
            _HAND_OVER.format(homes=_oids([schema]), objects=objects, tag=self._tag, table=label)
        )

    def present(self, fetch: Fetch, schemas: Sequence[str]) -> list[tuple[tuple[str, str], str]]:
        """The schema and the name of each object that these schemas have, and its description."""
        query = (
            "SELECT json_build_array(nspname, name, type || ' ' || identity)::text"
            f" FROM (SELECT {_oids(schemas)}) AS h(homes), LATERAL ({self._objects()}) AS ours"
            " JOIN pg_namespace n ON n.oid = home"
        )
        rows = map(json.loads, fetch(query, ()))
        return sorted(((schema, name), what) for schema, name, what in rows)

    def replaced(self, fetch: Fetch, home: str, tables: Sequence[Table]) -> list[str]:
        """The schemas whose objects a script in `home` replaces: that one, any that guards just
        the same tables, and any from which its tables have all moved away."""
        query = _GUARDED.format(
            all=self._all, objects=self._objects(), prefix=literal(f"{self.prefix}_")
        )
        guarded: dict[str, set[tuple[str, str]]] = {home: set()}
        for schema, *table in map(json.loads, fetch(query, ())):
            guarded.setdefault(schema, set()).add((table[0], table[1]))
        own = {(table.schema, table.name) for table in tables}
        for schema, name in sorted(guarded[home] - own):
            if any(table.name == name for table in tables):
                raise RuleSetError(
                    f'the rule set "{self.name}" in the schema {home} guards {schema}.{name},'
                    " which this script would leave unguarded",
                    hint="Put the tenant's schema first on the search path, or give each tenant's"
                    " rule set a name of its own. To move the rule set, remove it first.",
                )
        others = {s: its for s, its in sorted(guarded.items()) if s != home and its <= own}
        for schema, its in others.items():
            if names := sorted(name for where, name in its if where == schema and its != own):
                raise RuleSetError(
                    f'the schema {schema} has a rule set "{self.name}" too, which guards'
                    f" {schema}.{names[0]} as this script would",
                    hint="Give this rule set a name of its own, or remove the other first.",
                )
        return [home, *others]

    def _removal(self, homes: str, warning: str) -> str:
        objects, rounds = self._objects(), 2 * MAX_DEPTH + 2
        return _block(_REMOVE.format(homes=homes, warning=warning, objects=objects, rounds=rounds))

    def _objects(self, *, legacy: bool = True) -> str:
        return _OBJECTS.format(
            prefix=literal(f"{self.prefix}_"),
            manifest=literal(self._manifest),
            start=len(self.prefix) + 2,
            legacy=_LEGACY.format(tag=self._tag) * legacy,
        )


def _oids(schemas: Sequence[str]) -> str:
    names = (literal('"' + schema.replace('"', '""') + '"') for schema in schemas)
    return f"ARRAY[{', '.join(f'to_regnamespace({name})' for name in names)}]::oid[]"


def _block(body: str) -> str:
    return f"DO {dollar_quoted(wrapped(body), '$$')}"
