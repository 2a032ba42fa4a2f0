"""Invariants hold after every kind of statement."""

import psycopg
import pytest

from tests.forms import rule
from tests.triggers.billing import (
    BALANCE,
    CAP,
    CREDIT,
    CURRENCY,
    TOTAL,
    add,
    balances,
    bookkeeping,
    names,
    totals,
)


def test_corrections_climb_whatever_their_order_in_the_file(billing):
    billing.load(CREDIT, BALANCE, TOTAL)
    billing.run("INSERT INTO line (id, invoice_id, amount) VALUES (1, 1, 5), (2, 2, 7), (3, 3, 9)")
    assert (totals(billing), balances(billing)) == ([5, 7, 9], [12, 9])
    billing.run("UPDATE line SET invoice_id = 3, amount = 6 WHERE id = 1")
    assert (totals(billing), balances(billing)) == ([0, 7, 15], [7, 15])
    billing.run("UPDATE invoice SET customer_id = 2 WHERE id = 2")
    billing.run("UPDATE line SET invoice_id = NULL WHERE id = 3")
    assert (totals(billing), balances(billing)) == ([0, 7, 6], [0, 13])
    billing.run("UPDATE customer SET credit = 20")
    assert names(billing.refused(add(3, 8))) == ["credit"]
    assert billing.value("UPDATE invoice SET total = 99 WHERE id = 2 RETURNING total") == 7
    assert billing.value("INSERT INTO invoice (id, total) VALUES (4, 99) RETURNING total") == 0
    billing.run("DELETE FROM line")
    assert (totals(billing), balances(billing)) == ([0, 0, 0, 0], [0, 0])


def test_copy(billing):
    billing.load(TOTAL, CAP)
    with billing.conn.cursor().copy("COPY line (invoice_id, amount) FROM STDIN") as copy:
        copy.write("1\t400\n1\t500\n2\t1\n")
    assert totals(billing) == [900, 1, 0]
    with (
        pytest.raises(psycopg.errors.CheckViolation),
        billing.conn.cursor().copy("COPY line (invoice_id, amount) FROM STDIN") as copy,
    ):
        copy.write("1\t60\n1\t60\n")


def test_merge(billing):
    billing.load(TOTAL, rule("invoice", "most", check="sum(line/amount) <= 100"))
    billing.run("INSERT INTO line (id, invoice_id, amount) VALUES (1, 1, 90), (2, 2, 10)")
    merge = """MERGE INTO line USING (VALUES (1, 1, 0), (2, 2, 15), (3, 1, {})) s(id, parent,
        amount)
               ON line.id = s.id WHEN MATCHED AND s.amount = 0 THEN DELETE
               WHEN MATCHED THEN UPDATE SET amount = s.amount
               WHEN NOT MATCHED THEN INSERT (id, invoice_id, amount) VALUES (s.id, parent,
                   s.amount)"""
    assert names(billing.refused(merge.format(101))) == ["most"]
    billing.run(merge.format(95))
    assert totals(billing) == [95, 15, 0]


def test_on_conflict(billing):
    billing.load(TOTAL, CAP, rule("line", "positive", check="amount > 0"))
    billing.run(add(1, 10, id=1))
    for amount in (-5, 5000):
        billing.run(add(1, amount, id=1) + " ON CONFLICT DO NOTHING")
    upsert = " ON CONFLICT (id) DO UPDATE SET amount = line.amount + excluded.amount"
    billing.run(add(1, -4, id=1) + upsert)
    assert totals(billing) == [6, 0, 0]
    assert names(billing.refused(add(1, -6, id=1) + upsert)) == ["positive"]
    assert names(billing.refused(add(1, 995, id=1) + upsert)) == ["cap"]


