"""`convert`: SRML as Schematron, or Schematron as SRML."""

from __future__ import annotations

import argparse
from pathlib import Path

from srml_pg.cli.database import Subparsers, add_command
from srml_pg.cli.output import OK, print_xml, tell
from srml_pg.client.rulefiles import read_rules


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "convert", run_convert, connects=False)
    parser.add_argument("--to", choices=("schematron", "srml"), required=True)
    parser.add_argument("--phase", help="the Schematron phase (default: the file's own)")
    parser.add_argument("file", metavar="FILE", type=Path)


def run_convert(args: argparse.Namespace) -> int:
    """Print SRML rules as Schematron, or Schematron as SRML.

    What cannot be carried over is named on standard error, and in comments.
    """
    from srml_pg.client.conversion.to_schematron import to_schematron
    from srml_pg.client.conversion.to_srml import to_srml

    definition = read_rules(args.file)
    if bool(definition.schematron) == (args.to == "schematron"):
        raise ValueError(
            f"{args.file} is {'Schematron' if definition.schematron else 'SRML'} already"
        )
    if args.phase and not definition.schematron:
        raise ValueError("--phase is for a Schematron file")
    text, notes = (
        to_srml(definition, args.phase) if args.to == "srml" else to_schematron(definition)
    )
    print_xml(text)
    for note in notes:
        tell(f"{args.file}: {note}")
    return OK
