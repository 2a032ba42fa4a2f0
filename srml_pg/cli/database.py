"""What the commands that talk to a database share."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

import psycopg

from srml_pg.cli.output import tell
from srml_pg.client.connections import Connection
from srml_pg.client.installation import Installation, installation

if TYPE_CHECKING:
    Subparsers = argparse._SubParsersAction[argparse.ArgumentParser]
else:
    Subparsers = argparse._SubParsersAction

DSN_HELP = "connection string or URL (default: libpq's environment, such as PGHOST and PGDATABASE)"
PROGRESS = "00P01"
"""The SQLSTATE of the notices that say how far a scan has come."""


def add_command(
    subparsers: Subparsers,
    name: str,
    run: Callable[[argparse.Namespace], int],
    *,
    connects: bool = True,
) -> argparse.ArgumentParser:
    """A subcommand whose help is the docstring of `run`."""
    text = run.__doc__ or ""
    parser = subparsers.add_parser(name, help=text.partition("\n")[0], description=text)
    parser.set_defaults(run=run)
    if connects:
        # With a default of its own it would overwrite a --dsn that came before the subcommand.
        parser.add_argument("--dsn", default=argparse.SUPPRESS, help=DSN_HELP)
    return parser


@contextmanager
def connected(args: argparse.Namespace) -> Iterator[Connection]:
    """An autocommit connection whose notices are shown."""
    conn = psycopg.connect(
        args.dsn, autocommit=True, client_encoding="UTF8", fallback_application_name="srml-pg"
    )
    with closing(conn):
        conn.add_notice_handler(_show)
        yield conn


def require_installation(conn: Connection) -> Installation:
    present = installation(conn)
    if present is None:
        raise ValueError(
            f'srml is not installed in the database "{conn.info.dbname}"; run "srml-pg install"'
        )
    return present


def _show(notice: psycopg.errors.Diagnostic) -> None:
    if notice.sqlstate != PROGRESS:
        tell(f"{notice.severity}: {notice.message_primary}")
        for label, text in (("DETAIL", notice.message_detail), ("HINT", notice.message_hint)):
            if text:
                tell(f"{label}: {text}")
