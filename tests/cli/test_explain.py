"""`srml-pg explain`, held to the rows that writes really read and the locks that they wait for."""

import re

import psycopg
import pytest

from srml_pg.cli.main import main
from srml_pg.client import explanation
from srml_pg.rules.reader import read_definition
from tests.desk import ALL, billing, desk, shared_desk  # noqa: F401
from tests.forms import rule, rule_file
from tests.manual.pages import ROOT

# ruff: noqa: F811

TABLES = """
CREATE TABLE bank (id int PRIMARY KEY, total numeric DEFAULT 0);
CREATE TABLE account (id int PRIMARY KEY, bank_id int REFERENCES bank, total numeric DEFAULT 0,
                      cap numeric DEFAULT 1000, up_id int REFERENCES account);
CREATE TABLE entry (id int PRIMARY KEY, account_id int REFERENCES account, amount numeric,
                    weight float8 DEFAULT 1, code int DEFAULT 1);
CREATE INDEX ON account (bank_id);
CREATE INDEX ON account (up_id);
CREATE INDEX by_account ON entry (account_id);
INSERT INTO bank VALUES (1)"""

# Account 1 gains entries, the bank gains accounts, and so does the tree under account 1.
GROW = """
INSERT INTO account (id, bank_id, up_id) SELECT n, 1, nullif(1, n) FROM generate_series({0}, {1}) n;
INSERT INTO entry SELECT n, 1, 1 + n % 9 FROM generate_series({0}, {1}) AS n;
ANALYZE bank, account, entry"""

ROWS_READ = """
SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class
WHERE relnamespace = 'public'::regnamespace"""

WRITES = {
    "entry": [
        "INSERT INTO entry VALUES (0, 1, 5)",
        "UPDATE entry SET amount = 4 WHERE id = 0",
        "DELETE FROM entry WHERE id = 0",
    ],
    "account": ["UPDATE account SET cap = cap + 1 WHERE id = 1"],
}


def total(value, root="account", **options):
    return rule(root, f"{root}_total", target="total", value=value, mode="correct", **options)


def check(root, condition, **options):
    return rule(root, "holds", check=condition, **options)


SUM = total("sum(entry/amount)")

# The rules, the tables where a write is flat, and words from the reason why the others grow.
CASES = {
    "own row": ([check("entry", "amount > 0")], "entry", None),
    "sum": ([SUM], "entry account", None),
    "deferred": ([total("sum(entry/amount)", deferred="true")], "entry account", None),
    "filtered": ([total("count(entry[amount > 3])")], "entry account", None),
    "every": (
        [check("account", "every $e in entry satisfies $e/amount > 0")],
        "entry account",
        None,
    ),
    "floats": ([total("sum(entry/weight)")], "entry account", None),
    "average": ([check("account", "not(avg(entry/amount) > cap)")], "entry account", None),
    "extreme": ([total("max(entry/amount)")], "entry account", None),
    "exists": ([check("account", "not(entry[amount < 0])")], "entry account", None),
    "chain": ([SUM, total("sum(account/total)", "bank")], "entry account", None),
    "by value": ([total("sum(//entry[account_id = current()/id]/amount)")], "entry account", None),
    "lookup on insert": ([check("entry", "amount < ../cap", on="insert")], "entry account", None),
    "lookup": ([check("entry", "amount < ../cap")], "entry", "judged again for every entry"),
    "two links": ([total("sum(account/entry/amount)", "bank")], "", "intermediate total"),
    "parent's value": ([total("count(entry[amount < ../cap])")], "", "more than a sum"),
    "siblings": ([check("entry", "amount <= sum(../entry/amount)")], "", "every entry"),
    "stamp": ([check("entry", "sum(../entry/amount) > 0", on="insert")], "account", "Store the"),
    "warning": ([check("account", "sum(entry/amount) < cap * 99", severity="warning")], "", "warn"),
    "tree": ([check("account", "descendant::account/cap <= cap")], "", "in the tree"),
}


def grows(table):
    return any(reason["grows"] for each in table["wakes"] for reason in each["reasons"])


def rows_read(desk, statements):
    """The most that one of the statements reads, the second time round."""
    counts = []
    for statement in statements * 2:
        with desk.conn.transaction():
            before = desk.value(ROWS_READ)
            desk.run(f"{statement}; SET CONSTRAINTS ALL IMMEDIATE")
            counts.append(desk.value(ROWS_READ) - before)
    return max(counts[len(statements) :])


def growth(desk, rules):
    """How many more rows a write to each table reads among 600 rows than among 60."""
    desk.load(*rules)
    counts = []
    for first, last in ((1, 60), (61, 600)):
        desk.run(f"SET session_replication_role = replica; {GROW.format(first, last)}")
        desk.run("RESET session_replication_role")
        desk.run("SELECT srml.repair('rules')")
        counts.append({table: rows_read(desk, WRITES[table]) for table in WRITES})
    return {table: counts[1][table] - counts[0][table] for table in WRITES}


@pytest.mark.parametrize("case", CASES)
def test_flat_writes_read_no_more_rows_as_tables_grow(desk, case):
    rules, flat, words = CASES[case]
    desk.run(f"{TABLES}; SET enable_seqscan = off")
    found = explanation.of_definition(desk.conn, "rules", read_definition(rule_file(*rules)))
    claims = {t["table"].removeprefix("public."): grows(t) for t in found}
    claims.pop("bank", None)
    assert {table for table in claims if not claims[table]} == set(flat.split())
    assert words is None or words in str(found)
    more = growth(desk, rules)
    assert all(more[table] < 10 for table in flat.split()), more
    assert words is None or max(more.values()) > 500, more
    assert explanation.of_ruleset(desk.conn, "rules") == found


