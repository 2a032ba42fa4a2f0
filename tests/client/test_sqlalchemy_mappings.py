"""`track_corrections` with mappings and queries that read more, less or elsewhere than a row."""

import asyncio

import pytest
from sqlalchemy import (
    ARRAY,
    JSON,
    Column,
    FetchedValue,
    ForeignKey,
    Integer,
    Update,
    event,
    func,
    literal,
    select,
    update,
)
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.ext.horizontal_shard import ShardedSession
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    Session,
    load_only,
    mapped_column,
    query_expression,
    relationship,
    with_expression,
)
from sqlalchemy.orm.attributes import flag_modified
from sqlalchemy.orm.exc import StaleDataError

from srml_pg.sqlalchemy import track_corrections
from tests.client.drivers import engine_for
from tests.forms import rule, site_for

TABLES = """
CREATE TABLE invoice (id int PRIMARY KEY, note text, total int, n int, currency text,
                      doc jsonb, qtys int[]);
CREATE TABLE line (id int PRIMARY KEY, invoice_id int REFERENCES invoice, qty int, currency text)"""
RULES = (
    rule("invoice", "total", target="total", value="sum(line/qty)", mode="correct"),
    rule("invoice", "n", target="n", value="count(line)", mode="correct", deferred="true"),
    rule("line", "currency", target="currency", value="../currency", mode="correct"),
)
ROWS = "INSERT INTO invoice VALUES (1, '', 0, 0, 'EUR'); INSERT INTO line VALUES (1, 1, 5)"


class Base(DeclarativeBase):
    pass


class Invoice(Base):
    __tablename__ = "invoice"
    id: Mapped[int] = mapped_column(primary_key=True)
    note: Mapped[str | None]
    total: Mapped[int | None]
    n: Mapped[int | None]
    currency: Mapped[str | None]
    doc = mapped_column(JSON)
    qtys = mapped_column(ARRAY(Integer))
    lines: Mapped[list["Line"]] = relationship(cascade="all, delete-orphan")
    rank: Mapped[int] = query_expression(literal(0))
    shout: Mapped[str] = query_expression()
    xmin = Column("xmin", system=True, server_default=FetchedValue())
    __mapper_args__ = {"version_id_col": xmin, "version_id_generator": False}  # noqa: RUF012


class Line(Base):
    __tablename__ = "line"
    id: Mapped[int] = mapped_column(primary_key=True)
    invoice_id: Mapped[int] = mapped_column(ForeignKey("invoice.id"))
    qty: Mapped[int]
    currency: Mapped[str | None]
    xmin = Column("xmin", system=True, server_default=FetchedValue())
    __mapper_args__ = {"version_id_col": xmin, "version_id_generator": False}  # noqa: RUF012


@pytest.fixture
def site(request):
    site = site_for("compiled", request)
    site.run(TABLES)
    site.load(*RULES)
    site.run(ROWS)
    return site


@pytest.fixture
def session(site):
    engine = engine_for("psycopg2", site.conn)
    with track_corrections(Session(engine, expire_on_commit=False)) as session:
        yield session


def add_line(session, id=2):
    session.add(Line(id=id, invoice_id=1, qty=2))
    session.flush()


@pytest.mark.parametrize("then", ["flush", "commit"])
def test_a_correction_does_not_make_its_own_session_stale(site, session, then):
    invoice = session.get(Invoice, 1)
    for step, write in enumerate(
        [lambda: add_line(session), lambda: session.execute(update(Line).values(qty=1))]
    ):
        write()
        getattr(session, then)()
        assert invoice.total == [7, 2][step]
        invoice.note = f"step {step}"
        session.commit()
    assert site.rows("SELECT note, total, n FROM invoice") == [("step 1", 2, 2)]
    assert invoice.n == 2


def test_rows_that_one_flush_both_corrects_and_writes(site, session):
    invoice = session.get(Invoice, 1)
    (line,) = invoice.lines
    invoice.currency, line.qty = "CHF", 6
    session.commit()
    assert (line.currency, invoice.total) == ("CHF", 6)
    session.delete(invoice)
    session.add(other := Invoice(id=2, lines=[Line(id=2, qty=3)]))
    session.commit()
    other.note = "new"
    session.commit()
    assert site.rows("SELECT id, note, total FROM invoice") == [(2, "new", 3)]


def test_a_rolled_back_savepoint_brings_the_version_back(site, session):
    invoice = session.get(Invoice, 1)
    savepoint = session.begin_nested()
    add_line(session)
    savepoint.rollback()
    invoice.note = "ours"
    session.commit()
    assert (invoice.total, site.value("SELECT note FROM invoice")) == (5, "ours")


@pytest.mark.parametrize("moment", ["before the flush", "during it", "before the save"])
def test_another_writer_is_not_overwritten(site, session, moment):
    def theirs(*arguments):
        site.run("UPDATE invoice SET note = 'theirs'")

    invoice = session.get(Invoice, 1)
    if moment == "before the flush":
        theirs()
    elif moment == "during it":
        event.listen(session, "before_flush", theirs, once=True)  # After ours has read versions.
    add_line(session)
    session.commit()
    if moment == "before the save":
        theirs()
    invoice.note = "ours"
    with pytest.raises(StaleDataError):
        session.commit()
    session.rollback()
    assert invoice.note == "theirs"
    invoice.note = "ours, knowingly"
    session.commit()
    assert site.value("SELECT note FROM invoice") == "ours, knowingly"


