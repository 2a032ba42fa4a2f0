"""A rule with `on` holds for totals as corrected, whenever that correction comes."""

import json
import random

import psycopg
import pytest

from tests.forms import rule, rule_file
from tests.triggers.interleaving import LEVELS, Writer


def correct(root, target, value, **options):
    return rule(root, target, target=target, value=value, mode="correct", **options)


def limit(column="total", **options):
    check = f"$old/approved or not(approved) or {column} <= 1000"
    return rule("bill", "limit", check=check, on="update", **options)


def refused_by(site, sql):
    try:
        site.conn.execute(sql)
    except psycopg.errors.CheckViolation as error:
        return json.loads(error.diag.message_detail)[0]["rule"]
    return None


TOTAL = correct("bill", "total", "sum(item/amount)")
LATE_TOTAL = correct("bill", "total", "sum(item/amount)", deferred="true")
PAID = correct("bill", "paid", "if ($old/approved) then $old/paid else total", on="update")
APPROVE = "UPDATE bill SET approved = true"
ADD = "INSERT INTO item (bill_id, amount) VALUES (1, {})"
IDLE = "WITH x AS (DELETE FROM item WHERE false RETURNING 1)"

# Each way in which the approval comes before its total is right.
WAYS = {
    "deferred": (LATE_TOTAL, f"{ADD}; {APPROVE}"),
    "immediate": (LATE_TOTAL, f"{ADD}; {APPROVE}; SET CONSTRAINTS ALL IMMEDIATE"),
    "one statement": (TOTAL, f"WITH x AS ({ADD} RETURNING 1) {APPROVE} FROM x"),
    "given": (TOTAL, f"{ADD}; {IDLE} {APPROVE}, total = 1 WHERE NOT EXISTS (TABLE x)"),
    "in a trigger": (TOTAL, f"{ADD}; INSERT INTO request DEFAULT VALUES"),
}


@pytest.fixture
def bills(site):
    site.run(f"""
        CREATE TABLE bill (id int PRIMARY KEY, up int REFERENCES bill, own int DEFAULT 0,
            total int, gross int, copy int GENERATED ALWAYS AS (total) STORED,
            approved bool NOT NULL DEFAULT false, paid int);
        CREATE TABLE item (id serial PRIMARY KEY, bill_id int REFERENCES bill, amount int);
        INSERT INTO bill (id, total, gross) VALUES (1, 0, 0), (2, 0, 0);
        CREATE TABLE request ();
        CREATE FUNCTION approve() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN {APPROVE}, total = 1; RETURN NULL; END';
        CREATE TRIGGER approve AFTER INSERT ON request EXECUTE FUNCTION approve()""")
    return site


@pytest.mark.parametrize(("total", "writes"), WAYS.values(), ids=WAYS)
def test_a_limit_holds_for_the_corrected_total(bills, total, writes):
    bills.load(total, limit())
    assert refused_by(bills, writes.format(1001)) == "limit"
    assert refused_by(bills, writes.format(1000)) is None
    assert bills.rows("SELECT total, approved FROM bill ORDER BY id") == [(1000, True), (0, True)]
    assert refused_by(bills, ADD.format(1)) is None


@pytest.mark.parametrize("check", [limit("gross"), limit("copy"), limit(deferred="true")])
def test_so_does_a_deferred_limit_and_one_on_what_follows_from_the_total(bills, check):
    bills.load(LATE_TOTAL, correct("bill", "gross", "total + 0"), check)
    assert refused_by(bills, f"{ADD.format(1001)}; {APPROVE} WHERE id = 1") == "limit"
    assert refused_by(bills, f"{ADD.format(1000)}; {APPROVE} WHERE id = 1") is None


