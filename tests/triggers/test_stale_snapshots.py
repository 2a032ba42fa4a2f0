"""What a writer has read may be out of date by the time that it writes."""

from contextlib import suppress

import psycopg
import pytest

from tests.forms import rule
from tests.triggers.billing import BALANCE, CAP, DEFERRED_CAP, TOTAL, add, totals
from tests.triggers.interleaving import Writer
from tests.triggers.pauses import add_pauses, impatient_connection, overtakings

# The locks are the same with and without generated expressions.
pytestmark = pytest.mark.parametrize("site", ["extension", "compiled", "compiled18"], indirect=True)

ORDERS = """
CREATE TABLE product (id int PRIMARY KEY, price int NOT NULL);
CREATE TABLE line (order_id int, no int, product_id int REFERENCES product, price int,
                   PRIMARY KEY (order_id, no));
CREATE INDEX ON line (product_id);
INSERT INTO product VALUES (1, 10), (2, 20)"""
START = """DELETE FROM line; UPDATE product SET price = 10 * id;
           INSERT INTO line VALUES (1, 1, 1, 10), (1, 2, 1, 10), (1, 3, 2, 20)"""
PRICE = rule("line", "price", target="price", value="parent::product/price", mode="correct")
MISPRICED = "SELECT l.* FROM line l JOIN product p ON p.id = product_id WHERE l.price <> p.price"
REPRICE = "UPDATE product SET price = 11 WHERE id = 1"
KEY_REUSE = {
    "deleted and inserted": "DELETE FROM line WHERE no = 2; INSERT INTO line VALUES (1, 2, 2, 20)",
    "given to another row": "DELETE FROM line WHERE no = 2; UPDATE line SET no = 2 WHERE no = 3",
    "swapped": """UPDATE line SET no = 9 WHERE no = 2; UPDATE line SET no = 2 WHERE no = 3;
                  UPDATE line SET no = 3 WHERE no = 9""",
    "moved to another parent": "UPDATE line SET product_id = 2 WHERE no = 2",
}


@pytest.mark.parametrize("reuse", KEY_REUSE)
def test_a_correction_does_not_land_on_the_next_holder_of_a_key(site, reuse):
    """The table lock lets the repricer read the lines, and stops it before it writes them."""
    site.run(ORDERS)
    site.load(PRICE)
    site.run(START)
    repricer, reuser = (Writer(site, "RC", impatient_connection(site)) for _ in range(2))
    reuser.run("LOCK line IN SHARE MODE")
    assert repricer.run(f"{REPRICE}; COMMIT").waited
    ends = {reuser.run(KEY_REUSE[reuse]).commit(), repricer.join().sqlstate}
    assert site.rows(MISPRICED) == []
    assert ends in ({None}, {None, "40P01"})


@pytest.mark.parametrize("level", ["RC", "RR"])
def test_a_key_is_reused_at_each_step_of_a_correction(site, level):
    site.run(ORDERS)
    add_pauses(site, "product", "line")
    site.load(PRICE)
    for reuse in KEY_REUSE.values():
        for place, ends in overtakings(site, START, REPRICE, reuse, level):
            assert site.rows(MISPRICED) == [], (reuse, place)
            assert None in ends and set(ends) <= {None, "40001", "40P01"}, (reuse, place)


REWRITES = {
    "a volatile default": "ALTER TABLE line ADD uid uuid DEFAULT gen_random_uuid()",
    "a narrower type": "ALTER TABLE line ALTER note TYPE varchar(20)",
    "an identity column": "ALTER TABLE line ADD n int GENERATED ALWAYS AS IDENTITY",
    "emptied and filled": f"TRUNCATE line; {add(1, 600)}",
    "VACUUM FULL": "VACUUM FULL line",
    "CLUSTER": "CLUSTER line USING line_pkey",
}


@pytest.mark.parametrize("rewrite", REWRITES)
def test_a_snapshot_from_before_the_children_were_rewritten(billing, rewrite):
    """After most rewrites, an older snapshot sees the table empty."""
    billing.run(f"{add(1, 600)}; UPDATE invoice SET total = 600 WHERE id = 1")
    billing.load(TOTAL)
    late = Writer(billing, "RR")
    billing.run(REWRITES[rewrite])
    end = late.run(add(1, 1)).commit()
    assert (end, totals(billing)[0]) in [(None, 601), ("40001", 600)]


@pytest.mark.parametrize("level", ["RR", "S"])
@pytest.mark.parametrize("cap", [CAP, DEFERRED_CAP], ids=["immediate", "deferred"])
def test_a_rewrite_hides_no_child_from_a_limit(billing, cap, level):
    billing.load(cap)
    billing.run(add(1, 600))
    late = Writer(billing, level)
    billing.run(REWRITES["a volatile default"])
    assert late.run(add(1, 600)).commit() in {"40001", "23514"}


