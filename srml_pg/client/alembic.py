"""Alembic operations. Importing this module adds them to `alembic.op`.

Each wraps the script that the command line uses, and works with `--sql` too.
"""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from alembic.autogenerate import comparators
from alembic.autogenerate.api import AutogenContext
from alembic.operations import MigrateOperation, Operations, ops
from alembic.util import DispatchPriority
from sqlalchemy import Connection, CursorResult
from sqlalchemy.dialects.postgresql.base import ischema_names
from sqlalchemy.exc import DBAPIError, SAWarning
from sqlalchemy.types import NullType

from srml_pg.client.rulefiles import Source, read_rules
from srml_pg.client.rulesets import drop_script, load_script
from srml_pg.client.script import install_script, uninstall_script
from srml_pg.plan.catalog import Fetch
from srml_pg.plan.quoting import dollar_quoted, literal

File = str | os.PathLike[str]


@Operations.register_operation("install_srml")
@Operations.register_operation("uninstall_srml")
@Operations.register_operation("load_ruleset")
@Operations.register_operation("drop_ruleset")
@Operations.register_operation("compile_ruleset")
@Operations.register_operation("drop_compiled_ruleset")
class ScriptOp(MigrateOperation):
    """Runs a script exactly as it is written."""

    def __init__(self, script: str) -> None:
        self.script = script

    @classmethod
    def install_srml(cls, operations: Operations) -> None:
        """Install or upgrade srml. The downgrade is `uninstall_srml`."""
        operations.invoke(cls(install_script(transaction=False)))

    @classmethod
    def uninstall_srml(cls, operations: Operations, *, force: bool = False) -> None:
        """Remove srml. Rule sets stop it, unless `force` is set."""
        operations.invoke(cls(uninstall_script(force=force)))

    @classmethod
    def load_ruleset(
        cls, operations: Operations, name: str, source: Source, *, enforcement: str | None = None
    ) -> None:
        """Create or replace a rule set. To downgrade, drop it or load the earlier file."""
        operations.invoke(cls(load_script(name, source, enforcement=enforcement)))

    @classmethod
    def drop_ruleset(cls, operations: Operations, name: str) -> None:
        """Delete a rule set and the files that were stored with it."""
        operations.invoke(cls(drop_script(name)))

    @classmethod
    def compile_ruleset(
        cls,
        operations: Operations,
        name: str,
        source: Source | None = None,
        *,
        script: File | None = None,
    ) -> None:
        """Apply a rule set as plain SQL triggers. The downgrade is `drop_compiled_ruleset`.

        `source` is compiled against the tables as they are at this point, which takes a
        connection. `script` is the saved output of `srml-pg compile --no-transaction`, and is
        used offline or when there is no `source`.
        """
        from srml_pg.client.compiled import compile_with

        if source is not None and not operations.get_context().as_sql:
            definition = read_rules(source)
            with _catalog(operations.get_bind()) as (fetch, search_path):
                text = compile_with(fetch, search_path, name, definition, transaction=False)
        elif script is not None:
            text = Path(script).read_text(encoding="utf-8-sig")
            # Its COMMIT would end the migration's transaction halfway.
            if text.rstrip().endswith("COMMIT;"):
                raise ValueError(f"{script} commits; save it again with --no-transaction")
        else:
            raise ValueError(
                "compiling reads the catalog, so it takes a rule file and a connection; for --sql,"
                ' save the output of "srml-pg compile --no-transaction" and pass it as script='
            )
        operations.invoke(cls(text))

    @classmethod
    def drop_compiled_ruleset(cls, operations: Operations, name: str) -> None:
        """Remove what `compile_ruleset` created."""
        from srml_pg.client.compiled import removal_script

        operations.invoke(cls(removal_script(name, transaction=False)))


