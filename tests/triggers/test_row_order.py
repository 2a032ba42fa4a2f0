"""Rules that read the order of rows, under keys that rule sets declare."""

import pytest

from srml_pg.client.compiled import compile_script
from srml_pg.errors import RuleSetError
from srml_pg.rules.reader import read_definition
from tests.forms import rule, rule_file
from tests.triggers.billing import names
from tests.triggers.interleaving import Writer

pytestmark = pytest.mark.parametrize("site", ["extension", "python"], indirect=True)

INVOICE = "CREATE TABLE invoice (id int PRIMARY KEY, first int); INSERT INTO invoice VALUES (1);"


def _key(columns):
    return f'<database><tables><table name="line" key="{columns}"/></tables></database>'


@pytest.mark.parametrize(
    ("id", "key"), [("id int", []), ("id int PRIMARY KEY", [_key("pos")])], ids=["none", "tied"]
)
def test_a_rule_reads_the_order_of_rows_that_their_key_does_not_order(site, id, key):
    site.run(f"""{INVOICE} CREATE TABLE line ({id}, invoice_id int REFERENCES invoice,
        pos int NOT NULL, amount int, note text)""")
    first = rule("invoice", "first", target="first", value="line[1]/amount", mode="correct")
    site.load(*key, first)
    site.run("INSERT INTO line VALUES (1, 1, 1, 10), (2, 1, 1, 20)")
    assert Writer(site, "RC").run("UPDATE line SET note = 'x' WHERE id = 1").commit() is None
    assert site.value("SELECT first FROM invoice") == (10 if key else 20)


def test_the_evaluator_orders_children_by_the_key_of_their_own_rule_set(site):
    site.run("SET srml.generated_sql = off")
    site.run(f"""{INVOICE} CREATE TABLE line (id int PRIMARY KEY, pos int NOT NULL UNIQUE,
        invoice_id int REFERENCES invoice, amount int)""")
    site.load(rule("invoice", "few", check="count(line) < 10"), name="a")
    positive = rule("invoice", "first", check="empty(line) or line[1]/amount > 0")
    site.load(_key("pos"), positive, name="b")
    bad = Writer(site, "RC").run("INSERT INTO line VALUES (1, 2, 1, 10), (2, 1, 1, -20)")
    assert bad.commit() == "23514"
    good = Writer(site, "RC").run("INSERT INTO line VALUES (1, 2, 1, -20), (2, 1, 1, 10)")
    assert good.commit() is None


def test_a_reload_changes_only_the_key_to_that_of_another_rule_set(site):
    site.run(f"""{INVOICE} CREATE TABLE line (id int PRIMARY KEY, x int NOT NULL, y int NOT NULL,
        invoice_id int REFERENCES invoice, amount int, UNIQUE (x, y))""")
    site.load(_key("x y"), rule("invoice", "few", check="count(line) < 10"), name="a")
    site.load(_key("y x"), rule("invoice", "few", check="count(line) < 11"), name="b")
    positive = rule("invoice", "first", check="empty(line) or line[1]/amount > 0")
    site.load(_key("x y"), positive, name="c")
    site.load(_key("y x"), positive, name="c")
    bad = Writer(site, "RC").run("INSERT INTO line VALUES (1, 1, 2, 1, 10), (2, 2, 1, 1, -20)")
    assert bad.commit() == "23514"


def test_an_every_rule_follows_a_new_row_whose_primary_key_a_trigger_changes(site):
    site.run(f"""{INVOICE} CREATE TABLE line (id int PRIMARY KEY, pos int NOT NULL UNIQUE,
        invoice_id int REFERENCES invoice, needs int);
        CREATE FUNCTION renumber() RETURNS trigger LANGUAGE plpgsql AS
          'BEGIN UPDATE line SET id = id + 1000 WHERE id = NEW.id; RETURN NULL; END';
        CREATE TRIGGER renumber AFTER INSERT ON line FOR EACH ROW EXECUTE FUNCTION renumber()""")
    every = "every $b in line satisfies empty($b/needs) or exists(line[pos = $b/needs])"
    site.load(_key("pos"), rule("invoice", "needs", check=every))
    assert Writer(site, "RC").run("INSERT INTO line VALUES (1, 1, 1, 77)").commit() == "23514"


