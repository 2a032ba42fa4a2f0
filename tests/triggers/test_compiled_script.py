"""What only the compiled form has: the script, its replacement and removal, and drift."""

import subprocess

import psycopg
import pytest

from srml_pg.client.compiled import compile_script, drift
from srml_pg.errors import RuleSetError
from srml_pg.rules.reader import read_definition
from tests.client.shop import address
from tests.forms import rule, rule_file
from tests.triggers.billing import CAP, DEFERRED_CAP, TOTAL, add, names, totals

pytestmark = pytest.mark.parametrize("site", ["compiled", "compiled18"], indirect=True)

OBJECTS = """
SELECT relname::text FROM pg_class WHERE relnamespace = 'public'::regnamespace
UNION ALL SELECT proname FROM pg_proc WHERE pronamespace = 'public'::regnamespace
UNION ALL SELECT typname FROM pg_type WHERE typnamespace = 'public'::regnamespace
UNION ALL SELECT tgname FROM pg_trigger UNION ALL SELECT nspname FROM pg_namespace
UNION ALL SELECT extname FROM pg_extension ORDER BY 1"""


def definition(*rules):
    return read_definition(rule_file(*rules))


def test_the_script_is_the_same_before_and_after_it_is_applied(billing):
    rules = definition(TOTAL, DEFERRED_CAP)
    script = compile_script(billing.conn, "rules", rules)
    billing.run("SET search_path = public, information_schema")
    billing.run(script)
    billing.run(script)
    assert compile_script(billing.connect(), "rules", rules) == script
    assert billing.value("SHOW search_path") == "public, information_schema"


@pytest.mark.parametrize("name", ["rules", 'Odd "name" \'$srml$ %s\n' + "x" * 80])
def test_a_newer_script_replaces_the_older_and_removal_leaves_nothing(billing, name):
    before = billing.rows(OBJECTS)
    billing.load(TOTAL, DEFERRED_CAP, name=name)
    billing.load(rule("line", "small", check="amount < 5000"), name=name)
    billing.run(add(1, 2000))
    assert totals(billing) == [0, 0, 0]
    assert names(billing.refused(add(1, 6000))) == ["small"]
    billing.unload(name)
    assert billing.rows(OBJECTS) == before


def test_drift(billing):
    def problems(*rules):
        lines = drift(billing.conn, "rules", definition(*rules))
        return {line.rpartition(" is ")[2] for line in lines}

    assert problems(TOTAL) == {"missing"}
    billing.load(TOTAL, CAP)
    assert problems(TOTAL, CAP) == set()
    assert "stale" in problems(TOTAL, CAP.replace("1000", "2000"))
    assert "stale" in problems(CAP)
    billing.run("ALTER TABLE line DISABLE TRIGGER USER")
    assert problems(TOTAL, CAP) == {"disabled"}
    billing.run("ALTER TABLE line ENABLE TRIGGER USER")
    billing.run("ALTER TABLE line ALTER CONSTRAINT line_invoice_id_fkey DEFERRABLE")
    assert "stale" in problems(TOTAL, CAP)


def test_a_rule_that_cannot_be_compiled_is_named(billing):
    dynamic = rule("line", "by_pattern", check="matches(note, currency)")
    with pytest.raises(
        RuleSetError, match=r'"by_pattern": cannot be compiled to plain SQL: .*patt'
    ):
        billing.load(TOTAL, dynamic)


def test_a_number_too_long_for_sql_is_refused(site):
    site.run("CREATE TABLE t (a numeric)")
    site.load(rule("t", "square", check="a * a > 0"))
    site.run("INSERT INTO t VALUES (1e999)")
    assert "cannot be computed" in site.refused("INSERT INTO t VALUES (1e100000)")[0]["message"]


