"""One phase of a Schematron schema as a bare `srml-def`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from lxml import etree

from srml_pg.client.conversion.outcome import Converted, NotCarried, finished, note_about, unused
from srml_pg.client.conversion.srml_writer import SrmlWriter
from srml_pg.engine.common_subexpressions import is_condition, reads_place
from srml_pg.engine.xpath.nodes import tag_of
from srml_pg.errors import RuleSetError
from srml_pg.expressions import match_patterns, tree
from srml_pg.expressions.parser import parse_expression
from srml_pg.expressions.printer import show
from srml_pg.expressions.tree import Binary, Call, Expr, Message
from srml_pg.expressions.xpath_parser import balanced
from srml_pg.limits import MAX_NAME
from srml_pg.rules.model import Definition, Rule
from srml_pg.rules.schematron_model import Assertion, Context
from srml_pg.xml.elements import SRML

_DIFFERENCES = [
    "SRML ignores the padding around a value and a date's zone, and has decimals for doubles",
    "SRML has no NaN: on text that is no number a rule cannot be computed and fails, and on a "
    "missing number every comparison is false, even !=",
    "beside an XSD the rules read its types, which Schematron does not",
]


def to_srml(definition: Definition, phase: str | None = None) -> Converted:
    schema = definition.schematron
    assert schema is not None
    phase = schema.phase_name(phase)
    own = schema.phases[phase].definitions if phase else {}
    importer = _Importer(SrmlWriter(schema.version, {**schema.definitions, **own}), definition)
    if schema.phases:
        importer.notes.append(f"SRML has no phases, so these are the rules of {phase or '#ALL'}")
    for pattern in schema.active(phase):
        for number, context in enumerate(pattern.contexts):
            importer.add(context, pattern.contexts[:number])
    prefixes: dict[Any, str] = {None: SRML, **importer.prefixes}
    root = etree.Element(f"{{{SRML}}}srml-def", nsmap=prefixes)
    for name, rules in importer.sections:
        section = etree.SubElement(root, f"{{{SRML}}}rules-for", root=name)
        for attributes in rules:
            etree.SubElement(section, f"{{{SRML}}}rule", attributes)
    return finished(root, importer.notes + _DIFFERENCES)


class _Importer:
    def __init__(self, writer: SrmlWriter, definition: Definition) -> None:
        self._writer = writer
        self._rules = {rule.id: rule for rule in definition.rules}
        self._ids: set[str] = set()
        self.prefixes: dict[str, str] = {}
        self.sections: list[tuple[str, list[dict[str, str]]]] = []
        self.notes: list[str] = []

    def add(self, context: Context, earlier: tuple[Context, ...]) -> None:
        rules = []
        inside: list[Rule | Assertion] = [self._rules[name] for name in context.rules]
        inside += context.assertions
        for each in inside:
            self._writer.size = 0
            try:
                root, excused = self._root(context, earlier)
                written = (
                    self._rule(each, excused)
                    if isinstance(each, Rule)
                    else self._assertion(each, excused)
                )
            except (NotCarried, RuleSetError, RecursionError) as error:
                cause = "it is too deep" if isinstance(error, RecursionError) else error
                self.notes.append(note_about(each.id, each.line, f"left out: {cause}"))
                continue
            name = unused(each.id[: MAX_NAME - 10], self._ids)
            if name != each.id:
                self.notes.append(note_about(each.id, each.line, f'becomes "{name}"'))
            severity = {"severity": "warning"} if each.severity == "warning" else {}
            rules.append({"id": name, **written, **severity})
        if rules:
            self.sections.append((root, rules))

    def _root(self, context: Context, earlier: tuple[Context, ...]) -> tuple[str, list[Expr]]:
        """The root, and the conditions under which a node of it is none of this context's."""
        if not match_patterns.selects_elements(context.pattern):
            raise NotCarried("its context is not an element")
        own = self._writer.items(context.pattern, True)
        condition = match_patterns.condition(own, is_condition)
        # SRML applies every rule, and Schematron only the first that matches.
        excused = [
            match_patterns.condition(self._writer.items(rival, True), is_condition)
            for other in earlier
            for rival in match_patterns.alternatives(other.pattern)
            if _may_overlap(rival, context.pattern)
        ]
        root = self._text(own)
        if len(root) <= MAX_NAME:
            return root, excused
        return "*", [Call("not", (condition,)), *excused]

    def _assertion(self, assertion: Assertion, excused: list[Expr]) -> dict[str, str]:
        test = self._writer.truth(assertion.test)
        if reads_place(test):
            raise NotCarried("in SRML, a rule's own node has no position() or last()")
        test = Call("not", (test,)) if assertion.reports else test
        written = {"assert": self._text(balanced("or", [*excused, test]))}
        try:
            parts = [p if isinstance(p, str) else self._writer.one(p) for p in assertion.message]
            written["message"] = self._message(tuple(parts))
        except (NotCarried, RuleSetError) as error:
            self.notes.append(
                note_about(assertion.id, assertion.line, f"its message is left out: {error}")
            )
        if assertion.notes or assertion.subject:
            told = "its diagnostics, properties and subject are left out"
            self.notes.append(note_about(assertion.id, assertion.line, told))
        return written

    def _rule(self, rule: Rule, excused: list[Expr]) -> dict[str, str]:
        first, *others = rule.instances
        if others or tree.Variable(tree.HOLDER) in tree.walk(first.expr):
            raise NotCarried("only a short rule is carried over")
        value = first.expr
        if excused:
            unless = balanced("or", excused)
            value = (
                Binary("or", unless, value)
                if rule.asserts
                else tree.If(unless, tree.Target(), value)
            )
        written = {"target": self._text(rule.target)} if rule.target else {}
        written["assert" if rule.asserts else "value"] = self._text(value)
        written |= {"mode": "correct"} if rule.corrects else {}
        return {**written, "message": self._message(first.message)}

    def _message(self, message: Message) -> str:
        parts = (
            p.replace("#{", "#{'#{'}") if isinstance(p, str) else f"#{{{self._text(p)}}}"
            for p in message
        )
        return " ".join("".join(parts).split())

    def _text(self, expr: Expr) -> str:
        """Raises RuleSetError unless SRML can read it back."""
        for test in _name_tests(expr):
            if test.prefix and test.namespace and test.prefix != "xml":
                self.prefixes.setdefault(test.prefix, test.namespace)
        parse_expression(text := show(expr), self.prefixes, ())
        return text


def _name_tests(expr: Expr) -> Iterator[tree.NameTest]:
    steps = (part for part in tree.walk(expr) if isinstance(part, tree.Step))
    return (step.test for step in steps if isinstance(step.test, tree.NameTest))


def _may_overlap(rival: Expr, pattern: Expr) -> bool:
    def tags(each: Expr) -> set[str | None]:
        steps = (s for s in match_patterns.last_steps(each) if not isinstance(s, tree.Root))
        return {
            tag_of(s.test) if isinstance(s, tree.Step) else None
            for s in steps
            if getattr(s, "axis", "") != "attribute"
        }

    theirs, ours = tags(rival), tags(pattern)
    return bool(theirs) and (None in theirs or None in ours or not theirs.isdisjoint(ours))
