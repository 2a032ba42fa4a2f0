"""What the first release stored opens whole in this one, and is enforced as if it were new."""

import srml_pg
from srml_pg.client.compiled import compile_script, drift
from srml_pg.client.extension import write_extension
from srml_pg.client.resources import shipped
from srml_pg.client.throwaway import throwaway_server
from srml_pg.rules.reader import read_definition
from tests.client.shop import address, psql, structure, value
from tests.conftest import fresh_database
from tests.forms import refused, rule, rule_file
from tests.installations import private_copy

TABLES = """
DO $$BEGIN CREATE ROLE owner LOGIN; EXCEPTION WHEN duplicate_object THEN END$$;
GRANT CREATE ON SCHEMA public TO owner;
SET ROLE owner;
CREATE TABLE customer (id int PRIMARY KEY, credit numeric, owed numeric);
CREATE TABLE invoice (id int PRIMARY KEY, customer_id int REFERENCES customer,
                      total numeric(10, 2), paid bool NOT NULL DEFAULT false);
CREATE TABLE line (invoice_id int REFERENCES invoice, no int, amount numeric(10, 2), note text,
                   PRIMARY KEY (invoice_id, no));
CREATE INDEX ON invoice (customer_id);
RESET ROLE;
"""
BILLING = rule_file(
    rule("invoice", "total", target="total", value="sum(line/amount)", mode="correct"),
    rule("customer", "owed", target="owed", value="sum(invoice/total)", mode="correct"),
    rule("customer", "credit", check="owed <= credit", deferred="true"),
    rule("invoice", "paid", check="not($old/paid)", on="delete"),
    rule("line", "positive", check="amount > 0"),
)
RULE_SETS = [
    ("billing", BILLING, "enforce", True),
    ("notes", rule_file(rule("line", "noted", check="exists(note)")), "warn", False),
    ("orders", rule_file(rule("order", "some", check="count(item) > 0")), "off", False),
]
ROWS = """
INSERT INTO customer VALUES (1, 100, 0);
INSERT INTO invoice VALUES (1, 1, 0, true);
INSERT INTO line VALUES (1, 1, 10, 'first'), (1, 2, 20, NULL);
"""
DOUBTS = "srml.validate_xml('orders', '<order/>')"
STORED = {
    "rulesets": "name, xsd, enforcement, log_corrections, changed_by, changed_at",
    "history": "*",
    "log": "*",
    "rules": "ruleset, id, root, relation, definition, target, mode, deferred, message",
}


def stock(conn):
    conn.execute(TABLES)
    with conn.cursor() as cursor:
        cursor.executemany("INSERT INTO srml.rulesets VALUES (%s, %s, %s, %s)", RULE_SETS)
    conn.execute("SELECT srml.add_rule('notes', 'short', 'line', assert => 'no < 100')")
    conn.execute("GRANT SELECT ON srml.log TO owner")
    conn.execute(ROWS)
    conn.execute(f"CREATE VIEW doubts AS SELECT rule, line FROM {DOUBTS}")


def stored(conn):
    return {
        view: conn.execute(f"SELECT {columns} FROM srml.{view} ORDER BY 1, 2").fetchall()
        for view, columns in STORED.items()
    }


def assert_enforces(conn):
    conn.execute("INSERT INTO line VALUES (1, 3, 5, NULL)")
    assert value(conn, "SELECT (total, owed)::text FROM invoice, customer") == "(35.00,35)"
    for statement, broken in [
        ("INSERT INTO line VALUES (1, 4, -1, '')", "positive"),
        ("INSERT INTO line VALUES (1, 4, 70, '')", "credit"),
        ("WITH gone AS (DELETE FROM line) DELETE FROM invoice", "paid"),
    ]:
        assert [found["rule"] for found in refused(conn, statement)] == [broken]


def assert_upgrades(old, upgrade, fresh, pg_bin):
    """`fresh` has today's build, and gets the same rules and rows."""
    stock(old)
    before = stored(old)
    assert all(before.values())
    assert {row[3] for row in before["log"]} == {"corrected", "would refuse"}
    upgrade()
    assert value(old, "SELECT srml.version()") == srml_pg.__version__
    assert stored(old) == before
    assert old.execute("SELECT * FROM srml._drift()").fetchall() == []
    assert_enforces(old)
    warned = "SELECT array_agg(key ->> 'no' ORDER BY id) FROM srml.log WHERE rule = 'noted'"
    assert value(old, warned) == ["2", "3"]
    assert old.execute("SELECT * FROM doubts").fetchall() == [("some", 1)]
    assert len(old.execute(f"SELECT * FROM {DOUBTS}").description) == 6
    stock(fresh)
    assert structure(pg_bin, old) == structure(pg_bin, fresh)


