"""Every driver and SQLAlchemy dialect that the client supports, behind one asynchronous face."""

import inspect
from contextlib import asynccontextmanager, closing

import asyncpg
import psycopg
import psycopg2
from sqlalchemy import URL, create_engine, text
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session
from sqlalchemy.pool import NullPool

from tests.client.shop import address

SYNC_DIALECTS = ["psycopg", "psycopg2"]
DIALECTS = [*SYNC_DIALECTS, "psycopg_async", "asyncpg"]
DRIVERS = [
    *DIALECTS,
    "asyncpg pool",
    *(f"{dialect} {kind}" for dialect in DIALECTS for kind in ("connection", "session")),
]


def engine_for(dialect, conn, **options):
    info = conn.info
    query = {"host": info.host, "port": str(info.port)}
    url = URL.create(f"postgresql+{dialect}", info.user, database=info.dbname, query=query)
    create = create_engine if dialect in SYNC_DIALECTS else create_async_engine
    return create(url, poolclass=NullPool, **options)


async def done(result):
    return await result if inspect.isawaitable(result) else result


@asynccontextmanager
async def opened(driver, conn):
    """A connection to `conn`'s database, and a function that runs SQL on it.

    Bare asyncpg is in autocommit mode, as it always is, and the others are not.
    """
    dialect, _, kind = driver.partition(" ")
    info = conn.info
    place = {"host": info.host, "port": info.port, "user": info.user, "database": info.dbname}
    if kind == "pool":
        async with asyncpg.create_pool(min_size=1, **place) as pool, pool.acquire() as other:
            yield other, other.execute
        return
    if kind:
        engine = engine_for(dialect, conn)
        session = Session if dialect in SYNC_DIALECTS else AsyncSession
        other = session(engine) if kind == "session" else await done(engine.connect())
    elif dialect == "psycopg2":
        with closing(psycopg2.connect(address(conn), port=info.port)) as other:
            yield other, other.cursor().execute
        return
    elif dialect == "asyncpg":
        other = await asyncpg.connect(**place)
    else:
        connection = psycopg.Connection if dialect == "psycopg" else psycopg.AsyncConnection
        other = await done(connection.connect(info.dsn))
    try:
        yield other, (lambda sql: other.execute(text(sql))) if kind else other.execute
    finally:
        await done(other.close())
