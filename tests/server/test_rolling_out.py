"""warn, off, the log and the history."""

import pytest

from tests.desk import ALL, AMOUNT, POSITIVE, TOTAL, line
from tests.forms import rule, rule_file


def logged(desk):
    """Empties the log, and returns what was in it."""
    rows = desk.rows("DELETE FROM srml.log RETURNING action, rule, key -> 'id', found, expected")
    return sorted(rows, key=str)


@pytest.mark.parametrize("sql", ["on", "off"])
def test_warn_changes_and_blocks_nothing(billing, sql):
    billing.run(f"SET srml.generated_sql = {sql}")
    billing.load(POSITIVE, AMOUNT, enforcement="warn")
    billing.run(line(1, qty=2, amount=20))
    assert billing.notices == logged(billing) == []
    assert billing.value(line(2, qty=-1, amount=5) + " RETURNING amount") == 5
    assert logged(billing) == [
        ("would correct", "amount", 2, "5", "-10"),
        ("would refuse", "positive", 2, None, None),
    ]
    (warning,) = billing.notices
    assert warning.startswith("WARNING:") and "Found=[5]. Expecting=[-10]" in warning


def test_warn_follows_corrections_up_to_the_rule_that_would_refuse(billing):
    billing.load(*ALL, enforcement="warn")
    billing.run(line(1, qty=200, amount=2000))
    assert logged(billing) == [
        ("would correct", "balance", 1, "0", "2000"),
        ("would correct", "total", 1, "0", "2000"),
        ("would refuse", "credit", 1, None, None),
    ]
    assert billing.value("SELECT sum(total) FROM invoice") == 0


def test_warn_judges_a_row_as_it_would_be_corrected(billing):
    billing.load(AMOUNT, rule("line", "small", check="amount < 100"), enforcement="warn")
    billing.run(f"{line(1, amount=500)}; {line(2, qty=50, amount=1)}")
    assert [row[:3] for row in logged(billing)] == [
        ("would correct", "amount", 1),
        ("would correct", "amount", 2),
        ("would refuse", "small", 2),
    ]


def test_warn_with_deferred_rules_events_and_truncate(billing):
    billing.load(
        POSITIVE,
        rule("invoice", "filled", check="exists(line)", deferred="true"),
        rule("line", "kept", on="delete", check="id != 1"),
        rule("line", "stamp", on="insert", target="note", value="qty", mode="correct"),
        enforcement="warn",
    )
    billing.run("BEGIN; INSERT INTO invoice VALUES (8), (9)")
    billing.run("INSERT INTO line (id, invoice_id, qty, note) VALUES (1, 9, 0, '0'), (2, 9, 5, '')")
    assert logged(billing) == [
        ("would correct", "stamp", 2, "", "5"),
        ("would refuse", "positive", 1, None, None),
    ]
    billing.run("COMMIT")
    assert [row[1:3] for row in logged(billing)] == [("filled", 8)]
    billing.run("TRUNCATE line")
    assert {row[1:3] for row in logged(billing)} >= {("kept", 1), ("filled", 9)}


def test_warn_makes_no_writer_wait_or_retry(billing):
    other = billing.another()
    other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    billing.load(TOTAL, enforcement="warn")
    other.run(line(1, amount=1))
    billing.run(f"SET lock_timeout = '5s'; {line(2, amount=1)}")
    other.run("COMMIT")
    assert len(logged(billing)) == 2


def test_warn_beside_a_rule_set_that_is_enforced(billing):
    billing.load(AMOUNT)
    billing.load(rule("line", "small", check="amount < 5"), name="trial", enforcement="warn")
    assert billing.value(line(1) + " RETURNING amount") == 10
    assert billing.rows("SELECT ruleset, action FROM srml.log") == [("trial", "would refuse")]


def test_logging_leaves_lastval_alone(billing):
    billing.load(POSITIVE, enforcement="warn")
    billing.run("CREATE SEQUENCE ids START 70")
    billing.run(line("nextval('ids')", qty=0) + ", (nextval('ids'), 1, 0, 0, 0)")
    assert billing.value("SELECT lastval()") == 71
    assert billing.column("SELECT logged_by FROM srml.log") == ["postgres"] * 2


@pytest.mark.parametrize("sql", ["on", "off"])
def test_only_corrections_that_were_stored_are_logged(billing, sql):
    billing.run(f"SET srml.generated_sql = {sql}")
    billing.load(AMOUNT, TOTAL)
    billing.run(line(9, 2))
    assert logged(billing) == []
    billing.run("UPDATE srml.rulesets SET log_corrections = true")
    billing.run(line(1, amount=3))
    assert logged(billing) == [
        ("corrected", "amount", 1, "3", "10"),
        ("corrected", "total", 1, "0", "10"),
    ]
    billing.run(line(1, qty=5) + " ON CONFLICT DO NOTHING")
    billing.run(f"BEGIN; {line(2)}; ROLLBACK")
    billing.run(f"BEGIN; SAVEPOINT s; {line(2)}; ROLLBACK TO s; {line(2, qty=0, amount=0)}; COMMIT")
    assert logged(billing) == []
    billing.run(line(1, qty=5) + " ON CONFLICT (id) DO UPDATE SET qty = 2")
    assert logged(billing) == [
        ("corrected", "amount", 1, "10", "20"),
        ("corrected", "total", 1, "10", "20"),
    ]


def test_off_leaves_nothing_on_the_tables(billing):
    billing.load(*ALL, rule("invoice", "few", check="count(line) < 9", deferred="true"))
    assert billing.triggers() == ["customer", "invoice", "line"]
    billing.switch("off")
    assert billing.triggers() == billing.generated() == billing.drift() == []
    billing.run(line(1, qty=0))
    billing.switch("enforce")
    assert billing.broken(line(2, qty=0)) == ["positive"]


def test_history_lets_a_version_be_put_back(billing):
    billing.load(POSITIVE)
    billing.load(AMOUNT, enforcement="warn")
    billing.run("""UPDATE srml.rulesets s SET (xsd, enforcement) = (h.xsd, h.enforcement)
                   FROM srml.history h WHERE (h.ruleset, h.version) = (s.name, 1)""")
    assert billing.broken(line(1, qty=0)) == ["positive"]
    billing.run("UPDATE srml.rulesets SET name = 'new'")
    assert billing.broken(line(1, qty=0)) == ["positive"]
    billing.run("TRUNCATE srml.rulesets")
    assert billing.rows("SELECT ruleset, version, operation, enforcement FROM srml.history") == [
        ("new", 1, "insert", "enforce"),
        ("new", 2, "delete", "enforce"),
        ("rules", 1, "insert", "enforce"),
        ("rules", 2, "update", "warn"),
        ("rules", 3, "update", "enforce"),
        ("rules", 4, "delete", "enforce"),
    ]
    last = "SELECT xsd, changed_by, changed_at <= now() FROM srml.history WHERE version = 4"
    assert billing.rows(last) == [(rule_file(POSITIVE), "postgres", True)]
