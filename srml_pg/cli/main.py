"""Parses the command line, and turns every expected failure into one line and an exit code."""

from __future__ import annotations

import argparse
import io
import os
import signal
import sys
from collections.abc import Sequence

import psycopg

from srml_pg import __version__
from srml_pg.cli import compile, convert, demo, documents, explain, install, rulesets
from srml_pg.cli.database import DSN_HELP
from srml_pg.cli.output import FAILED, VIOLATED, tell
from srml_pg.client.violations import violations_of


def main(argv: Sequence[str] | None = None) -> int:
    """Run `srml-pg`. Returns 0 when all is well, 1 on violations or drift, 2 on any other error."""
    args = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Like Ctrl-C, this cancels the running statement and lets the demo remove its server.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        code: int = args.run(args)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        # The reader has what it wanted. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except KeyboardInterrupt:
        tell("srml-pg: interrupted")
        return FAILED
    except (OSError, ValueError, psycopg.Error) as error:
        tell(f"srml-pg: {describe(error)}")
        return VIOLATED if violations_of(error) else FAILED
    finally:
        signal.signal(signal.SIGTERM, previous)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="srml-pg",
        description="Business rules that PostgreSQL enforces, for rows and XML documents.",
        epilog="Exit status: 0 when all is well, 1 on violations or drift, 2 on any other error.",
    )
    parser.add_argument("--version", action="version", version=f"srml-pg {__version__}")
    parser.add_argument("--dsn", default="", help=DSN_HELP)
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (demo, install, rulesets, compile, explain, documents, convert):
        module.register(subparsers)
    return parser


def describe(error: Exception) -> str:
    """The cause, and the remedy where one is known."""
    cause, hint = str(error), getattr(error, "hint", None)
    if isinstance(error, psycopg.Error):
        cause = " ".join((error.diag.message_primary or cause).split())
        hint = error.diag.message_hint
    elif isinstance(error, OSError) and error.strerror:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return f"{cause.rstrip('.')}. {hint}" if hint else cause
