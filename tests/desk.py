"""A database for tests of the SQL interface. They share it, because a new connection spends longer
importing the engine than most tests take."""

import itertools
import json
import threading
import time
from contextlib import contextmanager

import psycopg
import pytest
from psycopg.sql import SQL, Identifier
from pytest_postgresql.janitor import DatabaseJanitor

from tests.forms import refused, rule, rule_file

_numbers = itertools.count(1)

BILLING = """
CREATE TABLE customer (id int PRIMARY KEY, balance numeric NOT NULL DEFAULT 0, credit numeric);
CREATE TABLE invoice (
    id int PRIMARY KEY, customer_id int REFERENCES customer, total numeric NOT NULL DEFAULT 0,
    note text);
CREATE TABLE line (
    id int PRIMARY KEY, invoice_id int REFERENCES invoice, qty int, price numeric(10, 2),
    amount numeric, note text);
CREATE INDEX ON invoice (customer_id);
CREATE INDEX ON line (invoice_id);
INSERT INTO customer VALUES (1, 0, 1000), (2, 0, 1000);
INSERT INTO invoice (id, customer_id) VALUES (1, 1), (2, 1), (3, 2);
"""

POSITIVE = rule("line", "positive", check="qty > 0")
AMOUNT = rule("line", "amount", target="amount", value="qty * price", mode="correct")
TOTAL = rule("invoice", "total", target="total", value="sum(line/amount)", mode="correct")
BALANCE = rule("customer", "balance", target="balance", value="sum(invoice/total)", mode="correct")
CREDIT = rule("customer", "credit", check="balance <= credit")
ALL = (POSITIVE, AMOUNT, TOTAL, BALANCE, CREDIT)


def line(id, invoice=1, qty=1, price=10, amount="NULL"):
    return f"INSERT INTO line VALUES ({id}, {invoice}, {qty}, {price}, {amount})"


def xsd(*parts, rules=()):
    info = f"<annotation><appinfo>{rule_file(*rules)}</appinfo></annotation>" if rules else ""
    body = "\n".join([*parts, info])
    return f'<schema xmlns="http://www.w3.org/2001/XMLSchema">\n{body}\n</schema>'


class Desk:
    """One connection, and what the server has told it."""

    def __init__(self, conn):
        self.conn = conn
        self.notices = []
        self.others = []
        conn.prepare_threshold = None
        conn.add_notice_handler(self._note)

    def _note(self, diag):
        parts = (diag.message_primary, diag.message_detail, diag.message_hint)
        self.notices.append(" ".join([f"{diag.severity}:", *filter(None, parts)]))

    def another(self, **overrides):
        self.others.append(Desk(psycopg.connect(self.conn.info.dsn, autocommit=True, **overrides)))
        return self.others[-1]

    def run(self, sql, *parameters):
        return self.conn.execute(sql, parameters or None)

    def rows(self, sql, *parameters):
        return self.run(sql, *parameters).fetchall()

    def column(self, sql, *parameters):
        return [found for (found,) in self.rows(sql, *parameters)]

    def value(self, sql, *parameters):
        (found,) = self.column(sql, *parameters)
        return found

    def load(self, *parts, name="rules", enforcement="enforce"):
        """Stores a whole file, or the parts of one."""
        whole = parts[0].startswith(("<schema", "<srml-def"))
        self.run(
            "INSERT INTO srml.rulesets (name, xsd, enforcement) VALUES (%s, %s, %s) ON CONFLICT"
            " (name) DO UPDATE SET xsd = excluded.xsd, enforcement = excluded.enforcement",
            name,
            parts[0] if whole else rule_file(*parts),
            enforcement,
        )

    def switch(self, enforcement):
        self.run("UPDATE srml.rulesets SET enforcement = %s", enforcement)

    def broken(self, sql):
        """The rules for which a statement is refused."""
        return [violation["rule"] for violation in refused(self.conn, sql)]

    def error(self, sqlstate, sql, *parameters):
        """The message and the hint of the error that a statement must raise."""
        with raises(sqlstate) as caught:
            self.run(sql, *parameters)
        return caught.text

    def load_error(self, *parts, **options):
        with raises("22023") as caught:
            self.load(*parts, **options)
        return caught.text

    def scan(self, call):
        """The rows of srml.violations or srml.repair, as rule, key, found and expected."""
        rows = self.rows(f"SELECT rule, key, found, expected FROM srml.{call}")
        brief = [(r, *(key or {}).values(), found, expected) for r, key, found, expected in rows]
        return sorted(brief, key=json.dumps)

    def drift(self):
        return self.rows("SELECT * FROM srml._drift()")

    def triggers(self):
        """The users' tables that have triggers of ours."""
        return self.column("""
            SELECT DISTINCT tgrelid::regclass::text
            FROM pg_trigger t JOIN pg_class c ON c.oid = tgrelid
            WHERE NOT tgisinternal AND tgname ~ 'srml' AND relnamespace <> 'srml'::regnamespace
            ORDER BY 1""")

    def generated(self):
        return self.column("""
            SELECT proname FROM pg_proc WHERE starts_with(proname, '_g')
            UNION ALL SELECT relname FROM pg_class WHERE starts_with(relname, '_g')""")

    @contextmanager
    def acting_as(self, role):
        self.run(f"SET SESSION AUTHORIZATION {role}")
        try:
            yield
        finally:
            self.run("RESET SESSION AUTHORIZATION")

    def start(self, sql, watcher):
        """Sends a statement, and returns once `watcher` sees that it waits for a lock."""
        running = Running(self, sql)
        while not watcher.value("SELECT pg_blocking_pids(%s)", self.conn.info.backend_pid):
            assert running.is_alive(), f"it did not wait: {running.outcome}"
            time.sleep(0.005)
        return running


