"""Writers that enter the cluster at different nodes, and shards that move under them."""

import itertools
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
import pytest

from srml_pg.client.compiled import drift
from srml_pg.rules.reader import read_definition
from tests.citus.cluster import address, node
from tests.citus.tenants import FLOOR, PRICE, TENANTS, WRONG, add, set_up
from tests.forms import rule, rule_file
from tests.triggers.billing import BALANCE, CAP, CREDIT, DEFERRED_CAP, TOTAL, names
from tests.triggers.interleaving import LEVELS, Writer

# XX000 is how Citus reports any failure at the commit of a single node.
LOST = {"23514", "40001", "40P01", "XX000"}
MANY = """INSERT INTO line (tenant, invoice_id, amount)
          SELECT tenant, 1, 18 FROM customer, generate_series(1, 50)"""
ALL = "INSERT INTO line (tenant, invoice_id, amount) SELECT tenant, 1, 80 FROM customer"
WAITS_FOR_STANDBY = "SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep'"

RACES = {
    "two lines": ([CAP], add(1, 80), add(1, 80)),
    "two lines, deferred": ([DEFERRED_CAP], add(1, 80), add(1, 80)),
    "one tenant and all": ([CAP], add(1, 80), ALL),
    "two invoices": ([TOTAL, BALANCE, CREDIT], add(1, 80), add(1, 80, invoice=2)),
    "a line and its product": ([FLOOR], add(1, 10, product=1), "UPDATE product SET price = 11"),
}


@pytest.mark.parametrize("race", RACES)
def test_of_two_writes_that_break_a_rule_together_one_fails(citus, race):
    rules, *writes = RACES[race]
    set_up(citus, *rules)
    conns = [citus.through(entry) for entry in (None, 0, 1)]
    pairs = [(0, 1), (1, 2), (2, 0)]
    levels = itertools.product(LEVELS, repeat=2)
    for n, (both, overlap) in enumerate(itertools.product(levels, (True, False))):
        citus.run("DELETE FROM line")
        citus.run(f"UPDATE product SET price = 10; {MANY}")
        citus.run("UPDATE customer SET credit = 1000")
        first, second = (
            Writer(citus, level, conns[entry])
            for level, entry in zip(both, pairs[n % 3], strict=True)
        )
        one, other = writes[:: 1 if n % 4 < 2 else -1]
        # A node takes its snapshot when the transaction first comes to it.
        second.run("SELECT count(*) FROM line WHERE tenant = 1")
        first.run(one)
        if overlap:
            second.run(other)
        assert first.commit() is None
        if not overlap:
            second.run(other)
        assert second.commit() in LOST, (both, overlap)
        assert citus.violations() == []


@pytest.mark.parametrize("entry", [None, 0, 1])
def test_a_snapshot_from_before_the_rules_cannot_write(citus, entry):
    set_up(citus, rule("customer", "credit", check="credit > 0"))
    late = Writer(citus, "RR", citus.through(entry))
    late.run("SELECT FROM invoice WHERE tenant = 1")
    citus.run(add(1, 900))
    citus.load(CAP, name="cap")
    assert late.run(add(1, 200)).commit() == "40001"


def placement(site, tenant):
    return site.rows(
        "SELECT shardid, nodename FROM citus_shards"
        " WHERE shardid = get_shard_id_for_distribution_column('line', %s)",
        (tenant,),
    )[0]


def move(site, tenant, mode, target=None):
    shard, host = placement(site, tenant)
    target = target or next(worker for worker in site.cluster.workers if worker.host != host)
    site.admin.execute("CALL citus_cleanup_orphaned_resources()")
    site.admin.execute(
        "SELECT citus_move_shard_placement(%s, %s, 5432, %s, %s, %s)",
        (shard, host, *address(target), mode),
    )
    assert placement(site, tenant) == (shard, target.host)


