"""Trying a write without storing it, to learn which rules it would break.

Each library keeps its own account of the open transaction, so the savepoint is made by the
library's own means. Libraries are told by their classes' modules, so that none has to be installed.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import AsyncExitStack, ExitStack, contextmanager, suppress
from inspect import isawaitable, iscoroutine
from typing import Any, Protocol, overload

import psycopg

from srml_pg.client.violations import Violation, violations_of
from srml_pg.client.workers import SET_IMMEDIATE_ON_WORKERS

ByField = dict[str | None, list[Violation]]

# Rolling back to the savepoint makes the constraints deferred again.
_RUN_DEFERRED = ("SET CONSTRAINTS ALL IMMEDIATE", SET_IMMEDIATE_ON_WORKERS)


# A commit must read a cursor WITH HOLD to its end, and this one fails when it is read. So a `write`
# that commits by mistake, as psycopg2's `with conn:` does, stores nothing. The rollback closes it.
_FORBID_COMMIT = """DECLARE srml_trial_{} CURSOR WITH HOLD FOR
SELECT CAST(pg_catalog.concat('a write that is being tried must not commit') AS integer)"""


class _Asynchronous(Protocol):
    def close(self) -> Awaitable[None]: ...


@overload
def try_write(  # type: ignore[overload-overlap]
    conn: _Asynchronous, write: Callable[[], object], *, table: str | None = None
) -> Coroutine[Any, Any, ByField]: ...


@overload
def try_write(
    conn: object, write: Callable[[], object], *, table: str | None = None
) -> ByField: ...


def try_write(conn: Any, write: Callable[[], object], *, table: str | None = None) -> Any:
    """Call `write`, run the deferred rules, roll all of it back, and return the violations.

    They are listed by column, and under None if they name no column. With `table`, so are those
    of any other table. The result is empty if the write would pass; any other error is raised.

    `write` must write through `conn`, and must not commit. `conn` is a connection of psycopg 2 or
    3 or asyncpg, or a connection or session of SQLAlchemy. If it is asynchronous, await the result.
    """
    if (
        isinstance(conn, psycopg.AsyncConnection)
        or _is_from(conn, "asyncpg")
        or _is_from(conn, "sqlalchemy.ext.asyncio")
    ):
        return _try_awaiting(conn, write, table)
    with _violations(table) as found, ExitStack() as undo:
        execute = _begin(conn, undo)
        execute(_FORBID_COMMIT.format(id(undo)))
        if iscoroutine(pending := write()):
            pending.close()
            raise TypeError("the write is asynchronous, and the connection is not")
        for statement in _RUN_DEFERRED:
            execute(statement)
    return found


async def _try_awaiting(conn: Any, write: Callable[[], object], table: str | None) -> ByField:
    with _violations(table) as found:
        async with AsyncExitStack() as undo:
            execute = await _begin_awaiting(conn, undo)
            await execute(_FORBID_COMMIT.format(id(undo)))
            if isawaitable(pending := write()):
                await pending
            for statement in _RUN_DEFERRED:
                await execute(statement)
    return found


def _begin(conn: Any, undo: ExitStack) -> Callable[[str], object]:
    """Open a savepoint or a transaction for `undo` to roll back. Returns a way to run SQL in it."""
    if isinstance(conn, psycopg.Connection):
        undo.enter_context(conn.transaction(force_rollback=True))
        return conn.execute
    if _is_from(conn, "sqlalchemy") and hasattr(conn, "begin_nested"):
        if hasattr(conn, "flush"):
            return _begin_session(conn() if callable(conn) else conn, undo)
        undo.callback(conn.begin_nested().rollback)
        execute: Callable[[str], object] = conn.exec_driver_sql
        return execute
    if _is_from(conn, "psycopg2") and hasattr(conn, "get_transaction_status"):
        run: Callable[[str], object] = undo.enter_context(conn.cursor()).execute

        def is_idle() -> bool:
            return bool(conn.get_transaction_status() == psycopg.pq.TransactionStatus.IDLE)

        if not is_idle():
            run("SAVEPOINT srml_trial")
            # A refused commit has taken the savepoint with it, and its error says more.
            undo.callback(lambda: is_idle() or run("ROLLBACK TO srml_trial; RELEASE srml_trial"))
        elif conn.autocommit:
            run("BEGIN")
            undo.callback(run, "ROLLBACK")
        else:
            undo.callback(conn.rollback)
        return run
    raise _unsupported(conn)


def _begin_session(session: Any, undo: ExitStack) -> Callable[[str], object]:
    """A session may use several databases, and makes a savepoint in each when it first needs it.
    Each gets every statement, including those that were run before it joined."""
    from sqlalchemy import event
    from sqlalchemy.exc import ResourceClosedError

    savepoint = session.begin_nested()

    @undo.callback
    def roll_back() -> None:
        with suppress(ResourceClosedError):  # A refused commit has closed it, and says more.
            savepoint.rollback()

    connections: list[Any] = []
    statements: list[str] = []

    def on_begin(_: object, transaction: object, connection: Any) -> None:
        if transaction is savepoint and connection.dialect.name == "postgresql":
            connections.append(connection)
            for sql in statements:
                connection.exec_driver_sql(sql)

    def execute(sql: str) -> None:
        session.flush()
        statements.append(sql)
        for connection in connections:
            connection.exec_driver_sql(sql)

    event.listen(session, "after_begin", on_begin)
    undo.callback(event.remove, session, "after_begin", on_begin)
    if session.bind is not None:
        session.connection()  # In autocommit mode this fails, and so `write` is never called.
    return execute


async def _begin_awaiting(conn: Any, undo: AsyncExitStack) -> Callable[[str], Awaitable[object]]:
    """`_begin`, for an asynchronous connection."""
    if isinstance(conn, psycopg.AsyncConnection):
        await undo.enter_async_context(conn.transaction(force_rollback=True))
        return conn.execute
    if hasattr(conn, "begin_nested"):
        run_sync, inner = (conn() if callable(conn) else conn).run_sync, ExitStack()
        undo.push_async_callback(run_sync, lambda _: inner.close())
        execute = await run_sync(_begin, inner)
        return lambda sql: run_sync(lambda _: execute(sql))
    if hasattr(conn, "transaction"):
        transaction = conn.transaction()
        await transaction.start()
        undo.push_async_callback(transaction.rollback)
        run: Callable[[str], Awaitable[object]] = conn.execute
        return run
    raise _unsupported(conn)


@contextmanager
def _violations(table: str | None) -> Iterator[ByField]:
    """Fills its dictionary from a refusal in the block, and lets any other error through."""
    found: ByField = {}
    try:
        yield found
    except Exception as error:
        if not (violations := violations_of(error)):
            raise
        for violation in violations:
            here = table is None or is_about(violation, table)
            found.setdefault(violation.target if here else None, []).append(violation)


def is_about(violation: Violation, table: str) -> bool:
    """Whether the violation is in a row of `table`, an unquoted name with or without its schema."""
    return table in (violation.relation, violation.relation.partition(".")[2])


def _is_from(conn: object, package: str) -> bool:
    return any(f"{kind.__module__}.".startswith(f"{package}.") for kind in type(conn).__mro__)


def _unsupported(conn: object) -> TypeError:
    kind = f"{type(conn).__module__}.{type(conn).__name__}"
    return TypeError(
        f"expected a connection of psycopg, asyncpg or SQLAlchemy, or a session, not {kind}"
    )
