"""A link joins the rows that its foreign key joins, or the rule is refused at load."""

from contextlib import suppress

import psycopg
import pytest

from srml_pg.client.compiled import drift
from srml_pg.errors import RuleSetError
from srml_pg.rules.reader import read_definition
from tests.forms import rule, rule_file
from tests.triggers.billing import TOTAL, names
from tests.triggers.interleaving import Writer

SUM = rule("a", "total", target="total", value="sum(b/n)", mode="correct")
NOT_LOADED = (psycopg.errors.InvalidParameterValue, RuleSetError)

# The parent's type and key, and the child's type with two spellings that the foreign key accepts.
KEYS = {
    "text to char": ("char(4)", "AB", "text", "AB  ", "AB"),
    "varchar to char": ("char(4)", "AB", "varchar(9)", "AB     ", "AB "),
    "char to text": ("text", "AB", "char(4)", "AB", "AB  "),
    "char to wider char": ("char(6)", "AB", "char(3)", "AB", "AB "),
    "a domain to char": ("char(4)", "AB", "words", "AB  ", "AB"),
    "scales of numeric": ("numeric", "1.0", "numeric", "1.000", "1"),
    "int to numeric": ("numeric", "1.0", "int", "1", "01"),
    "bigint to int": ("int", "1", "bigint", "1", "01"),
    "signed zeros": ("float8", "0", "float8", "-0", "0"),
    "numeric to float": ("float8", "0.1", "numeric", "0.1000000000000000000001", "0.1"),
    "date to timestamp": ("timestamp", "2030-01-01", "date", "2030-01-01", "20300101"),
    "intervals": ("interval", "1 day", "interval", "24 hours", "1440 minutes"),
}


@pytest.mark.parametrize("site", ["extension", "compiled", "compiled18"], indirect=True)
@pytest.mark.parametrize("kind", KEYS)
def test_each_spelling_of_a_key_is_one_parent(site, kind):
    parent_type, key, child_type, one, other = KEYS[kind]
    site.run(f"""CREATE DOMAIN words AS text;
                 CREATE TABLE a (k {parent_type} PRIMARY KEY, total int, tag int);
                 CREATE TABLE b (id serial PRIMARY KEY, k {child_type} REFERENCES a,
                                 n int, tag int);
                 INSERT INTO a VALUES ('{key}', 0, 7)""")
    site.load(
        SUM,
        rule("a", "few", check="count(b) <= 3"),
        rule("b", "tag", target="tag", value="../tag", mode="correct"),
    )
    site.run(
        f"INSERT INTO b (k, n) VALUES ('{one}', 1); INSERT INTO b (k, n) VALUES ('{other}', 2)"
    )
    assert site.value("SELECT total FROM a") == 3
    site.run("UPDATE a SET tag = 8")
    assert site.rows("SELECT tag FROM b") == [(8,), (8,)]

    first, second = Writer(site, "RC"), Writer(site, "RC")
    first.run(f"INSERT INTO b (k, n) VALUES ('{one}', 0)")
    second.run(f"INSERT INTO b (k, n) VALUES ('{other}', 0)")
    assert (first.commit(), second.commit()) == (None, "23514")
    site.run("DELETE FROM b WHERE n = 1")
    assert (site.value("SELECT total FROM a"), site.violations()) == (2, [])


def test_a_padded_key_counts_towards_a_limit(site):
    site.run("""CREATE TABLE a (k char(4) PRIMARY KEY); CREATE TABLE b (k text REFERENCES a, n int);
                INSERT INTO a VALUES ('AB')""")
    site.load(rule("a", "cap", check="sum(b/n) <= 100"))
    assert names(site.refused("INSERT INTO b VALUES ('AB  ', 500)")) == ["cap"]


STAFF = """
CREATE TABLE dept (id int PRIMARY KEY, company int NOT NULL);
CREATE TABLE emp (id int PRIMARY KEY, dept_id int REFERENCES dept, company int, boss int,
    UNIQUE (id, company),
    FOREIGN KEY (boss, company) REFERENCES emp (id, company) ON UPDATE {action});
INSERT INTO dept VALUES (1, 1), (2, 1);
INSERT INTO emp VALUES (1, 1, 1, NULL), (2, 2, 1, 1), (3, 1, 1, NULL)"""


@pytest.mark.parametrize("action", ["CASCADE", "SET NULL"])
def test_a_row_that_a_correction_cascades_to_is_judged(site, action):
    site.run(STAFF.format(action=action))
    site.load(rule("emp", "c", target="company", value="parent::dept/company", mode="correct"))
    with suppress(psycopg.IntegrityError):
        site.run("UPDATE dept SET company = 2 WHERE id = 1")
    strays = """SELECT e.id FROM emp e JOIN dept d ON d.id = dept_id
                WHERE e.company IS DISTINCT FROM d.company"""
    assert site.rows(strays) == []


