"""The rows of a partition that is detached or dropped count as deleted."""

import pytest

from tests.desk import raises
from tests.forms import rule

SETTLED = rule("entry", "settled", on="delete", check="parent::account/closed")


@pytest.fixture
def ledger(desk):
    desk.run("""
        CREATE TABLE account (id int PRIMARY KEY, closed bool);
        CREATE TABLE entry (account_id int REFERENCES account, year int) PARTITION BY LIST (year);
        CREATE TABLE y_1 PARTITION OF entry FOR VALUES IN (1);
        CREATE TABLE later PARTITION OF entry FOR VALUES IN (2, 3) PARTITION BY LIST (year);
        CREATE TABLE y_2 PARTITION OF later FOR VALUES IN (2);
        CREATE TABLE y_21 PARTITION OF entry FOR VALUES IN (21);
        CREATE INDEX ON entry (account_id);
        INSERT INTO account VALUES (1, true), (2, false);
        INSERT INTO entry VALUES (1, 1), (2, 2)""")
    desk.load(SETTLED)
    return desk


def years(desk):
    return desk.column("SELECT year FROM entry ORDER BY 1")


def test_rows_that_may_not_be_deleted_keep_their_partition(ledger):
    for change in (
        "DROP TABLE y_2",
        "DROP TABLE later",
        "DO $$BEGIN EXECUTE 'DROP TABLE y' || '_2'; END$$",
        "ALTER TABLE later DETACH PARTITION y_2",
        "ALTER TABLE entry DETACH PARTITION later",
    ):
        assert ledger.broken(change) == ["settled"], change
    assert years(ledger) == [1, 2]


@pytest.mark.parametrize("change", ["DROP TABLE {}", "ALTER TABLE entry DETACH PARTITION {}"])
def test_other_partitions_may_go(ledger, change):
    ledger.run(change.format("y_21"))
    ledger.run(change.format("y_1"))
    assert (years(ledger), ledger.drift()) == ([2], [])


def test_a_partition_that_would_go_unjudged_is_refused(ledger):
    ledger.run("CREATE SCHEMA old; ALTER TABLE y_2 SET SCHEMA old")
    with raises("2BP01") as caught:
        ledger.run("DROP SCHEMA old CASCADE")
    assert "settled" in caught.text and "srml.suspend" in caught.text


def test_a_suspension_lets_any_go_until_the_transaction_ends(ledger):
    ledger.run("INSERT INTO entry VALUES (2, 1)")
    ledger.run("BEGIN; SELECT srml.suspend('entry'); DROP TABLE later; COMMIT")
    assert ledger.broken("DROP TABLE y_1") == ["settled"]


def test_a_rule_that_only_warns_stops_nothing(ledger):
    ledger.switch("warn")
    ledger.run("DROP TABLE later")
    assert years(ledger) == [1]


def test_dropping_a_table_with_a_like_name_locks_no_partition(ledger):
    ledger.run("CREATE TABLE y_2_import (); CREATE TABLE copy_1 (); BEGIN")
    ledger.run("DROP TABLE y_2_import, copy_1")
    assert ledger.column("SELECT mode FROM pg_locks WHERE relation = 'entry'::regclass") == []


@pytest.mark.parametrize("name", ['"Ü (2)+"', '"y""2"', "y" * 70])
def test_a_partition_is_found_by_any_name(ledger, name):
    ledger.run(f"ALTER TABLE y_2 RENAME TO {name}")
    assert ledger.broken(f"DROP TABLE public.{name}") == ["settled"]
