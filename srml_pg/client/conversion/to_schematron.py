"""SRML rules as a Schematron schema for the `xslt2` binding, whose decimals are exact too."""

from __future__ import annotations

import re
from dataclasses import replace

from lxml import etree

from srml_pg.client.conversion.outcome import Converted, NotCarried, finished, note_about, unused
from srml_pg.client.conversion.xpath_terms import (
    AND,
    LOOSE,
    OR,
    STEP,
    Term,
    call,
    declared,
    kind_of,
    node_kind,
    rounded,
    values,
)
from srml_pg.client.conversion.xpath_writer import NOTHING, XPathWriter
from srml_pg.documents.prepared_rules import Plan
from srml_pg.documents.unchecked_rules import divided
from srml_pg.engine.common_subexpressions import reads_place
from srml_pg.engine.kinds import Kind
from srml_pg.expressions import tree
from srml_pg.expressions.targets import parts_of
from srml_pg.expressions.tree import Expr, Message
from srml_pg.rules.model import Definition, MatchPattern, Rule
from srml_pg.xml.elements import SCHEMATRON

_HOLDER = tree.Variable(tree.HOLDER)
_STOPS = (
    "where SRML reports that a rule cannot be computed, as on a number that is empty, misspelt or "
    "has an exponent, an XSLT processor stops with an error"
)


def to_schematron(definition: Definition) -> Converted:
    plan = Plan(definition)
    writer = XPathWriter(plan.shapes, plan.names)
    root = etree.Element(f"{{{SCHEMATRON}}}schema", queryBinding="xslt2", nsmap={None: SCHEMATRON})
    notes = ["the XSD is left out, so apply it beside the result"] if plan.schemas else []
    contexts: dict[str, etree._Element] = {}
    ids: set[str] = set()
    for rule in definition.rules:
        try:
            if rule.on:
                raise NotCarried("it is about writes to a table")
            if any(reads_place(each.expr) for each in rule.instances):
                raise NotCarried("in Schematron, position() and last() would not be 1")
            portable = next(iter(divided([rule])[0]), rule)  # SQL's spellings, in our own words.
            context, asserts = _Exporter(writer, plan, portable).asserts()
        except NotCarried as error:
            notes.append(note_about(rule.id, rule.line, f"left out: {error}"))
            continue
        if context not in contexts:  # In one pattern, the first context to match would hide others.
            contexts[context] = _add(_add(root, "pattern"), "rule", context=context)
        for element in asserts:
            name = unused(re.sub(r"^(?=[\d.-])|[^\w.-]", "_", rule.id), ids)
            element.set("id", name)
            if name != rule.id:
                notes.append(note_about(rule.id, rule.line, f'becomes the assert "{name}"'))
            contexts[context].append(element)
        if rule.corrects:
            told = (
                "only checks, since Schematron cannot correct; other rules see the value as given"
            )
            notes.append(note_about(rule.id, rule.line, told))
    if not contexts:
        _add(root, "pattern")
    for uri, prefix in reversed(writer.prefixes.items()):
        if prefix != "xml":
            root.insert(0, _add(root, "ns", prefix=prefix, uri=uri))
    return finished(root, [*notes, *writer.differences, _STOPS])


def _add(parent: etree._Element, name: str, **attributes: str) -> etree._Element:
    return etree.SubElement(parent, f"{{{SCHEMATRON}}}{name}", attributes)