def test_a_row_may_be_deleted_meanwhile_but_cannot_hide_under_another_key(bills):
    bills.run("""ALTER TABLE item DROP CONSTRAINT item_bill_id_fkey,
                 ADD FOREIGN KEY (bill_id) REFERENCES bill ON UPDATE CASCADE ON DELETE CASCADE""")
    bills.load(LATE_TOTAL, limit())
    writes = f"{ADD.format(1001)}; {APPROVE}"
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="cannot change its key"):
        bills.run(f"{writes}; UPDATE bill SET id = 3, approved = false WHERE id = 1")
    assert refused_by(bills, f"{writes}, id = id + 2") == "limit"
    assert refused_by(bills, f"{writes}; DELETE FROM bill WHERE id = 1") is None


@pytest.mark.parametrize("check", [limit(), PAID], ids=["assertion", "stamp"])
def test_nor_can_it_be_given_another_key_before_it_is_queued(bills, check):
    bills.run("""
        ALTER TABLE item DROP CONSTRAINT item_bill_id_fkey,
            ADD FOREIGN KEY (bill_id) REFERENCES bill ON UPDATE CASCADE ON DELETE CASCADE;
        CREATE FUNCTION file() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            UPDATE bill SET id = 101 WHERE id = 1 AND NEW.id = 1;
            DELETE FROM bill WHERE id = 2 AND NEW.id = 2;
            RETURN NULL; END $$;
        CREATE TRIGGER file AFTER UPDATE OF approved ON bill FOR EACH ROW EXECUTE FUNCTION file()
        """)
    bills.load(LATE_TOTAL, check)
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="cannot change its key"):
        bills.run(f"{ADD.format(1001)}; {APPROVE} WHERE id = 1")
    bills.run(f"INSERT INTO bill (id, approved) VALUES (3, true); {APPROVE} WHERE id = 2")
    assert bills.rows("SELECT id FROM bill ORDER BY id") == [(1,), (3,)]


def test_a_second_verdict_waits_for_a_parent_that_has_yet_to_come(bills):
    bills.run("""CREATE TABLE plan (id int PRIMARY KEY, price int);
                 ALTER TABLE bill ADD plan_id int REFERENCES plan INITIALLY DEFERRED""")
    bills.load(correct("bill", "total", "parent::plan/price"), limit())
    writes = f"{APPROVE}, plan_id = 7, total = 0 WHERE id = 1; INSERT INTO plan VALUES (7, {{}})"
    assert refused_by(bills, writes.format(1001)) == "limit"
    assert refused_by(bills, writes.format(1000)) is None


@pytest.mark.parametrize("site", ["extension"], indirect=True)
@pytest.mark.parametrize(("total", "writes"), WAYS.values(), ids=WAYS)
def test_warn_mode_says_the_same(bills, total, writes):
    store = "INSERT INTO srml.rulesets (name, xsd, enforcement) VALUES ('trial', %s, 'warn')"
    bills.conn.execute(store, [rule_file(total, limit())])
    warned = "SELECT count(*) > 0 FROM srml.log WHERE rule = 'limit'"
    bills.run(writes.format(1000))
    assert not bills.value(warned)
    bills.run("DELETE FROM item; UPDATE bill SET approved = false, total = 0")
    bills.run(writes.format(1001))
    assert bills.value(warned)


@pytest.mark.parametrize("site", ["extension"], indirect=True)
def test_warn_mode_does_not_judge_a_total_that_would_never_be_stored(bills):
    frozen = rule("bill", "frozen", check="not($old/approved) or total = $old/total", on="update")
    store = "INSERT INTO srml.rulesets (name, xsd, enforcement) VALUES ('trial', %s, 'warn')"
    bills.conn.execute(store, [rule_file(TOTAL, frozen)])
    bills.run(f"{APPROVE}, total = 1 WHERE id = 1")
    assert bills.rows("SELECT rule, action FROM srml.log") == [("total", "would correct")]


@pytest.mark.parametrize(
    ("other", "check"),
    [
        (correct("bill", "gross", "count(item)"), "gross = $old/gross or total <= 1000"),
        (correct("bill", "gross", "total", on="update"), "$old/approved or gross <= 1000"),
    ],
    ids=["a corrected change", "through a stamp"],
)
def test_other_corrections_of_the_row_hide_nothing(bills, other, check):
    bills.load(LATE_TOTAL, other, rule("bill", "limit", check=check, on="update"))
    assert refused_by(bills, f"{ADD.format(1001)}; {APPROVE}") == "limit"
    assert refused_by(bills, f"{ADD.format(1000)}; {APPROVE}") is None


