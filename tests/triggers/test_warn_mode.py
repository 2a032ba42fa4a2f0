"""Warn mode says what enforce would do, and never gets in a writer's way."""

import random
from decimal import Decimal

import psycopg
import pytest

from srml_pg.client.violations import violations_of
from tests.forms import rule, rule_file
from tests.triggers.billing import BALANCE, CAP, CREDIT, DEFERRED_CAP, TABLES, TOTAL, add
from tests.triggers.interleaving import Writer

# A compiled script has no warn mode.
pytestmark = pytest.mark.parametrize("site", ["extension", "python"], indirect=True)

SHARE = rule("line", "share", check="amount <= parent::invoice/total")


def load(conn, *rules, name="rules", enforcement="warn"):
    conn.execute(
        "INSERT INTO srml.rulesets (name, xsd, enforcement) VALUES (%s, %s, %s)",
        (name, rule_file(*rules), enforcement),
    )


def said(site):
    return site.rows("SELECT action, rule FROM srml.log ORDER BY action, rule")


def test_a_child_is_judged_against_its_parent_as_it_would_be_corrected(billing):
    load(billing.conn, TOTAL, SHARE)
    billing.run(add(1, 5))
    assert said(billing) == [("would correct", "total")]


def test_a_parent_is_judged_against_its_children_as_they_would_be_corrected(billing):
    priced = rule("line", "priced", target="amount", value="parent::product/price", mode="correct")
    load(billing.conn, priced, CAP)
    billing.run(add(1, 5000, product_id=1))
    assert said(billing) == [("would correct", "priced")]


@pytest.mark.parametrize("name", ["a", "trial", "x", "zz"])
def test_a_warning_waits_for_an_enforced_correction(billing, name):
    billing.load(TOTAL)
    load(billing.conn, rule("invoice", name, check="total = sum(line/amount)"), name=name)
    billing.run(add(1, 5))
    billing.run("UPDATE line SET amount = 6")
    billing.run("DELETE FROM line")
    assert said(billing) == []


def test_a_message_that_the_client_cannot_encode(billing):
    load(billing.conn, rule("line", "small", check="amount < 5", message="Over 5 €: #{note}"))
    latin = billing.connect(client_encoding="LATIN1")
    latin.execute(add(1, 9))
    latin.execute("INSERT INTO line (amount, note) VALUES (9, U&'\\4E2D')")
    assert billing.rows("SELECT message FROM srml.log ORDER BY id") == [
        ("Over 5 €: ",),
        ("Over 5 €: 中",),
    ]


@pytest.mark.parametrize("enforcement", ["warn", "enforce"])
def test_a_writer_who_asks_for_strict_plpgsql(billing, enforcement):
    load(billing.conn, TOTAL, BALANCE, CREDIT, DEFERRED_CAP, enforcement=enforcement)
    strict = billing.connect(options="-c plpgsql.extra_errors=all")
    strict.execute("INSERT INTO line (invoice_id, amount) VALUES (1, 1), (2, 2), (3, 3)")
    strict.execute("UPDATE line SET amount = 4; DELETE FROM line WHERE invoice_id = 1")
    strict.execute("UPDATE invoice SET total = 9")
    assert billing.value("SELECT count(*) FROM line") == 2


@pytest.mark.parametrize("on", [{"on": "insert"}, {}], ids=["on insert", "invariant"])
def test_a_migration_alters_a_table_that_it_has_written(billing, on):
    check = "amount <= parent::invoice/total"
    load(billing.conn, rule("line", "share", check=check, deferred="true", **on))
    with billing.conn.transaction():
        billing.run(add(1, 5))
        billing.run("CREATE INDEX ON line (note)")
        billing.run("ALTER TABLE line ADD extra int")
    assert said(billing) == [("would refuse", "share")]


@pytest.mark.parametrize("level", ["RR", "S"])
@pytest.mark.parametrize("rules", [TOTAL, CAP, DEFERRED_CAP], ids=["total", "cap", "deferred"])
def test_two_writers_who_would_both_commit_without_rules(billing, level, rules):
    load(billing.conn, rules)
    one, other = Writer(billing, level), Writer(billing, level)
    one.run(add(1, 600))
    other.run(add(1, 600))
    assert (other.waited, one.commit(), other.commit()) == (False, None, None)


def correct(root, target, value, **options):
    return rule(root, f"{root}_{target}", target=target, value=value, mode="correct", **options)


