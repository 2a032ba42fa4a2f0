"""The locks that a change of rules takes."""

from __future__ import annotations

import json
from collections.abc import Iterable

import plpy

from srml_pg.plan.catalog import TableName
from srml_pg.plan.quoting import identifier
from srml_pg.server.builder import TABLES
from srml_pg.server.database import execute, holds, query
from srml_pg.server.errors import fail

OLD_SNAPSHOT = "current_setting('transaction_isolation') IN ('repeatable read', 'serializable')"

_ROUNDS = 40

# A catalog row that the snapshot sees has been replaced, or it cannot see some partition.
_ALTERED = f"""EXISTS (
SELECT FROM ({TABLES}) AS t, LATERAL (
    SELECT xmax FROM pg_class WHERE oid = t.oid
    UNION ALL SELECT xmax FROM pg_attribute WHERE attrelid = t.oid
    UNION ALL SELECT xmax FROM pg_constraint WHERE conrelid = t.oid
    UNION ALL SELECT xmax FROM pg_index WHERE indrelid = t.oid
    UNION ALL SELECT xmax FROM pg_inherits WHERE inhparent = t.oid) AS seen(replacer)
WHERE srml._outcome(replacer) = 'committed' OR EXISTS (
    SELECT FROM pg_partition_tree(t.oid) AS p
    WHERE p.level > 0 AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = p.relid)))"""


class _Busy(Exception):
    pass


def lock_rulesets() -> None:
    """Loads go one at a time. It is a write so that an older snapshot gets 40001, where it would
    otherwise build from rule sets that are out of date."""
    execute("LOCK TABLE srml._loads IN EXCLUSIVE MODE")
    query(
        "INSERT INTO srml._loads VALUES (true, pg_current_xact_id())"
        " ON CONFLICT (only_row) DO UPDATE SET writer = excluded.writer"
    )


def attempt(statement: str, milliseconds: int = 100) -> bool:
    """Runs a LOCK or a DROP, unless it would have to wait for more than a moment."""
    return holds("srml._attempt($1, $2)", statement, str(milliseconds))


def keep_writers_out(tables: Iterable[TableName]) -> None:
    """Waits for every uncommitted writer, so that none slips past both the new triggers and a
    later scan. Readers carry on."""
    listed = sorted(tables)
    _lock([".".join(map(identifier, table)) for table in listed])
    if holds(OLD_SNAPSHOT) and holds(_ALTERED, json.dumps(listed)):
        message = "could not serialize access: a table was altered after this transaction began"
        fail("40001", message, "Retry the transaction.")


def _lock(tables: list[str]) -> None:
    """Writers take these tables in any order, so waiting for one while holding another would
    deadlock. It lets go of all, and starts again with the one that was busy."""
    statements = [f"LOCK TABLE {table} IN SHARE ROW EXCLUSIVE MODE" for table in tables]
    for number in range(_ROUNDS):
        try:
            with plpy.subtransaction():
                execute(statements[0])
                for statement in statements[1:]:
                    if not attempt(statement, 10 + 5 * number):
                        raise _Busy
            return
        except _Busy:
            statements.sort(key=statement.__ne__)
            execute("SELECT pg_sleep(random() / 10)")  # The writers that it held up all start now.
    for statement in statements:
        execute(statement)