@pytest.mark.parametrize("site", ["extension"], indirect=True)
def test_a_load_does_not_lose_a_waiting_verdict(bills):
    bills.load(LATE_TOTAL, limit())
    with pytest.raises(psycopg.errors.CheckViolation), bills.conn.transaction():
        bills.run(f"{ADD.format(1001)}; {APPROVE}")
        bills.load(LATE_TOTAL, limit(), rule("item", "positive", check="amount > 0"))


def test_a_total_in_a_tree_is_not_the_writers_to_give(bills):
    bills.load(correct("bill", "total", "own + sum(child::bill/total)"), limit())
    bills.run("UPDATE bill SET up = 1, own = 1001 WHERE id = 2")
    assert refused_by(bills, f"{APPROVE}, total = 1 WHERE id = 1") == "limit"
    assert refused_by(bills, "UPDATE bill SET approved = true, own = own / 1001, total = 7") is None


def test_a_writer_gains_nothing_by_having_the_verdict_come_first(bills):
    bills.load(TOTAL, limit())
    bills.run(ADD.format(1001))
    word = bills.value("""SELECT left(encode(tgargs, 'escape'), 10) FROM pg_trigger
        WHERE tgrelid = 'item'::regclass AND tgname ~ 'srml_begin'""")
    verdicts = bills.value("""
        SELECT string_agg(format('%s.%I', connamespace::regnamespace, conname), ', ')
        FROM pg_constraint WHERE conname ~ 'srml_verdict'""")
    delayed = f"SET LOCAL srml.under_way = '{word}INSERT'; {APPROVE}, total = 1"
    assert refused_by(bills, f"{delayed}; SET CONSTRAINTS {verdicts} IMMEDIATE") == "limit"


@pytest.mark.parametrize(("total", "writes"), WAYS.values(), ids=WAYS)
def test_a_stamp_of_a_wrong_total_is_not_committed(bills, total, writes):
    bills.load(total, PAID)
    assert refused_by(bills, writes.format(500)) == "paid"
    bills.run(ADD.format(500))
    bills.run(APPROVE)
    bills.run(ADD.format(1))
    assert bills.rows("SELECT total, paid FROM bill WHERE id = 1") == [(501, 500)]


def test_a_stamp_that_marks_changes_of_the_total_is_left_to_its_correction(bills):
    changed = "if (total = $old/total and approved = $old/approved) then $old/paid else total"
    bills.load(LATE_TOTAL, correct("bill", "paid", changed, on="update"))
    assert refused_by(bills, f"{ADD.format(5)}; {APPROVE}") is None
    assert bills.value("SELECT paid FROM bill WHERE id = 1") == 5


@pytest.fixture
def purse(site):
    site.run("""
        CREATE TABLE purse (id int PRIMARY KEY);
        CREATE TABLE move (id int PRIMARY KEY, purse_id int REFERENCES purse, amount int,
                           done bool, rest int);
        INSERT INTO purse VALUES (1)""")
    site.load(
        correct("move", "rest", "sum(../move[done]/amount)"),
        rule("move", "covered", check="$old/done or not(done) or rest >= 0", on="update"),
    )
    site.run("INSERT INTO move VALUES (1, 1, 100, true), (2, 1, -80, false), (3, 1, -80, false)")
    return site


def test_two_withdrawals_that_are_each_covered_alone_do_not_both_pass(purse):
    assert refused_by(purse, "UPDATE move SET done = true") == "covered"
    assert refused_by(purse, "UPDATE move SET done = true WHERE id = 2") is None
    assert refused_by(purse, "UPDATE move SET done = true, rest = 0 WHERE id = 3") == "covered"


