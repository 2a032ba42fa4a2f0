"""pg_dump and pg_restore. tests/client/test_extension.py has more for CREATE EXTENSION."""

import re
import subprocess
from contextlib import ExitStack

import pytest
from psycopg.errors import InsufficientPrivilege

import srml_pg
from srml_pg.client.installation import installation
from srml_pg.client.script import install_script
from tests.client.test_extension import server  # noqa: F401
from tests.conftest import fresh_database
from tests.desk import ALL, BILLING, Desk, line, xsd
from tests.forms import rule

# In a schema that is restored after srml's.
EVENTS = """
CREATE SCHEMA store; CREATE TYPE store.kind AS ENUM ('in', 'out');
CREATE TABLE store.day (gone int, day date, kind store.kind, n int, PRIMARY KEY (day, kind));
CREATE TABLE store.event (day date, kind store.kind, FOREIGN KEY (day, kind) REFERENCES store.day)
    PARTITION BY LIST (kind);
CREATE TABLE store.event_in PARTITION OF store.event FOR VALUES IN ('in');
ALTER TABLE store.day DROP gone;
"""
COUNTED = rule("store.day", "n", target="n", value="count(event)", mode="correct", deferred="true")
STATE = [
    "SELECT * FROM srml.rulesets ORDER BY name",
    "SELECT * FROM srml.rules",
    "SELECT * FROM srml.history",
    "SELECT * FROM srml.log ORDER BY id",
    "SELECT * FROM line ORDER BY id",
    "SELECT * FROM invoice ORDER BY id",
    "SELECT * FROM store.day",
]


def stock(desk):
    """A database with some history, a log, and a row that is older than its rule."""
    desk.run("GRANT ALL ON srml.rulesets TO keeper")
    desk.run(f"GRANT CREATE ON DATABASE {desk.conn.info.dbname} TO keeper")
    desk.run("GRANT CREATE ON SCHEMA public TO keeper")
    with desk.acting_as("keeper"):
        desk.run(f"{BILLING}; {EVENTS}; {line(9, 'NULL', qty=0)}")
        desk.load(xsd(rules=ALL), name="part", enforcement="off")
        desk.load(xsd('<include schemaLocation="part"/>', rules=[COUNTED]))
        desk.load(rule("line", "small", check="qty < 2"), name="trial", enforcement="warn")
        desk.run("UPDATE srml.rulesets SET log_corrections = true WHERE name = 'rules'")
        desk.run(f"{line(1, qty=2)}; ALTER TABLE customer RENAME TO client")
        desk.run("INSERT INTO store.day VALUES ('2024-01-31', 'in', 0)")
        desk.run("INSERT INTO store.event VALUES ('2024-01-31', 'in')")


def tool(pg_bin, program, desk, *options):
    info = desk.conn.info
    command = [pg_bin / program, "-h", info.host, "-U", info.user, "-d", info.dbname, *options]
    done = subprocess.run(command, text=True, capture_output=True)
    assert (done.returncode, done.stderr) == (0, "")


def copy(pg_bin, source, target, file, dump=(), restore=None):
    """By psql, unless there are options for pg_restore."""
    tool(pg_bin, "pg_dump", source, "-Fp" if restore is None else "-Fc", "-f", file, *dump)
    if restore is None:
        tool(pg_bin, "psql", target, "-Xq", "-v", "ON_ERROR_STOP=1", "-f", file)
    else:
        tool(pg_bin, "pg_restore", target, *restore, file)


def assert_restored(source, target):
    assert [target.rows(sql) for sql in STATE] == [source.rows(sql) for sql in STATE]
    assert target.drift() == []
    target.run(f"{line(2, qty=3)}; INSERT INTO store.event_in VALUES ('2024-01-31', 'in')")
    assert target.rows("SELECT max(balance), max(n) FROM client, store.day") == [(50, 2)]
    assert target.broken(line(3, qty=0)) == ["positive"]
    target.error("2BP01", "ALTER TABLE line DROP qty")
    target.run("ALTER TABLE store.day ADD extra int")
    target.run("SELECT srml.add_rule('rules', 'dear', 'line', assert => 'price > 5')")
    assert target.broken("UPDATE line SET price = 1 WHERE id = 1") == ["dear"]
    target.run("DELETE FROM srml.rulesets")
    assert target.triggers() == target.generated() == []