@contextmanager
def busy_writers(site, *also_expected):
    """Seeded writers at each node and level. Gives a list with an item for each commit."""
    stop, commits = threading.Event(), []

    def write(seed, entry, level):
        chance, conn = random.Random(seed), site.through(entry)
        while not stop.wait(0.01):
            tenant, invoice = chance.choice((1, 1, 2, 3)), chance.choice((1, 2))
            own = f"tenant = {tenant} AND invoice_id = {invoice}"
            statement = chance.choice(
                [
                    *[add(tenant, 0, invoice, product=chance.choice((1, 2)))] * 6,
                    f"UPDATE line SET product_id = 3 - product_id WHERE {own} AND id::text < '4'",
                    f"DELETE FROM line WHERE {own} AND id::text < '1'",
                    f"UPDATE product SET price = {chance.randint(1, 9)} WHERE id = {invoice}",
                ]
            )
            try:
                conn.execute(f"BEGIN ISOLATION LEVEL {LEVELS[level]}; {statement}; COMMIT")
                commits.append(seed)
            except psycopg.Error as error:
                conn.execute("ROLLBACK")
                # A snapshot from before a move finds the shards empty, foreign keys included.
                assert error.sqlstate in {"40001", "40P01", "23503", *also_expected}, error

    with ThreadPoolExecutor(4) as pool:
        writers = [(None, "RC"), (0, "RR"), (1, "RC"), (None, "S")]
        running = [pool.submit(write, seed, *each) for seed, each in enumerate(writers)]
        try:
            yield commits
        finally:
            stop.set()
        for each in running:
            each.result()


@pytest.mark.parametrize("mode", ["block_writes", "auto"])
def test_totals_stay_right_while_shards_move_under_writers(citus, mode):
    set_up(citus, PRICE, TOTAL, BALANCE)
    citus.run(MANY.replace("amount", "product_id").replace("18", "1"))
    with busy_writers(citus) as commits:
        for _ in range(2):
            citus.run("SELECT pg_sleep(1)")
            while True:
                try:
                    move(citus, 1, mode)
                    break
                except psycopg.errors.DeadlockDetected:
                    continue
        so_far = len(commits)
        citus.run("SELECT pg_sleep(2)")
    assert len(commits) > so_far > 0
    assert citus.value(WRONG) == 0
    stale = "SELECT count(*) FROM line JOIN product p ON p.id = product_id WHERE amount <> price"
    assert citus.value(stale) == 0
    citus.run("TRUNCATE line")
    assert citus.value(WRONG) == 0
    citus.admin.execute("CALL citus_cleanup_orphaned_resources()")
    citus.unload()
    citus.run(add(1, 5))
    assert citus.value(WRONG) == 1


@pytest.mark.parametrize("write", [add(1, 9, invoice=2), "UPDATE product SET price = 99"])
def test_a_snapshot_from_before_a_move_cannot_write(citus, write):
    set_up(citus, CAP, FLOOR)
    citus.run(add(1, 10, product=1))
    citus.run("ALTER TABLE line DROP CONSTRAINT line_tenant_invoice_id_fkey")
    declared = """<reference root="invoice" root_key="tenant id" child="line"
                   child_key="tenant invoice_id"/>"""
    citus.load(f"<database><references>{declared}</references></database>", CAP, FLOOR)
    _, host = placement(citus, 1)
    target = next(n for n, worker in enumerate(citus.cluster.workers) if worker.host != host)
    writer = Writer(citus, "RR", citus.through(target))
    move(citus, 1, "block_writes")
    assert writer.run(write).commit() == "40001"


