import asyncio
from contextlib import closing
from traceback import format_exception

import psycopg
import psycopg2
import pytest
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, scoped_session

from srml_pg import try_write
from tests.client.drivers import DRIVERS, done, engine_for, opened
from tests.client.shop import address
from tests.forms import rule, site_for


class Base(DeclarativeBase):
    pass


class Item(Base):
    __tablename__ = "item"
    id: Mapped[int] = mapped_column(primary_key=True)
    box_id: Mapped[int] = mapped_column(default=1)
    qty: Mapped[int]
    n: Mapped[str] = mapped_column(default="a")


@pytest.fixture
def site(request):
    site = site_for(getattr(request, "param", "compiled"), request)
    site.run("""CREATE TABLE box (id int PRIMARY KEY, qty int);
                CREATE TABLE item (id int PRIMARY KEY, box_id int REFERENCES box, qty int, n text);
                INSERT INTO box VALUES (1, 10)""")
    site.load(
        rule("item", "some", target="qty", check="qty > 0"),
        rule("item", "even", target="qty", check="qty mod 2 = 0"),
        rule("item", "named", check="n != 'x'"),
        rule("box", "fits", target="qty", check="qty >= sum(item/qty)", deferred="true"),
    )
    return site


def insert(id, qty, name="a"):
    return f"INSERT INTO item VALUES ({id}, 1, {qty}, '{name}')"


def names(found):
    return {field: [violation.rule for violation in listed] for field, listed in found.items()}


@pytest.mark.parametrize(
    ("site", "driver"),
    [("extension", "psycopg"), *(("compiled", driver) for driver in DRIVERS)],
    indirect=["site"],
)
def test_violations_come_by_field_and_nothing_is_stored(site, driver):
    async def scenario():
        async with opened(driver, site.conn) as (conn, execute):

            async def tried(sql, **options):
                return names(await done(try_write(conn, lambda: execute(sql), **options)))

            async def try_all():
                assert await tried(insert(1, 2)) == {}
                assert await tried(insert(1, -1, "x")) == {"qty": ["some", "even"], None: ["named"]}
                assert await tried(insert(1, 12)) == {"qty": ["fits"]}
                assert await tried(insert(1, 12), table="item") == {None: ["fits"]}
                assert await tried(insert(1, 12), table="public.box") == {"qty": ["fits"]}
                with pytest.raises(Exception, match="division by zero"):
                    await tried("SELECT 1 / 0")

            async def in_a_transaction():
                await done(execute(insert(2, 2)))
                await try_all()
                # The rule is deferred again, so the box may be too full for a while.
                await done(execute(insert(3, 50)))
                await done(execute("UPDATE box SET qty = 52"))

            await try_all()
            if hasattr(conn, "commit"):
                await in_a_transaction()
                await done(conn.commit())
            else:
                async with conn.transaction():
                    await in_a_transaction()

    asyncio.run(scenario())
    assert site.rows("SELECT id FROM item ORDER BY id") == [(2,), (3,)]


@pytest.mark.parametrize("driver", [psycopg, psycopg2])
@pytest.mark.parametrize("autocommit", [True, False])
def test_an_idle_connection_stays_idle(site, driver, autocommit):
    conn = driver.connect(address(site.conn), port=site.conn.info.port)
    conn.autocommit = autocommit
    assert try_write(conn, lambda: conn.cursor().execute(insert(1, 2))) == {}
    assert conn.info.transaction_status == psycopg.pq.TransactionStatus.IDLE
    conn.close()
    assert site.rows("SELECT FROM item") == []


def test_objects_are_flushed_and_leave_the_session(site):
    with Session(engine_for("psycopg", site.conn), autoflush=False) as session:
        assert names(try_write(session, lambda: session.add(Item(id=1, qty=0)))) == {
            "qty": ["some"]
        }
        assert try_write(session, lambda: session.add(Item(id=1, qty=2))) == {}
        session.commit()
    assert site.rows("SELECT FROM item") == []


@pytest.mark.parametrize("with_default", [True, False])
def test_deferred_rules_run_on_each_bind_of_a_session(site, with_default):
    default = engine_for("psycopg", site.conn) if with_default else None
    with Session(default, binds={Base: engine_for("psycopg", site.conn)}) as session:
        assert names(try_write(session, lambda: session.add(Item(id=1, qty=12)))) == {
            "qty": ["fits"]
        }


@pytest.mark.parametrize("asynchronous", [True, False])
def test_a_scoped_session(site, asynchronous):
    async def scenario():
        if asynchronous:
            engine = engine_for("asyncpg", site.conn)
            session = async_scoped_session(lambda: AsyncSession(engine), asyncio.current_task)
        else:
            session = scoped_session(lambda: Session(engine_for("psycopg", site.conn)))
        found = await done(try_write(session, lambda: session.add(Item(id=1, qty=12))))
        await done(session.remove())
        return names(found)

    assert asyncio.run(scenario()) == {"qty": ["fits"]}


@pytest.mark.filterwarnings("ignore:nested transaction already")
def test_a_write_that_commits_fails_and_stores_nothing(site):
    async def scenario(driver):
        async with opened(driver, site.conn) as (conn, execute):
            commit = getattr(conn, "commit", lambda: execute("COMMIT"))

            async def awaiting():
                await execute(insert(1, 2))
                await commit()

            write = awaiting if "async" in driver else lambda: (execute(insert(1, 2)), commit())
            with pytest.raises(Exception) as caught:
                await done(try_write(conn, write))
            return "".join(format_exception(caught.value))

    for driver in DRIVERS:
        text = asyncio.run(scenario(driver))
        assert "being tried must not commit" in text or "commit() forbidden" in text, driver
        assert site.rows("SELECT FROM item") == [], driver


def test_a_commit_inside_an_open_transaction_is_named_as_the_cause(site):
    with closing(psycopg2.connect(address(site.conn), port=site.conn.info.port)) as conn:
        conn.cursor().execute("SELECT")
        with pytest.raises(psycopg2.Error, match="being tried must not commit"):
            try_write(conn, conn.commit)


def test_without_a_savepoint_the_write_is_not_run(site):
    engine = engine_for("psycopg", site.conn, isolation_level="AUTOCOMMIT")
    for conn in (engine.connect(), Session(engine)):
        with conn, pytest.raises(Exception, match="only be used in transaction blocks"):
            try_write(conn, lambda: site.run(insert(1, 2)))
    with pytest.raises(TypeError, match=r"not sqlalchemy\.engine\.base\.Engine"):
        try_write(engine, lambda: site.run(insert(1, 2)))
    assert site.rows("SELECT FROM item") == []


def test_a_write_that_would_never_be_awaited_does_not_pass(bare_db):
    with pytest.raises(TypeError, match="asynchronous"):
        try_write(bare_db, lambda: asyncio.sleep(0))