class Running(threading.Thread):
    def __init__(self, desk, sql):
        super().__init__(daemon=True)
        self._desk, self._sql, self.outcome = desk, sql, None
        self.start()

    def run(self):
        try:
            cursor = self._desk.run(self._sql)
            self.outcome = cursor.fetchall() if cursor.description else None
        except psycopg.Error as error:
            self.outcome = error.sqlstate

    def result(self):
        """The rows, or the SQLSTATE."""
        self.join(60)
        assert not self.is_alive()
        return self.outcome


@contextmanager
def raises(sqlstate):
    with pytest.raises(psycopg.Error) as caught:
        yield caught
    assert caught.value.sqlstate == sqlstate, caught.value
    diag = caught.value.diag
    caught.text = f"{diag.message_primary}\nHINT: {diag.message_hint}"


@pytest.fixture(scope="session")
def shared_desk(pg_server, srml_template):
    name = f"desk_{next(_numbers)}"  # Each conftest.py that imports this fixture has its own.
    address = {"user": pg_server.user, "host": pg_server.host, "port": pg_server.port}
    database = DatabaseJanitor(**address, dbname=name, template_dbname=srml_template)
    with database, pg_server.connect(name) as conn:
        conn.execute("GRANT ALL ON SCHEMA public TO PUBLIC")
        yield Desk(conn)


@pytest.fixture
def desk(shared_desk):
    """A superuser's connection to a database with srml and nothing else."""
    desk = shared_desk
    roles = "SELECT rolname FROM pg_roles"
    known = desk.column(roles)
    yield desk
    desk.conn.rollback()
    while desk.others:
        desk.others.pop().conn.close()
    desk.run("DISCARD ALL")
    desk.run("DELETE FROM srml.rulesets; TRUNCATE srml._history, srml._log")
    left = desk.generated()
    schemas = "SELECT nspname FROM pg_namespace WHERE nspname !~ '^(pg_|information_|srml$)'"
    for schema in desk.column(schemas):
        desk.run(SQL("DROP SCHEMA {} CASCADE").format(Identifier(schema)))
    desk.run("CREATE SCHEMA public; GRANT ALL ON SCHEMA public TO PUBLIC")
    for role in set(desk.column(roles)) - set(known):
        desk.run(SQL("DROP OWNED BY {0} CASCADE; DROP ROLE {0}").format(Identifier(role)))
    desk.notices.clear()
    assert left == [], "removing the rule sets left these behind"


@pytest.fixture
def billing(desk):
    desk.run(BILLING)
    return desk