@pytest.mark.parametrize("parent_first", [True, False])
def test_a_writable_cte_is_judged_once_all_of_its_corrections_are_made(billing, parent_first):
    billing.load(
        TOTAL,
        rule("invoice", "not_empty", check="total > 0"),
        rule("customer", "worthwhile", check="every $i in invoice[id > 3] satisfies $i/total >= 5"),
    )
    parts = ["INSERT INTO invoice (id, customer_id) VALUES (9, 2)", add(9, 5)]
    first, second = parts if parent_first else reversed(parts)
    billing.run(f"WITH first AS ({first}) {second}")
    assert totals(billing)[-1] == 5
    again = f"WITH first AS ({first}) {second}".replace("9", "8").replace("5", "4")
    assert names(billing.refused(again)) == ["worthwhile"]


def test_a_rule_waits_for_corrections_that_arrive_by_two_ways(billing):
    billing.load(
        TOTAL,
        BALANCE,
        rule("customer", "agrees", check="balance = sum(invoice/line/amount)"),
        rule(
            "customer", "mirror", target="credit", value="sum(invoice/line/amount)", mode="correct"
        ),
        rule("customer", "even", check="balance = credit or balance = 0 and credit > 1000"),
    )
    billing.run("INSERT INTO line (invoice_id, amount) VALUES (1, 5), (2, 6), (3, 7)")
    assert billing.rows("SELECT balance, credit FROM customer ORDER BY id") == [(11, 11), (7, 7)]


def test_truncate(billing):
    billing.load(TOTAL, BALANCE)
    billing.run(add(1, 5))
    billing.run("TRUNCATE line")
    assert (totals(billing), balances(billing)) == ([0, 0, 0], [0, 0])
    billing.run(add(1, 5))
    billing.load(rule("invoice", "has_lines", check="id > 1 or line"))
    assert names(billing.refused("TRUNCATE line")) == ["has_lines"]
    billing.run("TRUNCATE invoice CASCADE")
    assert bookkeeping(billing) == 0


def test_cascades(billing):
    sold = rule("product", "sold", target="price", value="sum(line/amount)", mode="correct")
    billing.load(TOTAL, BALANCE, sold, rule("invoice", "has_lines", check="id > 2 or line"))
    billing.run(
        "INSERT INTO line (invoice_id, product_id, amount) VALUES (1, 1, 5), (2, 1, 6), (3, 1, 7)"
    )
    billing.run("UPDATE customer SET id = 7 WHERE id = 2")
    assert billing.value("UPDATE invoice SET id = 9 WHERE id = 3 RETURNING total") == 7
    assert (totals(billing), balances(billing)) == ([5, 6, 7], [11, 7])
    billing.run("DELETE FROM customer WHERE id = 1")
    assert billing.value("SELECT price FROM product WHERE id = 1") == 7
    billing.run("DELETE FROM customer; DELETE FROM product")
    assert bookkeeping(billing) == 0


def test_set_null(billing):
    billing.load(
        rule(
            "line",
            "priced",
            target="amount",
            value="coalesce(parent::product/price, 0)",
            mode="correct",
        ),
        TOTAL,
    )
    assert billing.value(add(1, 0, product_id=2) + " RETURNING amount") == 20
    billing.run("UPDATE product SET price = 25 WHERE id = 2")
    assert totals(billing) == [25, 0, 0]
    billing.run("DELETE FROM product")
    assert totals(billing) == [0, 0, 0]
    billing.run("DELETE FROM invoice")
    assert bookkeeping(billing) == 0


def test_a_parent_without_rules_of_its_own(billing):
    billing.load(CURRENCY)
    billing.run(add(1, 5))
    assert names(billing.refused(add(1, 5, currency="USD"))) == ["currency"]
    assert names(billing.refused("UPDATE invoice SET currency = 'USD'")) == ["currency"]
    assert names(billing.refused(add(None, 5))) == ["currency"]
    billing.run("WITH l AS (UPDATE line SET currency = 'USD') UPDATE invoice SET currency = 'USD'")


