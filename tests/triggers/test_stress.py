"""Random concurrent writes of every kind, after which plain SQL checks the invariants."""

import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psycopg

from srml_pg.triggers import locks
from tests.forms import rule, site_for
from tests.triggers.billing import BALANCE, CREDIT, CURRENCY, TABLES, TOTAL, add
from tests.triggers.interleaving import LEVELS

RULES = (
    TOTAL,
    BALANCE,
    CREDIT,
    CURRENCY,
    rule("invoice", "places", check="count(line) <= 2", deferred="true"),
    rule("line", "priced", check="not(amount > parent::product/price)"),
)

BROKEN = """
SELECT 'total', id FROM invoice i
WHERE total <> (SELECT coalesce(sum(amount), 0) FROM line WHERE invoice_id = i.id)
UNION ALL SELECT 'balance', id FROM customer c
WHERE balance <> (SELECT coalesce(sum(total), 0) FROM invoice WHERE customer_id = c.id)
    OR balance > credit
UNION ALL SELECT 'places', invoice_id FROM line GROUP BY invoice_id HAVING count(*) > 2
UNION ALL SELECT 'currency', l.id FROM line l JOIN invoice i ON i.id = invoice_id WHERE l.currency
    <> i.currency
UNION ALL SELECT 'priced', l.id FROM line l JOIN product p ON p.id = product_id
    WHERE amount > price"""

EXPECTED = {"23514", "23503", "23505", "40001", "40P01", "55P03", "57014", "57P01"}


def statement(rng):
    invoice, other, amount = rng.randint(1, 3), rng.randint(1, 3), rng.randint(1, 15)
    one_line = f"(SELECT min(id) FROM line WHERE invoice_id = {invoice})"
    currency = rng.choice(["EUR", "EUR", "USD"])
    return rng.choice(
        [
            *[add(invoice, amount, product_id=rng.randint(1, 2), currency=currency)] * 6,
            f"UPDATE line SET amount = {amount} WHERE id = {one_line}",
            f"UPDATE line SET invoice_id = {other}, amount = {amount} WHERE id = {one_line}",
            *[f"DELETE FROM line WHERE id = {one_line}"] * 4,
            f"UPDATE invoice SET currency = '{currency}', total = {amount} WHERE id = {invoice}",
            f"UPDATE invoice SET customer_id = 3 - customer_id WHERE id = {invoice}",
            f"DELETE FROM invoice WHERE id = {invoice}",
            *[f"INSERT INTO invoice (id, customer_id) VALUES ({invoice}, 1) ON CONFLICT DO NOTHING"]
            * 2,
            *[f"UPDATE product SET price = {amount} WHERE id = {rng.randint(1, 2)}"] * 3,
            f"UPDATE customer SET credit = {amount * 10} WHERE id = {rng.randint(1, 2)}",
        ]
    )


def transaction(conn, rng):
    conn.execute(f"BEGIN ISOLATION LEVEL {rng.choice(list(LEVELS.values()))}")
    conn.execute("SET LOCAL lock_timeout = 50; SELECT pg_sleep(0.002)")
    for _ in range(rng.randint(1, 2)):
        fate = rng.random()
        if fate < 0.2:
            conn.execute(f"SAVEPOINT s; {statement(rng)}; ROLLBACK TO s")
        elif fate < 0.25:
            conn.execute(f"SET LOCAL statement_timeout = 1; {statement(rng)}")
        elif fate < 0.26:
            conn.execute(f"{statement(rng)}; SELECT pg_terminate_backend(pg_backend_pid())")
        else:
            conn.execute(statement(rng))
    conn.execute("SELECT pg_sleep(0.01); COMMIT")


def rolled_back(conn):
    """The connection, ready for more; or None if it was killed."""
    while not conn.closed:
        with suppress(psycopg.OperationalError):  # A timeout may strike the ROLLBACK too.
            conn.execute("ROLLBACK")
            return conn
    return None


def stress(site, seed, transactions):
    """How many transactions committed, and the broken invariants seen after any of them."""

    def work(number):
        rng, conn, watcher = random.Random(seed * 100 + number), site.connect(), site.connect()
        commits, broken = 0, set()
        for _ in range(transactions):
            try:
                transaction(conn, rng)
                commits += 1
                broken.update(watcher.execute(BROKEN))
            except psycopg.Error as error:
                assert conn.closed or error.sqlstate in EXPECTED, error
                conn = rolled_back(conn) or site.connect()
        conn.close()
        watcher.close()
        return commits, broken

    with ThreadPoolExecutor(5) as pool:
        results = list(pool.map(work, range(5)))
    return sum(commits for commits, _ in results), set().union(*(broken for _, broken in results))


def test_invariants_survive(billing):
    billing.load(*RULES)
    commits, broken = stress(billing, seed=1, transactions=80)
    assert broken == set()
    assert commits > 10


def test_they_do_not_survive_without_the_locks(request, monkeypatch):
    monkeypatch.setattr(locks, "_lock", lambda *arguments: arguments[-1].add("RETURN NULL;"))
    site = site_for("compiled", request)
    site.run(TABLES)
    site.load(*RULES)
    assert any(stress(site, seed, transactions=80)[1] for seed in range(20))
