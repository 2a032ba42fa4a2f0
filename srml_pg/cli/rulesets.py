"""The commands load, check and repair."""

from __future__ import annotations

import argparse
import json
import re
from collections.abc import Generator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path

import psycopg

from srml_pg.cli.database import PROGRESS, Subparsers, add_command, connected, require_installation
from srml_pg.cli.output import OK, VIOLATED, counted, print_table, printable, progress
from srml_pg.client.connections import Connection
from srml_pg.client.rulesets import ENFORCEMENTS, load

_COLUMNS = ("rule", "relation", "key", "target", "found", "expected", "message")

_BOUND = """
SELECT concat(t ->> 'schema', '.', t ->> 'name')
FROM srml.rulesets JOIN srml._recorded ON build = _build, json_array_elements(record -> 'tables') t
WHERE name = %s ORDER BY 1"""


def register(subparsers: Subparsers) -> None:
    loading = add_command(subparsers, "load", run_load)
    check = add_command(subparsers, "check", run_check)
    repair = add_command(subparsers, "repair", run_repair)
    for parser in (loading, check, repair):
        parser.add_argument("name", metavar="NAME", help="the rule set")
    loading.add_argument("file", metavar="FILE", type=Path, help="an XSD, SRML or Schematron file")
    loading.add_argument(
        "--enforcement",
        choices=ENFORCEMENTS,
        help="default: as it was; for a new one enforce, or off for Schematron",
    )
    repair.add_argument("--dry-run", action="store_true", help="list the changes, and make none")
    for parser in (check, repair):
        parser.add_argument("--format", choices=("text", "json"), default="text")


def run_load(args: argparse.Namespace) -> int:
    """Create or replace a rule set from a file, with the files that it includes."""
    with connected(args) as conn:
        require_installation(conn)
        load(conn, args.name, args.file, enforcement=args.enforcement)
        ((enforcement, rules),) = conn.execute(
            "SELECT enforcement, (SELECT count(*) FROM srml.rules WHERE ruleset = r.name)"
            " FROM srml.rulesets r WHERE name = %s",
            [args.name],
        )
        tables = ", ".join(table for (table,) in conn.execute(_BOUND, [args.name]))
    print(printable(f'Loaded "{args.name}": {counted(rules, "rule")}, enforcement = {enforcement}'))
    if tables:
        print(printable(f"Tables: {tables}"))
    return OK


def run_check(args: argparse.Namespace) -> int:
    """List the stored rows that break a rule set."""
    with connected(args) as conn:
        require_installation(conn)
        found = _report(args, _scan(conn, "Checking", "srml.violations(%s)", [args.name]))
    _summarize(args, counted(found, "violation"))
    return VIOLATED if found else OK


def run_repair(args: argparse.Namespace) -> int:
    """Correct the stored rows, and list the changes.

    Exits 1 if violations are still stored afterwards.
    """
    with connected(args) as conn:
        require_installation(conn)
        call = "srml.repair(%s, dry_run => %s)"
        changes = _report(args, _scan(conn, "Repairing", call, [args.name, args.dry_run]))
        left = sum(1 for _ in _scan(conn, "Checking", "srml.violations(%s)", [args.name]))
    done = "would be made" if args.dry_run else "made"
    state = "stored now" if args.dry_run else "left"
    _summarize(
        args, f"{counted(changes, 'correction')} {done}, {counted(left, 'violation')} {state}"
    )
    return VIOLATED if left else OK


def _scan(
    conn: Connection, doing: str, call: str, values: list[object]
) -> Generator[str, None, None]:
    """Each row of a function as JSON text, which keeps numbers in keys exact."""
    conn.execute("SET srml.progress = on")
    rows = conn.cursor().stream(f"SELECT to_json(v)::text FROM {call} v", values)
    with progress(doing, None) as advance:
        shown = 0

        def follow(notice: psycopg.errors.Diagnostic) -> None:
            nonlocal shown
            if notice.sqlstate == PROGRESS:
                done, total = map(int, (notice.message_detail or "0/0").split("/"))
                advance(done - shown, total)
                shown = done

        conn.add_notice_handler(follow)
        first = list(islice(rows, 1))  # The work is over when the first row comes.
        conn.remove_notice_handler(follow)
    yield from (text for (text,) in chain(first, rows))


def _report(args: argparse.Namespace, rows: Generator[str, None, None]) -> int:
    """Print the rows, and return their number."""
    with closing(rows):
        if args.format == "text":
            table = [_cells(row) for row in rows]
            if table:
                print_table(_COLUMNS, table)
            return len(table)
        number = 0
        for number, row in enumerate(rows, 1):
            print("[" if number == 1 else ",", _ascii_json(row), sep="\n", end="")
        print("\n]" if number else "[]")
        return number


def _cells(row: str) -> list[object]:
    fields = json.loads(row, parse_float=str, parse_int=str)
    fields["key"] = ", ".join(f"{name}={value}" for name, value in (fields["key"] or {}).items())
    if fields["target"] is not None:  # So that NULL does not look like an empty text.
        fields |= {name: "''" for name in ("found", "expected") if fields[name] == ""}
    return [fields[column] for column in _COLUMNS]


def _ascii_json(text: str) -> str:
    """The same JSON, safe in any locale and on a terminal. Only its strings can hold the rest."""
    return re.sub(r"[^ -~]+", lambda found: json.dumps(found[0])[1:-1], text)


def _summarize(args: argparse.Namespace, summary: str) -> None:
    if args.format == "text":
        print(summary)
