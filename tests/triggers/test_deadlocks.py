"""Two single-row statements do not deadlock where hand-written triggers would not."""

import itertools

import pytest

from tests.forms import rule
from tests.triggers.interleaving import Writer
from tests.triggers.pauses import add_pauses, impatient_connection, overtakings

# The locks are the same with and without generated expressions, and on every server.
pytestmark = pytest.mark.parametrize("site", ["extension", "compiled"], indirect=True)

TABLES = """
CREATE TABLE customer (id int PRIMARY KEY, balance int, credit int);
CREATE TABLE product (id int PRIMARY KEY, price int);
CREATE TABLE {invoice} (id int PRIMARY KEY, customer_id int REFERENCES customer,
                        total int, cap int);
CREATE TABLE line (id int PRIMARY KEY, invoice_id int REFERENCES {invoice},
                   product_id int REFERENCES product, qty int, amount int);
CREATE INDEX ON {invoice} (customer_id);
CREATE INDEX ON line (invoice_id); CREATE INDEX ON line (product_id);
INSERT INTO customer VALUES (1, 0, 9000); INSERT INTO product VALUES (1, 10), (2, 20);
INSERT INTO {invoice} VALUES (1, 1, 0, 9000)"""
START = """DELETE FROM line; UPDATE product SET price = 10 * id;
           INSERT INTO line VALUES (1, 1, 1, 1, 10), (2, 1, 2, 1, 20)"""

WRITES = {
    "insert": "INSERT INTO line VALUES (3, 1, 1, 1, 10)",
    "quantity": "UPDATE line SET qty = 2 WHERE id = 1",
    "other quantity": "UPDATE line SET qty = 2 WHERE id = 2",
    "delete": "DELETE FROM line WHERE id = 1",
    "price": "UPDATE product SET price = 11 WHERE id = 1",
    "other price": "UPDATE product SET price = 21 WHERE id = 2",
    "cap": "UPDATE {invoice} SET cap = cap + 1 WHERE id = 1",
    "credit": "UPDATE customer SET credit = credit + 1 WHERE id = 1",
}


def correct(root, target, value):
    return rule(root, target, target=target, value=value, mode="correct")


AMOUNT = correct("line", "amount", "qty * parent::product/price")
TOTAL = correct("{invoice}", "total", "sum(line/amount)")
PRICED_TOTAL = correct("{invoice}", "total", "sum(line/(qty * parent::product/price))")
BALANCE = correct("customer", "balance", "sum({invoice}/total)")

# Name: the rules, and the pairs of writes to race.
CASES = {
    "a copied price": ([AMOUNT], "price", ["quantity", "insert", "delete"]),
    "a price in a sum": ([PRICED_TOTAL], "price", ["insert", "quantity", "delete", "other price"]),
    "a copied price in a sum": ([AMOUNT, TOTAL], "price", ["quantity", "insert", "other quantity"]),
    "a chain and its top": (
        [TOTAL, BALANCE, rule("customer", "credit", check="balance <= credit")],
        "insert",
        ["credit", "cap", "delete"],
    ),
    "a sum over two levels": (
        [correct("customer", "balance", "sum({invoice}/line/qty)")],
        "quantity",
        ["credit", "cap", "insert"],
    ),
    "a sum and a lookup on one link": (
        [TOTAL, rule("line", "capped", check="qty <= parent::{invoice}/cap")],
        "cap",
        ["insert", "quantity"],
    ),
}


def prepare(site, case, invoice):
    """Loads the case's rules, and returns its pairs of writes, in both orders."""
    rules, one, others = CASES[case]
    site.run(TABLES.format(invoice=invoice))
    site.load(*(text.format(invoice=invoice) for text in rules))
    writes = [WRITES[name].format(invoice=invoice) for name in (one, *others)]
    return [pair for other in writes[1:] for pair in itertools.permutations((writes[0], other))]


@pytest.mark.parametrize("case", CASES)
def test_both_commit_wherever_the_first_is_overtaken(site, case):
    pairs = prepare(site, case, "invoice")
    add_pauses(site, "customer", "product", "invoice", "line")
    for pair in pairs:
        for place, ends in overtakings(site, START, *pair):
            assert ends == (None, None), (pair, place)
        assert site.violations() == [], pair


@pytest.mark.parametrize("case", ["a price in a sum", "a sum over two levels"])
@pytest.mark.parametrize("invoice", ["bill", "sale"])
def test_the_order_of_locks_does_not_depend_on_names(site, case, invoice):
    """No trigger can pause a writer between two locks, but a third writer who holds one can."""
    pairs = prepare(site, case, invoice)
    conns = [impatient_connection(site) for _ in range(3)]
    holds = ["INSERT INTO line VALUES (9, 1, 2, 1, 20)", "INSERT INTO line VALUES (9, NULL, 1, 1)"]
    for hold, pair in itertools.product(holds, pairs):
        site.run(START)
        holder, *writers = (Writer(site, "RC", conn) for conn in conns)
        holder.run(hold)
        for writer, write in zip(writers, pair, strict=True):
            writer.run(f"{write}; COMMIT")
        ends = [holder.commit(), *(writer.join().sqlstate for writer in writers)]
        assert ends == [None] * 3, (hold, pair)
        assert site.violations() == [], (hold, pair)


@pytest.mark.parametrize(
    "check", ["not(id = ancestor::node/id)", "NEW.id NOT IN (ancestor::node/id)"]
)
def test_a_branch_moves_while_a_row_below_it_is_written(site, check):
    site.run("""CREATE TABLE node (id int PRIMARY KEY, up int REFERENCES node, n int, below int);
                CREATE INDEX ON node (up)""")
    acyclic = rule("node", "acyclic", check=check)
    site.load(acyclic, correct("node", "below", "sum(descendant::node/n)"))
    add_pauses(site, "node")
    start = "DELETE FROM node; INSERT INTO node VALUES (1, NULL), (2, 1), (3, 2), (4, 3), (5, 1)"
    writes = "UPDATE node SET up = 5 WHERE id = 2", "UPDATE node SET n = 7 WHERE id = 4"
    for pair in itertools.permutations(writes):
        for place, ends in overtakings(site, start, *pair):
            assert ends == (None, None), (pair, place)
            assert site.value("SELECT below FROM node WHERE id = 5") == 7
