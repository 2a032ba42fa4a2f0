"""Two writes that are each valid, and together are not: one must fail."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

from srml_pg.triggers import locks, one_parent
from srml_pg.triggers.totals import Keeper
from tests.forms import rule
from tests.triggers.billing import (
    BALANCE,
    CAP,
    CREDIT,
    CURRENCY,
    DEFERRED_CAP,
    TOTAL,
    add,
    balances,
    bookkeeping,
    totals,
)
from tests.triggers.interleaving import LEVELS, Writer

# The locks are the same with and without generated expressions.
pytestmark = pytest.mark.parametrize(
    "site", ["extension", "extension18", "compiled", "compiled18"], indirect=True
)

LOST = {"23514", "40001", "40P01"}
RESET = """WITH l AS (DELETE FROM line) DELETE FROM invoice; DELETE FROM customer;
    UPDATE product SET price = 10;
           INSERT INTO customer VALUES (1, 0, 1000), (2, 0, 1000);
           INSERT INTO invoice (id, customer_id) VALUES (1, 1), (2, 1), (3, 2)"""
LOOSE = """ALTER TABLE line DROP CONSTRAINT line_invoice_id_fkey"""
DECLARED = """<database><references><reference root="invoice" root_key="id" child="line"
              child_key="invoice_id"/></references></database>"""
DEFERRABLE = "ALTER TABLE line ALTER CONSTRAINT line_invoice_id_fkey DEFERRABLE INITIALLY DEFERRED"
NEW_CURRENCY = "UPDATE invoice SET currency = 'USD' WHERE id = 1"
ORPHANS_PASS = rule("line", "currency", check="not(currency != parent::invoice/currency)")

# Name: the rules, a schema change, the rows to start from, and the two writes.
RACES = {
    "two lines": ([CAP], None, add(1, 900), add(1, 80), add(1, 80)),
    "two lines, deferred": ([DEFERRED_CAP], None, add(1, 900), add(1, 80), add(1, 80)),
    "two invoices of one customer": (
        [TOTAL, BALANCE, CREDIT],
        None,
        add(1, 900),
        add(1, 80),
        add(2, 80),
    ),
    "two grandchildren": (
        [rule("customer", "c", check="sum(invoice/line/amount) <= credit")],
        None,
        add(1, 900),
        add(1, 80),
        add(2, 80),
    ),
    "a grandchild and a move": (
        [rule("customer", "c", check="sum(invoice/line/amount) <= credit")],
        None,
        add(1, 950),
        add(3, 80),
        "UPDATE invoice SET customer_id = 1 WHERE id = 3",
    ),
    "a child and its parent's limit": (
        [rule("invoice", "c", check="sum(line/amount) <= total")],
        None,
        "UPDATE invoice SET total = 100",
        add(1, 80),
        "UPDATE invoice SET total = 50",
    ),
    "the last two children": (
        [rule("invoice", "c", check="status = 'draft' or line")],
        None,
        f"{add(1, 1)}; {add(1, 2)}; UPDATE invoice SET status = 'sent' WHERE id = 1",
        "DELETE FROM line WHERE amount = 1",
        "DELETE FROM line WHERE amount = 2",
    ),
    "a lookup": ([CURRENCY], None, "SELECT", add(1, 5), NEW_CURRENCY),
    "a lookup beside a sum": ([CURRENCY, CAP], None, "SELECT", add(1, 5), NEW_CURRENCY),
    "a lookup two levels up": (
        [rule("line", "c", check="amount <= parent::invoice/../credit")],
        None,
        "SELECT",
        add(1, 80),
        "UPDATE customer SET credit = 50",
    ),
    "a new row between a child and what it looks up": (
        [rule("line", "c", check="amount <= parent::invoice/../credit")],
        None,
        "SELECT",
        f"INSERT INTO invoice (id, customer_id) VALUES (7, 1); {add(7, 80)}",
        "UPDATE customer SET credit = 50",
    ),
    "two parents of one row": (
        [rule("line", "c", check="parent::product/price <= 100 - parent::invoice/total")],
        None,
        add(1, 1, product_id=1),
        "UPDATE product SET price = 60",
        "UPDATE invoice SET total = 60",
    ),
    "a price below a sum": (
        [rule("invoice", "c", check="sum(line/(parent::product/price)) <= 100")],
        None,
        add(1, 0, product_id=1),
        add(1, 0, product_id=2),
        "UPDATE product SET price = 95 WHERE id = 2",
    ),
    "no foreign key": (
        [DECLARED, CURRENCY],
        LOOSE,
        "SELECT",
        add(1, 5),
        "DELETE FROM invoice WHERE id = 1",
    ),
    "an orphan and its parent": (
        [DECLARED, CAP],
        LOOSE,
        "SELECT",
        add(7, 2000),
        "INSERT INTO invoice (id) VALUES (7)",
    ),
    "a deferred foreign key": (
        [ORPHANS_PASS],
        DEFERRABLE,
        "SELECT",
        "INSERT INTO invoice (id, currency) VALUES (7, 'USD')",
        add(7, 5),
    ),
}


@pytest.mark.parametrize("name", RACES)
def test_one_of_two_conflicting_writers_fails(billing, name):
    rules, change, start, *writes = RACES[name]
    if change:
        billing.run(change)
    billing.load(*rules)
    writers = {}
    pairs = [("RC", "RC"), ("RR", "RR"), ("S", "S"), ("RC", "RR"), ("RC", "S"), ("S", "RC")]
    orders = [writes] if name == "a deferred foreign key" else [writes, writes[::-1]]
    for levels, (one, other), overlap in itertools.product(pairs, orders, (True, False)):
        billing.run(RESET)
        billing.run(start)
        first, second = (Writer(billing, level, writers.get(n)) for n, level in enumerate(levels))
        writers = {0: first.conn, 1: second.conn}
        first.run(one)
        if overlap:
            second.run(other)
        assert first.commit() is None
        if not overlap:
            second.run(other)
        assert second.commit() in LOST | ({"23503"} if change else set()), (levels, one, overlap)
        assert billing.violations() == []


@pytest.mark.parametrize("level", LEVELS)
def test_truncate_does_not_miss_a_newer_parent(billing, level):
    billing.load(rule("invoice", "has_lines", check="id < 9 or line"))
    late = Writer(billing, level)
    billing.run(f"WITH i AS (INSERT INTO invoice (id) VALUES (9)) {add(9, 1)}")
    assert late.run("TRUNCATE line").commit() in LOST


def test_a_snapshot_that_shows_a_deleted_parent(billing):
    billing.load(rule("invoice", "total", target="total", value="sum(line/amount)"))
    billing.run(f"WITH l AS ({add(1, 5)}) UPDATE invoice SET total = 5 WHERE id = 1")
    late = Writer(billing, "RR")
    billing.run("DELETE FROM invoice WHERE id = 1")
    assert late.run("INSERT INTO invoice (id, total) VALUES (1, 5)").commit() == "40001"


def test_a_snapshot_from_before_the_rules(billing):
    late = Writer(billing, "RR")
    billing.run(add(1, 900))
    billing.load(CAP)
    assert late.run(add(1, 200)).commit() == "40001"


@pytest.mark.parametrize("level", LEVELS)
def test_a_rule_with_on_reads_what_is_current(billing, level):
    billing.load(rule("line", "open", on="insert", check="parent::invoice/status != 'paid'"))
    payer, adder = Writer(billing, "RC"), Writer(billing, level)
    payer.run("UPDATE invoice SET status = 'paid' WHERE id = 1")
    adder.run(add(1, 5))
    assert payer.commit() is None
    assert adder.commit() in LOST


def test_eight_writers_on_one_invoice_all_succeed(billing):
    billing.load(TOTAL, BALANCE, CREDIT, CURRENCY, DEFERRED_CAP)

    def write(conn):
        for _ in range(10):
            with conn.transaction():
                conn.execute(add(1, 1))
                conn.execute("UPDATE invoice SET total = 0 WHERE id = 1")

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(write, [billing.connect() for _ in range(8)]))
    assert (totals(billing), balances(billing)) == ([80, 0, 0], [80, 0])


@pytest.mark.parametrize("level", ["RC", "RR"])
def test_writers_under_unrelated_parents_do_not_wait(billing, level):
    priced = rule("line", "priced", check="amount <= parent::product/price")
    billing.load(TOTAL, BALANCE, CURRENCY, priced)
    one, other = Writer(billing, level), Writer(billing, level)
    one.run(add(1, 5, product_id=1))
    other.run(add(3, 6, product_id=1)).run("UPDATE product SET note = 'not read'")
    assert not other.waited
    assert (other.commit(), one.commit()) == (None, None)
    assert totals(billing) == [5, 0, 6]


def test_lock_rows_of_a_deleted_parent_are_not_left_by_an_old_snapshot(billing):
    billing.load(CAP)
    late = Writer(billing, "RR")
    billing.run(f"{add(1, 1)}; DELETE FROM line")
    if late.run("DELETE FROM invoice").commit():
        billing.run("DELETE FROM invoice")
    assert bookkeeping(billing) == 0


def test_row_locks_alone_would_not_do(billing, monkeypatch):
    """The lock rows are what the races above depend on. Only a script can be made without them."""
    monkeypatch.setattr(locks, "_upsert", lambda *_: None)
    monkeypatch.setattr(one_parent, "applies", lambda *_: False)
    monkeypatch.setattr(Keeper, "__call__", lambda *_: None)
    monkeypatch.setattr(billing, "compiled", True)
    billing.load(rule("invoice", "full", check="count(line) <= 1"))
    late = Writer(billing, "RR")
    billing.run(add(1, 1))
    late.run(add(1, 1)).commit()
    assert billing.value("SELECT count(*) FROM line") == 2


def test_a_lock_row_that_is_coming_into_use_is_not_removed(billing):
    billing.run(LOOSE)
    billing.load(DECLARED, ORPHANS_PASS)
    billing.run(add(7, 1, id=1))
    late, adder, remover = (Writer(billing, level) for level in ("RR", "RC", "RC"))
    adder.run(add(7, 1, currency="USD"))
    remover.run("DELETE FROM line WHERE id = 1")
    assert (adder.commit(), remover.commit()) == (None, None)
    assert late.run("INSERT INTO invoice (id) VALUES (7)").commit() == "40001"


def test_lookups_pass_each_other_behind_a_deferrable_key(billing):
    billing.run(DEFERRABLE)
    billing.run(f"{add(1, 1, id=1)}; {add(1, 1, id=2)}")
    billing.load(rule("line", "c", check="amount > parent::invoice/total"))
    one, other = Writer(billing, "RR"), Writer(billing, "RR")
    one.run("UPDATE line SET amount = 2 WHERE id = 1")
    other.run("UPDATE line SET amount = 2 WHERE id = 2")
    assert (other.waited, one.commit(), other.commit()) == (False, None, None)


def test_a_transaction_keeps_to_one_lock_row(billing):
    billing.load(CURRENCY)
    busy, reader = Writer(billing, "RC"), Writer(billing, "RC")
    slot = reader.conn.info.backend_pid % 8
    busy.run(f"SELECT pg_advisory_xact_lock(1936878956, {1 + slot})")
    reader.run(add(1, 1))
    busy.commit()
    assert reader.run(add(1, 1)).commit() is None
    assert bookkeeping(billing) == 1