@pytest.mark.parametrize(
    ("check", "rewritten", "write"),
    [
        (
            rule("invoice", "c", check="status = 'draft' or empty(line)"),
            "line",
            "UPDATE invoice SET status = 'void' WHERE id = 1",
        ),
        (
            rule("line", "c", check="not(amount > parent::product/price)"),
            "line",
            "UPDATE product SET price = 1",
        ),
        (
            rule("line", "c", check="not(amount > parent::product/price)"),
            "product",
            "UPDATE line SET amount = 50",
        ),
        (
            rule("customer", "c", check="sum(invoice/line/amount) <= 10"),
            "invoice",
            "UPDATE line SET amount = 50",
        ),
        (
            rule("invoice", "c", on="delete", check="empty(line)"),
            "line",
            "DELETE FROM invoice WHERE id = 1",
        ),
    ],
    ids=["children", "readers", "a parent", "the middle of a chain", "children, on delete"],
)
def test_a_rewrite_hides_no_relative(billing, check, rewritten, write):
    billing.run(add(1, 5, product_id=1))
    billing.load(check)
    late = Writer(billing, "RR")
    billing.run(f"ALTER TABLE {rewritten} ADD uid uuid DEFAULT gen_random_uuid()")
    assert late.run(write).commit() in {"40001", "23514"}


def test_a_rewrite_of_one_partition_hides_no_child(site):
    site.run("""CREATE TABLE a (id int PRIMARY KEY); INSERT INTO a VALUES (1);
                CREATE TABLE b (a_id int REFERENCES a, n int) PARTITION BY LIST (n);
                CREATE TABLE b1 PARTITION OF b FOR VALUES IN (1);
                CREATE TABLE b2 PARTITION OF b DEFAULT; INSERT INTO b VALUES (1, 1)""")
    site.load(rule("a", "one", check="count(b) <= 1"))
    late = Writer(site, "RR")
    site.run("ALTER TABLE b ADD uid uuid DEFAULT gen_random_uuid()")
    assert late.run("INSERT INTO b VALUES (1, 2)").commit() in {"40001", "23514"}


def test_a_snapshot_from_after_a_rewrite_is_good(billing):
    billing.load(TOTAL)
    billing.run(add(1, 600))
    billing.run(REWRITES["a volatile default"])
    assert Writer(billing, "RR").run(add(1, 1)).commit() is None
    assert totals(billing) == [601, 0, 0]


def _unload_and_load(site):
    site.unload()
    site.load(CAP)


def _hand_to_another_rule_set(site):
    site.load(CAP, name="successor")
    site.unload()


RELOADS = {
    "the same rules": lambda site: site.load(CAP),
    "one more rule": lambda site: site.load(CAP, BALANCE),
    "there and back": lambda site: (site.load(DEFERRED_CAP), site.load(CAP)),
    "removed and loaded": _unload_and_load,
    "another name": _hand_to_another_rule_set,
}


@pytest.mark.parametrize("reload", RELOADS)
def test_a_snapshot_from_before_a_reload(billing, reload):
    billing.load(CAP)
    late = [Writer(billing, level) for level in ("RR", "S")]
    billing.run(add(1, 600))
    RELOADS[reload](billing)
    assert {writer.run(add(1, 600)).commit() for writer in late} <= {"40001", "23514"}


CHANGES_BEFORE_COMMIT = {
    "a reload": lambda site: site.load(DEFERRED_CAP),
    "one more rule": lambda site: site.load(DEFERRED_CAP, BALANCE),
    "another rule set": lambda site: site.load(TOTAL, name="other"),
    "a renamed table": lambda site: site.run("ALTER TABLE invoice RENAME TO bill"),
    "a new column": lambda site: site.run("ALTER TABLE invoice ADD extra int"),
    "a renamed rule set": lambda site: site.run("UPDATE srml.rulesets SET name = 'renamed'"),
    "logging": lambda site: site.run("UPDATE srml.rulesets SET log_corrections = true"),
}


def test_a_deferred_verdict_outlives_a_change_to_the_rules(billing):
    billing.load(DEFERRED_CAP)
    committed = []
    for name, change in CHANGES_BEFORE_COMMIT.items():
        if billing.compiled and name in ("a renamed rule set", "logging"):
            continue
        with suppress(psycopg.Error), billing.conn.transaction():
            billing.run(add(1, 5000))
            change(billing)
        if billing.value("SELECT count(*) FROM line"):
            committed.append(name)
            billing.run("DELETE FROM line")
    assert committed == []


@pytest.mark.parametrize("on", [{}, {"on": "update"}], ids=["invariant", "on update"])
def test_a_writer_who_waits_for_a_rewrite_sees_the_children(billing, on):
    billing.run(f"UPDATE invoice SET total = 900; {add(1, 500)}")
    billing.load(rule("invoice", "covered", check="sum(line/amount) <= total", **on))
    rewrite = Writer(billing, "RC").run("ALTER TABLE line ADD token uuid DEFAULT gen_random_uuid()")
    writer = Writer(billing, "RC").run("UPDATE invoice SET total = 1")
    assert (rewrite.commit(), writer.commit()) == (None, "23514")
