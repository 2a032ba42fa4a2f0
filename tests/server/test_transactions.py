"""Changes to rules are transactional, and get in nobody's way for longer than they must."""

import pytest

from tests.desk import ALL, AMOUNT, POSITIVE, TOTAL, line, raises
from tests.forms import rule

OLD = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1"


def at_most(n):
    return rule("line", "most", check=f"qty <= {n}")


def add(id, ruleset="rules"):
    return f"SELECT srml.add_rule('{ruleset}', '{id}', 'line', assert => 'qty > 0')"


@pytest.mark.parametrize("sql", ["on", "off"])
def test_other_connections_follow_at_commit_and_never_after_a_rollback(billing, sql):
    billing.run(f"SET srml.generated_sql = {sql}")
    billing.load(at_most(1))
    pooled = billing.another()
    pooled.run("PREPARE put(int, int) AS INSERT INTO line (id, qty) VALUES ($1, $2)")
    assert pooled.broken("EXECUTE put(1, 2)") == ["most"]
    with billing.conn.transaction():
        billing.load(at_most(2))
        with billing.conn.transaction(force_rollback=True):
            billing.load(at_most(9))
            billing.run(line(1, qty=9))
        with raises("23514"), billing.conn.transaction():
            billing.run(line(1, qty=9))
        with billing.conn.transaction(force_rollback=True):
            billing.run("DELETE FROM srml.rulesets")
    pooled.run("EXECUTE put(1, 2)")
    with billing.conn.transaction(force_rollback=True):
        billing.load(at_most(1))
        assert len(billing.scan("violations('rules')")) == 1
    assert billing.scan("violations('rules')") == []
    assert pooled.broken("EXECUTE put(2, 3)") == billing.broken(line(2, qty=3)) == ["most"]
    assert billing.value("SELECT count(*) FROM srml.history") == 2


def test_an_old_snapshot_gets_the_new_rules_or_a_retry(billing):
    billing.load(at_most(9))
    local, linked, reader = (billing.another() for _ in range(3))
    for each in (local, linked, reader):
        each.run(OLD)
    billing.load(at_most(1), AMOUNT)
    assert local.broken(line(1, qty=2)) == ["most"]
    reader.error("40001", "SELECT srml.corrected(ROW(1, 1, 1, 1, 1, '')::public.line)")
    billing.load(TOTAL)
    linked.error("40001", line(1))


@pytest.mark.parametrize("second", ["rules", "other"])
def test_loads_take_turns_and_lose_no_rule(billing, second):
    other = billing.another()
    billing.run(f"BEGIN; {add('a')}")
    waiting = other.start(add("b", second), billing)
    billing.run(f"{add('c', second)}; COMMIT")
    assert waiting.result() == [("",)]
    assert sorted(billing.broken(line(1, qty=0))) == ["a", "b", "c"]
    assert billing.drift() == []


@pytest.mark.parametrize(
    ("meanwhile", "then"),
    [
        (add("a", "other"), add("b")),
        ("ALTER TABLE line DROP qty", add("b")),
        ("CREATE TABLE heir () INHERITS (line)", add("b")),
        (add("a"), "ALTER TABLE line DROP qty"),
        (add("a"), "ALTER TABLE line RENAME qty TO n"),
        (add("a"), "DROP TABLE line"),
    ],
)
def test_an_old_snapshot_cannot_miss_a_load_or_a_schema_change(billing, meanwhile, then):
    other = billing.another()
    billing.run(OLD)
    other.run(meanwhile)
    billing.error("40001", then)


def test_loads_and_schema_changes_work_at_serializable(billing):
    billing.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT 1")
    billing.another().run(line(1))
    billing.load(*ALL)
    billing.run("ALTER TABLE line ADD extra int; ALTER TABLE line RENAME TO item; COMMIT")
    assert billing.broken("UPDATE item SET qty = 0") == ["positive"]


def test_a_load_sees_a_schema_change_that_it_waited_for(billing):
    other = billing.another()
    other.run("BEGIN; ALTER TABLE line DROP qty")
    loading = billing.start(add("a"), other)
    other.run("COMMIT")
    assert loading.result() == "22023"


