"""A row comes before its parent, and other rules read a value that waits for that parent."""

import psycopg
import pytest

from tests.forms import rule
from tests.triggers.billing import names

TABLES = """
CREATE TABLE product (id int PRIMARY KEY, price int);
CREATE TABLE line (id int PRIMARY KEY, product_id int REFERENCES product {},
                   qty int, price int, amount int)"""
PARENT = "INSERT INTO product VALUES (9, 100)"
LINE = "INSERT INTO line VALUES (1, 9, 2, {}, 0)"
WAYS = {
    "INITIALLY DEFERRED": f"{LINE}; {PARENT}",
    "NOT DEFERRABLE": f"WITH p AS ({PARENT}) {LINE}",
}


def correct(target, value, **options):
    return rule("line", target, target=target, value=value, mode="correct", **options)


STAMP = correct("price", "parent::product/price", on="insert")


@pytest.mark.parametrize("key", WAYS)
@pytest.mark.parametrize("price", [STAMP, correct("price", "../price")], ids=["stamp", "invariant"])
def test_a_value_that_a_stamp_has_used_must_be_right(site, key, price):
    site.run(TABLES.format(key))
    site.load(price, correct("amount", "price * qty", on="insert"))
    with pytest.raises(psycopg.errors.ForeignKeyViolation):
        site.run(LINE.format(1))
    assert names(site.refused(WAYS[key].format(1))) == ["price"]
    site.run(WAYS[key].format(100))
    assert site.rows("SELECT price, amount FROM line") == [(100, 200)]


def test_a_limit_on_insert_is_not_passed_on_the_writers_price(site):
    site.run(TABLES.format("INITIALLY DEFERRED"))
    site.load(STAMP, rule("line", "limit", check="price * qty <= 50", on="insert"))
    assert names(site.refused(WAYS["INITIALLY DEFERRED"].format(1))) == ["price"]


def test_an_invariant_waits_for_a_stamp_within_the_statement(site):
    site.run(TABLES.format(""))
    site.load(STAMP, correct("amount", "price * qty"), rule("line", "some", check="price > 0"))
    site.run(WAYS["NOT DEFERRABLE"].format(0))
    assert site.rows("SELECT price, amount FROM line") == [(100, 200)]


def test_a_row_is_written_twice_before_its_parent_comes(site):
    site.run(TABLES.format("INITIALLY DEFERRED"))
    site.load(correct("price", "parent::product/price", on="insert update"))
    site.run(f"{LINE.format(1)}; UPDATE line SET qty = 3; {PARENT}")
    assert site.value("SELECT price FROM line") == 100


ONLY_THE_KEY = "SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS line_product_id_fkey DEFERRED;"


@pytest.mark.parametrize("deferred", ["false", "true"])
def test_an_assertion_on_insert_does_not_pass_for_want_of_a_parent(site, deferred):
    site.run(TABLES.format("INITIALLY DEFERRED"))
    site.load(rule("line", "modest", check="not(price > ../price)", on="insert", deferred=deferred))
    early = WAYS["INITIALLY DEFERRED"]
    with pytest.raises(psycopg.errors.ForeignKeyViolation, match="before its parent"):
        site.run(ONLY_THE_KEY * (deferred == "true") + early.format(101))
    assert names(site.refused(WAYS["NOT DEFERRABLE"].format(101))) == ["modest"]
    site.run((early if deferred == "true" else WAYS["NOT DEFERRABLE"]).format(100))


def test_a_stamp_is_not_computed_without_its_parent(site):
    site.run(TABLES.format("INITIALLY DEFERRED"))
    site.load(STAMP)
    with pytest.raises(psycopg.errors.ForeignKeyViolation, match="before its parent"):
        site.run(ONLY_THE_KEY + WAYS["INITIALLY DEFERRED"].format("NULL"))


