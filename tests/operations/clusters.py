"""What the tests of real tools share: a small ledger in either form, and programs to run."""

import os
import subprocess
import time
from contextlib import contextmanager

import srml_pg
from srml_pg.client.compiled import compile_script, drift
from srml_pg.rules.reader import read_definition
from tests.client.shop import value
from tests.forms import refused, rule, rule_file

FORMS = ["extension", "compiled"]

TABLES = """
CREATE TABLE invoice (id int PRIMARY KEY, total numeric NOT NULL DEFAULT 0);
CREATE TABLE line (id int PRIMARY KEY, invoice_id int REFERENCES invoice, amount numeric);
CREATE INDEX ON line (invoice_id);
"""
RULES = rule_file(
    rule("invoice", "total", target="total", value="sum(line/amount)", mode="correct"),
    rule("invoice", "cap", check="sum(line/amount) <= 1000", deferred="true"),
)
# Enough lines for a running total to be kept.
ROWS = "INSERT INTO invoice VALUES (1); INSERT INTO line SELECT generate_series(1, 50), 1, 1"


def add(amount):
    return f"INSERT INTO line SELECT max(id) + 1, 1, {amount} FROM line"


def put_in_force(conn, form, rules=RULES):
    if form == "compiled":
        conn.execute(compile_script(conn, "rules", read_definition(rules)))
    else:
        srml_pg.install(conn)
        srml_pg.load(conn, "rules", rules)


def stock(conn, form):
    conn.execute(TABLES)
    put_in_force(conn, form)
    conn.execute(ROWS)


def problems(conn, form, rules=RULES):
    if form == "compiled":
        return drift(conn, "rules", read_definition(rules))
    return conn.execute("SELECT * FROM srml._drift()").fetchall()


def assert_enforced(conn, form, rules=RULES):
    conn.execute(add(7))
    assert value(conn, "SELECT total FROM invoice") == value(conn, "SELECT sum(amount) FROM line")
    assert [found["rule"] for found in refused(conn, add(1000))] == ["cap"]
    assert problems(conn, form, rules) == []


def wait_until(holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline, "it did not happen within a minute"
        time.sleep(0.02)


def as_server(server):
    """Popen's options for the account that runs `server`, since these programs refuse root."""
    owner = server.directory.stat()
    account = {"user": owner.st_uid, "group": owner.st_gid, "extra_groups": []}
    plain = {"cwd": server.directory, "env": {"PATH": os.defpath, "LC_ALL": "C"}}
    return plain | (account if os.geteuid() == 0 else {})


def run(server, program, *arguments):
    command = [server.bin_dir / program, *map(str, arguments)]
    done = subprocess.run(command, text=True, capture_output=True, **as_server(server))
    logs = server.directory.glob("*/pg_upgrade_output.d/*/log/pg_upgrade_dump_*.log")
    said = [done.stdout, done.stderr, *(log.read_text()[-1000:] for log in logs)]
    assert done.returncode == 0, "\n".join(said)
    return done.stdout


@contextmanager
def started(server, data):
    """Runs the cluster in `data` on the socket of `server`."""
    options = f"-k {server.host} -p {server.port} -c listen_addresses= -c fsync=off"
    run(server, "pg_ctl", "start", "-D", data, "-l", f"{data}.log", "-o", options)
    try:
        yield server
    finally:
        run(server, "pg_ctl", "stop", "-D", data, "-m", "fast")
