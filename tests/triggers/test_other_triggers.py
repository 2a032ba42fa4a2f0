"""Rules beside the user's own triggers and generated columns."""

import pytest

from tests.forms import rule
from tests.triggers.billing import TOTAL, add, names, totals
from tests.triggers.user_triggers import trigger


@pytest.mark.parametrize("name", ["a", "~~last"])
def test_a_row_is_judged_as_other_triggers_leave_it(billing, name):
    billing.load(TOTAL, rule("line", "small", check="amount < 100"))
    trigger(billing, name, "BEFORE INSERT", "line", "NEW.amount := NEW.amount * 10; RETURN NEW")
    billing.run(add(1, 5))
    assert totals(billing) == [50, 0, 0]
    assert names(billing.refused(add(1, 50))) == ["small"]


def test_a_correction_sees_what_other_triggers_wrote(billing):
    billing.load(rule("line", "note", target="note", value="amount * 2", mode="correct"))
    trigger(billing, "zzz", "BEFORE INSERT", "line", "NEW.amount := 4; RETURN NEW")
    assert billing.value(add(1, 1) + " RETURNING note") == "8"
    trigger(billing, "~~last", "BEFORE INSERT", "line", "NEW.note := 'mine'; RETURN NEW")
    assert names(billing.refused(add(1, 1))) == ["note"]


@pytest.mark.parametrize("name", ["a", "~~last"])
@pytest.mark.parametrize("body", ["RETURN NULL", "NEW.total := OLD.total; RETURN NEW"])
def test_a_correction_that_another_trigger_undoes_is_a_violation(billing, name, body):
    billing.load(TOTAL)
    trigger(billing, name, "BEFORE UPDATE", "invoice", body)
    assert names(billing.refused(add(1, 5))) == ["total"]


def test_a_correction_fires_the_tables_triggers_once_and_they_find_their_tables(billing):
    billing.run("CREATE TABLE audit (total numeric, note text)")
    billing.load(TOTAL, rule("invoice", "n", target="note", value="count(line)", mode="correct"))
    body = "INSERT INTO audit VALUES (NEW.total, NEW.note); RETURN NULL"
    trigger(billing, "audit", "AFTER UPDATE OF total", "invoice", body)
    billing.run("INSERT INTO line (invoice_id, amount) VALUES (1, 2), (1, 3)")
    assert billing.rows("TABLE audit") == [(5, "2")]


def test_writes_from_inside_another_trigger(billing):
    billing.load(TOTAL)
    body = (
        "UPDATE invoice SET total = 77;"
        " INSERT INTO line (invoice_id, amount) VALUES (2, 3); RETURN NULL"
    )
    trigger(billing, "meddle", "AFTER INSERT", "product", body)
    billing.run("INSERT INTO product VALUES (9, 1)")
    assert totals(billing) == [0, 3, 0]


def test_generated_columns(site):
    site.run("""CREATE TABLE a (id int PRIMARY KEY, total int);
                CREATE TABLE b (a_id int REFERENCES a, n int,
                    twice int GENERATED ALWAYS AS (2 * n) STORED,
                                label text)""")
    site.load(
        rule("b", "label", target="label", value="concat('#', twice)", mode="correct"),
        rule("b", "floor", target="n", value="max((n, 1))", mode="correct"),
        rule("b", "small", check="twice < 10"),
        rule("a", "total", target="total", value="sum(b/twice)", mode="correct"),
    )
    site.run("INSERT INTO a VALUES (1)")
    assert site.value("INSERT INTO b (a_id, n) VALUES (1, -3) RETURNING label") == "#2"
    assert site.value("UPDATE b SET n = 4 RETURNING label") == "#8"
    assert site.value("SELECT total FROM a") == 8
    assert names(site.refused("UPDATE b SET n = 5")) == ["small"]


def test_a_trigger_that_meddles_with_another_target_during_a_correction(billing):
    billing.load(TOTAL, rule("invoice", "n", target="note", value="count(line)", mode="correct"))
    billing.run(add(1, 5))
    trigger(billing, "~~last", "BEFORE UPDATE", "invoice", "NEW.note := 'mine'; RETURN NEW")
    assert names(billing.refused("UPDATE line SET amount = 6, id = 1")) == ["n"]
    assert names(billing.refused("UPDATE line SET amount = 6")) == ["n"]


def test_a_trigger_that_changes_the_key_during_a_correction(billing):
    billing.load(TOTAL)
    trigger(billing, "renumber", "BEFORE UPDATE", "invoice", "NEW.id := OLD.id + 10; RETURN NEW")
    billing.run(add(1, 5))
    assert billing.rows("SELECT id, total FROM invoice WHERE total > 0") == [(11, 5)]
    assert billing.violations() == []
