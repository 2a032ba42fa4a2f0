"""Several rule sets, or several owners, on the same tables."""

import pytest

from tests.forms import rule
from tests.triggers.billing import names
from tests.triggers.interleaving import Writer

extension_only = pytest.mark.parametrize("site", ["extension"], indirect=True)

PRODUCT = """CREATE TABLE product (id int PRIMARY KEY, price int);
             INSERT INTO product VALUES (1, 10); GRANT SELECT, REFERENCES ON product TO owner"""
LINE = "CREATE TABLE line (id int PRIMARY KEY, product_id int REFERENCES product, price int)"


def price(target):
    value = "parent::product/price"
    return rule("line", target, target=target, value=value, mode="correct", on="insert")


def as_another_owner(site, tables):
    site.admin.execute("CREATE ROLE other LOGIN; GRANT CREATE ON SCHEMA public TO other")
    other = site.connect("other")
    other.execute(tables)
    return other


def load_as_superuser(site, rules):
    site.conn, own = site.admin, site.conn
    site.load(rules)
    site.conn = own


@extension_only
@pytest.mark.parametrize("keyed", ["cap", "few"])
def test_two_rule_sets_name_the_same_rows_by_different_keys(site, keyed):
    site.run("""CREATE TABLE invoice (id int PRIMARY KEY, no int NOT NULL UNIQUE, cap int);
                CREATE TABLE line (invoice_id int REFERENCES invoice, amount int)""")
    key = '<database><tables><table name="invoice" key="no"/></tables></database>'
    for name, check in {"cap": "sum(line/amount) <= cap", "few": "count(line) <= 2"}.items():
        site.load(*[key] * (name == keyed), rule("invoice", name, check=check), name=name)
    site.run("INSERT INTO invoice VALUES (1, 1001, 100)")
    assert names(site.refused("INSERT INTO line VALUES (1, 500)")) == ["cap"]
    assert names(site.refused("INSERT INTO line VALUES (1, 0), (1, 0), (1, 0)")) == ["few"]


def test_two_rule_sets_stamp_a_row_that_then_moves(site):
    site.run(f"""{PRODUCT};
        CREATE TABLE line (day int, product_id int REFERENCES product, a int, b int)
            PARTITION BY LIST (day);
        CREATE TABLE line_1 PARTITION OF line FOR VALUES IN (1);
        CREATE TABLE line_2 PARTITION OF line FOR VALUES IN (2)""")
    for name in "ab":
        site.load(price(name), name=name)
    site.run("INSERT INTO line VALUES (1, 1); UPDATE product SET price = 99")
    assert site.rows("UPDATE line SET day = 2 RETURNING a, b") == [(10, 10)]


@extension_only
def test_a_parent_that_the_rules_owner_may_only_select(site):
    other = as_another_owner(site, PRODUCT)
    site.run(LINE)
    load_as_superuser(site, price("price"))
    assert site.value("INSERT INTO line VALUES (1, 1) RETURNING price") == 10
    assert Writer(site, "RR", other).run("INSERT INTO product VALUES (2, 20)").commit() is None


@extension_only
def test_children_that_the_rules_owner_may_only_select(site):
    site.run("CREATE TABLE invoice (id int PRIMARY KEY); GRANT REFERENCES ON invoice TO PUBLIC")
    lines = "CREATE TABLE line (invoice_id int REFERENCES invoice DEFERRABLE)"
    as_another_owner(site, f"{lines}; GRANT SELECT ON line TO owner")
    load_as_superuser(site, rule("invoice", "few", check="count(line) <= 2"))
    assert Writer(site, "RR").run("INSERT INTO invoice VALUES (1)").commit() is None
