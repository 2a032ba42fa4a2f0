"""A stamp for a row that comes before its parent."""

from contextlib import suppress

import psycopg
import pytest

from tests.forms import rule
from tests.triggers.billing import add

pytestmark = pytest.mark.parametrize("site", ["extension", "compiled18"], indirect=True)

PRICE = rule(
    "line", "price", target="amount", value="parent::product/price", mode="correct", on="insert"
)


def test_a_stamp_is_not_lost_when_its_queue_fires_early(billing):
    billing.load(PRICE)
    billing.run(
        "CREATE FUNCTION pg_temp.flush(i int) RETURNS int LANGUAGE plpgsql"
        " AS $$ BEGIN SET CONSTRAINTS ALL IMMEDIATE; RETURN i; END $$"
    )
    with suppress(psycopg.errors.IntegrityError):
        billing.run(
            "WITH l AS (INSERT INTO line (product_id, amount) VALUES (9, 1) RETURNING product_id)"
            " INSERT INTO product SELECT pg_temp.flush(product_id), 99 FROM l"
        )
    assert billing.rows("SELECT amount FROM line") in ([], [(99,)])


@pytest.mark.parametrize(
    "write",
    [
        "INSERT INTO line VALUES (1, 9, 5) ON CONFLICT DO NOTHING",
        "INSERT INTO line VALUES (1, 9) ON CONFLICT DO NOTHING; INSERT INTO product VALUES (9, 3)",
        "INSERT INTO line VALUES (2, 9); INSERT INTO product VALUES (9, 3); DELETE FROM line",
    ],
)
def test_a_postponed_stamp_of_a_row_that_is_not_stored_refuses_nothing(site, write):
    site.run(
        "CREATE TABLE product (id int PRIMARY KEY, price numeric);"
        "CREATE TABLE line (id int PRIMARY KEY,"
        " product_id int REFERENCES product DEFERRABLE INITIALLY DEFERRED, amount numeric)"
    )
    site.load(PRICE)
    site.run("INSERT INTO product VALUES (1, 10); INSERT INTO line VALUES (1, 1)")
    site.run(write)
    assert site.rows("SELECT * FROM line") in ([], [(1, 1, 10)])


def test_a_row_does_not_shake_off_its_stamp_by_changing_its_keys(billing):
    billing.run("ALTER TABLE line ALTER CONSTRAINT line_product_id_fkey INITIALLY DEFERRED")
    billing.load(PRICE)
    with pytest.raises(psycopg.errors.ForeignKeyViolation, match="before its parent"):
        billing.run(f"{add(1, 7, product_id=9)}; UPDATE line SET id = -id, product_id = 1")


def test_an_early_row_is_deleted_while_another_waits_for_its_stamp(billing):
    billing.run("""ALTER TABLE line ALTER CONSTRAINT line_product_id_fkey INITIALLY DEFERRED""")
    billing.load(PRICE)
    billing.run(f"""{add(1, 0, product_id=9)}; {add(2, 0, product_id=9)};
        INSERT INTO product (id, price) VALUES (9, 10); DELETE FROM line WHERE invoice_id = 1""")
    assert billing.rows("SELECT invoice_id, amount FROM line") == [(2, 10)]
