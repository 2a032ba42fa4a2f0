"""A cluster's SQL on plain PostgreSQL, so that it is run wherever the suite is."""

import itertools
import random
import re
from pathlib import Path

import psycopg
import pytest

from srml_pg.client.compiled import drift
from srml_pg.errors import RuleSetError
from srml_pg.rules.reader import read_definition
from tests.citus.tenants import DISTRIBUTE, FLOOR, PRICE, TABLES, WRONG, add
from tests.forms import Site, rule, rule_file
from tests.triggers.billing import BALANCE, CAP, CREDIT, DEFERRED_CAP, TOTAL, names
from tests.triggers.interleaving import LEVELS, Writer


class StandIn(Site):
    def __init__(self, admin, connect):
        admin.execute(Path(__file__).with_name("stand_in.sql").read_text())
        super().__init__("compiled", admin, connect)
        self.conn = admin  # Without Citus, only a superuser may give a function its settings.
        self.run(";".join([TABLES, *DISTRIBUTE]))
        listed = "SELECT whole::text, array_agg(shard ORDER BY shardid) FROM shards GROUP BY 1"
        self.shards = dict(self.rows(listed))
        self.write(0, "INSERT INTO product VALUES (1, 10), (2, 20)")
        for tenant in range(4):
            self.write(tenant, f"INSERT INTO customer VALUES ({tenant}, 1)")
            self.write(tenant, f"INSERT INTO invoice VALUES ({tenant}, 1, 1), ({tenant}, 2, 1)")

    def load(self, *parts):
        super().load(*parts)
        self.run("CALL propagate()")

    def routed(self, tenant, sql):
        def shard(table):
            own = self.shards[table[0]]
            return own[tenant % len(own)]

        return re.sub(rf"\b({'|'.join(self.shards)})\b", shard, sql)

    def write(self, tenant, sql):
        return self.run(self.routed(tenant, sql))

    def in_each_group(self, query):
        return [self.write(group, query).fetchone()[0] for group in (0, 1)]


@pytest.fixture
def node(bare_db, connect):
    return StandIn(bare_db, connect)


def test_totals_follow_random_writes_to_shards_and_to_a_reference_table(node):
    node.load(PRICE, TOTAL, BALANCE, CREDIT)
    chance = random.Random(17)
    for _ in range(150):
        tenant, invoice, product = chance.randrange(4), chance.randint(1, 2), chance.randint(1, 2)
        some = f"tenant = {tenant} AND invoice_id = {invoice} AND product_id = {product}"
        statement = chance.choice(
            [
                add(tenant, 0, invoice, product),
                f"INSERT INTO line (tenant, invoice_id, product_id)"
                f" SELECT tenant, id, {product} FROM invoice, generate_series(1, 15)",
                f"UPDATE line SET invoice_id = 3 - invoice_id WHERE {some}",
                f"DELETE FROM line WHERE {some}",
                f"UPDATE product SET price = {chance.randint(1, 99)} WHERE id = {product}",
                "UPDATE invoice SET total = 1",
            ]
        )
        node.write(tenant, statement)
        assert node.in_each_group(WRONG) == [0, 0], statement
    stale = "SELECT count(*) FROM line JOIN product p ON p.id = product_id WHERE amount <> price"
    assert node.in_each_group(stale) == [0, 0]
    assert all(node.in_each_group("SELECT sum(balance) FROM customer"))
    node.run("TRUNCATE line")
    assert node.in_each_group("SELECT sum(balance) FROM customer") == [0, 0]


@pytest.mark.parametrize("cap", [CAP, DEFERRED_CAP])
def test_of_two_writers_that_break_a_rule_together_one_fails(node, cap):
    node.load(TOTAL, cap, FLOOR)
    races = [(add(1, 600), add(1, 600)), (add(1, 10, product=1), "UPDATE product SET price = 11")]
    conns = [node.connect(node.admin.info.user) for _ in range(2)]
    for levels, writes in itertools.product(itertools.product(LEVELS, repeat=2), races):
        node.write(1, "DELETE FROM line")
        first, second = map(Writer, [node] * 2, levels, conns)
        first.run(node.routed(1, writes[0]))
        second.run(node.routed(1, writes[1]))
        assert first.commit() is None
        assert second.commit() in ("23514", "40001")