def test_a_correction_cascades_to_rows_that_agree_with_it(site):
    site.run(STAFF.format(action="CASCADE"))
    site.load(rule("emp", "c", target="company", value="parent::dept/company", mode="correct"))
    site.run("UPDATE dept SET company = 2")
    assert site.rows("SELECT DISTINCT company FROM emp") == [(2,)]


@pytest.mark.parametrize(
    "rules", [TOTAL, rule("invoice", "filled", check="exists(line)")], ids=["sum", "exists"]
)
def test_a_logged_row_cannot_depend_on_rows_that_a_crash_removes(billing, rules):
    billing.run("ALTER TABLE line SET UNLOGGED")
    with pytest.raises(NOT_LOADED, match=r"(?i)unlogged"):
        billing.load(rules)


def test_nor_on_an_unlogged_partition(site):
    site.run("""CREATE TABLE a (id int PRIMARY KEY, total int);
                CREATE TABLE b (a_id int REFERENCES a, n int) PARTITION BY LIST (n);
                CREATE UNLOGGED TABLE b_rest PARTITION OF b DEFAULT""")
    with pytest.raises(NOT_LOADED, match=r"(?i)unlogged"):
        site.load(SUM)


def test_an_unlogged_table_may_have_rules_on_its_own_rows(billing):
    billing.run("ALTER TABLE line SET UNLOGGED")
    billing.load(rule("line", "positive", check="amount > 0"))
    assert names(billing.refused("INSERT INTO line (amount) VALUES (0)")) == ["positive"]


def noticed(site, change, *rules):
    """Whether a schema change is refused or, for a script, reported by `compile --check`."""
    try:
        site.run(change)
    except (psycopg.errors.DependentObjectsStillExist, psycopg.errors.FeatureNotSupported):
        return True
    try:
        return site.compiled and drift(site.conn, "rules", read_definition(rule_file(*rules))) != []
    except RuleSetError:
        return True


def test_a_table_that_becomes_unlogged_is_noticed(billing):
    billing.load(TOTAL)
    assert noticed(billing, "ALTER TABLE line SET UNLOGGED", TOTAL)


@pytest.mark.parametrize("site", ["compiled18"], indirect=True)
def test_a_temporal_foreign_key_is_no_link(site):
    """Its periods overlap and need not be equal. A range as the id saves needing btree_gist."""
    site.run("""CREATE TABLE contract (id int4range, valid daterange, cap int,
                    PRIMARY KEY (id, valid WITHOUT OVERLAPS));
                CREATE TABLE charge (id int PRIMARY KEY, contract_id int4range, valid daterange,
                    amount int, FOREIGN KEY (contract_id, PERIOD valid) REFERENCES contract)""")
    with pytest.raises(RuleSetError, match=r"(?i)period|temporal"):
        site.load(rule("contract", "cap", check="sum(charge/amount) <= cap"))


GENERATED = """CREATE TABLE a (id int PRIMARY KEY, total int); INSERT INTO a VALUES (1, 0);
               CREATE TABLE b (id serial PRIMARY KEY, a_id int REFERENCES a, half int, label text,
                               n int GENERATED ALWAYS AS (2 * half) STORED)"""
LABEL = rule("b", "label", target="label", value="concat('#', n)", mode="correct")


def test_a_column_that_is_no_longer_generated_keeps_what_is_written(site):
    site.run(GENERATED)
    site.load(SUM, LABEL)
    with suppress(psycopg.Error):
        site.run("ALTER TABLE b ALTER n DROP EXPRESSION")
        site.run("INSERT INTO b (a_id, half, n) VALUES (1, 1, 500)")
    stored = site.rows("SELECT n, label, total FROM a LEFT JOIN b ON a_id = a.id")
    assert stored in ([(500, "#500", 500)], [(None, None, 0)])


@pytest.mark.parametrize("site", ["compiled18"], indirect=True)
@pytest.mark.parametrize("rules", [[SUM], [SUM, LABEL]], ids=["summed", "summed and copied"])
def test_a_new_expression_for_a_generated_column_is_noticed(site, rules):
    site.run(GENERATED)
    site.load(*rules)
    site.run("INSERT INTO b (a_id, half) VALUES (1, 1)")
    assert noticed(site, "ALTER TABLE b ALTER n SET EXPRESSION AS (3 * half)", *rules)


IGNORING_CASE = """
CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);"""
with_icu = pytest.mark.parametrize("site", ["extension", "python", "compiled"], indirect=True)


def references(*listed):
    each = "".join(f"<reference {attributes}/>" for attributes in listed)
    return f"<database><references>{each}</references></database>"


