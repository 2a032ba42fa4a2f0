"""Runs a user's function for a caller who is not the owner of the rule's table.

The function is the owner's choice, so it must not get the rights of a superuser who scans the
table. It could undo SET ROLE, and so it runs inside a temporary function that the owner owns.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from srml_pg.plan.quoting import identifier
from srml_pg.plan.tables import Table
from srml_pg.server.database import fetch, query
from srml_pg.server.errors import fail

_OWNER = """
SELECT r.rolname, r.rolname = current_user AS calls, f.name,
       pg_has_role(r.oid, 'USAGE') AND NOT current_setting('transaction_read_only')::bool AS lends,
       (SELECT concat(xmin, ctid) FROM pg_proc
        WHERE oid = to_regprocedure(f.name || '(text, text)')) AS version
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace JOIN pg_roles r ON r.oid = c.relowner,
     concat('pg_temp.srml_as_', r.oid) AS f(name)
WHERE n.nspname = $1::name AND c.relname = $2::name"""

# Whatever the call did is rolled back: a setting, a change to this function, or a deferred
# trigger that would run as the caller at commit.
_CREATE = """
CREATE OR REPLACE FUNCTION {name}(query text, parameter text) RETURNS text[]
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    texts text[];
BEGIN
    EXECUTE 'SELECT ARRAY(' || query || ')' INTO texts USING parameter;
    RAISE SQLSTATE 'SRML0';
EXCEPTION WHEN SQLSTATE 'SRML0' THEN
    IF texts IS NULL THEN
        RAISE;
    END IF;
    RETURN texts;
END $$;
REVOKE ALL ON FUNCTION {name}(text, text) FROM PUBLIC;
ALTER FUNCTION {name}(text, text) OWNER TO {owner}"""

_versions: dict[str, str] = {}
"""Each temporary function, as it was made. Its owner's triggers could alter it between calls."""


def as_owner(table: Table, sql: str, parameter: str) -> list[str]:
    (owner,) = query(_OWNER, table.schema, table.name)
    if owner["calls"]:
        return fetch(sql, [parameter])
    name, role = owner["name"], identifier(owner["rolname"])
    if not owner["lends"]:
        fail(
            "42501",
            f"a rule on {table.label} calls a function that may run only as its owner, {role}",
            f"Run SET ROLE {role} first. A role that has its rights need not, unless the"
            " transaction is read-only.",
        )
    if owner["version"] is None or owner["version"] != _versions.get(name):
        query("SELECT srml._execute($1)", _CREATE.format(name=name, owner=role))
        _versions[name] = query(_OWNER, table.schema, table.name)[0]["version"]
    return fetch(f"SELECT unnest({name}($1, $2))", [sql, parameter])


@contextmanager
def cleaning_up() -> Iterator[None]:
    """Drops the functions that `as_owner` makes. After an error, the rollback does."""
    yield
    while _versions:
        name, _ = _versions.popitem()
        if fetch("SELECT to_regprocedure($1)::text", [f"{name}(text, text)"])[0]:
            query("SELECT srml._execute($1)", f"DROP FUNCTION {name}(text, text)")
