"""examples/ledger, run as its README says."""

import os
import subprocess
import sys

import pytest

from tests.client.shop import value
from tests.forms import refused, site_for
from tests.manual.pages import ROOT


@pytest.fixture(params=["extension", "compiled18"])
def conn(request):
    """An empty database: a superuser's for the extension, and otherwise an ordinary role's."""
    if request.param == "extension":
        return request.getfixturevalue("bare_db")
    site = site_for(request.param, request)
    site.admin.execute("ALTER ROLE owner CREATEDB")
    return site.conn


def manage(conn, *arguments):
    info = conn.info
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "PGHOST": info.host,
        "PGPORT": str(info.port),
        "PGUSER": info.user,
        "PGDATABASE": info.dbname,
        "LEDGER_COMPILED": str(int(info.user == "owner")),
    }
    command = [sys.executable, "manage.py", *arguments]
    directory = ROOT / "examples" / "ledger"
    done = subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_its_own_tests_pass_on_a_test_database(conn):
    assert "Ran 5 tests" in manage(conn, "test", "--noinput")


def test_migrate_load_flush_and_migrate_back(conn):
    functions = value(conn, "SELECT count(*) FROM pg_proc")
    manage(conn, "migrate")
    manage(conn, "makemigrations", "--check")
    manage(conn, "loaddata", "opening")
    assert value(conn, "SELECT balance FROM ledger_account WHERE name = 'Bank'") == 500
    assert "not_out_of_audited" in {v["rule"] for v in refused(conn, "TRUNCATE ledger_posting")}
    manage(conn, "flush", "--noinput")
    assert value(conn, "SELECT count(*) FROM ledger_entry") == 0
    manage(conn, "migrate", "ledger", "zero")
    assert value(conn, "SELECT count(*) FROM pg_proc") == functions
