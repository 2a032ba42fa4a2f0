"""Installing, inspecting and removing srml over a psycopg connection."""

from __future__ import annotations

from dataclasses import dataclass

from psycopg.errors import InsufficientPrivilege, ObjectNotInPrerequisiteState

from srml_pg.client.connections import Connection, atomically, run_script
from srml_pg.client.resources import Release, this_release
from srml_pg.client.script import install_script, step, uninstall_script
from srml_pg.plan.quoting import literal

# The owner is checked because anyone with CREATE on the database can make a schema of this name,
# and its functions would then run with the rights of whoever asks.
_PRESENCE = """
SELECT EXISTS (SELECT FROM pg_catalog.pg_extension WHERE extname = 'srml'),
       pg_catalog.has_schema_privilege(n.oid, 'USAGE')
FROM pg_catalog.pg_proc p
JOIN pg_catalog.pg_namespace n ON n.oid = p.pronamespace
JOIN pg_catalog.pg_roles r ON r.oid = p.proowner
WHERE n.nspname = 'srml' AND p.proname IN ('version', '_build') AND p.pronargs = 0 AND r.rolsuper
"""


@dataclass(frozen=True)
class Installation:
    version: str
    build: str
    as_extension: bool


def installation(conn: Connection) -> Installation | None:
    """What is installed in this database, if anything."""
    with atomically(conn) as cursor:
        functions = cursor.execute(_PRESENCE).fetchall()
        if len(functions) != 2:
            return None
        if not functions[0][1]:
            raise InsufficientPrivilege(
                "the schema srml is closed to this role, as after a restore with --no-acl;"
                ' run "srml-pg install" as a superuser'
            )
        ((version, build),) = cursor.execute("SELECT srml.version(), srml._build()")
    return Installation(version, build, as_extension=functions[0][0])


def install(conn: Connection, *, release: Release | None = None) -> None:
    """Install or upgrade srml, inside the caller's transaction. It takes a superuser.

    Where srml came by CREATE EXTENSION, this is ALTER EXTENSION UPDATE. In either form it also
    mends privileges and generated objects, as a restore or a cut-over may need.
    """
    release = release or this_release()
    with atomically(conn):
        present = installation(conn)
        if present is None or not present.as_extension:
            run_script(conn, install_script(transaction=False, release=release))
        elif present.build != release.build:
            _update_extension(conn, present, release)
        elif conn.info.parameter_status("is_superuser") == "on":
            run_script(conn, step("mend") + step("rebuild"))


def uninstall(conn: Connection, *, force: bool = False) -> None:
    """Remove srml, inside the caller's transaction. Rule sets stop it, unless `force` is set."""
    run_script(conn, uninstall_script(force=force))


def _update_extension(conn: Connection, present: Installation, release: Release) -> None:
    with atomically(conn) as cursor:
        paths = cursor.execute(
            "SELECT FROM pg_catalog.pg_extension_update_paths('srml')"
            " WHERE source = %s AND target = %s AND path IS NOT NULL",
            [present.version, release.version],
        )
        if not paths.rowcount:
            raise ObjectNotInPrerequisiteState(
                f"srml {present.version} (build {present.build}) is installed as an extension, and"
                f" the server has no upgrade from it to {release.version} (build {release.build});"
                ' run "srml-pg extension" of a later version on the server first'
            )
        cursor.execute(f"ALTER EXTENSION srml UPDATE TO {literal(release.version)}")
