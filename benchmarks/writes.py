"""How long writes and scans take, beside the hand-written equivalents."""

import time

from benchmarks import workloads as w
from benchmarks.figures import Rows, relative
from benchmarks.sides import (
    CHECK,
    COMPILED,
    DELTA_TRIGGER,
    EXTENSION,
    FORMS,
    NO_RULES,
    ROW_TRIGGER,
    STATEMENT_TRIGGER,
    Run,
    Side,
    in_turns,
)

_QUERY = "Hand-written query"

_ONE_BOOK = f"""\\set qty random(1, 5)
INSERT INTO {w.BOOK_COLUMNS}
VALUES (:qty, '{{cover}}', 'Author', 'Title', '1-12345-123-4', :qty, 40, 10, 25,
    :qty * {{each}});"""

_ONE_LINE = """\\set invoice random(1, {})
INSERT INTO line (invoice_id, qty, price) VALUES (:invoice, 2, 9.99);"""


def books(run: Run) -> Rows:
    peers = {ROW_TRIGGER: w.BOOK_TRIGGER, NO_RULES: "SELECT", CHECK: w.BOOK_CONSTRAINT}
    sides = run.sides(w.BOOKS, w.BOOK_RULES, peers)
    count, statements = run.size(100_000), run.size(5000)
    correcting = [side for side in sides if side.name != CHECK]
    for side in sides:
        side.conn.execute(f"CREATE TABLE valid (a, b, c, d, e, f, g, h, i, j) AS {w.books(count)}")
        wrong = w.books(count, to_correct=True)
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
        return lambda side: side.pgbench(_ONE_BOOK.format(cover=cover, each=each), 1, statements)

    result = "SELECT count(*), sum(tax), sum(total) FROM book"
    columns = [side.name for side in sides]
    yield ["Books", *columns]
    for name, chosen, work in (
        (f"{count:,} valid, `INSERT`", sides, insert("valid")),
        (f"{count:,} valid, `COPY`", sides, copy),
        (f"{count:,}, all corrected", correcting, insert("wrong")),
        (f"{statements:,} valid, one a statement", sides, singly("hardcover", 45)),
        (f"{statements:,} corrected, one a statement", correcting, singly("digital", 36)),
    ):
        yield relative(name, in_turns(chosen, run.rounds, "TRUNCATE book", work, result), columns)


def sums(run: Run) -> Rows:
    peers = {ROW_TRIGGER: w.SUM_ROW_TRIGGER, NO_RULES: "SELECT"}
    peers |= {STATEMENT_TRIGGER: w.SUM_STATEMENT_TRIGGER, DELTA_TRIGGER: w.SUM_DELTA_TRIGGER}
    sides = run.sides(w.INVOICES, w.INVOICE_RULES, peers)
    invoices, statements = run.size(5000), run.size(4000)
    empty = f"TRUNCATE invoice, line; INSERT INTO invoice SELECT generate_series(1, {invoices})"
    filled = f"{empty}; {w.lines(5 * invoices, invoices)}; ANALYZE"
    result = "SELECT sum(total), sum(total * id) FROM invoice"

    def bulk(side: Side) -> float:
        return side.timed(w.lines(10 * invoices, invoices))

    def singly(clients: int):
        return lambda side: side.pgbench(_ONE_LINE.format(invoices), clients, statements)

    columns = [side.name for side in sides]
    yield ["Lines", *columns]
    for name, prepare, work in (
        (f"{10 * invoices:,} over {invoices:,} invoices", empty, bulk),
        (f"{statements:,}, one a statement, 1 client", filled, singly(1)),
        ("The same, 4 clients", filled, singly(4)),
    ):
        yield relative(name, in_turns(sides, run.rounds, prepare, work, result), columns)


def scans(run: Run) -> Rows:
    count = run.size(1_000_000)
    tables = f"{w.BOOKS}; INSERT INTO {w.BOOK_COLUMNS} {w.books(count, bad_every=100)}"
    yield [f"Violations in {count:,} rows, 1% bad", _QUERY, *FORMS]
    for name, rules, valid in (
        ("The book rules", w.BOOK_RULES, w.BOOK_VALID),
        ("One integer comparison", w.ONE_COMPARISON, "id % 100 <> 0"),
    ):
        queries = {
            _QUERY: f"SELECT id FROM book WHERE NOT ({valid})",
            EXTENSION: "SELECT (key ->> 'id')::bigint FROM srml.violations('bench')",
            COMPILED: "SELECT (key ->> 'id')::bigint FROM srml_bench_violations()",
        }
        sides = run.sides(tables, rules, {_QUERY: "SELECT"})
        for side in sides:
            side.conn.execute("VACUUM ANALYZE")

        def scan(side: Side, queries: dict[str, str] = queries) -> float:
            return side.timed(f"CREATE TABLE bad (id) AS {queries[side.name]}")

        result = "SELECT count(*), sum(id) FROM bad"
        seconds = in_turns(sides, min(run.rounds, 3), "DROP TABLE IF EXISTS bad", scan, result)
        yield relative(name, seconds, queries)