def test_schema_changes_fail_closed(billing):
    billing.load(CAP)
    billing.run("ALTER TABLE line ADD extra int, DROP note")
    for change in ("ALTER TABLE line DROP amount", "ALTER TABLE line ALTER amount TYPE int"):
        with pytest.raises(psycopg.Error, match="line_is_read_by_cap"):
            billing.run(change)
    billing.run("ALTER TABLE line RENAME amount TO price")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="cap"):
        billing.run("INSERT INTO line (invoice_id, price) VALUES (1, 5000)")
    billing.load(CAP.replace("amount", "price"))
    assert names(billing.refused("INSERT INTO line (invoice_id, price) VALUES (1, 5000)")) == [
        "cap"
    ]


def test_violations_needs_the_right_to_read(billing):
    billing.run(add(1, 2000))
    billing.load(CAP)
    assert [(v["rule"], v["key"]) for v in billing.violations()] == [("cap", {"id": 1})]
    billing.admin.execute("CREATE ROLE stranger LOGIN")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        billing.connect("stranger").execute("SELECT * FROM srml_rules_violations()")


def test_dump_and_restore(billing, request):
    server = request.getfixturevalue("pg18_server" if "18" in billing.form else "pg_server")
    billing.load(TOTAL, DEFERRED_CAP)
    billing.run(add(1, 600))
    dump = subprocess.check_output([server.bin_dir / "pg_dump", address(billing.admin)])
    billing.admin.execute("DROP OWNED BY owner")
    psql = [server.bin_dir / "psql", "-qX", "-v", "ON_ERROR_STOP=1", address(billing.admin)]
    subprocess.run(psql, input=dump, check=True, capture_output=True)
    assert names(billing.refused(add(1, 600))) == ["cap"]
    assert drift(billing.conn, "rules", definition(TOTAL, DEFERRED_CAP)) == []


def test_a_partition_that_a_total_reads_cannot_be_dropped(site):
    site.run("""CREATE TABLE a (id int PRIMARY KEY, n int);
                CREATE TABLE b (a_id int REFERENCES a) PARTITION BY LIST (a_id);
                CREATE TABLE b_rest PARTITION OF b DEFAULT""")
    site.load(rule("a", "counted", target="n", value="count(b)"))
    with pytest.raises(psycopg.errors.DependentObjectsStillExist, match="b_is_read_by_counted"):
        site.run("DROP TABLE b_rest")


def test_it_can_be_applied_after_a_deferred_write_which_is_judged_first(billing):
    billing.load(TOTAL.replace("/>", ' deferred="true"/>'), DEFERRED_CAP)
    with pytest.raises(psycopg.errors.CheckViolation), billing.conn.transaction():
        billing.run(add(1, 2000))
        billing.load(TOTAL)
    with billing.conn.transaction():
        billing.run(add(1, 600))
        billing.load(TOTAL)
    assert totals(billing) == [600, 0, 0]


def test_rule_sets_whose_names_start_alike_are_kept_apart(billing):
    billing.run("CREATE FUNCTION srml_a_mine() RETURNS int RETURN 1")
    billing.load(CAP, name="a")
    billing.load(rule("line", "small", check="amount < 900"), name="a_invoice")
    billing.load(CAP, name="a_invoice_x")
    billing.unload("a_invoice_x")
    billing.load(rule("line", "small", check="amount < 900"), name="a_invoice")
    assert drift(billing.conn, "a", definition(CAP)) == []
    billing.unload("a")
    assert names(billing.refused(add(1, 2000))) == ["small"]
    assert billing.value("SELECT srml_a_mine()") == 1


def test_names_that_read_the_same_stay_apart(site):
    tables = ["order_line", "line", '"Line"']
    for table in tables:
        site.run(f"CREATE TABLE {table} (n int)")
    rules = [rule(t.strip('"'), f"r{n}", check=f"n != {n}") for n, t in enumerate(tables)]
    site.load(rules[0], name="shop")
    site.load(*rules[1:], name="shop_order")
    site.load(rules[0], name="shop")
    for n, table in enumerate(tables):
        assert names(site.refused(f"INSERT INTO {table} VALUES ({n})")) == [f"r{n}"]
        site.run(f"INSERT INTO {table} VALUES ({n + 1})")