def test_a_parent_replaced_under_its_children(site):
    site.run("""CREATE TABLE a (id int PRIMARY KEY, most int);
                CREATE TABLE b (id int PRIMARY KEY, a_id int REFERENCES a, n int);
                INSERT INTO a VALUES (1, 10); INSERT INTO b VALUES (1, 1, 7)""")
    site.load(rule("b", "within", check="n <= ../most"))
    swap = "WITH d AS (DELETE FROM a RETURNING id) INSERT INTO a SELECT id, 5 FROM d"
    assert names(site.refused(swap)) == ["within"]


def test_a_lookup_below_the_rule(billing):
    value = "sum(line/(amount * parent::product/price))"
    billing.load(rule("invoice", "total", target="total", value=value, mode="correct"))
    billing.run(
        "INSERT INTO line (invoice_id, product_id, amount) VALUES (1, 1, 2), (1, 1, 3), (2, 2, 1)"
    )
    billing.run("UPDATE product SET price = price + 1")
    assert totals(billing) == [55, 21, 0]


def test_siblings(billing):
    share = rule(
        "line", "share", target="note", value="count(parent::invoice/line)", mode="correct"
    )
    billing.load(share)
    assert billing.value(add(1, 5) + " RETURNING note") == "1"
    assert billing.value(add(1, 5, id=1) + " RETURNING note") == "2"
    assert billing.rows("SELECT note FROM line") == [("2",), ("2",)]
    assert billing.value("UPDATE line SET invoice_id = 2 WHERE id = 1 RETURNING note") == "1"
    assert billing.rows("SELECT note FROM line") == [("1",), ("1",)]


def test_two_foreign_keys_to_one_parent(site):
    site.run("""CREATE TABLE account (id text PRIMARY KEY, balance int NOT NULL DEFAULT 0);
                CREATE TABLE move (src text REFERENCES account, dst text REFERENCES account, n int);
                INSERT INTO account VALUES ('a'), ('b'), ('bank')""")
    site.load(
        """<database><references>
           <reference root="account" root_key="id" child="move" child_key="src" child_as="sent"/>
           <reference root="account" root_key="id" child="move" child_key="dst" child_as="got"/>
           </references></database>""",
        rule(
            "account", "balance", target="balance", value="sum(got/n) - sum(sent/n)", mode="correct"
        ),
        rule("account", "funded", check="balance >= 0 or id = 'bank'"),
    )
    site.run("INSERT INTO move VALUES ('a', 'b', 4), ('bank', 'a', 10)")
    assert site.rows("SELECT balance FROM account ORDER BY id") == [(6,), (4,), (-10,)]
    assert names(site.refused("UPDATE move SET dst = 'b'")) == ["funded"]


def test_composite_keys_over_three_levels(site):
    site.run("""
        CREATE TYPE region AS ENUM ('eu', 'us');
        CREATE TABLE shop (region region, code varchar(5), units int, PRIMARY KEY (region, code));
        CREATE TABLE day (region region, code text, day date, PRIMARY KEY (region, code, day),
                          FOREIGN KEY (code, region) REFERENCES shop (code, region) ON
                              UPDATE CASCADE);
        CREATE TABLE sale (region region, code text, day date, n int,
                           FOREIGN KEY (region, code, day) REFERENCES day ON UPDATE CASCADE)""")
    site.load(rule("shop", "units", target="units", value="sum(day/sale/n)", mode="correct"))
    site.run("""INSERT INTO shop VALUES ('eu', 'x'), ('us', 'x');
                INSERT INTO day VALUES ('eu', 'x', '2024-01-01'), ('us', 'x', '2024-01-01');
                INSERT INTO sale VALUES ('eu', 'x', '2024-01-01', 3), ('us', 'x', '2024-01-01', 4),
                                        ('us', 'x', NULL, 100)""")
    site.run("UPDATE shop SET code = 'y' WHERE region = 'eu'")
    assert site.rows("SELECT code, units FROM shop ORDER BY region") == [("y", 3), ("x", 4)]


TREE = """<database><references><reference root="part" root_key="id" child="part" child_key="whole"
          root_as="assembly" child_as="piece"/></references></database>"""