class _Exporter:
    def __init__(self, writer: XPathWriter, plan: Plan, rule: Rule) -> None:
        self._writer, self._rule = writer, rule
        writer.variables = {}
        if isinstance(rule.root, MatchPattern) and rule.root.expr:
            pattern = rule.root.expr
        else:
            readings = plan.names.roots(rule.root)
            known = (tags for tags in readings if any(tag in plan.shapes.elements for tag in tags))
            if not (tags := next(known, readings[-1] if readings else ())):
                raise NotCarried(f'"{rule.root.local}" is not a name in XML')
            pattern = tree.Step("child", replace(rule.root, local=tags[0].rpartition("}")[2]))
        self._context = writer.term(pattern, NOTHING)
        writer.variables[tree.Call("current")] = replace(
            self._context, text="current()", level=STEP
        )

    def asserts(self) -> tuple[str, list[etree._Element]]:
        rule, found = self._rule, []
        for group in [rule.instances] if rule.match_any else zip(rule.instances):
            steps = [] if rule.target is None else parts_of(rule.target)
            test = self._on_each_target(steps, None, [each.expr for each in group])
            element = etree.Element(f"{{{SCHEMATRON}}}assert", test=test.text)
            if rule.severity == "warning":
                element.set("flag", "warning")
            self._write(element, group[0].message)
            found.append(element)
        return self._context.text, found

    def _on_each_target(self, steps: list[Expr], holder: Term | None, exprs: list[Expr]) -> Term:
        """A rule is judged for each node that its target names, and once where it names none."""
        writer = self._writer
        if not steps:
            return self._verdict(exprs, NOTHING, NOTHING)
        nodes = writer.term(steps[0], holder or self._context)
        if holder:
            nodes = replace(nodes, text=f"{holder.text}/{nodes.text}", level=STEP - 1)
        around = holder or writer.variables[tree.Call("current")]
        if not steps[1:] and self._is_single(steps[0], holder):
            target = (
                nodes if holder else replace(nodes, text=f"current()/{nodes.text}", level=STEP - 1)
            )
            return self._verdict(exprs, target, around)
        each = replace(nodes, text=f"$target{len(steps)}", level=STEP)
        if steps[1:]:
            present = self._on_each_target(steps[1:], each, exprs)
        else:
            present = self._verdict(exprs, each, around)
        missing = nodes
        for step in steps[1:]:
            missing = writer.term(step, missing)
        absent = self._verdict(
            exprs, replace(missing, text="()", level=STEP), NOTHING if steps[1:] else around
        )
        every = f"every {each.text} in {nodes.text} satisfies {present.text}"
        return Term(f"if ({nodes.text}) then ({every}) else {absent.text}", LOOSE, Kind.BOOLEAN)

    def _is_single(self, step: Expr, holder: Term | None) -> bool:
        if not (isinstance(step, tree.Step) and step.axis == "child"):
            return True
        name, shapes = getattr(step.test, "local", None), (holder or self._context).shapes
        counts = [
            [
                place.max_occurs
                for place in shape.type.children
                for each in place.elements
                if each.name == name
            ]
            for shape in shapes
            if shape.type
        ]
        return bool(counts) and all(count == [1] for count in counts)

    def _verdict(self, exprs: list[Expr], target: Term, holder: Term) -> Term:
        self._writer.variables |= {tree.Target(): target, _HOLDER: holder}
        tests = [self._holds(expr, target) for expr in exprs]
        if not tests[1:]:
            return tests[0]
        return Term(" or ".join(test.at(AND) for test in tests), OR, Kind.BOOLEAN)

    def _holds(self, expr: Expr, target: Term) -> Term:
        writer, context = self._writer, self._context
        if self._rule.asserts:
            return writer.condition(expr, context)
        if isinstance(expr, tree.Target):
            return call("true", Kind.BOOLEAN)
        if isinstance(expr, tree.If):  # Its branches may be of different kinds.
            then, otherwise = (
                self._holds(branch, target) for branch in (expr.then, expr.otherwise)
            )
            test = writer.condition(expr.condition, context).text
            return Term(f"if ({test}) then {then.text} else {otherwise.text}", LOOSE, Kind.BOOLEAN)
        expected, kind, shape = writer.term(expr, context), node_kind(target), declared(target)
        if target.text == "()" or expected.text == "()":
            return call("empty", Kind.BOOLEAN, values(expected if target.text == "()" else target))
        if kind is Kind.UNTYPED and kind_of(expected) is Kind.UNTYPED:
            neither = call("empty", Kind.BOOLEAN, f"({target.text}, {expected.text})")
            return writer.binary("or", neither, writer.binary("eq", target, expected))
        if kind is Kind.UNTYPED:
            return call(
                "deep-equal",
                Kind.BOOLEAN,
                _if_readable(target, kind_of(expected)),
                values(expected),
            )
        if kind is Kind.BOOLEAN and expected.text in ("0", "1"):
            expected = call("xs:boolean", kind, expected)
        expected = values(expected, kind)
        if shape and shape.value_type.scale is not None and not expected.text.isdigit():
            is_same = expr == self._rule.target
            expected = expected if is_same else rounded(expected, shape.value_type.scale)
        if shape and shape.value_type.white_space == "collapse":
            expected = Term(f"for $s in {expected.text} return normalize-space($s)", LOOSE, kind)
        return call("deep-equal", Kind.BOOLEAN, values(target), expected)

    def _write(self, element: etree._Element, message: Message) -> None:
        writer, target = self._writer, self._rule.target
        if target:
            writer.variables[tree.Target()] = writer.term(
                tree.Path(tree.Call("current"), target), NOTHING
            )
            writer.variables[_HOLDER] = NOTHING
        element.text = ""
        for part in message:
            if not isinstance(part, str):
                _add(
                    element, "value-of", select=values(writer.term(part, self._context)).text
                ).tail = ""
            elif len(element):
                element[-1].tail = part
            else:
                element.text = part


def _if_readable(nodes: Term, kind: Kind) -> Term:
    """Untyped text that is no value of the expected kind simply differs from it."""
    type = {Kind.NUMBER: "decimal", Kind.BOOLEAN: "boolean"}.get(kind)
    if type is None:
        return values(nodes, kind)
    text = f"{nodes.text}/(if (. castable as xs:{type}) then xs:{type}(.) else string(.))"
    return Term(text, STEP - 1, kind)
