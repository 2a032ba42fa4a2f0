import asyncio
import gc

import psycopg
import pytest
from sqlalchemy import ForeignKey, create_engine, event, insert, select, update
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker, create_async_engine
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    Session,
    mapped_column,
    relationship,
    scoped_session,
    sessionmaker,
)
from sqlalchemy.orm.exc import StaleDataError

import srml_pg
from srml_pg.sqlalchemy import track_corrections
from tests.client.shop import SRML, value

RULES = f"""<srml:srml-def {SRML}>
<srml:rules-for root="line">
  <srml:rule id="amount" target="amount" value="qty * 10" mode="correct"/>
  <srml:rule id="positive" assert="qty > 0"/>
  <srml:rule id="currency" target="currency" value="../currency" mode="correct"/>
</srml:rules-for>
<srml:rules-for root="invoice">
  <srml:rule id="total" target="total" value="sum(line/amount)" mode="correct"/>
  <srml:rule id="lines" target="lines_seen" value="count(line)" mode="correct" deferred="true"/>
  <srml:rule id="capped" assert="1000 > sum(line/qty)" deferred="true"/>
</srml:rules-for>
<srml:rules-for root="customer">
  <srml:rule id="owed" target="owed" value="sum(invoice/total)" mode="correct"/>
</srml:rules-for></srml:srml-def>"""


class Base(DeclarativeBase):
    pass


class Customer(Base):
    __tablename__ = "customer"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str | None]
    owed: Mapped[int | None]
    version: Mapped[int] = mapped_column()
    __mapper_args__ = {"version_id_col": version}  # noqa: RUF012


class Invoice(Base):
    __tablename__ = "invoice"
    id: Mapped[int] = mapped_column(primary_key=True)
    customer_id: Mapped[int] = mapped_column(ForeignKey("customer.id"))
    currency: Mapped[str] = mapped_column(default="EUR")
    total: Mapped[int | None]
    lines_seen: Mapped[int | None]
    customer: Mapped[Customer] = relationship()
    lines: Mapped[list["Line"]] = relationship(cascade="all, delete-orphan")


class Line(Base):
    __tablename__ = "line"
    id: Mapped[int] = mapped_column(primary_key=True)
    invoice_id: Mapped[int] = mapped_column(ForeignKey("invoice.id"))
    qty: Mapped[int]
    value: Mapped[int | None] = mapped_column("amount")
    currency: Mapped[str | None]


class Unrelated(Base):
    __tablename__ = "unrelated"
    id: Mapped[int] = mapped_column(primary_key=True)


@pytest.fixture
def engine(db):
    engine = create_engine("postgresql+psycopg://", creator=lambda: psycopg.connect(db.info.dsn))
    Base.metadata.create_all(engine)
    srml_pg.load(db, "billing", RULES)
    yield engine
    engine.dispose()


@pytest.fixture
def session(engine):
    with track_corrections(sessionmaker(engine, expire_on_commit=False))() as session:
        yield session


@pytest.fixture
def invoice(session):
    invoice = Invoice(customer=Customer(), lines=[Line(qty=1), Line(qty=2)])
    session.add(invoice)
    session.commit()
    return invoice


def test_a_flush_shows_corrections_up_to_the_grandparent(session, invoice):
    assert [line.value for line in invoice.lines] == [10, 20]
    invoice.lines[0].qty = 5
    session.flush()
    assert (invoice.lines[0].value, invoice.total, invoice.customer.owed) == (50, 70, 70)
    assert not session.dirty


def test_through_a_parent_that_is_not_loaded(session, invoice):
    customer, invoice_id = invoice.customer, invoice.id
    session.expunge(invoice)
    session.add(Line(invoice_id=invoice_id, qty=4))
    session.flush()
    assert customer.owed == 70


def test_children_follow_their_parent(session, invoice):
    invoice.currency = "CHF"
    session.flush()
    assert {line.currency for line in invoice.lines} == {"CHF"}


def test_moved_and_deleted_children(session, invoice):
    other = Invoice(customer=Customer(), lines=[])
    session.add(other)
    other.lines.append(invoice.lines.pop())
    session.flush()
    assert (invoice.total, other.total, other.customer.owed) == (10, 20, 20)
    invoice.lines.clear()
    session.flush()
    assert (invoice.total, invoice.customer.owed) == (0, 0)


def test_bulk_statements(session, invoice):
    session.execute(insert(Line), [{"invoice_id": invoice.id, "qty": 3}] * 2)
    assert invoice.total == 90
    ids = session.scalars(update(Line).values(qty=1).returning(Line.id)).all()
    assert (len(ids), invoice.total, invoice.lines[1].value) == (4, 40, 10)
    session.execute(Line.__table__.delete())
    assert invoice.customer.owed == 0


