"""examples/invoicing, run as its README says."""

import os
import re
import subprocess
import sys

import pytest
from alembic.config import main as alembic_main
from sqlalchemy import URL

from tests.forms import refused, site_for
from tests.manual.pages import ROOT, psql_dsn

EXAMPLE = ROOT / "examples" / "invoicing"

SALES = """
INSERT INTO customer (id, name, credit_limit) VALUES (1, 'Shop', 100);
INSERT INTO product VALUES (1, 'Pen', 10), (2, 'Sample', 0);
INSERT INTO invoice (id, customer_id) VALUES (1, 1), (2, 1);
INSERT INTO line (id, invoice_id, product_id, qty)
VALUES (1, 1, 1, 3), (2, 2, 1, 4), (3, 1, 2, 1), (4, 2, 2, 1);
UPDATE invoice SET paid = true WHERE id = 1"""

REFUSALS = {
    "UPDATE line SET qty = 0 WHERE id = 2": "some_goods",
    "UPDATE line SET unit_price = 1 WHERE id = 2": "keep_price",
    "UPDATE line SET product_id = 2 WHERE id = 2": "keep_price",
    "UPDATE line SET qty = 11 WHERE id = 2": "credit_limit",
    "UPDATE customer SET credit_limit = 39": "credit_limit",
    "UPDATE invoice SET paid = false WHERE id = 1": "paid_is_final",
    "DELETE FROM invoice WHERE id = 1": "paid_is_final",
    "DELETE FROM line WHERE id = 1": "paid_is_final",
    # Samples are free, so these leave the total as it is.
    "INSERT INTO line (id, invoice_id, product_id, qty) VALUES (5, 1, 2, 1)": "not_into_paid",
    "UPDATE line SET invoice_id = 1 WHERE id = 4": "not_into_paid",
    "UPDATE line SET invoice_id = 2 WHERE id = 3": "not_out_of_paid",
    "UPDATE line SET qty = 2 WHERE id = 3": "not_out_of_paid",
    "DELETE FROM line WHERE id = 3": "not_out_of_paid",
    "TRUNCATE line": "not_out_of_paid",
}

OBJECTS = """
SELECT (SELECT array_agg(nspname ORDER BY 1) FROM pg_namespace WHERE nspname !~ '^pg_'),
       (SELECT count(*) FROM pg_proc), (SELECT count(*) FROM pg_trigger),
       (SELECT count(*) FROM pg_class WHERE relname !~ '^alembic_version')"""


def alembic(*arguments):
    alembic_main(["--raiseerr", "-c", str(EXAMPLE / "alembic.ini"), *arguments])


def configure(monkeypatch, conn, *, compiled):
    info = conn.info
    query = {"host": info.host, "port": str(info.port)}
    url = URL.create("postgresql+psycopg", info.user, database=info.dbname, query=query)
    monkeypatch.setenv("DATABASE_URL", url.render_as_string())
    monkeypatch.setenv("INVOICING_COMPILED", str(int(compiled)))
    monkeypatch.setattr(sys, "path", list(sys.path))  # Alembic adds to it.


@pytest.fixture(params=["extension", "compiled", "compiled18"])
def conn(request, monkeypatch):
    """An empty database: a superuser's for the extension, and otherwise an ordinary role's."""
    compiled = request.param != "extension"
    conn = site_for(request.param, request).conn if compiled else request.getfixturevalue("bare_db")
    configure(monkeypatch, conn, compiled=compiled)
    return conn


def test_the_script_prints_what_the_readme_shows(conn):
    alembic("upgrade", "head")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    # The models are the migrated tables, and the generated ones cause no warning.
    command = [sys.executable, "-m", "alembic", "check"]
    done = subprocess.run(command, cwd=EXAMPLE, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    command = [sys.executable, "-m", "invoicing"]
    done = subprocess.run(command, cwd=EXAMPLE, env=environment, capture_output=True, text=True)
    shown = re.search(r"```text\n(.*?)```", (EXAMPLE / "README.md").read_text(), re.DOTALL)[1]
    assert (done.stderr, done.stdout) == ("", shown)
    assert conn.execute("SELECT total, paid FROM invoice").fetchall() == [(741, True)]


def test_each_revision_brings_its_rules_and_each_downgrade_removes_them(conn):
    empty = conn.execute(OBJECTS).fetchone()
    alembic("upgrade", "head")
    conn.execute(SALES)
    for statement, rule in REFUSALS.items():
        assert rule in {violation["rule"] for violation in refused(conn, statement)}, statement
    with conn.transaction(force_rollback=True):
        conn.execute("DELETE FROM invoice WHERE id = 2")
        assert balance(conn) == 0

    alembic("downgrade", "0002")
    conn.execute("UPDATE invoice SET paid = false")
    assert balance(conn) == 70

    alembic("downgrade", "0001")
    conn.execute("UPDATE line SET qty = 1000")
    assert balance(conn) == 70

    alembic("downgrade", "base")
    assert conn.execute(OBJECTS).fetchone() == empty


def test_the_offline_script_does_the_same(bare_db, pg_bin, monkeypatch, capsys):
    configure(monkeypatch, bare_db, compiled=False)
    alembic("upgrade", "head", "--sql")
    command = [pg_bin / "psql", "-X", "-v", "ON_ERROR_STOP=1", psql_dsn(bare_db)]
    done = subprocess.run(command, input=capsys.readouterr().out.encode(), capture_output=True)
    assert done.returncode == 0, done.stderr
    bare_db.execute(SALES)
    assert balance(bare_db) == 40
    assert refused(bare_db, "UPDATE invoice SET paid = false")[0]["rule"] == "paid_is_final"


def balance(conn):
    return conn.execute("SELECT balance FROM customer").fetchone()[0]