def test_a_link_without_an_index_grows_until_the_remedy_is_run(desk):
    desk.run(f"{TABLES}; DROP INDEX by_account")
    desk.load(SUM)
    (_, entry) = explanation.of_ruleset(desk.conn, "rules")
    (remedy,) = (r["remedy"] for r in entry["wakes"][0]["reasons"] if r["grows"])
    desk.run(remedy)
    assert not any(map(grows, explanation.of_ruleset(desk.conn, "rules")))


@pytest.mark.parametrize("rules", ["sum", "chain", "lookup", "lookup on insert", "own row"])
def test_writers_wait_for_those_that_are_named(desk, rules):
    desk.run(f"{TABLES}; {GROW.format(1, 3)}")
    desk.load(*CASES[rules][0])
    found = {t["table"]: t["locks"] for t in explanation.of_ruleset(desk.conn, "rules")}
    named = {table for lock in found["public.entry"] for table in lock["waits_for"]}
    other, waited = desk.another(), set()
    desk.run("SET lock_timeout = 100")
    for table, (statement, *_) in WRITES.items():
        other.run(f"BEGIN; {statement}")
        try:
            with desk.conn.transaction(force_rollback=True):
                desk.run("INSERT INTO entry VALUES (-1, 1, 5)")
        except psycopg.errors.LockNotAvailable:
            waited.add(f"public.{table}")
        other.run("ROLLBACK")
    assert waited == named - {"public.bank"}


@pytest.fixture
def cli(desk, capsys):
    return lambda *words: (
        main(["explain", *words, "--dsn", desk.conn.info.dsn]),
        *capsys.readouterr(),
    )


def test_the_manual_shows_what_is_printed(desk, cli):
    desk.run(TABLES)
    desk.load(SUM, rule("entry", "within_cap", check="amount <= ../cap"), name="bank")
    code, out, _ = cli("bank")
    assert code == 0 and f"```text\n{out}```" in (ROOT / "docs/client.md").read_text()


def test_corrections_are_followed_up_a_chain(billing, cli):
    billing.load(*ALL)
    written = cli("rules")[1].partition("A write to public.line: flat")[2]
    assert "wakes balance after total" in written and "wakes credit after balance" in written
    assert written.index("locks public.invoice by id") < written.index(
        "locks public.customer by id"
    )


def test_a_total_that_climbs_a_tree_grows_with_its_depth(desk, cli):
    desk.run(TABLES)
    desk.load(total("1 + sum(account/total)"))
    assert "! it runs again at each level of the tree" in cli("rules")[1]


def test_a_rule_over_all_pairs_is_told_how_to_judge_only_the_changed_ones(desk, cli):
    desk.run(TABLES)
    desk.load(check("account", "every $e in entry satisfies empty(entry[id < $e/id and code = 2])"))
    assert "Remedy: Put the rule on entry" in cli("rules")[1]
    desk.load(check("entry", "empty(../entry[id != current()/id and amount = current()/amount])"))
    assert "Remedy: An index on public.entry (account_id, a column" in cli("rules")[1]


def test_rule_sets_that_share_a_table_are_explained_together(billing, cli):
    billing.load(*ALL[:3], name="totals")
    billing.load(*ALL[3:], name="credit", enforcement="off")
    assert "credit" not in cli("totals")[1]
    assert "wakes credit/balance after total" in cli("credit")[1]


def test_a_file_needs_no_installation(bare_db, tmp_path, capsys):
    bare_db.execute(TABLES)
    (tmp_path / "bank.xml").write_text(rule_file(SUM))
    assert main(["explain", str(tmp_path / "bank.xml"), "--dsn", bare_db.info.dsn]) == 0
    assert "A write to public.entry: flat" in capsys.readouterr().out
    assert main(["explain", "bank", "--dsn", bare_db.info.dsn]) == 2
    assert 'there is no file "bank"' in capsys.readouterr().err


def test_names_stay_text(desk, cli):
    desk.run("CREATE TABLE t (n int)")
    desk.load(rule("t", '"]-->x<b>', check="n > 0"), name="a\x1b[2J")
    desk.load(rule("t", "other", check="n < 9"))
    assert "\x1b" not in cli("rules")[1]
    for drawn in cli("rules", "--format", "mermaid")[1].splitlines()[1:]:
        node = r'n\d+[\[(]+"(?:[\w .,/]|#\d+;|<br>)*"[\])]+'
        assert re.fullmatch(rf"  (?:{node}|n\d+ -->\|flat\| n\d+)", drawn)


def test_mermaid(desk, cli):
    desk.run(TABLES)
    desk.load(SUM, check("entry", "amount <= ../cap"))
    assert cli("rules", "--format", "mermaid")[1].splitlines() == [
        "flowchart LR",
        '  n0[("public.account")]',
        '  n1[("public.entry")]',
        '  n2["rules/account_total<br>corrects public.account.total"]',
        '  n3["rules/holds<br>checks public.entry"]',
        '  n4(["lock on public.account by id"])',
        "  n0 -->|flat| n2",
        "  n2 --o n0",
        "  n0 ==>|grows| n3",
        "  n0 -.->|takes| n4",
        "  n1 -->|flat| n2",
        "  n1 -->|flat| n3",
        "  n1 -.->|takes| n4",
    ]


def test_only_readers_of_rule_sets_may_ask(billing, cli):
    billing.load(*ALL)
    code, _, error = cli("ruels")
    assert code == 2 and 'did you mean "rules"' in error
    billing.run("CREATE ROLE stranger")
    with billing.acting_as("stranger"):
        billing.error("42501", "SELECT srml._explain('rules')")
