"""Changes that are easy to take for none, and values that are only provisional."""

import pytest

from tests.forms import rule
from tests.triggers.billing import CAP, TOTAL, add, totals

pytestmark = pytest.mark.parametrize("site", ["extension", "compiled18"], indirect=True)

KEYLESS = """
CREATE TABLE invoice (id int PRIMARY KEY, total numeric NOT NULL DEFAULT 0, cur text DEFAULT 'E');
CREATE TABLE line (n int, invoice_id int REFERENCES invoice, amount numeric, cur text);
INSERT INTO invoice VALUES (1), (2);
"""


def test_changes_that_cancel_out_still_wake_a_verdict_given_between_them(site):
    site.run(KEYLESS)
    site.load(CAP)
    site.run("INSERT INTO line VALUES (1, 1, 800), (2, 1, 100)")
    site.run(
        "CREATE FUNCTION pg_temp.f(n int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN"
        " IF n = 2 THEN INSERT INTO line VALUES (3, 1, 700); END IF; RETURN 0; END $$"
    )
    site.refused("UPDATE line SET amount = 900 - amount + pg_temp.f(n)")


def test_changes_that_cancel_out_still_drop_a_total_summed_between_them(site):
    site.run(KEYLESS)
    stamp = rule("line", "cur", target="cur", value="../cur", mode="correct", on="update")
    site.load(TOTAL, stamp)
    site.run("INSERT INTO line VALUES (1, 2, 10)")
    site.run("INSERT INTO line SELECT g, 1, 10 FROM generate_series(2, 41) g")
    site.run(f"UPDATE line SET invoice_id = 3 - invoice_id WHERE n IN (1, 2); {add(1, 1)}")
    assert totals(site) == [401, 10]


def test_a_change_of_scale_wakes_a_rule_that_can_see_it(site):
    site.run(KEYLESS + "ALTER TABLE line ADD PRIMARY KEY (n)")
    site.load(rule("invoice", "cents", check="count(line[scale(amount) > 2]) = 0"))
    site.run("INSERT INTO line VALUES (1, 1, 10)")
    site.refused("UPDATE line SET amount = 10.000")


@pytest.mark.parametrize(
    "write",
    [
        # This one is accepted under an invoice with 3 lines.
        "WITH l AS (INSERT INTO line VALUES (1, 100) RETURNING amount)"
        " UPDATE invoice SET paid = paid + amount FROM l",
        "WITH i AS (INSERT INTO invoice VALUES (2, 5, 0) RETURNING id)"
        " INSERT INTO line SELECT id, 5 FROM i",
    ],
)
def test_a_provisional_correction_breaks_no_constraint(site, write):
    site.run(
        "CREATE TABLE invoice (id int PRIMARY KEY, paid numeric NOT NULL DEFAULT 0,"
        " due numeric DEFAULT 0 CHECK (due >= 0));"
        "CREATE TABLE line (invoice_id int REFERENCES invoice, amount numeric)"
    )
    site.load(rule("invoice", "due", target="due", value="sum(line/amount) - paid", mode="correct"))
    site.run("INSERT INTO invoice VALUES (1)")
    site.run("INSERT INTO line SELECT 1, 0 FROM generate_series(1, 50)")
    site.run(write)
    assert site.violations() == []


def test_a_held_total_is_not_written_after_the_children_were_corrected(site):
    site.run("""CREATE TABLE invoice (id int PRIMARY KEY, total int CHECK (total <= 100));
        CREATE TABLE line (id int PRIMARY KEY, invoice_id int REFERENCES invoice, amount int)""")
    site.load(
        rule(
            "line", "share", target="amount", value="floor(100 div count(../line))", mode="correct"
        ),
        rule("invoice", "total", target="total", value="sum(line/amount)", mode="correct"),
    )
    site.run("INSERT INTO invoice VALUES (1); INSERT INTO line VALUES (1, 1)")
    site.run("INSERT INTO line VALUES (2, 1)")
    assert site.rows("SELECT total FROM invoice") == [(100,)]


@pytest.mark.parametrize("tables", [("line", "payment"), ("payment", "line")], ids="-".join)
def test_a_correction_waits_for_a_statement_that_feeds_it_through_another(site, tables):
    site.run("""CREATE TABLE customer (id int PRIMARY KEY, owes int CHECK (owes >= 0));
        CREATE TABLE invoice (id int PRIMARY KEY, customer_id int REFERENCES customer, total int);
        CREATE TABLE line (invoice_id int REFERENCES invoice, amount int);
        CREATE TABLE payment (customer_id int REFERENCES customer, amount int)""")
    owes = "sum(invoice/total) - sum(payment/amount)"
    site.load(TOTAL, rule("customer", "owes", target="owes", value=owes, mode="correct"))
    site.run("INSERT INTO customer VALUES (1); INSERT INTO invoice VALUES (1, 1)")
    one, other = (f"INSERT INTO {table} VALUES (1, 100)" for table in tables)
    site.run(f"WITH first AS ({one}) {other}")
    assert site.value("SELECT owes FROM customer") == 0