def test_an_install_by_script(released, bare_db, new_db, pg_bin):
    assert psql(pg_bin, bare_db, released.run("sql")).returncode == 0
    assert value(bare_db, "SELECT srml.version()") == released.version
    assert_upgrades(bare_db, lambda: srml_pg.install(bare_db), new_db(installed=True), pg_bin)


def test_an_extension(released, pg_bin):
    with private_copy(pg_bin) as (bin_dir, directory):
        released.run("extension", "--directory", directory)
        write_extension(directory)
        with (
            throwaway_server(bin_dir) as server,
            fresh_database(server) as old,
            fresh_database(server) as fresh,
        ):
            old.execute(f"CREATE EXTENSION srml VERSION '{released.version}' CASCADE")
            fresh.execute("CREATE EXTENSION srml CASCADE")
            assert_upgrades(old, lambda: old.execute("ALTER EXTENSION srml UPDATE"), fresh, pg_bin)


def test_a_compiled_script(released, bare_db, new_db, connect, pg_bin, tmp_path):
    def apply_todays(conn):
        owner = connect(conn, user="owner")
        owner.execute(compile_script(owner, "billing", read_definition(BILLING)))
        assert drift(owner, "billing", read_definition(BILLING)) == []

    fresh, file = new_db(), tmp_path / "billing.xml"
    file.write_text(BILLING)
    for conn in (bare_db, fresh):
        conn.execute(TABLES)
    script = released.run("compile", "--dsn", address(bare_db), file)
    assert psql(pg_bin, connect(bare_db, user="owner"), script).returncode == 0
    bare_db.execute(ROWS)
    assert value(bare_db, "SELECT owed FROM customer") == 30
    for conn in (bare_db, fresh):
        apply_todays(conn)
    assert_enforces(bare_db)
    assert bare_db.execute("SELECT * FROM srml_billing_violations()").fetchall() == []
    assert structure(pg_bin, bare_db) == structure(pg_bin, fresh)


def test_the_release_refuses_a_newer_database(released, db, pg_bin):
    done = psql(pg_bin, db, released.run("sql"))
    assert done.returncode != 0
    assert srml_pg.__version__ in done.stderr


def test_the_released_migration_is_frozen(released):
    name = "0001_rulesets.sql"
    then = (released.directory / "migrations" / name).read_text()
    assert (shipped("migrations") / name).read_text() == then


def test_rules_that_this_release_would_refuse_still_load(released, bare_db, pg_bin):
    assert psql(pg_bin, bare_db, released.run("sql")).returncode == 0
    bare_db.execute(
        "CREATE TABLE t (d date, at timestamptz, wait interval, doc jsonb, tags text[])"
    )
    hopeless = ["d <= 'today'", "d > 2020-01-01", "doc = 'x'", "at + wait > at", "doc[. > 5]"]
    rules = [f"empty(d) or {text}" for text in hopeless] + ["wait <> '1 day'", "empty(tags[2])"]
    for number, text in enumerate(rules):
        bare_db.execute("SELECT srml.add_rule('old', %s, 't', assert => %s)", (f"r{number}", text))
    warnings = []
    bare_db.add_notice_handler(lambda notice: warnings.append(notice.message_primary))
    srml_pg.install(bare_db)
    assert sum('rule "r' in warning for warning in warnings) == len(hopeless)
    bare_db.execute("ALTER TABLE t ADD n int")
    bare_db.execute("SELECT srml.add_rule('old', 'new', 't', assert => 'empty(n)')")
    found = refused(bare_db, "INSERT INTO t (wait, tags) VALUES ('24 hours', '{a,b}')")
    assert [each["rule"] for each in found] == ["r5", "r6"]


def test_what_was_built_on_add_rule_goes_on_working(released, bare_db, pg_bin):
    assert psql(pg_bin, bare_db, released.run("sql")).returncode == 0
    bare_db.execute(TABLES)
    bare_db.execute("""
        CREATE PROCEDURE guard() BEGIN ATOMIC
            SELECT srml.add_rule('r', 'positive', 'line', assert => 'amount > 0'); END;
        CREATE VIEW guarding AS SELECT srml.add_rule('r', 'low', 'line', assert => 'no < 9')::text;
        REVOKE EXECUTE ON FUNCTION srml.add_rule FROM PUBLIC;
        GRANT EXECUTE ON FUNCTION srml.add_rule TO owner WITH GRANT OPTION""")
    privileges = "SELECT proacl::text FROM pg_proc WHERE oid = 'srml.add_rule'::regproc"
    before = value(bare_db, privileges)
    for _ in range(2):
        srml_pg.install(bare_db)
    assert value(bare_db, privileges) == before
    bare_db.execute("CALL guard(); TABLE guarding")
    assert value(bare_db, "SELECT array_agg(id ORDER BY id) FROM srml.rules") == ["low", "positive"]