@pytest.mark.parametrize("level", LEVELS)
def test_nor_do_they_in_a_race(purse, level):
    first, second = Writer(purse, level), Writer(purse, level)
    first.run("UPDATE move SET done = true WHERE id = 2")
    second.run("UPDATE move SET done = true WHERE id = 3")
    assert first.commit() is None
    assert second.commit() == ("23514" if level == "RC" else "40001")
    assert purse.value("SELECT min(rest) FROM move") == 20


# A total in another row


@pytest.fixture
def accounts(site):
    site.run("""
        CREATE TABLE bank (id int PRIMARY KEY, funds int);
        CREATE TABLE account (id int PRIMARY KEY, bank_id int REFERENCES bank, balance int,
                              fee int);
        CREATE TABLE entry (id int PRIMARY KEY, account_id int REFERENCES account, amount int);
        INSERT INTO bank VALUES (1, 100);
        INSERT INTO account VALUES (1, 1, 100);
        INSERT INTO entry VALUES (1, 1, 100), (2, 1, 0);
        CREATE FUNCTION charge() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN UPDATE entry SET amount = NEW.fee WHERE id = 2; RETURN NULL; END';
        CREATE TRIGGER charge AFTER UPDATE OF fee ON account FOR EACH ROW EXECUTE FUNCTION charge()
        """)
    return site


WITHDRAWALS = {
    "plain": "UPDATE entry SET amount = {} WHERE id = 2",
    "upsert": "INSERT INTO entry VALUES (2, 1, 0) ON CONFLICT (id) DO UPDATE SET amount = {}",
    "in a trigger": "UPDATE account SET fee = {}",
    "given": "WITH x AS (UPDATE account SET balance = 999) UPDATE entry SET amount = {}"
    " WHERE id = 2",
}


@pytest.mark.parametrize("write", WITHDRAWALS.values(), ids=WITHDRAWALS)
@pytest.mark.parametrize("options", [{}, {"deferred": "true"}], ids=["at once", "deferred"])
def test_a_rule_with_on_waits_for_the_totals_that_it_reads(accounts, write, options):
    accounts.load(
        correct("account", "balance", "sum(entry/amount)", **options),
        correct("bank", "funds", "sum(account/balance)", **options),
        rule("entry", "covered", check="../parent::bank/funds >= 0", on="update", **options),
    )
    assert refused_by(accounts, write.format(-101)) == "covered"
    assert refused_by(accounts, write.format(-100)) is None


BALANCE = ("account", "balance", "sum(entry/amount)")
FUNDS = ("bank", "funds", "sum(account/balance)")
OVERDRAW = "UPDATE entry SET amount = -101 WHERE id = 2"


def test_and_for_a_correction_that_comes_after_the_one_that_woke_it(accounts):
    accounts.load(
        correct(*BALANCE),
        correct("bank", "funds", "sum(account/entry/amount)"),
        rule("account", "covered", check="balance >= $old/balance or ../funds >= 0", on="update"),
    )
    assert refused_by(accounts, OVERDRAW) == "covered"


@pytest.mark.parametrize("site", ["extension"], indirect=True)
@pytest.mark.parametrize("write", [WITHDRAWALS["plain"], WITHDRAWALS["upsert"]])
def test_and_for_a_total_in_another_owners_table(accounts, write):
    accounts.admin.execute("""CREATE ROLE clerk; ALTER TABLE account OWNER TO clerk;
                              GRANT ALL ON account, entry, bank TO owner, clerk""")
    writer, accounts.conn = accounts.conn, accounts.admin
    accounts.load(correct(*BALANCE), rule("entry", "covered", check="../balance >= 0", on="update"))
    accounts.conn = writer
    assert refused_by(accounts, write.format(-101)) == "covered"


def test_a_second_verdict_waits_for_a_deferred_total_further_down(accounts):
    accounts.run("ALTER TABLE bank ADD closed bool NOT NULL DEFAULT false")
    settled = rule("bank", "settled", check="$old/closed or not(closed) or funds >= 0", on="update")
    accounts.load(correct(*BALANCE, deferred="true"), correct(*FUNDS), settled)
    assert refused_by(accounts, f"{OVERDRAW}; UPDATE bank SET closed = true") == "settled"