def test_errors_name_the_table_and_signals_reach_each_group(node):
    stamp = "coalesce(max(../invoice/no), 0) + 1"
    node.load(
        DEFERRED_CAP,
        rule("invoice", "no", target="no", value=stamp, mode="correct", on="insert"),
        rule("invoice", "filled", check="id < 9 or count(line) > 0"),
        rule("line", "stays", check="amount != 13", on="delete"),
    )
    for tenant in (0, 1):
        new = f"INSERT INTO invoice (tenant, id, customer_id, no) VALUES ({tenant}, {{}}, 1, 50)"
        assert node.write(tenant, new.format(3) + " RETURNING no").fetchone() == (1,)
        with node.conn.transaction(force_rollback=True):
            node.run("SELECT srml_rules_suspend('invoice')")
            assert node.write(tenant, new.format(4) + " RETURNING no").fetchone() == (50,)
            node.write(tenant, add(tenant, 1001))
            assert names(node.refused("SELECT srml_rules_set_immediate()")) == ["cap"]
        (found,) = node.refused(node.routed(tenant, new.format(9)))
        assert (found["rule"], found["relation"]) == ("filled", "public.invoice")
        node.write(tenant, f"WITH i AS ({new.format(9)}) {add(tenant, 13, 9)}")
    assert names(node.refused("TRUNCATE line")) == ["stays"]
    node.in_each_group("UPDATE line SET amount = 1 RETURNING 1")
    assert names(node.refused("TRUNCATE line")) == ["filled"]
    node.run("TRUNCATE line, invoice")


def test_rules_that_read_no_table_need_no_copies(node):
    node.load(rule("invoice", "no", target="no", value="$old/id * 2", mode="correct", on="update"))
    assert node.write(1, "UPDATE invoice SET no = 0 WHERE id = 2 RETURNING no").fetchone() == (4,)


def test_each_group_is_scanned_for_violations(node):
    node.write(1, add(1, 1001))
    node.load(CAP)
    scan = node.value(
        "SELECT proname FROM pg_proc WHERE proname ~ '_scan' AND proargnames[1] = 'shard'"
    )
    found = [node.value(f"SELECT {scan}(%s)::json", (shard,)) for shard in node.shards["invoice"]]
    assert found[0] is None
    assert [violation["key"] for violation in found[1]] == [{"tenant": 1, "id": 1}]


def test_a_move_ends_older_snapshots_and_an_unknown_shard_takes_no_write(node):
    node.load(TOTAL)
    writer = Writer(node, "RR", node.connect(node.admin.info.user))
    node.run("UPDATE pg_dist_placement SET groupid = 1")
    assert writer.run(node.routed(1, add(1, 1))).commit() == "40001"
    node.run(node.routed(1, "ALTER TABLE line RENAME TO split_off"))
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="apply its script"):
        node.run(add(1, 1).replace("line", "split_off"))


def test_a_reference_table_takes_no_write_while_a_move_commits(node):
    node.load(PRICE)
    mover, write = node.connect(node.admin.info.user), "UPDATE product SET price = 3"
    with mover.transaction(force_rollback=True):
        mover.execute("UPDATE pg_dist_placement SET groupid = 2")
        with pytest.raises(psycopg.errors.SerializationFailure):
            node.write(0, write)
    assert node.write(0, write).rowcount == 2


def test_no_write_passes_once_a_table_is_distributed_otherwise(node):
    node.load(PRICE, TOTAL)
    changes = [
        "DELETE FROM pg_dist_partition WHERE logicalrelid = 'product'::regclass",
        "DELETE FROM pg_dist_partition WHERE repmodel = 's'",
        change("invoice", "colocationid = 7"),
    ]
    writes = [node.routed(1, "UPDATE product SET price = 3"), node.routed(1, add(1, 1, product=1))]
    for statement, write in itertools.product(changes, [*writes, "TRUNCATE line"]):
        with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="redistributed"):
            node.run(f"{statement}; {write}")


