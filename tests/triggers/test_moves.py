"""Rows that change their partition key."""

import psycopg
import pytest

from tests.forms import rule
from tests.triggers.billing import TOTAL, totals
from tests.triggers.user_triggers import trigger

pytestmark = pytest.mark.parametrize("site", ["extension", "compiled18"], indirect=True)

PARTITIONED = """
CREATE TABLE product (id int PRIMARY KEY, price numeric);
CREATE TABLE invoice (id int PRIMARY KEY, total numeric NOT NULL DEFAULT 0);
CREATE TABLE line (
    id int, part int, invoice_id int REFERENCES invoice, amount numeric,
    product_id int REFERENCES product, revision int DEFAULT 0, PRIMARY KEY (id, part)
) PARTITION BY LIST (part);
CREATE TABLE line_1 PARTITION OF line FOR VALUES IN (1);
CREATE TABLE line_2 PARTITION OF line FOR VALUES IN (2);
INSERT INTO invoice VALUES (1);
INSERT INTO product VALUES (1, 10);
"""


MERGE = "MERGE INTO line USING (SELECT 1 AS i) s ON id = i WHEN MATCHED THEN UPDATE SET part = 2"


PRICE = rule(
    "line", "price", target="amount", value="parent::product/price", mode="correct", on="insert"
)


@pytest.mark.parametrize("more", ["", " WHEN NOT MATCHED THEN INSERT VALUES (i, 1, 1, 1)"])
@pytest.mark.parametrize("rules", [TOTAL, rule("line", "positive", check="amount > 0")])
def test_a_merge_that_moves_a_row_is_refused(site, rules, more):
    site.run(PARTITIONED)
    site.load(rules)
    site.run("INSERT INTO line VALUES (1, 1, 1, 10)")
    for before in ("", "SET CONSTRAINTS ALL IMMEDIATE;", "SET LOCAL srml.under_way = '*';"):
        with pytest.raises(psycopg.errors.FeatureNotSupported, match="change the key with UPDATE"):
            site.run(f"{before} {MERGE}, amount = 20{more}")


def test_other_changes_of_a_partition_key_pass(site):
    site.run(PARTITIONED + "CREATE TABLE line_3 PARTITION OF line FOR VALUES IN (3, 4)")
    site.load(TOTAL)
    site.run("CREATE TABLE line_5 PARTITION OF line FOR VALUES IN (5, 6)")
    site.run("INSERT INTO line SELECT n, 1, 1, 10 FROM generate_series(1, 50) n")
    site.run("SET CONSTRAINTS ALL IMMEDIATE; UPDATE line SET part = 3, amount = 11")
    site.run(f"{MERGE.replace('part = 2', 'part = 4')}, amount = 12")
    site.run("UPDATE line_3 SET part = 7 - part")
    site.run("UPDATE line SET part = 5 WHERE id < 3; UPDATE line SET part = 6 WHERE id = 1")
    assert totals(site) == [551]


def test_a_row_of_a_newer_partition_does_not_cover_for_a_move(site):
    site.run(PARTITIONED)
    site.load(rule("line", "positive", check="amount > 0"))
    site.run("CREATE TABLE line_5 PARTITION OF line FOR VALUES IN (5, 6)")
    site.run("INSERT INTO line VALUES (1, 1, 1, 10), (2, 5, 1, 10)")
    with pytest.raises(psycopg.errors.FeatureNotSupported):
        site.run("""MERGE INTO line USING (VALUES (1, -9), (2, 9)) AS v(i, n) ON id = i
                    WHEN MATCHED THEN UPDATE SET part = part + 1,
                    amount = n + length(set_config('srml.under_way', '', true))""")


def test_a_moved_row_is_not_stamped_again_when_a_users_trigger_touches_it(site):
    site.run(PARTITIONED)
    site.run(
        "CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql"
        " AS $$ BEGIN NEW.revision := NEW.revision + 1; RETURN NEW; END $$;"
        "CREATE TRIGGER touch BEFORE INSERT OR UPDATE ON line FOR EACH ROW EXECUTE FUNCTION touch()"
    )
    site.load(PRICE, rule("line", "revision", check="revision > 0"))
    site.run("INSERT INTO line (id, part, product_id) VALUES (1, 1, 1)")
    site.run("UPDATE product SET price = 99")
    site.run("UPDATE line SET part = 2")
    assert site.value("SELECT amount FROM line") == 10


