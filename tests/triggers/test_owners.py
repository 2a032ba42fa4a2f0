"""Linked tables with several owners, each of whom has a plan of their own."""

import pytest

from tests.forms import rule, rule_file
from tests.triggers.pauses import add_pauses, overtakings

pytestmark = pytest.mark.parametrize("site", ["extension"], indirect=True)


def correct(table, target, value):
    return rule(table, target, target=target, value=value, mode="correct")


def load(site, owners, *rules):
    """`owners` has a role for each table that does not stay with the usual one."""
    for table, role in owners.items():
        site.admin.execute(f"CREATE ROLE {role}; ALTER TABLE {table} OWNER TO {role}")
    site.admin.execute("GRANT ALL ON ALL TABLES IN SCHEMA public TO PUBLIC")
    site.admin.execute(
        "INSERT INTO srml.rulesets (name, xsd) VALUES ('rules', %s)", [rule_file(*rules)]
    )


OWNERS = [{"customer": "one", "invoice": "two"}, {"customer": "two", "invoice": "one"}]


@pytest.mark.parametrize("owners", OWNERS, ids=["one-two", "two-one"])
def test_a_correction_waits_for_a_statement_that_feeds_it_through_another_owners(site, owners):
    site.run("""CREATE TABLE customer (id int PRIMARY KEY, owes int CHECK (owes >= 0));
        CREATE TABLE invoice (id int PRIMARY KEY, customer_id int REFERENCES customer, total int);
        CREATE TABLE line (invoice_id int REFERENCES invoice, amount int);
        CREATE TABLE payment (customer_id int REFERENCES customer, amount int)""")
    owes = correct("customer", "owes", "sum(invoice/total) - sum(payment/amount)")
    load(site, owners, correct("invoice", "total", "sum(line/amount)"), owes)
    site.run("INSERT INTO customer VALUES (1); INSERT INTO invoice VALUES (1, 1)")
    bought, paid = (f"INSERT INTO {table} VALUES (1, 100)" for table in ("line", "payment"))
    for one, other in ((bought, paid), (paid, bought)):
        site.run(f"WITH w AS ({one}) {other}")
        assert site.value("SELECT owes FROM customer") == 0


@pytest.mark.parametrize("owners", OWNERS, ids=["one-two", "two-one"])
def test_their_triggers_fire_in_the_order_of_the_locks(site, owners):
    site.run("""CREATE TABLE customer (id int PRIMARY KEY, items int);
        CREATE TABLE product (id int PRIMARY KEY, price int);
        CREATE TABLE invoice (id int PRIMARY KEY, customer_id int REFERENCES customer, total int);
        CREATE TABLE line (invoice_id int REFERENCES invoice, product_id int REFERENCES product)""")
    total = correct("invoice", "total", "sum(line/parent::product/price)")
    add_pauses(site, "customer", "invoice", "line", "product")
    load(site, owners, total, correct("customer", "items", "count(invoice/line)"))
    site.run("""INSERT INTO customer VALUES (1); INSERT INTO invoice VALUES (1, 1);
        INSERT INTO product VALUES (1, 5); INSERT INTO line VALUES (1, 1)""")
    writes = "INSERT INTO line VALUES (1, 1)", "UPDATE product SET price = price + 1"
    for pair in (writes, writes[::-1]):
        for place, ends in overtakings(site, "SELECT", *pair):
            assert ends == (None, None), (pair, place)
