"""What a connection pays: Python's start, and memory. Reads /proc, so it needs Linux."""

import re
import statistics
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg

from benchmarks import workloads as w
from benchmarks.figures import Rows, duration
from benchmarks.sides import EXTENSION, Run, Side

_BAD_BOOK = f"INSERT INTO {w.BOOK_COLUMNS} {w.books(1, bad_every=1)}"


def own_memory(pid: int) -> float:
    """A backend's megabytes, less shared buffers and mapped files."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(r"RssAnon:\s+(\d+)", status)[1]) / 1024


@contextmanager
def peak_memory(conn: psycopg.Connection) -> Iterator[list[float]]:
    """Gives a list, and adds the backend's megabytes to it every 5 ms."""
    pid, done = conn.info.backend_pid, threading.Event()
    samples = [own_memory(pid)]

    def watch() -> None:
        while not done.wait(0.005):
            samples.append(own_memory(pid))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()


def refusal(conn: psycopg.Connection) -> float:
    start = time.perf_counter()
    with suppress(psycopg.errors.CheckViolation):
        conn.execute(_BAD_BOOK)
        raise AssertionError("a bad book was accepted")
    return time.perf_counter() - start


def resources(run: Run) -> Rows:
    yield ["In the extension", "Measured"]
    books = Side(run.server, EXTENSION, w.BOOKS, w.BOOK_RULES)
    extra = []
    for _ in range(run.rounds):
        with books.connect() as conn:
            extra.append(refusal(conn) - refusal(conn))
    yield ["First write through Python, beyond the second", duration(statistics.median(extra))]

    count = run.size(1_000_000)
    invoices = Side(run.server, EXTENSION, w.INVOICES, w.INVOICE_RULES)
    invoices.conn.execute(f"INSERT INTO invoice SELECT generate_series(1, {count})")
    for name, side, sql, table in (
        ("books", books, f"INSERT INTO {w.BOOK_COLUMNS} {w.books(count)}", "book"),
        ("lines, each of its own invoice", invoices, w.lines(count, count), "line"),
        ("lines updated", invoices, "UPDATE line SET qty = 9", "line WHERE qty = 9"),
    ):
        with side.connect() as conn, peak_memory(conn) as samples:
            conn.execute(sql)
        assert side.value(f"SELECT count(*) FROM {table}") == count
        yield [
            f"Peak memory, one statement of {count:,} {name}",
            f"{max(samples):.0f} MB",
        ]

    with books.connect() as conn:
        marks = []
        for statements in (run.size(2_000), run.size(100_000)):
            for _ in range(statements):
                refusal(conn)
            marks.append(f"{own_memory(conn.info.backend_pid):.0f} MB")
    yield [f"Memory before and after {statements:,} statements through Python", ", ".join(marks)]
