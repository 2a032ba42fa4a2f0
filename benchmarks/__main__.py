"""Measures srml-pg beside its peers, and prints the figures as Markdown."""

import argparse
from pathlib import Path

from benchmarks import chart, documents, resources, writes
from benchmarks.sides import ROW_TRIGGER
from srml_pg.client.throwaway import throwaway_server

PARTS = ("books", "sums", "scans", "resources", "documents")

# No checkpoint or vacuum may fall into one side's turn.
SETTINGS = {"max_wal_size": "8GB", "checkpoint_timeout": "1h", "autovacuum": "off"}


def row(name: str, seconds: dict[str, float]) -> str:
    base = seconds.get(ROW_TRIGGER) or seconds.get("query")
    cells = (
        f"{side} {time:.3f} s" + (f" ({time / base:.2f})" if base else "")
        for side, time in seconds.items()
    )
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--chart", type=Path, help="write the chart to this SVG file")
    args = parser.parse_args()
    figures = {}
    with throwaway_server(settings=SETTINGS) as server:
        for part in (writes.books, writes.sums, writes.scans):
            for name, seconds in part(server, args.rounds) if part.__name__ in args.only else ():
                figures[name] = seconds
                print(row(name, seconds), flush=True)
        for name, value in resources.run(server, args.rounds) if "resources" in args.only else ():
            print(f"| {name} | {value} |", flush=True)
    if args.chart:
        args.chart.write_text(chart.svg(figures))
    if "documents" in args.only:
        for name, values in {**documents.run(), "--stream": documents.run_stream()}.items():
            cells = " | ".join(f"{label} {value:.2f}" for label, value in values.items())
            print(f"| Documents: {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
