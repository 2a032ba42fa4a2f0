"""Measures srml-pg beside its peers, and prints the figures as Markdown."""

import argparse
import time

from benchmarks import bookings, documents, loads, resources, totals, writes
from benchmarks.figures import DOCS, Rows, markdown, with_table
from benchmarks.sides import SETTINGS, Run
from srml_pg.client.throwaway import throwaway_server

PARTS = {
    "children": totals.children,
    "pgbench": totals.pgbench,
    "transaction": totals.transaction,
    "refusal": totals.refusal,
    "bookings": bookings.bookings,
    "loads": loads.loads,
    "tenants": loads.tenants,
    "books": writes.books,
    "sums": writes.sums,
    "scans": writes.scans,
    "resources": resources.resources,
}
SLOW = ("tenants", "resources", "documents", "stream")
"""These run only when they are named."""


def document_rows(figures: dict[str, dict[str, float]]) -> Rows:
    yield ["Documents", "Figures"]
    for name, values in figures.items():
        yield [name, "; ".join(f"{label} {value:.2f}" for label, value in values.items())]


def show(rows: Rows) -> list[str]:
    lines = []
    for line in markdown(rows):
        print(line, flush=True)
        lines.append(line)
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    usual = [name for name in PARTS if name not in SLOW]
    parser.add_argument("--only", nargs="+", choices=[*usual, *SLOW], default=usual)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--scale", type=float, default=1, help="0.01 tries a part quickly")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md and .svg")
    args = parser.parse_args()
    page = DOCS / "performance.md"
    for part in args.only:
        start = time.monotonic()
        if part == "documents":
            show(document_rows(documents.run()))
        elif part == "stream":
            show(document_rows({"--stream": documents.run_stream()}))
        else:
            with throwaway_server(settings=SETTINGS) as server:
                run = Run(server, args.rounds, args.scale)
                chart = [DOCS / "performance.svg"] if args.write and part == "children" else []
                lines = show(PARTS[part](run, *chart))
            if args.write:
                page.write_text(with_table(page.read_text(), part, lines))
        print(f"\n({part} took {time.monotonic() - start:.0f} s)\n", flush=True)


if __name__ == "__main__":
    main()
