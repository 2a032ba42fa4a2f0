"""How `validate` and `correct` show their findings."""

from __future__ import annotations

import json
import sys
from collections import Counter
from collections.abc import Iterable
from typing import TextIO

from srml_pg.cli.output import counted, print_xml, printable
from srml_pg.documents.ruleset import Finding, Result
from srml_pg.documents.unchecked_rules import NOT_CHECKED

FORMATS = ("text", "json", "svrl")


class Report:
    """Prints findings as they come. In JSON and SVRL, all but violations go to standard error."""

    def __init__(self, out: TextIO, format: str, fixed: str, *, strict: bool = False) -> None:
        self._out = out
        self._format = format
        self._fixed = fixed
        self._strict = strict
        self._rows = 0
        self.errors = 0
        self.unchecked = 0
        """The rules that need a database, apart from those that only warn."""

    def add(self, name: str, results: Iterable[Result]) -> None:
        counts: Counter[str] = Counter()
        is_text = self._format == "text"
        for result in results:
            for warning in result.warnings:
                self._print(sys.stderr, f"{name}: warning: {warning}")
            if result.svrl:
                print_xml(result.svrl, self._out)
            for finding in result.violations + (result.corrections if self._strict else ()):
                if finding.rule in result.unchecked and finding.message.startswith(NOT_CHECKED):
                    counts["unchecked"] += 1
                    self.unchecked += finding.severity == "error"
                else:
                    counts[finding.severity] += 1
                    self.errors += finding.severity == "error"
                self._violation(name, finding)
            for finding in () if self._strict else result.corrections:
                counts["correction"] += 1
                if is_text or self._out is not sys.stderr:
                    line = _line(name, f"{self._fixed}: ", finding)
                    self._print(self._out if is_text else sys.stderr, line)
        if is_text:
            is_valid = not (counts["error"] or counts["unchecked"])
            verdict = "valid" if is_valid else counted(counts["error"], "violation")
            if counts["correction"]:
                verdict += f" after {counted(counts['correction'], 'correction')}"
            if counts["warning"]:
                verdict += f", with {counted(counts['warning'], 'warning')}"
            if counts["unchecked"]:
                verdict += f"; {counted(counts['unchecked'], 'rule')} not checked"
            self._print(self._out, f"{name}: {verdict}")

    def _violation(self, name: str, finding: Finding) -> None:
        if self._format == "json":
            row = json.dumps({"file": name, **vars(finding)})
            print("," if self._rows else "[", row, sep="\n", end="", file=self._out)
            self._rows += 1
        elif self._format == "text":
            label = "warning: " if finding.severity == "warning" else ""
            self._print(self._out, _line(name, label, finding))

    def finish(self) -> None:
        if self._format == "json":
            print("\n]" if self._rows else "[]", file=self._out)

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
