"""`validate` and `correct`: the rules on XML documents, with no database."""

from __future__ import annotations

import argparse
import io
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import BinaryIO, TextIO, cast

from srml_pg.cli.database import Subparsers, add_command
from srml_pg.cli.output import FAILED, OK, VIOLATED, counted, printable, progress, tell
from srml_pg.documents import files
from srml_pg.documents.diff import unified_diff
from srml_pg.documents.ruleset import Finding, Result, RuleSet, RuleSetWarning, XmlError
from srml_pg.errors import RuleSetError
from srml_pg.xml.parser import decode

STDIN = "-"


def register(subparsers: Subparsers) -> None:
    validate = add_command(subparsers, "validate", run_validate, connects=False)
    correct = add_command(subparsers, "correct", run_correct, connects=False)
    for parser in (validate, correct):
        parser.add_argument("documents", metavar="DOC", nargs="*", help="default or -: stdin")
        parser.add_argument(
            "--rules", metavar="FILE", help="default: the local XSD that each document names"
        )
        parser.add_argument("--format", choices=("text", "json"), default="text")
    validate.add_argument("--strict", action="store_true", help="count corrections as violations")
    validate.add_argument("--stream", action="store_true", help="for documents too large to load")
    output = correct.add_mutually_exclusive_group()
    output.add_argument("--diff", action="store_true", help="print the changes as a unified diff")
    output.add_argument("--in-place", action="store_true", help="replace each file, atomically")


def run_validate(args: argparse.Namespace) -> int:
    """Report what is wrong with XML documents, and what the rules would correct."""
    report = _Report(sys.stdout, args.format, "correctable", strict=args.strict)

    def validate(name: str, rules: RuleSet, file: BinaryIO) -> None:
        if not args.stream:
            report.add(name, [rules.validate(file.read())])
            return
        with progress(name, os.path.getsize(name) if os.path.isfile(name) else None) as advance:
            report.add(name, rules.stream(file, advance))

    return _for_each(args, report, validate)


def run_correct(args: argparse.Namespace) -> int:
    """Print an XML document as the rules correct it, and report what stays wrong."""
    if args.in_place and STDIN in (args.documents or [STDIN]):
        raise ValueError("--in-place needs files, not standard input")
    if len(args.documents) > 1 and not (args.in_place or args.diff):
        raise ValueError("several documents need --in-place or --diff")
    report = _Report(sys.stdout if args.in_place else sys.stderr, args.format, "corrected")

    def correct(name: str, rules: RuleSet, file: BinaryIO) -> None:
        given = file.read()
        result = rules.correct(given)
        if args.diff:
            _write(b"".join(unified_diff(printable(name), given, result.document)))
        elif not args.in_place:
            _write(decode(result.document).encode() if sys.stdout.isatty() else result.document)
        elif result.document != given:
            files.replace_file(name, result.document)
        report.add(name, [result])

    return _for_each(args, report, correct)


def _for_each(
    args: argparse.Namespace, report: _Report, action: Callable[[str, RuleSet, BinaryIO], None]
) -> int:
    """Run `action` on every document, whatever becomes of the others. Returns the exit code."""
    if not args.documents and sys.stdin.isatty():
        raise ValueError("name a document, or - to type one in")
    given = None if args.rules is None else RuleSet.from_file(args.rules)
    known: dict[str, RuleSet] = {}
    failed = False
    for path in args.documents or [STDIN]:
        name = "<stdin>" if path == STDIN else path
        try:
            with (
                nullcontext(sys.stdin.buffer) if path == STDIN else open(path, "rb") as file,
                warnings.catch_warnings(action="ignore", category=RuleSetWarning),
            ):
                action(name, *((given, file) if given else _own_rules(path, file, known)))
            continue
        except BrokenPipeError:
            raise
        except OSError as error:
            tell(f"{name}: {error.strerror or error}")
        except XmlError as error:
            tell(f"{name}:{error.line}: {error.cause}" if error.line else f"{name}: {error.cause}")
        except RuleSetError as error:
            tell(f"{name}: {error}" + (f". {error.hint}" if error.hint else ""))
        failed = True
    report.finish()
    return FAILED if failed else VIOLATED if report.violations else OK


