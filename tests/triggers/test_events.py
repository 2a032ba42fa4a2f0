"""Rules with `on` and `$old`, and deferred rules."""

import psycopg
import pytest

from srml_pg.errors import RuleSetError
from tests.forms import rule
from tests.triggers.billing import DEFERRED_CAP, TOTAL, add, balances, bookkeeping, names, totals

HAS_LINES = rule("invoice", "has_lines", check="id < 9 or count(line) > 0", deferred="true")
FINAL = rule(
    "invoice",
    "final",
    on="update delete",
    check="$old/status != 'paid'",
    message="Invoice #{id} is paid",
)


def test_old_values(billing):
    billing.load(FINAL, TOTAL)
    billing.run("UPDATE invoice SET status = 'paid' WHERE id = 2")
    for statement in ("UPDATE invoice SET id = id + 10", "DELETE FROM invoice", add(2, 5)):
        assert [v["message"][:9] for v in billing.refused(statement)] in (
            ["Invoice 1"],
            ["Invoice 2"],
        )
    assert names(billing.refused("DELETE FROM customer")) == ["final"]
    assert names(billing.refused("TRUNCATE invoice CASCADE")) == ["final"]
    billing.run("UPDATE invoice SET note = 'x' WHERE id <> 2; DELETE FROM invoice WHERE id = 3")
    assert billing.violations() == []


def test_each_row_is_paired_with_its_own_old_version(billing):
    billing.run("INSERT INTO line (invoice_id, amount) SELECT 1, n FROM generate_series(1, 3000) n")
    billing.load(rule("line", "steps", on="update", check="amount = $old/amount + 1"))
    billing.run("UPDATE line SET id = -id, amount = amount + 1")
    (violation,) = billing.refused("UPDATE line SET amount = amount + (id <> -2500)::int")
    assert violation["key"] == {"id": -2500}


def test_a_price_is_copied_once(billing):
    price = rule(
        "line", "price", on="insert", target="amount", value="parent::product/price", mode="correct"
    )
    billing.load(price, TOTAL)
    assert billing.value(add(1, 0, product_id=2) + " RETURNING amount") == 20
    billing.run("UPDATE product SET price = 99; UPDATE line SET note = 'x'")
    assert totals(billing) == [20, 0, 0]


def test_a_correction_from_the_old_row(billing):
    billing.load(
        rule(
            "customer", "v", on="update", target="balance", value="$old/balance + 1", mode="correct"
        )
    )
    billing.run("UPDATE customer SET balance = 50; UPDATE customer SET credit = 1 WHERE id = 1")
    assert balances(billing) == [2, 1]


def test_a_deleted_row_still_has_its_children(billing):
    billing.load(rule("invoice", "unused", on="delete", check="empty(line)"))
    billing.run(add(1, 5))
    assert names(billing.refused("DELETE FROM invoice")) == ["unused"]
    billing.run("DELETE FROM invoice WHERE id > 1")


def test_a_relatives_change_does_not_judge_a_rule_with_on(billing):
    frozen = rule(
        "line", "frozen", on="insert update delete", check="not(parent::invoice/status = 'paid')"
    )
    billing.load(frozen)
    billing.run(add(1, 5))
    billing.run("UPDATE invoice SET status = 'paid' WHERE id = 1")
    for statement in (add(1, 1), "UPDATE line SET amount = 1", "DELETE FROM line"):
        assert names(billing.refused(statement)) == ["frozen"]


def test_a_deferred_rule_is_judged_at_commit(billing):
    billing.load(HAS_LINES)
    with billing.conn.transaction():
        billing.run("INSERT INTO invoice (id) VALUES (9), (10)")
        billing.run("UPDATE invoice SET id = 11 WHERE id = 10")
        billing.run(f"{add(9, 1)}; {add(11, 1)}")
    billing.run(
        "BEGIN; INSERT INTO invoice (id) VALUES (12); UPDATE invoice SET id = 13 WHERE id = 12"
    )
    assert [v["key"] for v in billing.refused("COMMIT")] == [{"id": 13}]
    billing.run("BEGIN; DELETE FROM line")
    assert names(billing.refused("COMMIT")) == ["has_lines", "has_lines"]
    billing.run("BEGIN; TRUNCATE line")
    assert names(billing.refused("COMMIT")) == ["has_lines", "has_lines"]
    billing.run("BEGIN; DELETE FROM line; DELETE FROM invoice; COMMIT")
    assert bookkeeping(billing) == 0


