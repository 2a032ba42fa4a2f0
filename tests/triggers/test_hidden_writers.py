"""Writers who meet at no lock row, unless something more sees to it."""

import pytest

from tests.forms import rule
from tests.triggers.billing import TOTAL, add, totals
from tests.triggers.interleaving import Writer

pytestmark = pytest.mark.parametrize("site", ["extension", "compiled18"], indirect=True)


@pytest.mark.parametrize("level", ["RR", "S"])
def test_an_old_snapshot_hangs_a_root_into_another_tree(site, level):
    site.run("CREATE TABLE node (id int PRIMARY KEY, up int REFERENCES node, n int, cap int)")
    site.load(rule("node", "cap", check="sum(descendant::node/n) <= cap"))
    site.run("INSERT INTO node VALUES (1, NULL, 0, 100), (2, NULL, 0, 1000)")
    late = Writer(site, level)
    site.run("INSERT INTO node VALUES (3, 2, 500, 0)")
    assert late.run("UPDATE node SET up = 1 WHERE id = 2").commit() == "40001"


def test_an_old_snapshot_adopts_deleted_orphans_of_a_key_that_is_not_valid(site):
    site.run("""CREATE TABLE invoice (id int PRIMARY KEY, total int);
        CREATE TABLE line (id int PRIMARY KEY, invoice_id int, amount int);
        INSERT INTO line VALUES (1, 7, 500);
        ALTER TABLE line ADD FOREIGN KEY (invoice_id) REFERENCES invoice NOT VALID""")
    site.load(rule("invoice", "total", target="total", value="sum(line/amount)", mode="correct"))
    late = Writer(site, "RR")
    site.run("DELETE FROM line")
    assert late.run("INSERT INTO invoice (id) VALUES (7)").commit() == "40001"


@pytest.mark.parametrize("level", ["RR", "S"])
def test_an_old_snapshot_reuses_the_key_of_a_deleted_row(site, level):
    site.run("""CREATE TABLE product (id int PRIMARY KEY, price int);
        CREATE TABLE line (id int PRIMARY KEY, product_id int REFERENCES product, price int)""")
    site.load(rule("line", "price", target="price", value="parent::product/price", mode="correct"))
    site.run("INSERT INTO product VALUES (1, 10), (2, 20); INSERT INTO line VALUES (1, 1)")
    late = Writer(site, level)
    site.run("DELETE FROM line")
    assert (
        late.run(
            "INSERT INTO line VALUES (1, 2); UPDATE product SET price = 99 WHERE id = 2"
        ).commit()
        == "40001"
    )


def test_an_old_snapshot_reuses_a_key_and_gives_a_wrong_number(site):
    site.run("""CREATE TABLE invoice (id int PRIMARY KEY); INSERT INTO invoice VALUES (1), (2);
        CREATE TABLE line (id int PRIMARY KEY, invoice_id int REFERENCES invoice, no int)""")
    number = "count(preceding-sibling::line) + 1"
    site.load(rule("line", "no", target="no", value=number, mode="correct"))
    site.run("INSERT INTO line VALUES (1, 1)")
    late = Writer(site, "RR")
    site.run("DELETE FROM line")
    assert late.run("INSERT INTO line VALUES (1, 2, 777)").commit() == "40001"


def test_an_old_snapshot_reads_the_deleted_one_of_two_parents(site):
    site.run("""CREATE TABLE product (id int PRIMARY KEY, price int);
        CREATE INDEX ON product (price);
        CREATE TABLE line (id int PRIMARY KEY, product_id int REFERENCES product, qty int)""")
    site.load(rule("line", "most", check="qty * parent::product/price <= 100"))
    site.run("INSERT INTO product VALUES (0, 0), (1, 10)")
    # The new product is then stored before the old one, and the foreign key check stops at it.
    site.run("DELETE FROM product WHERE id = 0")
    site.run("VACUUM (INDEX_CLEANUP ON) product")
    late = Writer(site, "RR")
    site.run("DELETE FROM product")
    late.run("INSERT INTO product VALUES (1, 20); INSERT INTO line VALUES (1, 1, 1)")
    assert late.run("UPDATE product SET price = 5000 WHERE price = 20").commit() == "40001"