def _own_rules(path: str, file: BinaryIO, known: dict[str, RuleSet]) -> tuple[RuleSet, BinaryIO]:
    """The rule set that a document names, and the document from its start again."""
    again = _Rewindable(file)
    location = files.schema_location(files.chunks_of(cast(BinaryIO, again)))
    if location is None:
        raise XmlError("it has no xsi:noNamespaceSchemaLocation or xsi:schemaLocation; use --rules")
    try:
        found, content = files.file_resolver(location, path)
    except LookupError as error:
        raise XmlError(f'cannot use its schema "{location}": {error}; or use --rules') from None
    if found not in known:
        known[found] = RuleSet.from_string(content, base=found)
    again.rewind()
    return known[found], cast(BinaryIO, again)


class _Rewindable:
    """Lets the start of a file be read twice, even from a pipe."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._start = io.BytesIO()
        self._rewound = False

    def rewind(self) -> None:
        self._start.seek(0)
        self._rewound = True

    def read(self, size: int = -1) -> bytes:
        if not self._rewound:
            data = self._file.read(size)
            self._start.write(data)
            return data
        data = self._start.read(size)
        return data + self._file.read() if size < 0 else data or self._file.read(size)


class _Report:
    """Prints findings as they come. In JSON, all but the violations go to standard error."""

    def __init__(self, out: TextIO, format: str, fixed: str, *, strict: bool = False) -> None:
        self._out = out
        self._json = format == "json"
        self._fixed = fixed
        self._strict = strict
        self.violations = 0

    def add(self, name: str, results: Iterable[Result]) -> None:
        before, corrections = self.violations, 0
        for result in results:
            for warning in result.warnings:
                self._print(sys.stderr, f"{name}: warning: {warning}")
            for finding in result.violations + (result.corrections if self._strict else ()):
                if self._json:
                    row = json.dumps({"file": name, **vars(finding)})
                    print("," if self.violations else "[", row, sep="\n", end="", file=self._out)
                else:
                    self._print(self._out, _line(name, "", finding))
                self.violations += 1
            for finding in () if self._strict else result.corrections:
                corrections += 1
                if not (self._json and self._out is sys.stderr):
                    line = _line(name, f"{self._fixed}: ", finding)
                    self._print(sys.stderr if self._json else self._out, line)
        if not self._json:
            count = self.violations - before
            verdict = counted(count, "violation") if count else "valid"
            after = f" after {counted(corrections, 'correction')}" if corrections else ""
            self._print(self._out, f"{name}: {verdict}{after}")

    def finish(self) -> None:
        if self._json:
            print("\n]" if self.violations else "[]", file=self._out)

    def _print(self, out: TextIO, line: str) -> None:
        # On a terminal, a progress bar may be standing on the line.
        print("\r\x1b[K" * (out.isatty() and sys.stderr.isatty()) + printable(line), file=out)


def _line(name: str, label: str, finding: Finding) -> str:
    values = []
    if finding.found is not None or finding.expected is not None:
        values.append(f"Found={_shown(finding.found)}")
    if finding.expected is not None:
        values.append(f"Expecting={_shown(finding.expected)}")
    message = finding.message + "." * (bool(values) and not finding.message.endswith((".", "!")))
    told = " ".join(filter(None, (message, ". ".join(values))))
    return f"{name}:{finding.line}: {label}{told} ({finding.rule} at {finding.path})"


def _shown(value: str | None) -> str:
    return "nothing" if value is None else f"[{value[:200]}{'...' * (len(value) > 200)}]"


def _write(data: bytes) -> None:
    """Exactly these bytes, unless a terminal would act on them."""
    if sys.stdout.isatty():
        for line in data.decode(errors="backslashreplace").removesuffix("\n").split("\n"):
            print(printable(line.removesuffix("\r").expandtabs()))
    else:
        sys.stdout.flush()
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