def test_the_evaluator_takes_a_nullable_key_from_its_own_rule_set(site):
    """As the test above on two keys, with no private setting: this key is left to Python."""
    site.run(f"""{INVOICE} CREATE TABLE line (id int PRIMARY KEY, pos int UNIQUE,
        invoice_id int REFERENCES invoice, amount int)""")
    site.load(rule("invoice", "few", check="count(line) < 10"), name="a")
    grows = rule("line", "grows", check="amount >= sum(preceding-sibling::line/amount)")
    site.load(_key("pos"), grows, name="b")
    bad = Writer(site, "RC").run("INSERT INTO line VALUES (1, 2, 1, 10), (2, 1, 1, 20)")
    assert bad.commit() == "23514"


def test_the_evaluator_places_a_new_row_among_its_siblings_by_the_declared_key(site):
    site.run(f"""{INVOICE} CREATE TABLE line (id int PRIMARY KEY, pos int UNIQUE,
        invoice_id int REFERENCES invoice, amount int, before int)""")
    value = "sum(preceding-sibling::line/amount)"
    stamp = rule("line", "before", target="before", value=value, mode="correct", on="insert")
    site.load(_key("pos"), stamp)
    site.run("INSERT INTO line VALUES (1, 5, 1, 10)")
    site.run("INSERT INTO line VALUES (2, 1, 1, 20)")
    assert site.rows("SELECT id, before FROM line ORDER BY id") == [(1, 0), (2, 0)]


def test_two_trees_share_a_column_and_differ_in_the_key_that_it_refers_to(site):
    site.run("CREATE TABLE node (id int PRIMARY KEY, code int UNIQUE, up int, n int, cap int)")
    for name, key in (("a", "id"), ("b", "code")):
        site.load(
            f"""<database><references><reference root="node" root_key="{key}" child="node"
                child_key="up"/></references></database>""",
            rule("node", "cap", check="sum(descendant::node/n) <= cap"),
            name=name,
        )
    site.run("INSERT INTO node VALUES (1, 11, NULL, 0, 100), (2, 12, 1, 0, 1000)")
    bad = Writer(site, "RC").run("INSERT INTO node VALUES (3, 13, 2, 500, 1000)")
    assert bad.commit() == "23514"


def test_a_new_row_is_numbered_by_the_declared_key(site):
    site.run(f"""{INVOICE} CREATE TABLE line (id int PRIMARY KEY, pos int NOT NULL UNIQUE,
        invoice_id int REFERENCES invoice, no int)""")
    number = "count(preceding-sibling::line) + 1"
    site.load(_key("pos"), rule("line", "no", target="no", value=number, mode="correct"))
    site.run("INSERT INTO line VALUES (1, 20, 1)")
    assert site.value("INSERT INTO line VALUES (2, 10, 1) RETURNING no") == 1
    assert site.rows("SELECT no FROM line ORDER BY id") == [(2,), (1,)]


KEYLESS = f"""{INVOICE} CREATE TABLE line (
    invoice_id int REFERENCES invoice, pos int NOT NULL, amount int, note text)"""
FIRST = rule("invoice", "first", target="first", value="line[1]/amount", mode="correct")
RUNNING = rule(
    "invoice",
    "running",
    check="every $l in line satisfies $l/amount + sum($l/preceding-sibling::line/amount) <= 100",
)


def test_rows_tie_in_a_declared_key_and_have_no_other(site):
    site.run(KEYLESS)
    site.load(_key("pos"), FIRST, RUNNING)
    assert names(site.refused("INSERT INTO line VALUES (1, 1, 60), (1, 1, 61)")) == ["running"]
    site.run("INSERT INTO line VALUES (1, 1, 10), (1, 1, 20)")
    site.run("UPDATE line SET note = 'stored last' WHERE amount = 10")
    assert site.value("SELECT first FROM invoice") == 20


@pytest.mark.parametrize("one", [FIRST, RUNNING], ids=["first", "running"])
def test_a_script_cannot_keep_an_order_with_ties(site, one):
    site.run(KEYLESS)
    with pytest.raises(RuleSetError, match="key"):
        compile_script(site.conn, "rules", read_definition(rule_file(_key("pos"), one)))


def test_the_greatest_address_needs_no_order(site):
    site.run("""CREATE TABLE host (id int PRIMARY KEY, top inet); INSERT INTO host VALUES (1);
                CREATE TABLE address (host_id int REFERENCES host, a inet)""")
    site.load(rule("host", "top", target="top", value="max(address/a)", mode="correct"))
    site.run("INSERT INTO address VALUES (1, '10.0.0.10'), (1, '10.0.0.9')")
    assert site.value("SELECT host(top) FROM host") == "10.0.0.10"
