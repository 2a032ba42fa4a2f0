"""Rules beside PgBouncer, pg_repack and pg_partman, and srml.suspend, which such tools need."""

import shutil
import subprocess
from contextlib import contextmanager

import psycopg
import pytest

from srml_pg.client.compiled import removal_script
from tests.client.shop import value
from tests.desk import raises
from tests.forms import refused, rule, site_for
from tests.operations.clusters import (
    FORMS,
    RULES,
    TABLES,
    add,
    as_server,
    assert_enforced,
    wait_until,
)
from tests.operations.clusters import ROWS as LINES
from tests.triggers.billing import names

STAMPED = rule("sale", "stamped", on="insert", target="price", value="../price", mode="correct")
KEPT = rule("sale", "kept", on="delete", check="false()")
COUNTED = rule("product", "counted", target="sold", value="count(sale)", mode="correct")
SALES = """
CREATE TABLE product (id int PRIMARY KEY, price int, sold int);
CREATE TABLE sale (id int NOT NULL, product_id int REFERENCES product, price int)
    PARTITION BY RANGE (id);
CREATE INDEX ON sale (product_id);
INSERT INTO product VALUES (1, 10, 0)"""


@pytest.fixture(params=FORMS)
def site(request):
    return site_for(request.param, request)


@pytest.fixture
def ledger(site):
    site.run(TABLES)
    site.load(RULES)
    site.run(LINES)
    return site


def suspend(site, table, verb="suspend"):
    return f"SELECT {'srml_rules_' if site.compiled else 'srml.'}{verb}('{table}')"


@contextmanager
def pgbouncer(server, dbname):
    """In transaction mode, with one connection to the server that every client must share."""
    program = shutil.which("pgbouncer") or "/usr/sbin/pgbouncer"
    (server.directory / "pgbouncer.ini").write_text(f"""
[databases]
pooled = host={server.host} dbname={dbname} user=owner
[pgbouncer]
unix_socket_dir = {server.host}
listen_port = 6432
auth_type = any
pool_mode = transaction
default_pool_size = 1
""")
    with subprocess.Popen([program, "-q", "pgbouncer.ini"], **as_server(server)) as process:
        try:
            wait_until((server.directory / ".s.PGSQL.6432").exists)
            yield lambda: server.connect("pooled", port=6432, prepare_threshold=None)
        finally:
            process.terminate()


def test_pgbouncer_in_transaction_mode(ledger, pg_server):
    ledger.load(RULES.replace("</srml-def>", KEPT.replace("sale", "line") + "</srml-def>"))
    with pgbouncer(pg_server, ledger.conn.info.dbname) as connect, connect() as a, connect() as b:
        assert value(a, "SELECT pg_backend_pid()") == value(b, "SELECT pg_backend_pid()")
        with pytest.raises(psycopg.errors.CheckViolation), a.transaction():
            a.execute(add(2000))
        b.execute(add(5))
        with a.transaction():
            a.execute(f"{suspend(ledger, 'line')}; DELETE FROM line WHERE id = 1")
        assert names(refused(b, "DELETE FROM line WHERE id = 2")) == ["kept"]
        ledger.load(RULES)
        assert_enforced(b, ledger.form)
        assert value(a, "SELECT total FROM invoice") == 61


def test_pg_repack(ledger, pg_bin):
    ledger.admin.execute("CREATE EXTENSION pg_repack")
    files = "SELECT array[pg_relation_filenode('line'), pg_relation_filenode('invoice')]"
    before = ledger.value(files)
    # Its -d takes only a name. Given a connection string, it would try the default socket.
    info = ledger.admin.info
    command = [pg_bin / "pg_repack", "-h", info.host, "-p", str(info.port), "-U", info.user]
    command += ["-d", info.dbname, "-t", "line", "-t", "invoice"]
    subprocess.run(command, check=True, capture_output=True)
    assert set(before).isdisjoint(ledger.value(files))
    assert_enforced(ledger.admin, ledger.form)
    ledger.run(add(1))


@pytest.fixture
def sales(site):
    site.admin.execute("""
        CREATE SCHEMA partman AUTHORIZATION owner; CREATE EXTENSION pg_partman SCHEMA partman;
        GRANT ALL ON ALL TABLES IN SCHEMA partman TO owner""")
    site.run(SALES)
    site.run("SELECT partman.create_parent('public.sale', 'id', 'native', '10', p_premake => 1)")
    site.load(STAMPED, KEPT, COUNTED)
    site.run("INSERT INTO sale VALUES (1, 1), (15, 1), (95, 1); UPDATE product SET price = 99")
    return site


def test_pg_partman_moves_rows_under_a_suspension(sales):
    move = "SELECT partman.partition_data_id('public.sale', p_analyze => false)"
    assert names(sales.refused(move)) == ["kept"]
    sales.run(f"BEGIN; {suspend(sales, 'sale')}; {move}; COMMIT")
    assert sales.rows("SELECT id, price FROM sale_p90") == [(95, 10)]
    assert sales.value("INSERT INTO sale VALUES (96, 1) RETURNING price") == 99
    assert sales.value("SELECT sold FROM product") == 4


def test_pg_partman_retention(sales):
    retire = "SELECT partman.drop_partition_id('public.sale', 5, p_keep_table => false)"
    if sales.compiled:
        with pytest.raises(psycopg.Error, match="sale_is_read_by"):
            sales.run(retire)
        with sales.conn.transaction():
            sales.run(f"{suspend(sales, 'sale')}; DELETE FROM sale WHERE id < 10")
            sales.run(removal_script("rules", transaction=False))
            sales.run(retire)
            sales.load(STAMPED, KEPT, COUNTED)
    else:
        with pytest.raises(psycopg.Error, match="kept"):
            sales.run(retire)
        sales.run(f"BEGIN; {suspend(sales, 'sale')}; {retire}; COMMIT")
    assert sales.rows("SELECT id FROM sale ORDER BY 1") == [(15,), (95,)]
    assert sales.value("SELECT sold FROM product") == 2


def test_a_suspension_is_the_owners_and_leaves_invariants_in_force(ledger):
    ledger.load(RULES.replace("</srml-def>", KEPT.replace("sale", "line") + "</srml-def>"))
    ledger.admin.execute("CREATE ROLE clerk LOGIN; GRANT ALL ON line TO clerk")
    with raises("42501"):
        ledger.connect("clerk").execute(suspend(ledger, "line"))
    with ledger.conn.transaction():
        ledger.run(f"{suspend(ledger, 'line')}; DELETE FROM line WHERE id > 10")
        ledger.run(suspend(ledger, "line", "resume"))
        with pytest.raises(psycopg.errors.CheckViolation), ledger.conn.transaction():
            ledger.run("TRUNCATE line")
    assert ledger.value("SELECT total FROM invoice") == 10
    assert names(ledger.refused(f"{suspend(ledger, 'line')}; {add(2000)}")) == ["cap"]
    ledger.run(f"{suspend(ledger, 'line')}; TRUNCATE line")
    assert ledger.value("SELECT total FROM invoice") == 0