def test_query_expressions_keep_their_values(session):
    options = (
        with_expression(Invoice.rank, literal(3)),
        with_expression(Invoice.shout, func.lower(Invoice.currency)),
    )
    invoice = session.scalar(select(Invoice).options(*options))
    add_line(session)
    assert (invoice.total, invoice.rank, invoice.shout) == (7, 3, "eur")


@pytest.mark.parametrize("then", ["saved", "loaded", "refreshed", "attached"])
def test_an_edit_in_place_survives_until_it_is_flagged(site, session, then):
    site.load(*RULES, rule("invoice", "q", target="qtys", value="ARRAY[total]", mode="correct"))
    invoice = session.get(Invoice, 1)
    invoice.doc = {"tags": []}
    session.commit()
    if then == "refreshed":
        session.expire(invoice)
    elif then != "saved":
        session.expunge(invoice)
        invoice = session.get(Invoice, 1) if then == "loaded" else invoice
        session.add(invoice)
    invoice.doc["tags"].append("ours")
    add_line(session)
    session.begin_nested().rollback()
    flag_modified(invoice, "doc")
    session.commit()
    assert (invoice.qtys, site.value("SELECT doc FROM invoice")) == ([7], {"tags": ["ours"]})
    session.refresh(invoice)
    invoice.qtys.append(0)
    flag_modified(invoice, "qtys")
    session.flush()
    assert invoice.qtys == [7]  # Once it is saved, an edit is corrected like any other.


def test_only_loaded_columns_are_read(site):
    site.admin.execute("""CREATE ROLE clerk LOGIN; GRANT ALL ON line TO clerk;
                          GRANT SELECT (id, total, xmin) ON invoice TO clerk""")
    with track_corrections(Session(engine_for("psycopg", site.connect("clerk")))) as session:
        invoice = session.scalar(select(Invoice).options(load_only(Invoice.total)))
        add_line(session)
        assert invoice.total == 7


@pytest.mark.parametrize("where", ["statement", "call"])
def test_an_object_is_reread_from_the_schema_that_it_came_from(site, session, where):
    site.run(f"CREATE SCHEMA tenant; SET search_path = tenant; {TABLES}")
    site.load(*RULES, name="tenant")
    site.run(f"{ROWS}; UPDATE invoice SET note = 'tenant'")
    options = {"schema_translate_map": {None: "tenant"}}

    def execute(statement):
        if where == "call":
            return session.execute(statement, execution_options=options)
        return session.execute(statement.execution_options(**options))

    invoice = execute(select(Invoice)).scalar()
    execute(update(Line).values(qty=9))
    assert (invoice.note, invoice.total) == ("tenant", 9)
    add_line(session)  # In the default schema.
    assert (invoice.note, invoice.total) == ("tenant", 9)


@pytest.fixture
def engines(site):
    """The site's own engine, and one that stands for another database with the same keys."""
    site.run(f"CREATE SCHEMA other; SET search_path = other; {TABLES}")
    site.load(*RULES, name="other")
    site.run(f"{ROWS}; UPDATE invoice SET note = 'other'; RESET search_path")
    other = {"options": "-c search_path=other"}
    return engine_for("psycopg", site.conn), engine_for("psycopg", site.conn, connect_args=other)


def test_a_session_that_reads_from_a_replica_rereads_where_it_wrote(engines):
    primary, replica = engines

    class Routing(Session):
        def get_bind(self, mapper=None, clause=None, **options):
            return primary if self._flushing or isinstance(clause, Update) else replica

    with track_corrections(Routing(expire_on_commit=False)) as session:
        session.add(invoice := Invoice(id=2, lines=[Line(id=2, qty=3)]))
        session.flush()
        session.execute(update(Line).values(qty=9))
        assert invoice.total == 9
        savepoint = session.begin_nested()
        session.execute(update(Line).values(qty=1))
        savepoint.rollback()
        session.commit()
        assert (invoice.total, invoice.n) == (9, 1)


def test_each_object_is_reread_from_its_own_shard(engines):
    session = ShardedSession(
        shards=dict(zip("ab", engines, strict=True)),
        shard_chooser=lambda mapper, instance, clause=None: "a",
        identity_chooser=lambda *arguments, **options: "ab",
        execute_chooser=lambda execution: "ab",
        expire_on_commit=False,
    )
    with track_corrections(session):
        invoices = session.scalars(select(Invoice)).all()
        session.scalars(select(Line)).all()[1].qty = 6
        session.flush()
        savepoint = session.begin_nested()
        session.execute(update(Line).values(qty=Line.qty + 2))
        assert [(each.note, each.total) for each in invoices] == [("", 7), ("other", 8)]
        savepoint.rollback()
        session.commit()
        assert [(each.note, each.total) for each in invoices] == [("", 5), ("other", 6)]


def test_on_asyncpg(site):
    async def scenario():
        engine = engine_for("asyncpg", site.conn)
        async with track_corrections(AsyncSession(engine, expire_on_commit=False)) as session:
            invoice = await session.get(Invoice, 1)
            session.add(Line(id=2, invoice_id=1, qty=2))
            await session.commit()
            return invoice.total, invoice.n

    assert asyncio.run(scenario()) == (7, 2)
