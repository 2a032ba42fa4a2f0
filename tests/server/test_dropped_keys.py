"""A transaction may drop a key that rules need, if it has added it again by the commit."""

import pytest

from tests.desk import ALL, BILLING, TOTAL, Desk, line, raises
from tests.server.test_schema_changes import assert_enforced

DROP = "ALTER TABLE line DROP CONSTRAINT line_invoice_id_fkey"
ADD = "ALTER TABLE line ADD CONSTRAINT again FOREIGN KEY (invoice_id) REFERENCES invoice"


@pytest.fixture
def ruled(billing):
    billing.load(*ALL)
    billing.run(line(1))
    return billing


@pytest.mark.parametrize(
    "steps",
    [
        [DROP, ADD],
        ["SET CONSTRAINTS ALL IMMEDIATE", DROP, f"{ADD} NOT VALID"],
        [  # As Django alters a foreign key.
            DROP,
            "ALTER TABLE invoice ALTER id TYPE bigint",
            "ALTER TABLE line ALTER invoice_id TYPE bigint",
            "UPDATE line SET invoice_id = 1 WHERE invoice_id IS NULL",
            "SET CONSTRAINTS ALL IMMEDIATE",
            "ALTER TABLE line ALTER invoice_id SET NOT NULL",
            f"{ADD} DEFERRABLE INITIALLY DEFERRED",
        ],
        [
            "ALTER TABLE invoice DROP CONSTRAINT invoice_pkey CASCADE",
            "ALTER TABLE invoice ADD PRIMARY KEY (id)",
            ADD,
        ],
    ],
)
def test_dropping_and_adding_a_key(ruled, steps):
    with ruled.conn.transaction():
        for step in steps:
            ruled.run(step)
    assert_enforced(ruled)
    assert ruled.rows("SELECT * FROM srml._postponed") == []


def test_a_commit_without_the_key_is_refused_and_names_it(ruled):
    with raises("2BP01") as caught, ruled.conn.transaction():
        ruled.run(DROP)
        ruled.run("SET CONSTRAINTS ALL IMMEDIATE; ALTER TABLE line ADD extra int")
    assert '"total"' in caught.text and "line_invoice_id_fkey on public.line" in caught.text
    assert_enforced(ruled)


def test_the_rules_may_go_instead(ruled):
    ruled.run(f"BEGIN; {DROP}; DELETE FROM srml.rulesets; COMMIT")
    assert ruled.triggers() == []


def test_rows_that_were_written_without_the_key_are_judged_again(billing):
    billing.load(TOTAL)
    billing.run(f"{line(1, amount=5)}; UPDATE invoice SET note = ''")
    billing.run(f"""BEGIN; {DROP}; {line(2, invoice=7, amount=3)};
                    INSERT INTO invoice VALUES (7, 1, 99); {ADD}; COMMIT""")
    assert billing.column("SELECT total FROM invoice ORDER BY id") == [5, 0, 0, 3]


def test_an_old_bad_row_does_not_block_it(billing):
    billing.run(line(1, qty=0))
    billing.load(*ALL)
    billing.run(f"BEGIN; {DROP}; {ADD}; COMMIT")
    assert billing.drift() == []


def test_a_foreign_key_that_is_not_enforced_is_only_a_reference(srml_db18):
    desk = Desk(srml_db18)
    desk.run(BILLING)
    desk.load(TOTAL.replace("sum(line/amount)", "count(line)"), ALL[0])
    desk.run("ALTER TABLE line ALTER CONSTRAINT line_invoice_id_fkey NOT ENFORCED")
    assert desk.drift() == []
    desk.run(f"{line(1, invoice=7)}; {line(2, invoice=1)}; INSERT INTO invoice VALUES (7, 1)")
    assert desk.value("UPDATE invoice SET id = 8 WHERE id = 1 RETURNING total") == 0
    assert desk.value("SELECT total FROM invoice WHERE id = 7") == 1
    desk.run("DELETE FROM line WHERE id = 2")
    desk.run("ALTER TABLE line ALTER CONSTRAINT line_invoice_id_fkey ENFORCED")
    assert desk.drift() == []