def install(desk, route):
    desk.run("CREATE EXTENSION srml CASCADE" if route == "extension" else install_script())


@pytest.fixture(scope="module")
def sources(server):  # noqa: F811
    """A stocked database for each way to install."""
    with server.connect() as admin, ExitStack() as stack:
        admin.execute("CREATE ROLE keeper")
        found = {}
        for route in ("script", "extension"):
            admin.execute(f"CREATE DATABASE {route}")
            found[route] = Desk(stack.enter_context(server.connect(route)))
            install(found[route], route)
            stock(found[route])
        yield found


@pytest.fixture
def target(server):  # noqa: F811
    with fresh_database(server) as conn:
        yield Desk(conn)


@pytest.mark.parametrize(
    ("route", "options"),
    [
        ("script", None),
        ("script", "--jobs=4"),
        ("script", "--single-transaction --no-comments"),
        ("extension", "--jobs=4"),
    ],
)
def test_a_whole_dump(sources, target, pg_bin, tmp_path, route, options):
    copy(pg_bin, sources[route], target, tmp_path / "dump", restore=options and options.split())
    assert_restored(sources[route], target)


@pytest.mark.parametrize("route", ["script", "extension"])
def test_wrong_privileges_are_reported_and_installing_mends_them(
    sources, target, pg_bin, tmp_path, route
):
    target.run("CREATE ROLE guest; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO guest")
    options = ["--no-acl", "--no-owner"]
    copy(pg_bin, sources[route], target, tmp_path / "dump", restore=options)
    found = {(re.sub(r"_g\w+", "_g", what), problem) for *_, what, problem in target.drift()}
    assert found >= {("function srml._g", "open to PUBLIC"), ("table srml._g", "open to guest")}
    if route == "script":
        assert found >= {
            ("schema srml", "closed to PUBLIC"),
            ("function srml._load()", "open to PUBLIC"),
            ("table srml._builds", "open to guest"),
        }
        with target.acting_as("guest"), pytest.raises(InsufficientPrivilege, match="pg install"):
            installation(target.conn)
    srml_pg.install(target.conn)
    with target.conn.transaction(force_rollback=True), target.acting_as("guest"):
        target.run(line(7))
    assert_restored(sources[route], target)


def test_installing_after_the_schema_alone(sources, target, pg_bin, tmp_path):
    copy(pg_bin, sources["script"], target, tmp_path / "schema", ["--schema-only"])
    srml_pg.install(target.conn)
    assert target.broken(line(1, "NULL", qty=0)) == ["positive"]
    ledger = "SELECT number, name FROM srml._migrations"
    assert target.rows(ledger) == sources["script"].rows(ledger)
    target.load(rule("line", "positive", check="qty > 1"))
    assert target.broken(line(1, "NULL", qty=1)) == ["positive"]
    target.run("DELETE FROM srml.rulesets")
    assert "line" not in target.triggers()


@pytest.mark.parametrize("route", ["script", "extension"])
def test_the_schema_and_then_the_data(sources, target, pg_bin, tmp_path, route):
    copy(pg_bin, sources[route], target, tmp_path / "schema", ["--schema-only"])
    assert {problem for *_, problem in target.drift()} == {"stale"}
    copy(pg_bin, sources[route], target, tmp_path / "data", ["--data-only", "--disable-triggers"])
    assert_restored(sources[route], target)


@pytest.mark.parametrize("route", ["script", "extension"])
def test_the_data_into_a_fresh_install(sources, target, pg_bin, tmp_path, route):
    install(target, route)
    target.run(f"{BILLING}; {EVENTS}")
    target.run("TRUNCATE customer CASCADE; ALTER TABLE customer RENAME TO client")
    options = ["--data-only", "--disable-triggers", "--exclude-table=srml._g*"]
    copy(pg_bin, sources[route], target, tmp_path / "data", options)
    target.run("SELECT srml._rebuild()")
    assert_restored(sources[route], target)