def test_a_table_that_is_its_own_parent(site):
    site.run(
        "CREATE TABLE part (id int PRIMARY KEY, whole int REFERENCES part"
        " ON DELETE CASCADE, own int, mass int)"
    )
    site.load(
        TREE, rule("part", "mass", target="mass", value="own + sum(piece/mass)", mode="correct")
    )
    site.run("INSERT INTO part SELECT n, nullif(n - 1, 0), 1 FROM generate_series(1, 60) n")
    assert site.value("SELECT mass FROM part WHERE id = 1") == 60
    site.run("DELETE FROM part WHERE id = 41")
    assert site.value("SELECT mass FROM part WHERE id = 1") == 40
    (violation,) = site.refused("UPDATE part SET whole = 3 WHERE id = 1")
    assert violation["message"] == "Corrections never settle within 100 steps from row to row: mass"


def test_several_rule_sets_on_one_table(billing):
    billing.load(TOTAL, name="one")
    billing.load(BALANCE, CAP, name="two")
    billing.run(add(1, 5))
    assert balances(billing) == [5, 0]
    assert [v["ruleset"] for v in billing.refused(add(1, 999))] == ["two"]
    billing.unload("two")
    billing.run(add(1, 999))
    assert (totals(billing), balances(billing)) == ([1004, 0, 0], [5, 0])


def test_an_old_bad_row_blocks_only_writes_that_concern_it(billing):
    billing.run(add(1, 5000, id=1))
    billing.run(add(2, -1, id=2))
    billing.load(CAP, rule("line", "positive", check="amount > 0"))
    billing.run(add(2, 5))
    billing.run("UPDATE invoice SET note = 'x'; UPDATE line SET note = 'x' WHERE id = 1")
    assert names(billing.refused("UPDATE line SET note = 'x' WHERE id = 2")) == ["positive"]
    assert names(billing.violations()) == ["cap", "positive"]


def test_a_parent_whose_value_stays_is_not_updated(billing):
    billing.load(TOTAL)
    billing.run("INSERT INTO line (invoice_id, amount) VALUES (1, 4), (1, 6)")
    before = billing.rows("SELECT ctid FROM invoice ORDER BY id")
    billing.run("UPDATE line SET amount = 10 - amount")
    billing.run(add(1, 0))
    assert billing.rows("SELECT ctid FROM invoice ORDER BY id") == before


def test_references_without_a_foreign_key(site):
    site.run(
        "CREATE TABLE a (id int PRIMARY KEY, n int); CREATE TABLE b (id int PRIMARY KEY, a_id int)"
    )
    site.load(
        '<database><references><reference root="a" root_key="id" child="b"'
        ' child_key="a_id"/></references></database>',
        rule("a", "n", target="n", value="count(b)", mode="correct"),
        rule("b", "attached", check="a_id > 5 or exists(..)"),
    )
    site.run("INSERT INTO b VALUES (1, 7), (2, 7)")
    assert site.value("INSERT INTO a VALUES (7) RETURNING n") == 2
    site.run("INSERT INTO a VALUES (1); INSERT INTO b VALUES (3, 1)")
    assert names(site.refused("DELETE FROM a")) == ["attached"]
    site.run("DELETE FROM a WHERE id = 7; DELETE FROM b; DELETE FROM a")
    assert bookkeeping(site) == 0


def test_a_hundred_thousand_parents_in_one_transaction(billing):
    count = 100_000 if billing.form == "extension" else 3000  # Each form has the same locks.
    billing.load(TOTAL)
    with billing.conn.transaction():
        billing.run(f"INSERT INTO invoice (id) SELECT generate_series(11, 10 + {count})")
        billing.run("INSERT INTO line (invoice_id, amount) SELECT id, 2 FROM invoice WHERE id > 10")
        assert billing.value("SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid()") < 50
    assert billing.value("SELECT sum(total) FROM invoice") == 2 * count
    billing.run("DELETE FROM invoice")
    assert bookkeeping(billing) == 0