def test_no_change_of_rules_waits_for_a_reader(billing):
    billing.load(*ALL, rule("invoice", "few", check="count(line) < 9", deferred="true"))
    dump = billing.another()
    tables = "SELECT string_agg(oid::regclass::text, ', ') FROM pg_class WHERE relkind = 'r' AND "
    ours = "relnamespace::regnamespace IN ('public', 'srml')"
    dump.run(f"BEGIN; LOCK {dump.value(tables + ours)} IN ACCESS SHARE MODE")
    billing.run("SET lock_timeout = '5s'")
    billing.run(add("more"))
    assert billing.notices == []
    billing.switch("warn")
    assert billing.value(line(1, qty=0) + " RETURNING amount") is None
    billing.switch("enforce")
    assert billing.broken(line(2, qty=0)) == ["positive", "more"]
    billing.switch("off")
    assert billing.value(line(2, qty=0) + " RETURNING amount") is None
    billing.run("UPDATE line SET qty = -1; DELETE FROM line WHERE id = 1")
    assert {problem for *_, problem in billing.drift()} == {"stale"}
    dump.run("COMMIT")
    billing.run("UPDATE srml.rulesets SET xsd = xsd WHERE false")
    assert billing.triggers() == billing.generated() == []


def test_a_load_does_not_deadlock_with_a_writer_that_goes_the_other_way(billing):
    billing.load(*ALL)
    writer = billing.another()
    writer.run(f"BEGIN; {line(1, 'NULL')}")
    loading = billing.start(add("more"), writer)
    writer.run("UPDATE line SET invoice_id = 1; COMMIT")
    assert loading.result() == [("",)]
    assert billing.value("SELECT balance FROM customer WHERE id = 1") == 10


@pytest.mark.parametrize("on", [{}, {"on": "insert"}])
@pytest.mark.parametrize("change", ["DELETE FROM srml.rulesets", "ALTER TABLE invoice RENAME TO b"])
def test_a_deferred_rule_that_is_owed_is_not_dropped(billing, on, change):
    billing.load(rule("invoice", "filled", check="exists(line)", deferred="true", **on))
    billing.run("BEGIN; INSERT INTO invoice VALUES (9)")
    assert "SET CONSTRAINTS" in billing.error("55006", change)


def test_a_reload_keeps_what_is_owed(billing):
    billing.load(rule("invoice", "filled", check="exists(line)", deferred="true"))
    billing.run(f"BEGIN; INSERT INTO invoice VALUES (9); {add('more')}")
    assert billing.broken("COMMIT") == ["filled"]


POLLED = """DO LANGUAGE plpython3u $$
from unittest.mock import patch
from srml_pg.engine import cancellation
from srml_pg.server import cancellation as server
import sys

def cancel():
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.endswith("{inside}"):
        frame = frame.f_back
    if frame:
        cancellation.set_poll(None)
        plpy.execute("SELECT pg_cancel_backend(pg_backend_pid()), pg_sleep(1)")

with patch.object(cancellation, "INTERVAL", 0):
    cancellation.set_poll(cancel)
    try:
        plpy.execute(\"""{statement}\""")
    finally:
        cancellation.set_poll(server.poll)
$$"""


@pytest.mark.parametrize(
    ("statement", "inside"),
    [
        (add("more"), "xml/splicer.py"),
        ("UPDATE srml.rulesets SET xsd = xsd", "expressions/parser.py"),
        (add("more"), "triggers/generate.py"),
        ("ALTER TABLE line ADD extra int", "plan/path_binder.py"),
        ("SELECT srml.violations('rules')", "plan/path_binder.py"),
        ("SELECT srml.repair('rules')", "rows/check_queries.py"),
        ("SELECT srml._drift()", "plan/serializer.py"),
    ],
)
def test_every_stage_can_be_cancelled(billing, statement, inside):
    billing.load(POSITIVE, AMOUNT)
    billing.run("SET statement_timeout = '1h'")
    billing.error("57014", POLLED.format(statement=statement, inside=inside))
    assert billing.broken(line(1, qty=0)) == ["positive"]


def test_a_long_load_can_be_cancelled_where_no_timeout_is_set(billing):
    billing.load(*ALL)
    reload = POLLED.format(statement=add("more"), inside="generate.py")
    billing.error("57014", reload.replace("with ", 'with patch.object(server, "PATIENCE", 0), '))


def test_a_large_load_ends_at_the_timeout(billing):
    billing.run("SET statement_timeout = 100")
    with raises("57014") as caught:
        billing.load(*(rule("line", f"r{n}", check=f"qty > -{n}") for n in range(9000)))
    assert caught.value.diag.message_primary.endswith("due to statement timeout")
    assert "spiexceptions" not in str(caught.value)


def test_a_new_connections_first_write_imports_only_the_evaluator(billing):
    billing.run("SET srml.generated_sql = off")
    billing.load(*ALL)
    writer = billing.another()
    writer.run(line(1))
    writer.run("DO 'import sys; plpy.notice(list(sys.modules))' LANGUAGE plpython3u")
    (modules,) = writer.notices
    assert "srml_pg.engine.judge" in modules
    assert [
        name for name in ("lxml", "expressions.parser", "sqlgen.terms") if name in modules
    ] == []
