"""Running our statements on a connection that belongs to the caller."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
from psycopg.pq import TransactionStatus
from psycopg.rows import TupleRow, tuple_row

Connection = psycopg.Connection[Any]
Cursor = psycopg.Cursor[TupleRow]


def synchronous(conn: object) -> Connection:
    """`conn`, if it is of the kind that this package can use."""
    if not isinstance(conn, psycopg.Connection):
        kind = f"{type(conn).__module__}.{type(conn).__name__}"
        raise TypeError(f"expected a synchronous psycopg.Connection, not {kind}")
    return conn


@contextmanager
def atomically(conn: Connection) -> Iterator[Cursor]:
    """A plain cursor whose work is all or nothing, inside the caller's transaction.

    Nothing is committed unless the connection is in autocommit mode with no transaction open.
    After an error the caller's transaction is still usable.
    """
    idle = synchronous(conn).info.transaction_status == TransactionStatus.IDLE
    with psycopg.Cursor(conn, row_factory=tuple_row) as cursor:
        if idle and not conn.autocommit:
            # Opens the caller's transaction. Otherwise the block below would, and would commit it.
            cursor.execute("SELECT")
        with conn.transaction():
            if idle and conn.autocommit:
                # Work that waited for a lock must see what its holder committed.
                cursor.execute("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
            yield cursor


def run_script(conn: Connection, script: str) -> None:
    with atomically(conn) as cursor:
        cursor.execute(script, prepare=False)