PRICED = correct("line", "amount", "coalesce(parent::product/price, 0)")
FAMILIES = {
    "one row": [
        correct("line", "note", "if (amount > 20) then 'large' else 'small'"),
        rule("line", "modest", check="note = 'small' or amount < 25"),
    ],
    "one level": [TOTAL, rule("invoice", "cap", check="total <= 50")],
    "corrections that climb": [TOTAL, BALANCE, CREDIT],
    "a child that reads its parent's total": [TOTAL, SHARE],
    "corrections down, then up": [PRICED, TOTAL, BALANCE, CREDIT],
    "corrections up, then down": [
        TOTAL,
        correct("line", "note", "if (parent::invoice/total > 40) then 'large' else 'small'"),
        rule("line", "modest", check="note = 'small' or amount < 25"),
    ],
    "deferred": [
        correct("invoice", "total", "sum(line/amount)", deferred="true"),
        BALANCE,
        rule("invoice", "few", check="count(line) <= 3 and total < 70", deferred="true"),
    ],
    "a stamp in a total": [
        correct("line", "amount", "coalesce(parent::product/price, 0)", on="insert"),
        TOTAL,
        rule("invoice", "cap", check="total <= 50"),
    ],
    "a rule on the updates that corrections make": [
        TOTAL,
        rule("invoice", "gentle", on="update", check="total - $old/total <= 20"),
    ],
}
NAMES = ("customer", "product", "invoice", "line")


def random_write(rng, id):
    invoice, product, amount = rng.randint(1, 3), rng.randint(1, 2), rng.randint(-5, 35)
    some = f"id % 3 = {rng.randrange(3)}"
    new = add(invoice, amount, id=id, product_id=product)
    return rng.choice(
        [
            new,
            new,
            f"{new}, ({rng.randint(1, 3)}, {rng.randint(1, 20)}, {id + 500}, 1)",
            f"UPDATE line SET amount = {amount} WHERE {some}",
            f"UPDATE line SET invoice_id = {invoice}, product_id = {product} WHERE {some}",
            f"DELETE FROM line WHERE {some}",
            f"WITH gone AS (DELETE FROM line WHERE {some}) {new}",
            f"UPDATE product SET price = {abs(amount)} WHERE id = {product}",
            f"UPDATE invoice SET total = {amount} WHERE id = {invoice}",
            f"UPDATE invoice SET customer_id = 3 - customer_id WHERE id = {invoice}",
            f"UPDATE customer SET credit = {rng.randint(20, 90)} WHERE id = {product}",
        ]
    )


def cells(conn):
    found = {}
    for table in NAMES:
        for row in conn.cursor(row_factory=psycopg.rows.dict_row).execute(f"TABLE {table}"):
            found |= {(table, row["id"], column): value for column, value in row.items()}
    return found


def copy_rows(source, target):
    with target.transaction():
        target.execute("DELETE FROM srml.log; SET LOCAL session_replication_role = replica")
        for table in NAMES:
            (rows,) = source.execute(f"SELECT json_agg(t)::text FROM {table} t").fetchone()
            target.execute(f"DELETE FROM {table}")
            target.execute(
                f"INSERT INTO {table}"
                f" SELECT * FROM json_populate_recordset(NULL::public.{table}, %s)",
                (rows,),
            )


@pytest.mark.parametrize("family", FAMILIES)
def test_warn_says_what_enforce_does(billing, new_db, family):
    """Before each write, the database that warns is given the rows of the one that enforces."""
    warned = new_db(installed=True)
    warned.execute(f"SET srml.generated_sql = {'off' if billing.form == 'python' else 'on'}")
    warned.execute(TABLES)
    load(warned, *FAMILIES[family])
    billing.run("UPDATE customer SET credit = 60")
    billing.load(*FAMILIES[family])
    rng, verdicts = random.Random(family), set()
    for id in range(1, 61):
        write = random_write(rng, id)
        copy_rows(billing.conn, warned)
        warned.execute(write)
        log = warned.execute("""SELECT action, rule, relation::text, (key ->> 'id')::int, target,
                                       expected FROM srml.log ORDER BY id""").fetchall()
        would_refuse = {entry[1] for entry in log if entry[0] == "would refuse"}
        try:
            billing.run(write)
        except psycopg.errors.CheckViolation as error:
            # Enforcement may stop at the first level that refuses, so warn mode may say more.
            assert {v.rule for v in violations_of(error)} <= would_refuse, (id, write)
            verdicts.add("refused")
            continue
        assert would_refuse == set(), (id, write)
        foretold = cells(warned)
        for _, _, relation, key, target, expected in log:
            cell = (relation.removeprefix("public."), key, target)
            foretold[cell] = expected if target == "note" else Decimal(expected)
        assert foretold == cells(billing.conn), (id, write)
        verdicts.add("corrected" if log else "accepted")
    assert verdicts >= {"refused", "corrected"}


def test_a_warning_has_the_fields_of_the_error(billing):
    load(billing.conn, rule("line", "one", target="amount", value="1", message="Off"))
    names = ("sqlstate", "message_primary", "table_name", "column_name", "constraint_name")
    heard = []
    billing.conn.add_notice_handler(
        lambda notice: heard.append([getattr(notice, name) for name in (*names, "message_hint")])
    )
    billing.run(add(1, 2))
    message = "Validation Error: Message=[Off]. Found=[2]. Expecting=[1]"
    hint = "The write was not changed or refused."
    assert heard == [["01000", message, "line", "amount", "one", hint]]