def test_a_depth_is_not_stamped_from_a_parent_that_waits_for_its_own(site):
    site.run("CREATE TABLE node (id int PRIMARY KEY, up int REFERENCES node, depth int)")
    depth = "coalesce(parent::node/depth, 0) + 1"
    site.load(rule("node", "depth", target="depth", value=depth, mode="correct", on="insert"))
    with pytest.raises(psycopg.errors.FeatureNotSupported):
        site.run("INSERT INTO node VALUES (3, 2), (2, 1), (1, NULL)")


def test_another_tables_stamp_does_not_keep_the_writers_price(site):
    site.run(TABLES.format("INITIALLY DEFERRED"))
    site.run("CREATE TABLE refund (id int PRIMARY KEY, line_id int REFERENCES line, paid int)")
    paid = rule("refund", "paid", target="paid", value="../price", mode="correct", on="insert")
    site.load(STAMP, paid)
    writes = f"{LINE}; {PARENT}; INSERT INTO refund VALUES (1, 1)"
    assert names(site.refused(writes.format(1))) == ["price"]
    site.run(writes.format(100))
    assert site.value("SELECT paid FROM refund") == 100


def test_a_new_key_does_not_shake_off_the_refusal(site):
    site.run(TABLES.format("INITIALLY DEFERRED"))
    site.load(correct("price", "../price"), correct("amount", "price * qty", on="insert"))
    assert names(site.refused(f"{LINE.format(1)}; {PARENT}; UPDATE line SET id = 2")) == ["price"]


def test_a_skipped_row_does_not_stamp_the_stored_one(site):
    site.run(TABLES.format("INITIALLY DEFERRED"))
    site.load(correct("amount", "qty * ../price", on="insert"))
    both = "INSERT INTO line VALUES (1, 9, 2, 0, 200), (1, 9, 3, 0, 200) ON CONFLICT DO NOTHING"
    assert names(site.refused(f"{both}; {PARENT}")) == ["amount"]


@pytest.mark.parametrize("value", ["count(../line)", "../price + qty"])
def test_a_stamp_that_depends_on_earlier_rows_cannot_come_late(site, value):
    site.run(TABLES.format(""))
    total = rule("product", "total", target="price", value="sum(line/qty)", mode="correct")
    site.load(total, correct("amount", value, on="insert"))
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="before its parent"):
        site.run(WAYS["NOT DEFERRABLE"].format(0))


@pytest.mark.parametrize(
    "options", [{}, {"mode": "correct", "on": "insert"}], ids=["rule", "stamp"]
)
def test_a_row_waits_for_an_ancestor_at_any_height(site, options):
    site.run("""CREATE TABLE folder (id int PRIMARY KEY,
            up int REFERENCES folder INITIALLY DEFERRED, rate int);
        CREATE TABLE file (id int PRIMARY KEY, folder_id int REFERENCES folder, rate int)""")
    above = "sum(parent::folder/ancestor::folder/rate)"
    site.load(rule("file", "rate", target="rate", value=above, **options))
    site.run("""INSERT INTO folder VALUES (3, 2, 0), (2, 1, 0); INSERT INTO file VALUES (1, 3, 70);
                INSERT INTO folder VALUES (1, NULL, 70)""")
    assert site.value("SELECT rate FROM file") == 70


def test_an_upsert_may_propose_a_parent_that_is_not_there(site):
    site.run(TABLES.format(""))
    site.load(correct("amount", "coalesce(max(../line/amount), 0) + 1", on="insert"))
    site.run(f"{PARENT}; {LINE.format(0)}")
    site.run("INSERT INTO line VALUES (1, 77, 5) ON CONFLICT (id) DO UPDATE SET qty = excluded.qty")
    assert site.rows("SELECT qty, amount FROM line") == [(5, 1)]


def test_a_right_value_that_equals_the_default_waits_for_the_parent(site):
    site.run(TABLES.format("INITIALLY DEFERRED"))
    site.run("ALTER TABLE line ALTER price SET NOT NULL, ALTER price SET DEFAULT 100")
    site.load(correct("price", "../price"), rule("line", "some", check="price > 0", on="insert"))
    site.run(WAYS["INITIALLY DEFERRED"].format(100))
    assert site.value("SELECT price FROM line") == 100
