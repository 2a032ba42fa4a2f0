"""Partitioned tables, however a row gets into or out of one."""

import pytest

from tests.forms import rule
from tests.triggers.billing import names


@pytest.fixture
def shop(site):
    site.run("""
        CREATE TABLE cart (id int PRIMARY KEY, total int) PARTITION BY HASH (id);
        CREATE TABLE cart_0 PARTITION OF cart FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE cart_1 PARTITION OF cart FOR VALUES WITH (MODULUS 2, REMAINDER 1);
        CREATE TABLE item (id int, year int, cart_id int REFERENCES cart, n int, stamp int,
                           PRIMARY KEY (id, year)) PARTITION BY LIST (year);
        CREATE TABLE item_1 PARTITION OF item FOR VALUES IN (1);
        CREATE TABLE item_2 (stamp int, n int, cart_id int, year int NOT NULL, id int NOT NULL);
        ALTER TABLE item ATTACH PARTITION item_2 FOR VALUES IN (2);
        INSERT INTO cart VALUES (1, 0), (2, 0), (3, 0)""")
    site.load(
        rule("cart", "total", target="total", value="sum(item/n)", mode="correct"),
        rule("item", "positive", check="n > 0"),
        rule("item", "grows", on="update", check="n >= $old/n"),
        rule("item", "stamp", on="insert", target="stamp", value="n", mode="correct"),
    )
    return site


def totals(site):
    return site.value("SELECT array_agg(total ORDER BY id) FROM cart")


def insert(table, id, year, cart, n):
    return f"INSERT INTO {table} (id, year, cart_id, n) VALUES ({id}, {year}, {cart}, {n})"


def test_through_the_parent_and_straight_to_a_partition(shop):
    shop.run(insert("item", 1, 1, 1, 5))
    assert shop.value(insert("item_2", 2, 2, 3, 7) + " RETURNING stamp") == 7
    assert totals(shop) == [5, 0, 7]
    assert names(shop.refused(insert("item_2", 3, 2, 1, 0))) == ["positive"]
    assert names(shop.refused("UPDATE item_2 SET n = 1")) == ["grows"]
    shop.run("UPDATE cart_0 SET total = 9; UPDATE cart_1 SET total = 9; DELETE FROM item_2")
    assert totals(shop) == [5, 0, 0]
    shop.run("TRUNCATE item_1")
    assert totals(shop) == [0, 0, 0]


def test_a_row_that_moves_is_updated_and_not_inserted(shop):
    shop.run(insert("item", 1, 1, 1, 5))
    shop.run(insert("item", 2, 2, 1, 50))
    shop.run("UPDATE item SET year = 3 - year, cart_id = 2, n = n + 1")
    assert totals(shop) == [0, 57, 0]
    assert shop.rows("SELECT stamp FROM item ORDER BY id") == [(5,), (50,)]
    assert names(shop.refused("UPDATE item SET year = 1, n = 2 WHERE id = 1")) == ["grows"]


@pytest.mark.parametrize(
    "ddl",
    [
        "CREATE TABLE item_3 PARTITION OF item FOR VALUES IN (3)",
        "CREATE TABLE item_3 (LIKE item_2);"
        " ALTER TABLE item ATTACH PARTITION item_3 FOR VALUES IN (3)",
        """CREATE TABLE mid PARTITION OF item FOR VALUES IN (3) PARTITION BY RANGE (id);
           CREATE TABLE item_3 PARTITION OF mid DEFAULT""",
    ],
)
def test_a_partition_that_comes_later(shop, ddl):
    shop.run(ddl)
    shop.run(insert("item_3", 1, 3, 1, 5))
    shop.run(insert("item", 2, 3, 1, 6))
    assert totals(shop) == [11, 0, 0]
    assert names(shop.refused(insert("item_3", 3, 3, 1, 0))) == ["positive"]
    assert names(shop.refused("UPDATE item_3 SET n = 1 WHERE id = 1")) == ["grows"]
    shop.run("UPDATE item_3 SET cart_id = 2, n = 8 WHERE id = 1; DELETE FROM item_3 WHERE id = 2")
    shop.run("UPDATE item SET year = 1; UPDATE item SET year = 3, stamp = n")
    assert totals(shop) == [0, 8, 0]
    shop.run("TRUNCATE item_3")
    assert totals(shop) == [0, 0, 0]