@pytest.mark.parametrize("truncate_first", [True, False])
def test_truncate_meets_a_writer_who_reads_only_the_running_total(site, truncate_first):
    site.run("""CREATE TABLE invoice (id int PRIMARY KEY, paid int);
        CREATE TABLE line (id serial PRIMARY KEY, invoice_id int REFERENCES invoice, amount int)""")
    site.load(rule("invoice", "covered", check="paid <= sum(line/amount)"))
    site.run("INSERT INTO invoice VALUES (1, 0)")
    site.run("INSERT INTO line (invoice_id, amount) SELECT 1, 1 FROM generate_series(1, 50)")
    writes = ["TRUNCATE line", "UPDATE invoice SET paid = 50"][:: 1 if truncate_first else -1]
    one, other = Writer(site, "RC").run(writes[0]), Writer(site, "RC").run(writes[1])
    assert (one.commit(), other.commit()) == (None, "23514")
    assert site.violations() == []


def test_a_stamp_is_not_taken_from_a_parent_that_has_been_replaced(site):
    site.run("""CREATE TABLE product (id int PRIMARY KEY, price int);
        CREATE TABLE line (id int PRIMARY KEY, product_id int REFERENCES product, price int);
        INSERT INTO product VALUES (1, 10)""")
    value = "parent::product/price"
    site.load(rule("line", "price", target="price", value=value, mode="correct", on="insert"))
    site.admin.execute("SELECT pg_advisory_lock(1)")
    adder = Writer(site, "RC").run(
        "INSERT INTO line VALUES (1, 1) RETURNING pg_advisory_xact_lock(1)"
    )
    other = Writer(site, "RC").run(
        "DELETE FROM product; INSERT INTO product VALUES (1, 99); COMMIT"
    )
    site.admin.execute("SELECT pg_advisory_unlock(1)")
    assert (adder.commit(), other.join().sqlstate) == (None, "23503")
    assert (
        site.rows("SELECT l.price, p.price FROM line l, product p WHERE l.price <> p.price") == []
    )


def test_a_new_parent_waits_for_its_orphans_writer(site):
    site.run("""CREATE TABLE invoice (id int PRIMARY KEY, total int);
        CREATE TABLE line (id int PRIMARY KEY, invoice_id int, amount int)""")
    site.load(
        """<database><references><reference root="invoice" root_key="id" child="line"
           child_key="invoice_id"/></references></database>""",
        rule("invoice", "total", target="total", value="sum(line/amount)", mode="correct"),
    )
    site.run("INSERT INTO line VALUES (1, 7, 1)")
    one = Writer(site, "RC").run("INSERT INTO line VALUES (2, 7, 500)")
    other = Writer(site, "RC").run("INSERT INTO invoice VALUES (7)")
    assert (one.commit(), other.commit()) == (None, None)
    assert site.rows("SELECT total FROM invoice") == [(501,)]


@pytest.mark.parametrize("level", ["RR", "S"])
def test_an_old_snapshot_takes_a_key_that_nobody_has_had(billing, level):
    billing.load(TOTAL)
    writer = Writer(billing, level).run(f"INSERT INTO invoice (id) VALUES (7); {add(7, 5)}")
    assert writer.run("UPDATE invoice SET id = 8 WHERE id = 3").commit() is None
    assert totals(billing) == [0, 0, 5, 0]


def test_an_old_snapshot_does_not_truncate_lock_rows_that_it_cannot_see(site):
    site.run("""CREATE TABLE invoice (id int PRIMARY KEY, due int);
        CREATE TABLE line (invoice_id int REFERENCES invoice, amount int);
        CREATE TABLE payment (invoice_id int, amount int)""")
    value = "sum(line/amount) - sum(//payment[invoice_id = current()/id]/amount)"
    site.load(rule("invoice", "due", target="due", value=value, mode="correct"))
    late = Writer(site, "RR")
    site.run("INSERT INTO payment VALUES (2, 500)")
    assert late.run("TRUNCATE invoice, line; INSERT INTO invoice VALUES (2)").commit() == "40001"


def test_an_old_snapshot_refers_to_a_parent_whose_wider_key_has_changed(site):
    site.run("""CREATE TABLE product (id int PRIMARY KEY, tenant int);
        CREATE TABLE line (id int PRIMARY KEY, tenant int, product_id int);
        INSERT INTO product VALUES (1, 1)""")
    site.load(
        """<database><references><reference root="product" root_key="tenant id" child="line"
           child_key="tenant product_id"/></references></database>""",
        rule("line", "known", check="exists(parent::product)"),
    )
    late = Writer(site, "RR")
    site.run("UPDATE product SET tenant = 2")
    assert late.run("INSERT INTO line VALUES (1, 1, 1)").commit() == "40001"