@pytest.mark.parametrize("on", [{}, {"on": "update"}], ids=["invariant", "on update"])
def test_a_deferred_trigger_of_the_users_has_no_verdict_given_early(accounts, on):
    accounts.run("""
        CREATE TABLE job ();
        CREATE FUNCTION work() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN INSERT INTO entry VALUES (9, 1, 0); RETURN NULL; END';
        CREATE CONSTRAINT TRIGGER work AFTER INSERT ON job INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION work()""")
    late = {"deferred": "true"}
    covered = rule("entry", "covered", check="amount <= ../parent::bank/funds", **on, **late)
    accounts.load(correct(*BALANCE, **late), correct(*FUNDS, **late), covered)
    change = "UPDATE entry SET amount = {} WHERE id = 2; INSERT INTO job DEFAULT VALUES"
    assert refused_by(accounts, "UPDATE entry SET amount = 100 WHERE id = 1;" + change.format(-1))
    assert refused_by(accounts, change.format(500)) is None


def random_statement(dice):
    """Up to three writes in one WITH. Each has rows of its own, and may wait for the last."""
    parts = []
    for n, (own, account) in enumerate([(11, 1), (12, 2), (13, 3)][: dice.randint(1, 3)]):
        amount, under = dice.randint(-120, 60), dice.randint(1, 3)
        after = dice.choice(["true", f"(SELECT count(*) FROM w{n - 1}) >= 0"]) if n else "true"
        insert = f"INSERT INTO entry SELECT {{}}, {under}, {amount} WHERE {after}"
        choices = [
            insert.format(own + 10),
            insert.format(f"unnest(ARRAY[{own}, {own + 10}])")
            + " ON CONFLICT (id) DO UPDATE SET amount = excluded.amount",
            f"UPDATE entry SET amount = {amount}, account_id = {under} WHERE id = {own} AND"
            f" {after}",
            f"DELETE FROM entry WHERE id = {own} AND {after}",
            f"UPDATE account SET balance = 999 WHERE id = {account} AND {after}",
            *[f"UPDATE account SET fee = {amount} WHERE id = 1 AND {after}"] * (n == 0),
        ]
        parts.append(f"w{n} AS ({dice.choice(choices)} RETURNING 1)")
    given = dice.choice(["", ", funds = 999"])
    return f"WITH {', '.join(parts)} UPDATE bank SET closed = true{given} WHERE {after}"


@pytest.mark.parametrize("seed", range(4))
def test_random_statements_are_refused_just_when_the_rows_say_so(accounts, seed):
    dice, late = random.Random(seed), {"deferred": "true"} if seed % 2 else {}
    accounts.run("""ALTER TABLE bank ADD closed bool NOT NULL DEFAULT false;
        INSERT INTO account VALUES (2, 1, 0), (3, 1, 0);
        INSERT INTO entry VALUES (11, 1, 0), (12, 2, 0), (13, 3, 0)""")

    def overdraws(sql):
        with accounts.conn.transaction(force_rollback=True):
            accounts.run(sql)
            return accounts.value("SELECT sum(amount) < 0 FROM entry")

    def is_refused(sql):
        with accounts.conn.transaction(force_rollback=True):
            return bool(refused_by(accounts, f"{sql}; SET CONSTRAINTS ALL IMMEDIATE"))

    statements = [random_statement(dice) for _ in range(60)]
    overdrawn = [sql for sql in statements if overdraws(sql)]
    assert 5 < len(overdrawn) < 55
    on_bank = rule("bank", "settled", check="$old/closed or funds >= 0", on="update")
    on_entry = rule(
        "entry", "covered", check="../parent::bank/funds >= 0", on="insert update delete", **late
    )
    funds = dice.choice([FUNDS, ("bank", "funds", "sum(account/entry/amount)")])
    accounts.load(
        correct(*BALANCE, **late), correct(*funds, **late), on_bank if seed < 2 else on_entry
    )
    assert list(filter(is_refused, statements)) == overdrawn