@Operations.implementation_for(ScriptOp)
def _run(operations: Operations, operation: ScriptOp) -> None:
    # Not op.execute, which reads `:name` as a parameter, doubles `%` and expands tabs.
    context = operations.get_context()
    if context.as_sql:
        context.impl.static_output(operation.script)
        return
    conn, script = operations.get_bind(), operation.script
    if not conn.dialect.driver.startswith("psycopg"):
        # asyncpg prepares what it is given, which must then be one statement. psycopg is spared
        # this, because its errors print their context, and that would be the whole script.
        script = f"DO {dollar_quoted(f'BEGIN EXECUTE {dollar_quoted(script)}; END')}"
    try:
        _execute(conn, script)
    except DBAPIError as error:
        # SQLAlchemy prints the statement after the cause, and this one may hold the whole engine.
        error.statement = operation.script.partition("\n")[0] + " ..."
        raise


def _execute(conn: Connection, sql: str) -> CursorResult[Any]:
    return conn.exec_driver_sql(sql, execution_options={"no_parameters": True})


@contextmanager
def _catalog(conn: Connection) -> Iterator[tuple[Fetch, list[str]]]:
    """A way to read the catalog, and the migration's search path, which is put back afterwards."""

    def fetch(sql: str, parameters: Sequence[str]) -> list[str]:
        # Each driver marks parameters in its own way, and all of them read a literal alike.
        sql = re.sub(r"\$(\d+)", lambda mark: literal(parameters[int(mark[1]) - 1]), sql)
        return list(_execute(conn, sql).scalars())

    with ExitStack() as undo:
        if getattr(conn.connection.dbapi_connection, "autocommit", False):
            _execute(conn, "BEGIN")
            undo.callback(_execute, conn, "ROLLBACK")
        else:
            undo.callback(conn.begin_nested().rollback)
        search_path = fetch("SELECT pg_catalog.unnest(pg_catalog.current_schemas(false))", ())
        _execute(conn, "SET LOCAL search_path = pg_catalog, pg_temp")
        yield fetch, search_path


# Reflection would warn about the types of some columns in the generated tables.
ischema_names.setdefault("xid8", NullType)
warnings.filterwarnings("ignore", r"Did not recognize type '(\S+\.)?\"?srml[_.]", SAWarning)


# The tables that compiled scripts' manifests list. Alembic gives a table no schema if the search
# path finds it, so that one is listed both ways.
_COMPILED_TABLES = """
SELECT pg_catalog.unnest(ARRAY[n.nspname, CASE WHEN pg_catalog.pg_table_is_visible(c.oid)
    THEN NULL ELSE n.nspname END]) AS schema, c.relname
FROM pg_catalog.pg_proc m JOIN pg_catalog.pg_namespace n ON n.oid = m.pronamespace,
     pg_catalog.regexp_split_to_table(m.prosrc, '[[:space:]]') AS listed, pg_catalog.pg_class c
WHERE m.proname ~ '^srml_.+_manifest$' AND c.relnamespace = n.oid
  AND c.relname = pg_catalog.regexp_replace(m.proname, 'manifest$', '') || listed"""


@comparators.dispatch_for("schema", priority=DispatchPriority.LAST)
def _keep_our_tables(context: AutogenContext, upgrade: ops.UpgradeOps, schemas: object) -> None:
    """Autogenerate would offer to drop srml's tables, which no model describes."""
    from srml_pg.client.script_frame import TAG

    conn = context.connection
    if conn is None or conn.dialect.name != "postgresql":
        return
    ours = {(row.schema, row.relname) for row in _execute(conn, _COMPILED_TABLES)}
    # Scripts of version 0.1 have no manifest, so their tables are told by their comments.
    ours |= {
        (op.schema, op.table_name)
        for op in upgrade.ops
        if isinstance(op, ops.DropTableOp)
        and (op.schema == "srml" or (op.comment or "").startswith(TAG))
    }
    upgrade.ops[:] = [
        op
        for op in upgrade.ops
        if not isinstance(op, ops.DropTableOp | ops.ModifyTableOps)
        or (op.schema, op.table_name) not in ours
    ]
