"""Corrects a document, then judges the result by the XSD and by every rule."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from functools import cached_property
from typing import TYPE_CHECKING

from srml_pg.documents.names import local_part, namespace_part
from srml_pg.documents.nodes import ElementNode
from srml_pg.documents.prepared_rules import Plan
from srml_pg.documents.results import Finding, Remark, Result
from srml_pg.documents.rule_runner import Enforcer
from srml_pg.documents.targets import XmlSlot
from srml_pg.documents.tree import Element, Tree, ticked
from srml_pg.engine.nodes import Failure, Node
from srml_pg.rules.model import Rule

if TYPE_CHECKING:
    from srml_pg.documents.xsd_violations import Conformance

Lines = Callable[[Tree, list[Element]], Iterable[int | None]]
"""The lines of those elements of a tree that are in its text."""


def lines_in_text(tree: Tree, elements: list[Element]) -> list[int]:
    offsets = [tree.start(element) for element in ticked(elements)]
    return list(map(tree.markup.lines(offsets).__getitem__, offsets))


def check(plan: Plan, tree: Tree, lines: Lines = lines_in_text) -> Result:
    """The findings on a whole document. The corrections are made in the tree."""
    with closing(Run(plan)) as run:
        return run.check(tree, lines)


class Run:
    """The checking of one document, whole or piece by piece. Call `close` when done."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._cleanup = ExitStack()
        self._matched = False
        self._warnings = plan.warnings

    def close(self) -> None:
        self._cleanup.close()

    @cached_property
    def _conformance(self) -> Conformance:
        from srml_pg.documents.xsd_violations import Conformance  # A bare srml-def does without.

        conformance = Conformance(self._plan.shapes, cancellable=self._plan.cancellable)
        return self._cleanup.enter_context(closing(conformance))

    def check(self, tree: Tree, lines: Lines, reopened: int = 0, left_open: int = 0) -> Result:
        """Check the next piece. Its first `reopened` and last `left_open` tags only frame it."""
        frame = [element for element, _ in zip(tree.root.iter("*"), range(reopened), strict=False)]
        enforcer = Enforcer(self._plan, tree, frame)
        changes = enforcer.correct()
        found: list[Remark] = []
        if self._plan.shapes.schema:
            found += self._conformance.breaches(tree, frame, left_open)
        found += (_remark(rule, node, failure) for rule, node, failure in enforcer.failures())
        found += (_remark(c.rule, c.node, c.failure, corrected=True) for c in ticked(changes))
        numbers = lines(tree, [tree.original(each.element) for each in ticked(found)])
        findings = tuple(
            Finding(r.rule, tree.path(r.element) + r.rest, line, r.found, r.expected, r.message)
            for r, line in ticked(zip(found, numbers, strict=True))
        )
        self._matched |= enforcer.matched
        warnings, self._warnings = self._warnings, ()
        if not (left_open or self._matched):
            warnings += (_nothing_matched(self._plan, tree),)
        cut = len(findings) - len(changes)
        return Result(findings[:cut], findings[cut:], warnings)


def _remark(rule: Rule, node: Node, failure: Failure, *, corrected: bool = False) -> Remark:
    assert isinstance(node, ElementNode)
    slot, found, message = failure.slot, failure.found, "".join(failure.message)
    element, rest = slot.place() if isinstance(slot, XmlSlot) else (node.element, "")
    if failure.cause and found is None and isinstance(slot, XmlSlot):
        found = slot.text_as_given()  # It is no value of its type.
    if failure.cause and not corrected:
        message += f" (cannot be computed: {failure.cause})"
    return Remark(rule.id, element, rest, found, failure.expected, message)


def _nothing_matched(plan: Plan, tree: Tree) -> str:
    if not plan.rules:
        return "the rule file has no rule for documents"
    warning = "no rule matches any element of the document"
    for rule in plan.rules:
        for tag in (tag for tags in plan.names.roots(rule.root) for tag in tags):
            if (twin := next(tree.root.iter(f"{{*}}{local_part(tag)}"), None)) is not None:
                space = namespace_part(str(twin.tag))
                if not space:
                    return f"{warning}; its <{local_part(tag)}> is in no namespace"
                return (
                    f'{warning}; its <{local_part(tag)}> is in the namespace "{space}", '
                    "so declare a prefix for that in the rule file and write it in the rules"
                )
    return warning