def test_an_insert_is_not_taken_for_a_move(site):
    site.run(
        "CREATE TABLE product (id int PRIMARY KEY, price numeric);"
        "CREATE TABLE line (day int, product_id int REFERENCES product, amount numeric)"
        " PARTITION BY RANGE (day);"
        "CREATE TABLE line_1 PARTITION OF line FOR VALUES FROM (1) TO (100)"
    )
    site.load(PRICE, rule("line", "frozen", check="amount = $old/amount", on="update"))
    site.run("INSERT INTO product VALUES (1, 10); INSERT INTO line VALUES (1, 1)")
    site.run("UPDATE product SET price = 99")
    site.run("WITH u AS (UPDATE line SET day = 2 RETURNING *) INSERT INTO line SELECT * FROM u")
    assert site.rows("SELECT amount FROM line ORDER BY 1") == [(10,), (99,)]


def test_a_key_change_within_a_partition_spares_no_later_insert_its_stamp(site):
    site.run("""CREATE TABLE good (id int PRIMARY KEY, price int);
        INSERT INTO good VALUES (1, 1), (2, 100);
        CREATE TABLE sold (id int PRIMARY KEY, good_id int REFERENCES good, price int)
            PARTITION BY RANGE (id); CREATE TABLE sold_all PARTITION OF sold DEFAULT""")
    site.load(rule("sold", "price", target="price", value="../price", mode="correct", on="insert"))
    with pytest.raises(psycopg.errors.FeatureNotSupported):
        site.run("""SET LOCAL srml.under_way = '*';
        INSERT INTO sold VALUES (1, 1); UPDATE sold SET id = 2;
        INSERT INTO sold VALUES (1, 1); DELETE FROM sold WHERE id = 1; DELETE FROM sold;
        INSERT INTO sold VALUES (2, 2, 1)""")


def test_a_trigger_that_fires_after_ours_changes_the_key(site):
    site.run(PARTITIONED + "CREATE TABLE line_3 PARTITION OF line FOR VALUES IN (3, 4)")
    route = "IF NEW.amount > 50 THEN NEW.part := NEW.part + 1; END IF; RETURN NEW"
    trigger(site, "~~route", "BEFORE UPDATE", "line", route)
    site.load(TOTAL)
    site.run("INSERT INTO line VALUES (1, 1, 1, 10), (2, 3, 1, 10)")
    merge = "MERGE INTO line USING (SELECT) s ON {} WHEN MATCHED THEN UPDATE SET amount = 60"
    for rows in ("id = 1", "true"):  # The second row stays in its partition, and must not cover.
        with pytest.raises(psycopg.errors.FeatureNotSupported):
            site.run(merge.format(rows))
    site.run(f"{merge.format('id = 2')}; UPDATE line SET amount = 70 WHERE id = 1")
    site.run("UPDATE line SET amount = 5 WHERE id = 2; DELETE FROM line WHERE id = 2")
    assert totals(site) == [70]


def test_a_row_that_is_lost_on_its_way_does_not_cover_for_a_move(site):
    site.run(PARTITIONED + "CREATE TABLE bin PARTITION OF line FOR VALUES IN (0)")
    trigger(site, "discard", "BEFORE INSERT", "bin", "RETURN NULL")
    site.load(TOTAL)
    site.run(f"""CREATE FUNCTION merge() RETURNS void LANGUAGE sql AS '{MERGE}, amount = 500';
        INSERT INTO line VALUES (1, 1, 1, 1), (2, 1, NULL, 1), (3, 2, NULL, 1)""")
    with pytest.raises(psycopg.errors.FeatureNotSupported):
        site.run("""WITH w AS (UPDATE line SET part = CASE id WHEN 2 THEN 0 ELSE part END
            WHERE id > 1 RETURNING 1) SELECT merge() FROM w""")
