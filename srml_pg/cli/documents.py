"""`validate` and `correct`: the rules on XML documents, with no database."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing

from srml_pg.cli.database import Subparsers, add_command
from srml_pg.cli.document_jobs import STDIN, Job, each_document, name_of
from srml_pg.cli.document_report import FORMATS, Report
from srml_pg.cli.output import FAILED, OK, VIOLATED, printable, progress, tell
from srml_pg.documents.ruleset import Corrected, Result, RuleSet, XmlError
from srml_pg.errors import RuleSetError
from srml_pg.xml.parser import decode


def register(subparsers: Subparsers) -> None:
    validate = add_command(subparsers, "validate", run_validate, connects=False)
    correct = add_command(subparsers, "correct", run_correct, connects=False)
    for parser in (validate, correct):
        parser.add_argument("documents", metavar="DOC", nargs="*", help="default or -: stdin")
        parser.add_argument(
            "--rules",
            metavar="FILE",
            action="append",
            help="an XSD, SRML or Schematron file; repeat it, and all apply "
            "(default: the local XSD that each document names)",
        )
        parser.add_argument("--phase", help="a Schematron phase, or #ALL (default: the file's own)")
        parser.add_argument("--format", choices=FORMATS, default="text")
        parser.add_argument(
            "--jobs", "-j", metavar="N", type=int, default=1, help="check N documents at a time"
        )
        parser.add_argument(
            "--allow-unchecked",
            action="store_true",
            help="exit 0 even if rules that need a database were not checked",
        )
    validate.add_argument("--strict", action="store_true", help="count corrections as violations")
    validate.add_argument("--stream", action="store_true", help="for documents too large to load")
    output = correct.add_mutually_exclusive_group()
    output.add_argument("--diff", action="store_true", help="print the changes as a unified diff")
    output.add_argument("--in-place", action="store_true", help="replace each file, atomically")


def run_validate(args: argparse.Namespace) -> int:
    """Report what is wrong with XML documents, and what the rules would correct."""
    if args.format == "svrl" and (args.stream or args.strict):
        raise ValueError("--format svrl cannot go with --stream or --strict")
    report = Report(sys.stdout, args.format, "correctable", strict=args.strict)
    return _for_each(args, report, "stream" if args.stream else "validate")


def run_correct(args: argparse.Namespace) -> int:
    """Print an XML document as the rules correct it, and report what stays wrong."""
    if args.in_place and STDIN in (args.documents or [STDIN]):
        raise ValueError("--in-place needs files, not standard input")
    if len(args.documents) > 1 and not (args.in_place or args.diff):
        raise ValueError("several documents need --in-place or --diff")
    report = Report(sys.stdout if args.in_place else sys.stderr, args.format, "corrected")
    return _for_each(args, report, "replace" if args.in_place else "diff" if args.diff else "print")


def _for_each(args: argparse.Namespace, report: Report, action: str) -> int:
    """Check every document, whatever becomes of the others. Returns the exit code."""
    paths = args.documents or [STDIN]
    if not args.documents and sys.stdin.isatty():
        raise ValueError("name a document, or - to type one in")
    if args.jobs < 1:
        raise ValueError("--jobs must be at least 1")
    if args.format == "svrl" and len(paths) > 1:
        raise ValueError("an SVRL report is about one document; for several, use --format json")
    if args.phase and not args.rules:
        raise ValueError("--phase needs a Schematron file in --rules")
    rules = RuleSet.from_file(*args.rules, phase=args.phase) if args.rules else None
    job = Job(action, rules, args.format == "svrl", has_bar=len(paths) == 1)
    failed = False
    with ExitStack() as stack:
        advance = stack.enter_context(progress("Checking", len(paths))) if paths[1:] else None
        documents = stack.enter_context(closing(each_document(job, paths, args.jobs)))
        for name, results in zip(map(name_of, paths), documents, strict=True):
            failed |= not _reported(report, name, _printed(results, action))
            if advance:
                advance(1)
    report.finish()
    is_violated = report.errors or (report.unchecked and not args.allow_unchecked)
    return FAILED if failed else VIOLATED if is_violated else OK


def _reported(report: Report, name: str, results: Iterator[Result]) -> bool:
    """False if the document could not be checked."""
    try:
        report.add(name, results)
        return True
    except BrokenPipeError:
        raise
    except OSError as error:
        tell(f"{name}: {error.strerror or error}")
    except XmlError as error:
        tell(f"{name}:{error.line}: {error.cause}" if error.line else f"{name}: {error.cause}")
    except RuleSetError as error:
        tell(f"{name}: {error}" + (f". {error.hint}" if error.hint else ""))
    return False


def _printed(results: Iterator[Result], action: str) -> Iterator[Result]:
    for result in results:
        if isinstance(result, Corrected) and result.document:
            as_text = action == "print" and sys.stdout.isatty()
            _write(decode(result.document).encode() if as_text else result.document)
        yield result


def _write(data: bytes) -> None:
    """Exactly these bytes, unless a terminal would act on them."""
    if sys.stdout.isatty():
        for line in data.decode(errors="backslashreplace").removesuffix("\n").split("\n"):
            print(printable(line.removesuffix("\r").expandtabs()))
    else:
        sys.stdout.flush()
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
