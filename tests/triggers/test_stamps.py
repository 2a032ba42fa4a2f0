"""A correction with `on` is computed once: under the lock, from the row as it was written."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.forms import rule, rule_file
from tests.triggers.billing import names
from tests.triggers.interleaving import Writer
from tests.triggers.pauses import add_pauses, overtakings
from tests.triggers.user_triggers import trigger

TABLES = """
CREATE TABLE account (id int PRIMARY KEY, balance int NOT NULL DEFAULT 0, rate int DEFAULT 1);
CREATE TABLE entry (id serial PRIMARY KEY, account_id int REFERENCES account, amount int,
                    after int, no int, rate int, UNIQUE (account_id, no));
INSERT INTO account (id) VALUES (1), (2)"""


def stamp(target, value, on="insert"):
    return rule("entry", target, target=target, value=value, mode="correct", on=on)


BALANCE = rule("account", "balance", target="balance", value="sum(entry/amount)", mode="correct")
AFTER = stamp("after", "parent::account/balance + amount")
NUMBER = stamp("no", "coalesce(max(../entry/no), 0) + 1")
RANK = rule("entry", "no", target="no", value="count(preceding-sibling::entry) + 1", mode="correct")


@pytest.fixture
def ledger(site):
    site.run(TABLES)
    return site


def post(*amounts, account=1):
    rows = ", ".join(f"({account}, {amount})" for amount in amounts)
    return f"INSERT INTO entry (account_id, amount) VALUES {rows}"


def column(site, name, account=1):
    return site.value(
        f"SELECT array_agg({name} ORDER BY id) FROM entry WHERE account_id = {account}"
    )


def test_a_stamp_reads_a_total_that_its_own_row_then_changes(ledger):
    ledger.load(BALANCE, AFTER)
    assert [ledger.value(f"{post(n)} RETURNING after") for n in (10, 5, -3)] == [10, 15, 12]
    ledger.run("UPDATE entry SET amount = 100 WHERE amount = 10")
    assert column(ledger, "after") == [10, 15, 12]
    assert ledger.value("SELECT balance FROM account WHERE id = 1") == 102


def test_a_stamp_on_update_reads_the_total_from_before_the_update(ledger):
    ledger.load(BALANCE, stamp("after", "parent::account/balance + amount - $old/amount", "update"))
    ledger.run(post(10, 5))
    assert ledger.value("UPDATE entry SET amount = 7 WHERE amount = 5 RETURNING after") == 17
    assert column(ledger, "after") == [None, 17]


def test_a_stamp_sees_the_earlier_rows_of_its_statement(ledger):
    ledger.load(BALANCE, stamp("after", "sum(../entry[id != current()/id]/amount) + amount"))
    ledger.run(post(10, 5, 1))
    assert column(ledger, "after") == [10, 15, 16]


def test_a_stamp_is_not_computed_again_when_its_statement_changes_the_source(ledger):
    ledger.load(stamp("rate", "../rate"))
    ledger.run(f"WITH a AS (UPDATE account SET rate = 2) {post(1)}")
    assert column(ledger, "rate") == [1]


def test_a_stamp_that_reads_its_own_target_is_applied_once(ledger):
    ledger.load(stamp("rate", "coalesce(rate, 0) + 1", "insert update"))
    ledger.run(post(1))
    ledger.run("UPDATE entry SET amount = 2")
    assert column(ledger, "rate") == [2]


def test_other_rules_judge_what_was_stamped(ledger):
    ledger.load(BALANCE, AFTER, rule("entry", "covered", check="after >= 0"))
    ledger.run(post(10))
    assert names(ledger.refused(post(-11))) == ["covered"]


def test_numbers_have_no_gaps_in_bulk(ledger):
    ledger.load(NUMBER, BALANCE)
    ledger.run(post(1))
    ledger.run("""INSERT INTO entry (account_id, amount, no)
                  SELECT 1 + n % 2, n, 77 FROM generate_series(1, 40) n""")
    with ledger.conn.cursor().copy("COPY entry (account_id, amount) FROM STDIN") as copy:
        copy.write("1\t1\n2\t1\n1\t1\n")
    ledger.run(f"WITH w AS ({post(1, 1)}) {post(1, account=2)}")
    ledger.run("""MERGE INTO entry USING generate_series(1, 2) n ON false
                  WHEN NOT MATCHED THEN INSERT (account_id, amount) VALUES (2, n)""")
    assert column(ledger, "no") == list(range(1, 26))
    assert column(ledger, "no", account=2) == list(range(1, 25))


def test_a_row_that_is_not_stored_uses_no_number(ledger):
    ledger.load(NUMBER, rule("entry", "positive", check="amount > 0"))
    ledger.run(post(1))
    ledger.refused(post(1, 0))
    ledger.run(f"BEGIN; SAVEPOINT s; {post(1)}; ROLLBACK TO s; {post(1)}; COMMIT")
    ledger.run("""INSERT INTO entry (id, account_id, amount) VALUES (1, 1, 1), (99, 1, 1)
                  ON CONFLICT (id) DO NOTHING""")
    assert column(ledger, "no") == [1, 2, 3]


@pytest.mark.parametrize("numbering", [NUMBER, RANK], ids=["stamp", "invariant"])
@pytest.mark.parametrize("commits", [True, False], ids=["commit", "rollback"])
def test_the_second_writer_waits_for_its_number(ledger, numbering, commits):
    ledger.load(numbering)
    first, second = Writer(ledger, "RC"), Writer(ledger, "RC")
    first.run(post(1))
    assert second.run(post(2)).waited
    first.run("COMMIT" if commits else "ROLLBACK").join()
    assert second.commit() is None
    assert column(ledger, "no") == ([1, 2] if commits else [1])


@pytest.mark.parametrize("level", ["RR", "S"])
def test_a_number_from_an_old_snapshot_is_a_failure_to_retry(ledger, level):
    ledger.load(NUMBER)
    late = Writer(ledger, level)
    ledger.run(post(1))
    assert late.run(post(2)).commit() == "40001"


def test_stamps_agree_wherever_a_writer_is_overtaken(ledger):
    add_pauses(ledger, "account", "entry")
    ledger.load(BALANCE, AFTER, NUMBER)
    for place, ends in overtakings(ledger, "DELETE FROM entry", post(10), post(5)):
        assert ends == (None, None), place
        stamps = ledger.rows("SELECT no, after FROM entry ORDER BY no")
        assert stamps in ([(1, 10), (2, 15)], [(1, 5), (2, 15)]), place


def test_numbers_have_no_gaps_among_many_writers(ledger):
    ledger.load(NUMBER, BALANCE)

    def write(conn):
        for _ in range(8):
            conn.execute(post(1, 1))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, [ledger.connect() for _ in range(4)]))
    assert sorted(column(ledger, "no")) == list(range(1, 65))


def test_the_second_writer_waits_for_its_number_under_a_deferrable_key(billing):
    billing.run("ALTER TABLE line DROP product_id, ADD no int")
    billing.run("ALTER TABLE line ADD UNIQUE (invoice_id, no) DEFERRABLE")
    number = "count(preceding-sibling::line) + 1"
    billing.load(rule("line", "no", target="no", value=number, mode="correct"))
    insert = "INSERT INTO line (invoice_id, amount) VALUES (1, 1)"
    one, other = (Writer(billing, "RC").run(insert) for _ in range(2))
    assert (one.commit(), other.commit()) == (None, None)
    assert billing.rows("SELECT no FROM line ORDER BY id") == [(1,), (2,)]


@pytest.mark.parametrize(
    "running", ["sum(preceding-sibling::move/amount) + amount", "sum(../move/amount)"]
)
def test_a_rule_on_insert_sees_a_correction_that_was_made_under_its_locks(site, running):
    site.run("""CREATE TABLE purse (id int PRIMARY KEY); INSERT INTO purse VALUES (1);
        CREATE TABLE move (id int PRIMARY KEY, purse_id int REFERENCES purse, amount int, rest int);
        INSERT INTO move VALUES (1, 1, 100, 100)""")
    site.load(
        rule("move", "rest", target="rest", value=running, mode="correct"),
        rule("move", "covered", check="rest >= 0", on="insert"),
    )
    assert names(site.refused("INSERT INTO move VALUES (2, 1, -500, 0)")) == ["rest"]
    first, second = Writer(site, "RC"), Writer(site, "RC")
    first.run("INSERT INTO move VALUES (2, 1, -80)")
    second.run("INSERT INTO move VALUES (3, 1, -80)")
    assert (first.commit(), second.commit()) == (None, "23514")


def test_a_total_that_a_stamp_has_used_is_kept_if_right_and_else_refused(site):
    site.run("""CREATE TABLE bill (id int PRIMARY KEY, total int, issued int);
        CREATE TABLE item (bill_id int REFERENCES bill, amount int)""")
    site.load(
        rule("bill", "total", target="total", value="sum(item/amount)", mode="correct"),
        rule("bill", "issued", target="issued", value="total", mode="correct", on="insert"),
    )
    both = (
        "WITH b AS (INSERT INTO bill VALUES (1, {}) RETURNING id) INSERT INTO item SELECT id, 50"
        " FROM b"
    )
    assert names(site.refused(both.format(1))) == ["total"]
    site.run(both.format(50))
    assert site.rows("SELECT total, issued FROM bill") == [(50, 50)]


def test_a_rule_on_insert_does_not_rely_on_a_running_total_that_lags(site):
    site.run("""CREATE TABLE purse (id int PRIMARY KEY); INSERT INTO purse VALUES (1);
        CREATE TABLE hold (purse_id int REFERENCES purse, amount int);
        CREATE TABLE payout (id int PRIMARY KEY, purse_id int REFERENCES purse, held int)""")
    site.load(
        rule("payout", "held", target="held", value="sum(../hold/amount)", mode="correct"),
        rule("payout", "free", check="held <= 100", on="insert"),
    )
    site.run("INSERT INTO hold SELECT 1, 1 FROM generate_series(1, 20)")
    both = """WITH h AS (INSERT INTO hold VALUES (1, 500) RETURNING purse_id)
              INSERT INTO payout SELECT 1, purse_id FROM h"""
    assert names(site.refused(both)) == ["free"]


def test_a_rule_on_update_that_computes_the_total_cannot_be_given_another(site):
    site.run("""CREATE TABLE bill (id int PRIMARY KEY, total int, approved bool NOT NULL);
        CREATE TABLE item (bill_id int REFERENCES bill, amount int); CREATE TABLE knock ()""")
    limit = "OLD.approved or not(approved) or sum(item/amount) <= 100"
    site.load(
        rule("bill", "total", target="total", value="sum(item/amount)", mode="correct"),
        rule("bill", "limit", check=limit, on="update"),
    )
    site.run("INSERT INTO bill VALUES (1, 0, false); INSERT INTO item VALUES (1, 500)")
    approve = "UPDATE bill SET approved = true, total = 1"
    trigger(site, "knock", "AFTER INSERT", "knock", f"{approve}; RETURN NULL")
    for write in (
        f"WITH x AS ({approve}) DELETE FROM item WHERE amount < 0",
        "INSERT INTO knock SELECT",
    ):
        assert names(site.refused(write)) == ["limit"]


def test_a_stamp_follows_the_correction_of_what_its_generated_column_is_made_of(site):
    site.run("""CREATE TABLE good (id int PRIMARY KEY, price int); INSERT INTO good VALUES (1, 100);
        CREATE TABLE sold (good_id int REFERENCES good, price int, fee int,
                           amount int GENERATED ALWAYS AS (2 * price) STORED)""")
    site.load(
        rule("sold", "fee", target="fee", value="amount", mode="correct", on="insert"),
        rule("sold", "price", target="price", value="../price", mode="correct", on="insert"),
    )
    site.run("INSERT INTO sold VALUES (1, 1)")
    assert site.rows("SELECT amount, fee FROM sold") == [(200, 200)]


def test_a_default_is_no_value_of_the_writers(site):
    site.run("""CREATE TABLE purse (id int PRIMARY KEY); INSERT INTO purse VALUES (1);
        CREATE TABLE move (id int PRIMARY KEY, purse_id int REFERENCES purse, amount int,
                           rest int NOT NULL DEFAULT 0)""")
    chained = "sum(../move[id = NEW.id - 1]/rest) + amount"
    site.load(
        rule("move", "rest", target="rest", value=chained, mode="correct"),
        rule("move", "covered", check="rest >= 0", on="insert"),
    )
    site.run("INSERT INTO move VALUES (1, 1, 100), (2, 1, -30)")
    assert names(site.refused("INSERT INTO move VALUES (3, 1, -80)")) == ["covered"]


@pytest.fixture
def folios(site):
    site.run("""
        CREATE TABLE binder (id int PRIMARY KEY);
        CREATE TABLE folio (id int PRIMARY KEY, binder_id int NOT NULL REFERENCES binder,
                            filed bool NOT NULL DEFAULT false, no int);
        INSERT INTO binder VALUES (1), (2);
        INSERT INTO folio VALUES (1, 1, true, 1), (2, 1, true, 2), (3, 1, false, NULL)""")
    return site


NEXT = "coalesce(max(../folio/no), 0) + 1"
RENUMBERINGS = [
    (f"if (filed = OLD.filed) then OLD.no else {NEXT}", "filed = true, no = 500 WHERE id = 3", 3),
    (f"if (filed = OLD.filed) then OLD.no else {NEXT}", "no = 500 WHERE id = 2", 2),
    (f"if (binder_id = OLD.binder_id) then OLD.no else {NEXT}", "binder_id = 2 WHERE id = 2", 1),
    (NEXT, "no = 0 WHERE id = 2", 3),
]


@pytest.mark.parametrize(("value", "change", "number"), RENUMBERINGS)
def test_a_number_given_on_update_leaves_no_gap(folios, value, change, number):
    stamp = rule("folio", "no", target="no", value=value, mode="correct", on="update")
    if not folios.compiled:
        store = "INSERT INTO srml.rulesets (name, xsd, enforcement) VALUES ('trial', %s, 'warn')"
        with folios.conn.transaction(force_rollback=True):
            folios.run(store, [rule_file(stamp)])
            folios.run(f"UPDATE folio SET {change}")
            assert folios.rows("SELECT expected FROM srml.log") == [(str(number),)]
    folios.load(stamp)
    assert folios.value(f"UPDATE folio SET {change} RETURNING no") == number