def test_a_reference_table_takes_no_write_while_a_move_commits(citus):
    """The source has given the shards up, and the target has yet to learn that it has them."""
    set_up(citus, PRICE)
    citus.run(add(1, 0, product=1))
    shard, host = placement(citus, 1)
    (source,) = (each for each in citus.nodes if each.info.host == host)
    (target,) = (each for each in citus.cluster.workers if each.host != host)
    other = citus.connect(citus.admin.info.user)

    def wait_for_standby(name):
        other.execute(f"ALTER SYSTEM SET synchronous_standby_names = '{name}'")
        other.execute("SELECT pg_reload_conf()")

    citus.admin.execute("BEGIN; SET LOCAL synchronous_commit = on")
    citus.admin.execute(
        "SELECT citus_move_shard_placement(%s, %s, 5432, %s, %s, 'block_writes')",
        (shard, host, *address(target)),
    )
    with ThreadPoolExecutor(1) as pool:
        try:
            # Waiting for a standby that does not exist holds the commit between its two phases.
            wait_for_standby("absent")
            other.execute("SELECT pg_sleep(1)")
            commit = pool.submit(citus.admin.execute, "COMMIT")
            while not other.execute(WAITS_FOR_STANDBY).fetchall():
                assert not commit.done()
            ((name,),) = source.execute("SELECT gid FROM pg_prepared_xacts")
            source.execute(f"COMMIT PREPARED '{name}'")
            with pytest.raises(psycopg.errors.SerializationFailure):
                source.execute("BEGIN; UPDATE product SET price = 3")
        finally:
            source.execute("ROLLBACK")
            wait_for_standby("")
    citus.run("UPDATE product SET price = 4")
    assert citus.value("SELECT amount FROM line") == 4


def test_a_new_node_enforces_the_rules(citus):
    set_up(citus, TOTAL, BALANCE, DEFERRED_CAP, FLOOR)
    citus.run(MANY)
    with node() as new:
        citus.admin.execute("SELECT citus_add_node(%s, %s)", address(new))
        citus.admin.execute("SELECT replicate_reference_tables('block_writes')")
        move(citus, 1, "block_writes", new)
        try:
            for conn in (citus.conn, citus.connect(host=new.host)):
                citus.conn = conn
                for tenant in (1, 2):
                    citus.run(add(tenant, 10, product=1))
                    assert names(citus.refused(add(tenant, 200))) == ["cap"]
                assert set(names(citus.refused("UPDATE product SET price = 11"))) == {"floor"}
                assert (citus.value(WRONG), citus.violations()) == (0, [])
        finally:
            move(citus, 1, "block_writes", citus.cluster.workers[0])
            citus.admin.execute("CALL citus_cleanup_orphaned_resources()")
            citus.admin.execute("SELECT citus_remove_node(%s, %s)", address(new))


def test_after_a_split_the_new_shards_wait_for_the_script(citus):
    rules = [TOTAL, BALANCE, DEFERRED_CAP]
    set_up(citus, *rules)
    citus.run(MANY)
    citus.admin.execute("SELECT isolate_tenant_to_new_shard('line', 1, 'CASCADE', 'block_writes')")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="apply its script again"):
        citus.run(add(1, 1))
    citus.run(add(2, 1))
    definition = read_definition(rule_file(*rules))
    assert any("is missing" in line for line in drift(citus.conn, "rules", definition))
    citus.admin.execute("CALL citus_cleanup_orphaned_resources()")
    citus.load(*rules)
    assert drift(citus.conn, "rules", definition) == []
    for tenant in TENANTS:
        citus.run(add(tenant, 1))
    assert citus.value(WRONG) == 0


def test_totals_stay_right_while_a_shard_is_split_under_writers(citus):
    amount = rule("line", "amount", target="amount", value="product_id", mode="correct")
    rules = [amount, TOTAL, BALANCE, DEFERRED_CAP]
    set_up(citus, *rules)
    # With or without rules, Citus hangs if rows are updated and a new shard stays on the same node.
    split = """
        SELECT citus_split_shard_by_split_points(shardid,
            ARRAY[hashint4(1)::text], ARRAY[nodeid, nodeid], 'auto')
        FROM (SELECT %s::int8) AS s(shardid), pg_dist_node WHERE groupid <> 0 AND nodename <> %s"""
    citus.admin.execute("SET statement_timeout = '60s'")
    with busy_writers(citus, "55000") as commits:
        citus.admin.execute(split, placement(citus, 1))
    assert commits
    assert citus.value(WRONG) == 0
    citus.admin.execute("CALL citus_cleanup_orphaned_resources()")
    citus.load(*rules)
    citus.run(add(1, 0, product=1))
    assert citus.value(WRONG) == 0
