"""Trying a write without storing it, to learn which rules it would break.

Each library keeps its own account of the open transaction, so the savepoint is made by the
library's own means. Libraries are told by their classes' modules, so that none has to be installed.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import AsyncExitStack, ExitStack, contextmanager
from inspect import isawaitable, iscoroutine
from typing import Any, Protocol, overload

import psycopg

from srml_pg.client.violations import Violation, violations_of
from srml_pg.client.workers import SET_IMMEDIATE_ON_WORKERS

ByField = dict[str | None, list[Violation]]

# Rolling back to the savepoint makes the constraints deferred again.
_RUN_DEFERRED = ("SET CONSTRAINTS ALL IMMEDIATE", SET_IMMEDIATE_ON_WORKERS)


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
        from sqlalchemy import text

        undo.callback(conn.begin_nested().rollback)

        def execute(sql: str) -> None:
            if hasattr(conn, "flush"):
                conn.flush()
            conn.execute(text(sql))

        execute("SELECT")  # A session makes its savepoint only when it is first used.
        return execute
    if _is_from(conn, "psycopg2") and hasattr(conn, "get_transaction_status"):
        run: Callable[[str], object] = undo.enter_context(conn.cursor()).execute
        if conn.get_transaction_status() != psycopg.pq.TransactionStatus.IDLE:
            run("SAVEPOINT srml_trial")
            undo.callback(run, "ROLLBACK TO srml_trial; RELEASE srml_trial")
        elif conn.autocommit:
            run("BEGIN")
            undo.callback(run, "ROLLBACK")
        else:
            undo.callback(conn.rollback)
        return run
    raise _unsupported(conn)


async def _begin_awaiting(conn: Any, undo: AsyncExitStack) -> Callable[[str], Awaitable[object]]:
    """`_begin`, for an asynchronous connection."""
    if isinstance(conn, psycopg.AsyncConnection):
        await undo.enter_async_context(conn.transaction(force_rollback=True))
        return conn.execute
    if hasattr(conn, "begin_nested"):
        from sqlalchemy import text

        undo.push_async_callback((await conn.begin_nested()).rollback)

        async def execute(sql: str) -> None:
            if hasattr(conn, "flush"):
                await conn.flush()
            await conn.execute(text(sql))

        await execute("SELECT")
        return execute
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
