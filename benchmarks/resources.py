"""What a connection pays: Python's start, and memory. Reads /proc, so it needs Linux."""

import re
import statistics
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psycopg

from benchmarks import workloads as w
from benchmarks.sides import EXTENSION, Side
from srml_pg.client.throwaway import Server

_BAD_BOOK = f"INSERT INTO {w.BOOK_COLUMNS} {w.books(1, bad_every=1)}"


def own_memory(pid: int) -> float:
    """A backend's megabytes, less shared buffers and mapped files."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(r"RssAnon:\s+(\d+)", status)[1]) / 1024


def peak_memory(conn: psycopg.Connection, sql: str) -> float:
    pid, peak = conn.info.backend_pid, 0.0
    worker = threading.Thread(target=conn.execute, args=(sql,))
    worker.start()
    while worker.is_alive():
        peak = max(peak, own_memory(pid))
        time.sleep(0.005)
    return peak


def refusal(conn: psycopg.Connection) -> float:
    start = time.perf_counter()
    with suppress(psycopg.errors.CheckViolation):
        conn.execute(_BAD_BOOK)
        raise AssertionError("a bad book was accepted")
    return time.perf_counter() - start


def run(server: Server, rounds: int) -> Iterator[tuple[str, str]]:
    books = Side(server, EXTENSION, w.BOOKS, w.BOOK_RULES)
    extra = []
    for _ in range(rounds):
        with books.connect() as conn:
            extra.append(refusal(conn) - refusal(conn))
    yield (
        "First write through Python, beyond the second",
        f"{statistics.median(extra) * 1e3:.0f} ms",
    )

    invoices = Side(server, EXTENSION, w.INVOICES, w.INVOICE_RULES)
    invoices.conn.execute("INSERT INTO invoice SELECT generate_series(1, 1000000)")
    for name, side, sql, table in (
        ("books", books, f"INSERT INTO {w.BOOK_COLUMNS} {w.books(1_000_000)}", "book"),
        ("lines, each of its own invoice", invoices, w.lines(1_000_000, 1_000_000), "line"),
        ("lines updated", invoices, "UPDATE line SET qty = 9", "line WHERE qty = 9"),
    ):
        with side.connect() as conn:
            peak = peak_memory(conn, sql)
            assert conn.execute(f"SELECT count(*) FROM {table}").fetchone() == (1_000_000,)
        yield f"Peak memory, one statement of 1,000,000 {name}", f"{peak:.0f} MB"

    with books.connect() as conn:
        marks = []
        for count in (2_000, 100_000):
            for _ in range(count):
                refusal(conn)
            marks.append(own_memory(conn.info.backend_pid))
    yield (
        "Memory before and after 100,000 statements through Python",
        "{:.0f} MB, {:.0f} MB".format(*marks),
    )