def test_a_large_flush_rereads_linked_tables_in_batches(session, invoice, engine):
    unrelated = Unrelated()
    session.add(unrelated)
    session.flush()
    statements = []
    event.listen(engine, "before_cursor_execute", lambda *args: statements.append(args[2]))
    invoice.lines += [Line(qty=1) for _ in range(1500)]
    session.flush()
    assert sum(line.value for line in invoice.lines) == invoice.total == 15030
    reads = [statement for statement in statements if statement.startswith("SELECT")]
    assert len(reads) == 4
    assert "unrelated" not in "".join(reads)


def test_changes_that_are_not_flushed_survive(session, invoice):
    with session.no_autoflush:
        invoice.customer.name = "Pending"
        session.execute(update(Line).values(qty=3))
        assert (invoice.customer.name, invoice.customer.owed) == ("Pending", 60)


def test_a_deferred_correction_shows_after_commit(session, invoice):
    invoice.lines.append(Line(qty=1))
    session.commit()
    session.close()
    assert (invoice.lines_seen, invoice.total) == (3, 40)


def test_corrections_made_at_commit_by_a_trigger_show(session, invoice, db):
    db.execute("""
        CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS
        $$BEGIN UPDATE customer SET name = concat(name, 'late'); RETURN NULL; END$$;
        CREATE CONSTRAINT TRIGGER late AFTER INSERT ON line INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION late()""")
    invoice.lines.append(Line(qty=1))
    session.commit()
    assert invoice.customer.name == value(db, "SELECT name FROM customer") == "late"


def test_a_rolled_back_savepoint_takes_its_corrections_along(session, invoice):
    savepoint = session.begin_nested()
    invoice.lines[0].qty = 9
    session.flush()
    savepoint.rollback()
    assert invoice.total == 30
    with pytest.raises(IntegrityError), session.begin_nested():
        invoice.lines[0].qty = 9
        session.flush()
        invoice.lines[1].qty = 0
    assert invoice.customer.owed == 30


def test_saving_a_stale_parent_cannot_break_its_total(session, invoice, db):
    db.execute("UPDATE line SET qty = 7")
    invoice.total += 1
    session.commit()
    assert invoice.total == value(db, "SELECT total FROM invoice") == 140


def test_optimistic_locking_still_notices_another_writer(session, invoice, db):
    db.execute("UPDATE customer SET name = 'Theirs', version = version + 1")
    invoice.lines[0].qty = 2
    session.flush()
    invoice.customer.name = "Ours"
    with pytest.raises(StaleDataError):
        session.flush()


@pytest.mark.parametrize(("qty", "rule"), [(0, "positive"), (1000, "capped")])
def test_violations_are_integrity_errors(session, invoice, qty, rule):
    invoice.lines[0].qty = qty
    with pytest.raises(IntegrityError) as caught:
        session.commit()
    assert [violation.rule for violation in srml_pg.violations_of(caught.value)] == [rule]
    session.rollback()
    assert invoice.total == 30


@pytest.mark.parametrize(
    ("make", "total"),
    [
        (lambda engine: track_corrections(track_corrections(Session(engine))), 10),
        (lambda engine: track_corrections(scoped_session(sessionmaker(engine)))(), 10),
        (lambda engine: track_corrections(type("Mine", (Session,), {}))(engine), 10),
        (lambda engine: Session(engine), None),
    ],
)
def test_only_the_sessions_that_opt_in_are_tracked(engine, make, total):
    with make(engine) as session:
        session.add(invoice := Invoice(customer=Customer(), lines=[Line(qty=1)]))
        session.flush()
        assert invoice.total == total


@pytest.mark.parametrize(
    "make",
    [
        lambda engine: track_corrections(async_sessionmaker(engine, expire_on_commit=False))(),
        lambda engine: track_corrections(AsyncSession(engine, expire_on_commit=False)),
        lambda engine: track_corrections(type("Mine", (AsyncSession,), {}))(
            engine, expire_on_commit=False
        ),
    ],
)
def test_async_sessions_need_no_lazy_load(engine, db, make):
    async def scenario():
        engine = create_async_engine(
            "postgresql+psycopg://",
            async_creator=lambda: psycopg.AsyncConnection.connect(db.info.dsn),
        )
        async with make(engine) as session:
            session.add(invoice := Invoice(customer=Customer(), lines=[Line(qty=3)]))
            await session.flush()
            assert (invoice.lines[0].value, invoice.total, invoice.customer.owed) == (30, 30, 30)
            await session.execute(update(Line).values(qty=4))
            await session.commit()
            assert invoice.total == await session.scalar(select(Customer.owed)) == 40
            invoice.lines[0].qty = 1000
            with pytest.raises(IntegrityError) as caught:
                await session.commit()
        await engine.dispose()
        return srml_pg.violations_of(caught.value)

    assert [violation.rule for violation in asyncio.run(scenario())] == ["capped"]
    assert AsyncSession.sync_session_class is Session


def test_a_new_target_is_tracked_where_a_dead_one_was(engine):
    for _ in range(10):
        with track_corrections(sessionmaker(engine))() as session:
            session.add(invoice := Invoice(customer=Customer(), lines=[Line(qty=1)]))
            session.flush()
            assert invoice.total == 10
        del session, invoice
        gc.collect()