def test_a_write_to_a_shard_locks_no_whole_table(node):
    """Citus may hold those for the same transaction, through another connection."""
    twice = "ADD twice numeric GENERATED ALWAYS AS (amount * 2) STORED"
    for table in ("line", *node.shards["line"]):
        node.run(f"ALTER TABLE {table} {twice}")
    node.load(rule("invoice", "total", target="total", value="sum(line/twice)", mode="correct"))
    holder = node.connect(node.admin.info.user)
    with holder.transaction():
        holder.execute("LOCK line, invoice")
        node.write(1, f"SET lock_timeout = '1s'; {add(1, 4)}")
    assert node.in_each_group("SELECT sum(total) FROM invoice") == [0, 8]
    node.run("ALTER TABLE line ALTER twice DROP EXPRESSION")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="column twice AS"):
        node.write(1, add(1, 4))


def test_a_function_may_have_the_name_of_a_table(node):
    node.run("CREATE FUNCTION line(n numeric) RETURNS bool IMMUTABLE RETURN n < 100")
    node.load(rule("invoice", "small", check="public.line(sum(line/amount))"))
    node.write(1, add(1, 60))
    assert names(node.refused(node.routed(1, add(1, 60)))) == ["small"]


def test_drift_and_removal(node):
    definition = read_definition(rule_file(TOTAL))
    Site.load(node, TOTAL)
    assert drift(node.conn, "rules", definition) == []
    name = node.value(
        "SELECT oid::regproc::text FROM pg_proc WHERE proname ~ '^srml.*_forget' LIMIT 1"
    )
    node.run(f"ALTER FUNCTION {name} SECURITY DEFINER")
    assert drift(node.conn, "rules", definition) == [f"function {name} is stale"]
    node.run("CALL propagate()")
    node.unload()
    left = "SELECT proname FROM pg_proc UNION SELECT nspname FROM pg_namespace"
    assert node.rows(f"SELECT * FROM ({left}) AS o WHERE proname ~ '^srml'") == []


def change(table, assignment):
    return f"UPDATE pg_dist_partition SET {assignment} WHERE logicalrelid = '{table}'::regclass"


SAME_NO = rule("invoice", "r", check="count(//invoice[no = current()/no]) <= 1")
LOCAL = rule("line", "r", check="amount >= 0")

REFUSED = [
    (None, [SAME_NO], r"from public.invoice \(no\) to public.invoice \(no\) leaves out the"),
    (None, [rule("invoice", "r", check="count(//line) < 9")], "leaves out the distribution"),
    (change("line", "colocationid = 7"), [CAP], "line_tenant_invoice_id_fkey, joins tables that"),
    (None, [rule("product", "r", check="count(line) < 9")], "would read every shard"),
    (None, [rule("line", "r", check="amount <= max(//product/price)")], "reference table"),
    ("ALTER TABLE line ALTER CONSTRAINT line_product_id_fkey DEFERRABLE", [FLOOR], "reference"),
    (None, [LOCAL, rule("product", "p", check="price > 0", deferred="true")], "its own copy"),
    (None, [rule("product", "p", check="price > 0")], "reference tables alone"),
    (None, [rule("line", "r", target="tenant", value="1", mode="correct")], "chosen the row's"),
    (
        "CREATE SEQUENCE s",
        [rule("invoice", "r", target="no", value="nextval('s')", mode="correct", on="insert")],
        "public.s on a worker",
    ),
    (change("line", "repmodel = 'c'"), [LOCAL], "one copy of each shard"),
    ("UPDATE pg_dist_node SET hasmetadata = false", [LOCAL], "gets no metadata"),
    ("CREATE TABLE t (a int)", [LOCAL, rule("t", "a", check="a > 0")], "t is not distributed"),
    (
        change("line", "colocationid = 7"),
        [LOCAL, rule("invoice", "i", check="total >= 0")],
        "not co-located with",
    ),
]


def test_what_would_cross_shards_is_refused_with_a_remedy(node):
    for statement, rules, cause in REFUSED:
        with node.conn.transaction(force_rollback=True):
            node.run(statement or "SELECT")
            with pytest.raises(RuleSetError, match=cause) as caught:
                node.load(*rules)
        assert caught.value.hint
    node.load(SAME_NO.replace("[no =", "[tenant = current()/tenant and no ="))
    assert set(names(node.refused(node.routed(0, "UPDATE invoice SET no = 1")))) == {"r"}