@with_icu
@pytest.mark.parametrize("constraint", ["REFERENCES invoice", ""])
def test_only_the_childs_key_ignores_case(site, constraint):
    site.run(f"""{IGNORING_CASE} CREATE TABLE invoice (code text PRIMARY KEY, total int);
        CREATE TABLE line (id int PRIMARY KEY, amount int, code text COLLATE any_case {constraint});
        INSERT INTO invoice VALUES ('a', 0), ('A', 0)""")
    site.load(references('root="invoice" root_key="code" child="line" child_key="code"'), TOTAL)
    site.run("INSERT INTO line VALUES (1, 10, 'a')")
    site.run("INSERT INTO line VALUES (2, 5, 'A'), (3, 1, 'a')")
    assert dict(site.rows("SELECT code, total FROM invoice")) == {"a": 11, "A": 5}
    site.run("UPDATE line SET code = 'A' WHERE id = 1")
    assert dict(site.rows("SELECT code, total FROM invoice")) == {"a": 1, "A": 15}


@with_icu
def test_one_statement_has_two_spellings_of_a_key(site):
    site.run(f"""{IGNORING_CASE}
        CREATE TABLE account (name text COLLATE any_case PRIMARY KEY, balance int);
        CREATE TABLE transfer (id int PRIMARY KEY, payer text COLLATE any_case REFERENCES account,
            payee text COLLATE any_case REFERENCES account, amount int);
        INSERT INTO account VALUES ('ann', 0), ('bob', 0)""")
    link = 'root="account" root_key="name" child="transfer" child_key="{}" child_as="{}"'
    value = "sum(received/amount) - sum(sent/amount)"
    site.load(
        references(link.format("payer", "sent"), link.format("payee", "received")),
        rule("account", "balance", target="balance", value=value, mode="correct"),
    )
    site.run("INSERT INTO transfer VALUES (1, 'ann', 'bob', 10), (2, 'Bob', 'ann', 3)")
    assert dict(site.rows("SELECT name, balance FROM account")) == {"ann": -7, "bob": 7}


@with_icu
@pytest.mark.parametrize(
    ("type", "exactly"), [("text COLLATE any_case", 'COLLATE "C"'), ("citext", "text_ops")]
)
def test_an_index_that_is_more_exact_than_its_column_is_no_key(site, type, exactly):
    site.admin.execute("CREATE EXTENSION IF NOT EXISTS citext")
    site.run(f"""{IGNORING_CASE} CREATE TABLE product (id int PRIMARY KEY, price int);
        CREATE TABLE line (code {type} NOT NULL, no int NOT NULL UNIQUE,
            product_id int REFERENCES product, price int);
        CREATE UNIQUE INDEX exact ON line (code {exactly});
        INSERT INTO product VALUES (1, 10), (2, 20);
        INSERT INTO line VALUES ('a', 1, 1, 10), ('A', 2, 2, 20)""")
    site.load(rule("line", "price", target="price", value="parent::product/price", mode="correct"))
    site.run("UPDATE product SET price = 11 WHERE id = 1")
    assert site.rows("SELECT price FROM line ORDER BY no") == [(11,), (20,)]


@pytest.mark.parametrize("site", ["compiled18"], indirect=True)
def test_a_not_null_that_is_not_valid_is_not_believed(site):
    """By the name of its index, `alias` would come before `code` as the rows' identity."""
    site.run("""CREATE TABLE invoice (id int PRIMARY KEY, total int, cap int);
        CREATE TABLE line (alias int UNIQUE, code int NOT NULL UNIQUE,
            invoice_id int REFERENCES invoice, amount int NOT NULL);
        INSERT INTO invoice VALUES (1, 50, 100);
        INSERT INTO line VALUES (NULL, 1, 1, 50), (2, 2, NULL, 5);
        ALTER TABLE line ADD NOT NULL alias NOT VALID, ADD NOT NULL invoice_id NOT VALID""")
    site.load(TOTAL, rule("line", "cap", check="not(amount > ../cap)"))
    assert names(site.refused("UPDATE invoice SET cap = 10")) == ["cap"]
    site.run("UPDATE line SET invoice_id = 1 WHERE code = 2")
    assert site.value("SELECT total FROM invoice") == 55
    site.run("ALTER TABLE line ALTER amount DROP NOT NULL, ADD NOT NULL amount NOT VALID")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="amount NOT NULL"):
        site.run("DELETE FROM line")


@pytest.mark.parametrize(
    ("parent", "child"), [("timestamptz", "date"), ("timestamp", "timestamptz")]
)
def test_a_key_that_depends_on_the_time_zone_is_no_link(site, parent, child):
    site.run(f"""CREATE TABLE invoice (day {parent} PRIMARY KEY, total int);
                 CREATE TABLE line (day {child} REFERENCES invoice, amount int)""")
    with pytest.raises((RuleSetError, psycopg.Error), match="time zone"):
        site.load(TOTAL)
