"""The command compile."""

from __future__ import annotations

import argparse
from itertools import takewhile
from pathlib import Path

from srml_pg.cli.database import Subparsers, add_command, connected
from srml_pg.cli.install import add_no_transaction
from srml_pg.cli.output import OK, VIOLATED, print_script, printable, tell
from srml_pg.client.rulefiles import read_rules


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "compile", run_compile)
    parser.add_argument("file", metavar="FILE", type=Path, help="an XSD with rules, or a srml-def")
    parser.add_argument("--name", help="of the rule set (default: the file's, without its suffix)")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--drop", action="store_true", help="print the removal of the triggers")
    action.add_argument(
        "--check", action="store_true", help="exit 1 if the database has drifted from the file"
    )
    add_no_transaction(parser)


def run_compile(args: argparse.Namespace) -> int:
    """Print a rule file as plain SQL triggers, for servers without PL/Python."""
    from srml_pg.client import compiled  # The whole SQL generator, which other commands can spare.

    name = args.name or args.file.stem
    if args.drop:
        print_script(compiled.removal_script(name, transaction=args.transaction))
        return OK
    definition = read_rules(args.file)
    with connected(args) as conn:
        if not args.check:
            script = compiled.compile_script(conn, name, definition, transaction=args.transaction)
            print_script(script)
            for line in takewhile(lambda line: line.startswith("-- "), script.split("\n")):
                if line.startswith("-- WARNING: "):
                    tell(line.removeprefix("-- "))
            return OK
        differences = compiled.drift(conn, name, definition)
    for line in differences or [f'The database matches the rule set "{name}"']:
        print(printable(line))
    return VIOLATED if differences else OK
