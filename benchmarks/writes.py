"""How long writes and scans take, beside the hand-written equivalents."""

import time
from collections.abc import Iterator

from benchmarks import workloads as w
from benchmarks.sides import (
    CHECK,
    COMPILED,
    EXTENSION,
    NO_RULES,
    ROW_TRIGGER,
    STATEMENT_TRIGGER,
    Side,
    in_turns,
)
from srml_pg.client.throwaway import Server

Figures = Iterator[tuple[str, dict[str, float]]]

_ONE_BOOK = f"""\\set qty random(1, 5)
INSERT INTO {w.BOOK_COLUMNS}
VALUES (:qty, '{{cover}}', 'Author', 'Title', '1-12345-123-4', :qty, 40, 10, 25,
    :qty * {{each}});"""

_ONE_LINE = """\\set invoice random(1, 5000)
INSERT INTO line (invoice_id, qty, price) VALUES (:invoice, 2, 9.99);"""


def books(server: Server, rounds: int) -> Figures:
    peers = {NO_RULES: "SELECT", CHECK: w.BOOK_CONSTRAINT, ROW_TRIGGER: w.BOOK_TRIGGER}
    peers |= {EXTENSION: w.BOOK_RULES, COMPILED: w.BOOK_RULES}
    sides = [Side(server, name, w.BOOKS, sql) for name, sql in peers.items()]
    correcting = [side for side in sides if side.name != CHECK]
    for side in sides:
        side.conn.execute(
            f"CREATE TABLE valid (a, b, c, d, e, f, g, h, i, j) AS {w.books(100_000)}"
        )
        wrong = w.books(100_000, to_correct=True)
        side.conn.execute(f"CREATE TABLE wrong (a, b, c, d, e, f, g, h, i, j) AS {wrong}")
        side.conn.execute("VACUUM")
    with sides[0].conn.cursor().copy("COPY valid TO STDOUT") as rows:
        text = b"".join(rows)

    def copy(side: Side) -> float:
        start = time.perf_counter()
        with side.conn.cursor().copy(f"COPY {w.BOOK_COLUMNS} FROM STDIN") as stream:
            stream.write(text)
        return time.perf_counter() - start

    def insert(source: str):
        return lambda side: side.timed(f"INSERT INTO {w.BOOK_COLUMNS} TABLE {source}")

    def singly(cover: str, each: int):
        return lambda side: side.pgbench(_ONE_BOOK.format(cover=cover, each=each), 1, 5000)

    result = "SELECT count(*), sum(tax), sum(total) FROM book"
    for name, peers, work in (
        ("100,000 valid books, INSERT", sides, insert("valid")),
        ("100,000 valid books, COPY", sides, copy),
        ("One valid book a statement", sides, singly("hardcover", 45)),
        ("100,000 books, all corrected", correcting, insert("wrong")),
        ("One corrected book a statement", correcting, singly("digital", 36)),
    ):
        yield name, in_turns(peers, rounds, "TRUNCATE book", work, result)


def sums(server: Server, rounds: int) -> Figures:
    peers = {NO_RULES: "SELECT", ROW_TRIGGER: w.SUM_ROW_TRIGGER}
    peers |= {STATEMENT_TRIGGER: w.SUM_STATEMENT_TRIGGER}
    peers |= {EXTENSION: w.INVOICE_RULES, COMPILED: w.INVOICE_RULES}
    sides = [Side(server, name, w.INVOICES, sql) for name, sql in peers.items()]
    empty = "TRUNCATE invoice, line; INSERT INTO invoice SELECT generate_series(1, 5000)"
    filled = f"{empty}; {w.lines(25_000, 5000)}; ANALYZE"
    result = "SELECT sum(total), sum(total * id) FROM invoice"

    def bulk(count: int, invoices: int):
        return lambda side: side.timed(w.lines(count, invoices))

    def singly(clients: int):
        return lambda side: side.pgbench(_ONE_LINE, clients, 4000)

    ours = [side for side in sides if side.name in (EXTENSION, COMPILED)]
    for name, peers, prepare, work in (
        ("50,000 lines over 5,000 invoices", sides, empty, bulk(50_000, 5000)),
        ("One line a statement, 1 client", sides, filled, singly(1)),
        ("One line a statement, 4 clients", sides, filled, singly(4)),
        ("10,000 lines into one invoice", ours, empty, bulk(10_000, 1)),
        ("100,000 lines into one invoice", ours, empty, bulk(100_000, 1)),
    ):
        yield name, in_turns(peers, rounds, prepare, work, result)


def scans(server: Server, rounds: int) -> Figures:
    tables = f"{w.BOOKS}; INSERT INTO {w.BOOK_COLUMNS} {w.books(1_000_000, bad_every=100)}"
    for name, rules, valid in (
        ("Violations of the book rules in 1,000,000 rows, 1% bad", w.BOOK_RULES, w.BOOK_VALID),
        ("Violations of one comparison, likewise", w.ONE_COMPARISON, "id % 100 <> 0"),
    ):
        queries = {
            "query": f"SELECT id FROM book WHERE NOT ({valid})",
            EXTENSION: "SELECT (key ->> 'id')::bigint FROM srml.violations('bench')",
            COMPILED: "SELECT (key ->> 'id')::bigint FROM srml_bench_violations()",
        }
        sides = [Side(server, n, tables, "SELECT" if n == "query" else rules) for n in queries]
        for side in sides:
            side.conn.execute("VACUUM ANALYZE")

        def scan(side: Side, queries: dict[str, str] = queries) -> float:
            return side.timed(f"CREATE TABLE bad (id) AS {queries[side.name]}")

        result = "SELECT count(*), sum(id) FROM bad"
        yield name, in_turns(sides, rounds, "DROP TABLE IF EXISTS bad", scan, result)
