"""One rule file over many schemas."""

import pytest

from srml_pg.client.compiled import drift
from srml_pg.errors import RuleSetError
from srml_pg.rules.reader import read_definition
from tests.desk import raises
from tests.forms import rule, rule_file
from tests.triggers.billing import CAP, TABLES, add, names

compiled = pytest.mark.parametrize("site", ["compiled"], indirect=True)
extension = pytest.mark.parametrize("site", ["extension"], indirect=True)

PRICED = rule("line", "priced", check="amount >= parent::product/price")


def enter(site, schema):
    site.run(f"SET search_path = {schema}, public")


def is_guarded(site, schema):
    """Each tenant has triggers on its lines or none, and the callers test that they work."""
    query = (
        "SELECT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = %s::regclass AND tgname ~ 'srml')"
    )
    return site.value(query, [f"{schema}.line"])


@pytest.fixture
def tenants(site):
    for schema in ("a", "b"):
        site.run(f"CREATE SCHEMA {schema}; SET search_path = {schema}; {TABLES}")
    site.notices = []
    site.conn.add_notice_handler(lambda notice: site.notices.append(notice.message_primary))
    return site


@compiled
def test_a_script_touches_only_its_own_schema(tenants):
    for schema in ("a", "b", "a"):
        enter(tenants, schema)
        tenants.load(CAP)
    for schema in ("a", "b"):
        enter(tenants, schema)
        assert names(tenants.refused(add(1, 2000))) == ["cap"]
        assert drift(tenants.conn, "rules", read_definition(rule_file(CAP))) == []
    tenants.unload()
    assert tenants.notices == []
    tenants.unload()
    assert (is_guarded(tenants, "a"), is_guarded(tenants, "b")) == (True, False)
    assert "nothing was removed" in tenants.notices[0]


@compiled
def test_tenants_that_share_a_table(site):
    site.run("CREATE TABLE product (id int PRIMARY KEY, price int)")
    site.run("INSERT INTO product VALUES (1, 10)")
    for schema in ("t1", "t2"):
        site.run(f"CREATE SCHEMA {schema}")
        enter(site, schema)
        site.run("CREATE TABLE line (id int PRIMARY KEY, p int REFERENCES product, amount int)")
        site.load(PRICED)
    site.run("INSERT INTO t1.line VALUES (1, 1, 10); INSERT INTO t2.line VALUES (1, 1, 20)")
    assert [v["relation"] for v in site.refused("UPDATE product SET price = 15")] == ["t1.line"]
    assert names(site.refused("UPDATE t2.line SET amount = 5")) == ["priced"]
    site.run("SET search_path = public, t1")
    site.load(PRICED)
    site.run("SET search_path = public, t2")
    with pytest.raises(RuleSetError, match=r"guards t1\.line, which this script would leave"):
        site.load(PRICED)


@compiled
def test_a_new_script_follows_tables_to_another_schema(billing):
    billing.load(CAP)
    billing.run("CREATE SCHEMA a; ALTER TABLE line SET SCHEMA a; ALTER TABLE invoice SET SCHEMA a")
    enter(billing, "a")
    billing.load(CAP)
    assert names(billing.refused(add(1, 2000))) == ["cap"]
    left = """SELECT count(*) FROM pg_proc
              WHERE pronamespace = 'public'::regnamespace AND proname ~ '^srml'"""
    assert billing.value(left) == 0


@compiled
def test_a_rule_set_that_names_its_schema_is_removed_from_any_path(tenants):
    tenants.run("RESET search_path")
    tenants.load(rule("a.invoice", "cap", check="sum(line/amount) <= 1000"))
    assert is_guarded(tenants, "a")
    tenants.unload()
    assert not is_guarded(tenants, "a")


@extension
def test_a_load_that_leaves_a_tenant_unguarded_says_so(tenants):
    enter(tenants, "a")
    tenants.load(CAP)
    enter(tenants, "b")
    tenants.load(CAP)
    tenants.load(CAP.replace("1000", "500"))
    warning = (
        'the rule set "rules" stays on a.invoice, a.line, and does not guard b.invoice, which your'
        " search path would choose"
    )
    assert tenants.notices == [warning, warning]


@extension
def test_a_rule_set_for_each_tenant(tenants):
    for schema in ("a", "b"):
        enter(tenants, schema)
        tenants.load(CAP, name=f"rules {schema}")
    tenants.run("RESET search_path; UPDATE srml.rulesets SET xsd = xsd")
    for schema in ("a", "b"):
        enter(tenants, schema)
        assert [found["ruleset"] for found in tenants.refused(add(1, 2000))] == [f"rules {schema}"]
    assert tenants.notices == []


@compiled
def test_a_schema_that_gave_its_name_to_another_is_not_judged_by_the_others_rows(site):
    for renamed in ("", "ALTER SCHEMA acme RENAME TO archive;"):
        site.run(f"{renamed} CREATE SCHEMA acme; SET search_path = acme; {TABLES}")
        site.load(CAP)
    with raises("55000") as caught:
        site.connect().execute("INSERT INTO archive.line (invoice_id, amount) VALUES (1, 5000)")
    assert "archive.line to have the name that it had" in str(caught.value)


@compiled
def test_a_removal_that_cannot_tell_which_schema_is_meant_takes_none(tenants):
    tenants.run("RESET search_path")
    for schema in ("a", "b"):
        tenants.load(rule(f"{schema}.invoice", "cap", check="sum(line/amount) <= 1000"))
    with raises("3F000"):
        tenants.unload()
    tenants.run("ROLLBACK")
    assert is_guarded(tenants, "a") and is_guarded(tenants, "b")


@compiled
def test_a_tenants_script_does_not_take_the_rules_of_a_shared_table(site):
    site.run("CREATE TABLE product (id int PRIMARY KEY, price int)")
    site.load(rule("product", "positive", check="price > 0"))
    site.run("CREATE SCHEMA t1; SET search_path = t1, public")
    site.run("CREATE TABLE line (id int PRIMARY KEY, p int REFERENCES product, amount int)")
    with pytest.raises(RuleSetError, match='has a rule set "rules" too'):
        site.load(PRICED)
    assert names(site.refused("INSERT INTO product VALUES (1, -1)")) == ["positive"]
