"""Rules that look up through a parent whose children other rules add up.

Writers there must meet if they bear on one verdict, and must not deadlock if they do not.
"""

import itertools

import pytest

from tests.forms import rule
from tests.triggers.interleaving import Writer
from tests.triggers.pauses import add_pauses, overtakings

pytestmark = pytest.mark.parametrize("site", ["extension", "compiled"], indirect=True)

TABLES = """
CREATE TABLE region (id int PRIMARY KEY, most int, staff int);
CREATE TABLE shop (id int PRIMARY KEY, region_id int REFERENCES region, extra int, staff int);
CREATE TABLE sale (id int PRIMARY KEY, shop_id int REFERENCES shop ON DELETE CASCADE {deferred},
                   amount int, extra int, no int, code int);
CREATE TABLE node (id int PRIMARY KEY, up int REFERENCES node, toll int, below int);
CREATE INDEX ON shop (region_id); CREATE INDEX ON sale (shop_id); CREATE INDEX ON node (up)"""
START = """
DELETE FROM shop; DELETE FROM region; DELETE FROM node;
INSERT INTO region VALUES (1, 50, 0), (2, 50, 0); INSERT INTO shop VALUES (1, 1, 50, 1);
INSERT INTO sale VALUES (1, 1, 60, 50, 1, 2);
INSERT INTO node VALUES (1, NULL, 0, 0), (2, 1, 0, 0), (3, 2, 0, 0), (4, 3, 0, 0)"""


def correct(root, target, value, **options):
    return rule(root, target, target=target, value=value, mode="correct", **options)


THROUGH_A_SHOP = [
    correct("region", "staff", "sum(shop/staff)"),
    rule("shop", "busy", check="sum(sale/amount) < 1000"),
    rule("sale", "most", check="amount <= ../extra + ../../most"),
]
LOWER_MOST = "UPDATE region SET most = 20"


def prepare(site, rules, deferred=""):
    site.run(TABLES.format(deferred=deferred))
    site.load(*rules)
    add_pauses(site, "region", "shop", "sale", "node")


CONFLICTS = {
    "the parent": (THROUGH_A_SHOP, LOWER_MOST, "UPDATE shop SET extra = 20"),
    "the row": (THROUGH_A_SHOP, LOWER_MOST, "UPDATE sale SET amount = 90"),
    "a new row": (THROUGH_A_SHOP, LOWER_MOST, "INSERT INTO sale VALUES (2, 1, 90)"),
}


@pytest.mark.parametrize("case", CONFLICTS)
def test_a_change_from_above_meets_that_of(site, case):
    rules, *writes = CONFLICTS[case]
    prepare(site, rules)
    conns, levels = [site.connect(), site.connect()], ("RC", "RR")
    for one, other in itertools.permutations(writes):
        for pair in itertools.product(levels, levels):
            site.run(START)
            first, second = map(Writer, (site, site), pair, conns)
            first.run(one)
            second.run(other)
            assert first.commit() is None
            assert second.commit() in ("23514", "40001"), (one, pair)
        for place, ends in overtakings(site, START, one, other):
            assert set(ends) == {None, "23514"}, (one, place)


SELLS = "INSERT INTO sale (id, shop_id, amount, code) VALUES (2, 1, 1, 1)"
HARMLESS = {
    "a lookup through a summed table": (THROUGH_A_SHOP, LOWER_MOST, "UPDATE shop SET staff = 2"),
    "a cycle rule with on beside a sum of descendants": (
        [
            correct("node", "below", "sum(descendant::node/toll)"),
            rule("node", "tree", check="not(id = ancestor::node/id)", on="insert update"),
        ],
        "UPDATE node SET toll = 60 WHERE id = 4",
        "UPDATE node SET up = NULL WHERE id = 2",
    ),
    "a rule on siblings beside a copied value": (
        [
            correct("sale", "extra", "../extra"),
            rule("sale", "rank", check="count(../sale[amount < NEW.amount]) < 9"),
        ],
        "UPDATE sale SET amount = 2 WHERE id = 1",
        SELLS,
    ),
    "a stamp beside sums by value": (
        [
            correct("sale", "no", "coalesce(max(../sale/no), 0) + 1", on="insert"),
            correct("shop", "staff", "sum(//sale[code = NEW.id]/amount)"),
            rule("sale", "coded", check="sum(//sale[code = NEW.code]/amount) < 1000"),
        ],
        SELLS.replace("1, 1, 1)", "1, 1, 2)"),
        "DELETE FROM sale WHERE id = 1",
    ),
}


@pytest.mark.parametrize("case", HARMLESS)
def test_both_commit_under(site, case):
    rules, *writes = HARMLESS[case]
    prepare(site, rules)
    for one, other in itertools.permutations(writes):
        for place, ends in overtakings(site, START, one, other):
            assert ends == (None, None), (one, place)
            assert site.violations() == []


def test_a_parent_is_deleted_while_a_deferred_key_is_still_to_be_checked(site):
    prepare(site, [rule("sale", "most", check="not(amount > ../extra * 2)")], "INITIALLY DEFERRED")
    for place, ends in overtakings(site, START, SELLS, "DELETE FROM shop"):
        assert ends in ((None, None), ("23503", None)), place
