"""Schematron on a document's tree: the nodes that its contexts match, and its findings."""

from __future__ import annotations

from collections.abc import Iterator

from srml_pg.documents.results import Remark
from srml_pg.documents.tree import Element, written_name
from srml_pg.engine.xpath.nodes import Document, XNode, selector
from srml_pg.engine.xpath.schematron import Failure, Firing, Program, SchematronJudge
from srml_pg.expressions.tree import KindTest
from srml_pg.rules.schematron_model import Context, Pattern

Trace = list[tuple[Program, Pattern, list[Firing]]]
"""All that has fired, for a report in SVRL."""


class Snapshot:
    """A tree as it stands. After a correction, take another."""

    def __init__(self, root: Element, programs: list[Program]) -> None:
        document = self._document = Document(root)
        self._judges = {program: SchematronJudge(program, document) for program in programs}

    def elements(self, program: Program, pattern: Pattern, context: Context) -> list[Element]:
        matches = self._judges[program].matches(pattern)
        return [node.source for node, first in matches.items() if first is context]

    def trace(self) -> Trace:
        return [
            (program, pattern, list(judge.firings(pattern)))
            for program, judge in self._judges.items()
            for pattern in program.patterns
        ]

    def release(self) -> None:
        self._document.release()

    def warnings(self) -> list[str]:
        return [warning for judge in self._judges.values() for warning in judge.warnings]


def remarks(trace: Trace) -> Iterator[Remark]:
    for _, _, firings in trace:
        for firing in firings:
            for failure in firing.failures:
                assertion, (element, rest) = failure.assertion, place(failure.node)
                message = worded(failure, default=True)
                yield Remark(assertion.id, element, rest, None, None, message, assertion.severity)


def worded(failure: Failure, *, default: bool) -> str:
    """With `default`, an assertion that has no text quotes its test."""
    text, assertion = failure.message, failure.assertion
    if default and not text:
        test = " ".join(assertion.written["test"].split())
        text = f"{'It is reported that' if assertion.reports else 'It must hold that'} {test[:200]}"
    return f"{text} (cannot be computed: {failure.cause})".lstrip() if failure.cause else text


def place(node: XNode) -> tuple[Element, str]:
    """The nearest element, and the rest of the path from there."""
    if node.kind == "element":
        return node.source, ""
    if node.kind == "attribute":
        return node.source, f"/@{written_name(node.source, node.tag)}"
    if node.parent is None:
        return node.source, "/.."
    number = len(selector("preceding-sibling", KindTest(node.kind))(node)) + 1
    element, rest = place(node.parent)
    return element, f"{rest}/{node.kind}()[{number}]"
