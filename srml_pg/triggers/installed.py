"""Generated objects in a database: who has them, and how they differ from the plan."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from srml_pg.plan.catalog import Fetch
from srml_pg.plan.quoting import dollar_quoted, identifier, literal
from srml_pg.triggers.objects import Generated, Objects, Trigger

_OBJECTS = """
SELECT json_build_array(o.name, o.kind, o.body, o.definer, pg_get_userbyid(o.owner), ARRAY(
    SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE pg_get_userbyid(grantee) END
    FROM aclexplode(o.acl) WHERE grantee <> o.owner ORDER BY 1))::text
FROM (SELECT pronamespace, proname, 'FUNCTION', prosrc, prosecdef, proowner,
             coalesce(proacl, acldefault('f', proowner)) FROM pg_proc
      UNION ALL
      SELECT relnamespace, relname,
             CASE relkind WHEN 'c' THEN 'TYPE' WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END,
             NULL, false, relowner, relacl FROM pg_class
     ) AS o(namespace, name, kind, body, definer, owner, acl)
JOIN pg_namespace n ON n.oid = o.namespace
WHERE n.nspname = $1::text AND o.name = ANY (ARRAY(SELECT
    json_array_elements_text($2::text::json)::name))"""

_TRIGGERS = """
SELECT json_build_array(cn.nspname, c.relname, t.tgname, p.proname, t.tgenabled IN ('O', 'A'),
                        t.tgparentid <> 0)::text
FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid JOIN pg_namespace n ON n.oid = p.pronamespace
JOIN pg_class c ON c.oid = t.tgrelid JOIN pg_namespace cn ON cn.oid = c.relnamespace
WHERE n.nspname = $1::text AND p.proname = ANY (ARRAY(SELECT
    json_array_elements_text($2::text::json)::name))
ORDER BY cn.nspname, c.relname, t.tgname"""


@dataclass(frozen=True)
class PresentObject:
    name: str
    kind: str
    body: str | None
    definer: bool
    owner: str
    grantees: list[str]
    """Those other than its owner who have some privilege on it."""


@dataclass(frozen=True)
class PresentTrigger:
    schema: str
    table: str
    name: str
    function: str
    enabled: bool
    copied: bool
    """PostgreSQL made it, from a row trigger of the partitioned table above."""

    @property
    def on(self) -> str:
        return f"{identifier(self.schema)}.{identifier(self.table)}"


def present_objects(fetch: Fetch, schema: str, names: Iterable[str]) -> dict[str, PresentObject]:
    rows = fetch(_OBJECTS, (schema, json.dumps(list(names))))
    return {found.name: found for found in (PresentObject(*json.loads(row)) for row in rows)}


def present_triggers(fetch: Fetch, schema: str, functions: Iterable[str]) -> list[PresentTrigger]:
    rows = fetch(_TRIGGERS, (schema, json.dumps(list(functions))))
    return [PresentTrigger(*json.loads(row)) for row in rows]


def differences(
    fetch: Fetch, objects: Objects, owner: str
) -> Iterator[tuple[str | None, str, str]]:
    """The table, the object and the problem, for all that is not as `objects` has it."""
    schema, names = objects.form.schema, [made.name for made in objects.generated]
    present = present_objects(fetch, schema, names)
    for made in objects.generated:
        found, what = present.get(made.name), f"{made.kind.lower()} {schema}.{made.name}"
        if found is None:
            yield None, what, "missing"
        elif (found.body, found.definer) != (made.body, made.definer) or (
            made.access == "owner" and found.owner != owner
        ):
            yield None, what, "stale"
        elif problem := _wrong_privileges(made, found, owner):
            yield None, what, problem
    triggers = {(t.schema, t.table, t.name): t for t in present_triggers(fetch, schema, names)}
    for wanted in objects.triggers:
        trigger = triggers.pop((wanted.schema, wanted.table, wanted.name), None)
        where = f"{wanted.schema}.{wanted.table}", f"trigger {wanted.name}"
        if trigger is None:
            yield *where, "missing"
        elif trigger.enabled != wanted.enabled:
            yield *where, "stale" if trigger.enabled else "disabled"
    for trigger in triggers.values():
        if not (trigger.copied and trigger.enabled):
            problem = "disabled" if trigger.copied else "stale"
            yield f"{trigger.schema}.{trigger.table}", f"trigger {trigger.name}", problem


def _wrong_privileges(made: Generated, found: PresentObject, owner: str) -> str | None:
    """A restore applies the target's default privileges, and with --no-acl none of ours."""
    if made.access == "public":
        return None if "PUBLIC" in found.grantees else "closed to PUBLIC"
    if made.access == "granted" and owner not in (found.owner, *found.grantees):
        return f"closed to {owner}"
    # A function that runs with its caller's rights gives nothing away.
    exposed = made.definer or made.kind == "TABLE"
    others = [role for role in found.grantees if role != owner]
    return f"open to {', '.join(others)}" if exposed and others else None


def pin(trigger: Trigger) -> str:
    """Has Citus refuse to put the table in shards, where the trigger would not find its tables.
    It refuses any whose trigger depends on an extension, even with unsafe triggers enabled."""
    return f"ALTER TRIGGER {identifier(trigger.name)} ON {trigger.on} DEPENDS ON EXTENSION plpgsql"


def hand_over(objects: Objects, made: list[Generated], owner: str) -> list[str]:
    """Statements that close the objects to all but those who need them, and give new ones away.

    Anyone who could execute a trigger function could attach it to a table of their own, and have
    it read the real ones as their owner. Default privileges may have opened more than PUBLIC's.
    """
    form, closed = objects.form, [each for each in objects.generated if each.kind != "TYPE"]
    names = ", ".join(literal(each.name) for each in closed if each.access != "public")
    revoke = f"""
DECLARE
    granted record;
BEGIN
    FOR granted IN
        SELECT DISTINCT o.kind, o.name, coalesce(nullif(a.grantee, 0)::regrole::text,
            'PUBLIC') AS role
        FROM (SELECT 'FUNCTION', pronamespace, proname, proowner,
                     coalesce(proacl, acldefault('f', proowner)) FROM pg_proc
              UNION ALL SELECT 'TABLE', relnamespace, relname, relowner, relacl FROM pg_class
             ) AS o(kind, namespace, name, owner, acl), aclexplode(o.acl) AS a
        WHERE o.namespace = {literal(identifier(form.schema))}::regnamespace AND a.grantee
            <> o.owner
          AND o.name IN ({names})
    LOOP
        EXECUTE format('REVOKE ALL ON %s %I.%I FROM %s', granted.kind, {literal(form.schema)},
                       granted.name, granted.role);
    END LOOP;
END
"""
    statements = [f"DO {dollar_quoted(revoke)}"] if names else []
    for each in made:
        what = f"{each.kind} {form.qualified(each.name)}"
        if each.access == "owner":
            statements.append(f"ALTER {what} OWNER TO {identifier(owner)}")
        else:
            role = "PUBLIC" if each.access == "public" else identifier(owner)
            statements.append(f"GRANT EXECUTE ON {what} TO {role}")
    return statements
