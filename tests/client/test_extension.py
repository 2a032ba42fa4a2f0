"""CREATE EXTENSION, and the Docker image's init script, on a private copy of the installation."""

import os
import subprocess
from dataclasses import replace

import pytest
from psycopg import errors

import srml_pg
from srml_pg.client.extension import write_extension
from srml_pg.client.installation import installation, uninstall
from srml_pg.client.resources import PACKAGE, shipped, this_release
from srml_pg.client.script import install_script
from srml_pg.client.throwaway import throwaway_server
from tests.client.miniature import AWKWARD, ask, miniature
from tests.client.shop import address, dump, psql, structure, value
from tests.conftest import fresh_database
from tests.installations import private_copy

BOOKSTORE = shipped("examples/bookstore")
OLDER = replace(this_release(), version="0.0.1")
BOOK = (
    "INSERT INTO book (cart_id, title, cover, qty, price, tax, total)"
    " VALUES (1, 'Knots', 'digital', 1, 5, 25, %s) RETURNING tax"
)


@pytest.fixture(scope="module")
def server(pg_bin):
    with private_copy(pg_bin) as (bin_dir, directory):
        write_extension(directory, release=miniature(version="0.0.0"))
        write_extension(directory, release=OLDER)
        write_extension(directory)
        with throwaway_server(bin_dir) as running:
            yield running


@pytest.fixture
def conn(server):
    with fresh_database(server) as conn:
        yield conn


@pytest.fixture
def other(server):
    with fresh_database(server) as conn:
        yield conn


def stock(conn, version=srml_pg.__version__):
    conn.execute(f"CREATE EXTENSION srml VERSION '{version}' CASCADE")
    conn.execute((BOOKSTORE / "schema.sql").read_text())
    srml_pg.load(conn, "bookstore", BOOKSTORE / "rules.xsd")


def assert_enforced(conn):
    conn.execute("INSERT INTO cart VALUES (1) ON CONFLICT DO NOTHING")
    assert [value(conn, BOOK, 5) for _ in range(3)] == [0, 0, 0]
    assert value(conn, "SELECT has_discount FROM cart")
    with pytest.raises(errors.CheckViolation):
        conn.execute(BOOK, [6])
    assert conn.execute("SELECT * FROM srml._drift()").fetchall() == []


def test_the_engine_arrives_unchanged(conn):
    conn.execute("CREATE EXTENSION srml VERSION '0.0.0' CASCADE")
    assert ask(conn, "data") == AWKWARD.hex()


@pytest.mark.parametrize(
    ("form", "version"),
    [("plain", OLDER.version), ("custom", srml_pg.__version__), ("parallel", srml_pg.__version__)],
)
def test_dump_and_restore(conn, other, pg_bin, tmp_path, form, version):
    stock(conn, version)
    srml_pg.install(conn)
    assert_enforced(conn)
    if form == "plain":
        done = psql(pg_bin, other, dump(pg_bin, conn))
    else:
        dump(pg_bin, conn, "--format=custom", f"--file={tmp_path / 'dump'}")
        jobs = "--jobs=4" if form == "parallel" else "--single-transaction"
        command = [pg_bin / "pg_restore", jobs, "--dbname", address(other), tmp_path / "dump"]
        done = subprocess.run(command, text=True, capture_output=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert dump(pg_bin, other) == dump(pg_bin, conn)
    assert value(other, "SELECT count(*) FROM srml.history") == 1
    assert_enforced(other)
    other.execute("UPDATE srml.rulesets SET enforcement = 'warn'")
    assert value(other, "SELECT count(*) FROM srml.history") == 2


def test_install_updates_an_extension_to_equal_a_fresh_one(conn, other, pg_bin):
    stock(conn, OLDER.version)
    stock(other)
    srml_pg.install(conn)
    assert installation(conn) == installation(other)
    assert value(conn, "SELECT extversion FROM pg_extension WHERE extname = 'srml'") != "0.0.1"
    assert structure(pg_bin, conn) == structure(pg_bin, other)


def test_install_names_the_remedy_when_the_server_lacks_the_files(conn):
    stock(conn)
    with pytest.raises(errors.ObjectNotInPrerequisiteState, match="srml-pg extension"):
        srml_pg.install(conn, release=replace(OLDER, version="99.0"))


def test_the_plain_script_leaves_an_extension_alone(conn, pg_bin):
    stock(conn)
    assert "ALTER EXTENSION srml UPDATE" in psql(pg_bin, conn, install_script()).stderr


def test_uninstall_removes_the_extension(conn, other, pg_bin):
    stock(conn)
    uninstall(conn, force=True)
    other.execute("CREATE EXTENSION plpython3u;" + (BOOKSTORE / "schema.sql").read_text())
    assert dump(pg_bin, conn) == dump(pg_bin, other)


@pytest.mark.parametrize("example", [True, False])
def test_the_docker_init_script(conn, server, example):
    environment = {
        "PATH": f"{server.bin_dir}:{os.defpath}",
        "PGHOST": server.host,
        "POSTGRES_USER": server.user,
        "POSTGRES_DB": conn.info.dbname,
        **({"SRML_EXAMPLE": str(BOOKSTORE)} if example else {}),
    }
    subprocess.run([PACKAGE.parent / "docker" / "init.sh"], env=environment, check=True)
    assert installation(conn).as_extension
    assert conn.execute("SELECT name FROM srml.rulesets").fetchall() == [("bookstore",)] * example
    if example:
        assert_enforced(conn)
