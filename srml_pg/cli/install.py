"""The commands sql, install, uninstall, status and extension."""

from __future__ import annotations

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from psycopg.rows import dict_row

from srml_pg.cli.database import Subparsers, add_command, connected, require_installation
from srml_pg.cli.output import OK, VIOLATED, counted, print_script, print_table, printable
from srml_pg.client.binaries import extension_directory
from srml_pg.client.extension import write_extension
from srml_pg.client.installation import install, installation, uninstall
from srml_pg.client.resources import this_release
from srml_pg.client.script import install_script


def register(subparsers: Subparsers) -> None:
    add_no_transaction(add_command(subparsers, "sql", run_sql, connects=False))
    add_command(subparsers, "install", run_install)
    add_command(subparsers, "uninstall", run_uninstall).add_argument(
        "--force", action="store_true", help="discard the rule sets, their history and the log"
    )
    add_command(subparsers, "status", run_status).add_argument(
        "--format", choices=("text", "json"), default="text"
    )
    extension = add_command(subparsers, "extension", run_extension, connects=False)
    place = extension.add_mutually_exclusive_group()
    place.add_argument("--directory", type=Path, help="write here, and not into an installation")
    place.add_argument(
        "--pg-config", default="pg_config", help="that of the installation (default: from PATH)"
    )
    extension.add_argument(
        "--upgrade-from",
        action="append",
        default=[],
        metavar="VERSION",
        help="also write the upgrade from a version whose files are no longer there",
    )


def add_no_transaction(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-transaction",
        dest="transaction",
        action="store_false",
        help="leave out BEGIN and COMMIT, for a migration tool that supplies them",
    )


def run_sql(args: argparse.Namespace) -> int:
    """Print the script that installs or upgrades srml."""
    print_script(install_script(transaction=args.transaction))
    return OK


def run_install(args: argparse.Namespace) -> int:
    """Install or upgrade srml in a database, as a superuser."""
    with connected(args) as conn:
        install(conn)
        version = require_installation(conn).version
        print(printable(f'srml {version} is installed in the database "{conn.info.dbname}"'))
    return OK


def run_uninstall(args: argparse.Namespace) -> int:
    """Remove srml from a database, leaving your tables and rows as they are."""
    with connected(args) as conn:
        outcome = "was removed from" if installation(conn) else "is not installed in"
        uninstall(conn, force=args.force)
        print(printable(f'srml {outcome} the database "{conn.info.dbname}"'))
    return OK


def run_status(args: argparse.Namespace) -> int:
    """Show versions, rule sets, and triggers that are disabled, missing or stale."""
    release = this_release()
    with connected(args) as conn, conn.cursor(row_factory=dict_row) as cursor:
        present = require_installation(conn)
        server = conn.info.parameter_status("server_version")
        cursor.execute("SELECT name, enforcement FROM srml.rulesets ORDER BY name")
        rulesets = cursor.fetchall()
        cursor.execute("SELECT ruleset, relation::text, object, problem FROM srml._drift()")
        drift = cursor.fetchall()
    current = present.build == release.build
    if args.format == "json":
        client = {"version": release.version, "build": release.build}
        versions = {"client": client, "database": asdict(present), "postgresql": server}
        print(json.dumps({**versions, "rulesets": rulesets, "drift": drift}, indent=2))
    else:
        route = "as an extension" if present.as_extension else "by script"
        print(f"client:     srml-pg {release.version} (build {release.build})")
        print(f"database:   srml {present.version} (build {present.build}), installed {route}")
        print(printable(f"PostgreSQL: {server}"))
        for rows in filter(None, (rulesets, drift)):
            print()
            print_table(list(rows[0]), [list(row.values()) for row in rows])
        print(f"\n{counted(len(rulesets), 'rule set')}, {counted(len(drift), 'problem')}")
        if drift:
            print('To mend them, run "srml-pg install", and load any rule set that is left.')
        if not current:
            print('The builds differ. "srml-pg install" from the newer one upgrades the database.')
    return OK if current and not drift else VIOLATED


def run_extension(args: argparse.Namespace) -> int:
    """Write the files for CREATE EXTENSION srml, on the server's machine."""
    directory = args.directory or extension_directory(args.pg_config)
    if directory is None:
        raise ValueError(f'cannot run "{args.pg_config}"; give --pg-config or --directory')
    for path in write_extension(directory, upgrade_from=args.upgrade_from):
        print(printable(str(path)))
    return OK