def test_set_constraints_and_savepoints(billing):
    billing.load(DEFERRED_CAP)
    billing.run(f"BEGIN; SAVEPOINT a; {add(1, 2000)}")
    assert names(billing.refused("SET CONSTRAINTS ALL IMMEDIATE")) == ["cap"]
    billing.run("ROLLBACK TO a; SET CONSTRAINTS ALL IMMEDIATE; SAVEPOINT b")
    assert names(billing.refused(add(1, 2000))) == ["cap"]
    billing.run(f"ROLLBACK TO b; SET CONSTRAINTS ALL DEFERRED; {add(1, 2000)}")
    # Judged and passed inside a savepoint, which is then undone: it must be judged again.
    billing.run("SAVEPOINT c; DELETE FROM line; SET CONSTRAINTS ALL IMMEDIATE; ROLLBACK TO c")
    assert names(billing.refused("COMMIT")) == ["cap"]
    billing.run(
        f"BEGIN; {add(1, 5)}; SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED;"
        f" {add(1, 2000)}"
    )
    assert names(billing.refused("COMMIT")) == ["cap"]


def test_deferred_corrections_and_rules_on_one_row(billing):
    billing.load(
        rule(
            "invoice",
            "total",
            target="total",
            value="sum(line/amount)",
            mode="correct",
            deferred="true",
        ),
        rule(
            "customer",
            "agrees",
            check="sum(invoice/total) = sum(invoice/line/amount)",
            deferred="true",
        ),
        rule("line", "noted", check="note", deferred="true"),
    )
    billing.run(f"BEGIN; {add(1, 5)}; {add(2, 6)}; UPDATE line SET note = 'x'; COMMIT")
    assert totals(billing) == [5, 6, 0]
    assert names(billing.refused(add(1, 5))) == ["noted"]


def test_a_deferred_rule_with_on(billing):
    billing.load(rule("invoice", "born_full", on="insert", check="line", deferred="true"))
    billing.run(
        f"BEGIN; INSERT INTO invoice (id) VALUES (9); {add(9, 1)}; COMMIT; DELETE FROM line"
    )
    with pytest.raises(psycopg.errors.CheckViolation), billing.conn.transaction():
        billing.run("INSERT INTO invoice (id) VALUES (10)")


def test_an_old_violation_of_another_deferred_rule_blocks_nothing(billing):
    billing.run(add(1, 5))
    billing.load(DEFERRED_CAP, rule("invoice", "noted", check="note", deferred="true"))
    billing.run("UPDATE line SET amount = 6")
    assert names(billing.refused("UPDATE line SET amount = 2000")) == ["cap"]


def test_what_cannot_wait_for_the_commit_is_refused(billing):
    with pytest.raises((psycopg.Error, RuleSetError), match="cannot be deferred on delete"):
        billing.load(rule("invoice", "r", on="delete", check="empty(line)", deferred="true"))


def test_a_deferred_rule_on_update_sees_a_row_that_moves_between_partitions(site):
    site.run("""CREATE TABLE split (id int PRIMARY KEY) PARTITION BY RANGE (id);
                CREATE TABLE low PARTITION OF split FOR VALUES FROM (0) TO (10);
                CREATE TABLE high PARTITION OF split DEFAULT; INSERT INTO split VALUES (1)""")
    site.load(rule("split", "grows", on="update", check="id > $old/id", deferred="true"))
    site.run("UPDATE split SET id = 20; BEGIN; UPDATE split SET id = 2")
    assert names(site.refused("COMMIT")) == ["grows"]
