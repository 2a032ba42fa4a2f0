"""Corrects a document, then judges the result by the XSDs and by every rule."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

from srml_pg.documents.names import local_part, namespace_part
from srml_pg.documents.nodes import ElementNode
from srml_pg.documents.prepared_rules import Plan
from srml_pg.documents.results import Finding, Remark, Result
from srml_pg.documents.rule_runner import Enforcer, Postpone
from srml_pg.documents.targets import XmlSlot
from srml_pg.documents.tree import Element, Tree
from srml_pg.engine.cancellation import ticked
from srml_pg.engine.nodes import Failure, Node
from srml_pg.expressions.tree import NameTest
from srml_pg.rules.model import Rule

if TYPE_CHECKING:
    from srml_pg.documents.xsd_violations import Conformance

Lines = Callable[[Tree, list[Element]], Iterable[int | None]]
"""The lines of those elements of a tree that are in its text."""


def lines_in_text(tree: Tree, elements: list[Element]) -> list[int]:
    offsets = [tree.start(element) for element in ticked(elements)]
    return list(map(tree.markup.lines(offsets).__getitem__, offsets))


def check(plan: Plan, tree: Tree, lines: Lines = lines_in_text, *, svrl: bool = False) -> Result:
    """The findings on a whole document. The corrections are made in the tree."""
    with _without_collections(), closing(Run(plan, svrl=svrl)) as run:
        result = run.check(tree, lines)
        tree.index.forget(elements=True)  # Or the next collection would scan all that it holds.
        return result


@contextmanager
def _without_collections() -> Iterator[None]:
    """Checking makes many objects that live to its end. Python would scan them again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class Run:
    """The checking of one document, whole or piece by piece. Call `close` when done."""

    def __init__(self, plan: Plan, *, svrl: bool = False) -> None:
        self._plan = plan
        self._svrl = svrl
        self._cleanup = ExitStack()
        self._matched = False
        self._warnings = plan.warnings
        self._unchecked = list(plan.unchecked)
        """Those that have not met an element yet. Each is reported once."""

    def close(self) -> None:
        self._cleanup.close()

    @cached_property
    def _conformances(self) -> list[Conformance]:
        from srml_pg.documents.xsd_violations import Conformance  # A bare srml-def does without.

        plan = self._plan
        each = (Conformance(shapes, cancellable=plan.cancellable) for shapes in plan.schemas)
        return [self._cleanup.enter_context(closing(conformance)) for conformance in each]

    def check(
        self,
        tree: Tree,
        lines: Lines,
        reopened: int = 0,
        left_open: int = 0,
        postpone: Postpone | None = None,
    ) -> Result:
        """Check the next piece. Its first `reopened` and last `left_open` tags only frame it."""
        frame = [element for element, _ in zip(tree.root.iter("*"), range(reopened), strict=False)]
        enforcer = Enforcer(self._plan, tree, frame, postpone)
        changes = enforcer.correct()
        found: list[Remark] = []
        for conformance in self._conformances if self._plan.schemas else ():
            found += conformance.breaches(tree, frame, left_open)
        found += (remark_of(rule, node, failure) for rule, node, failure in enforcer.failures())
        unchecked = list(self._not_checked(enforcer))
        found += unchecked
        warnings, self._warnings = self._warnings, ()
        report = None
        if self._plan.programs or self._svrl:
            from srml_pg.documents import schematron, svrl  # SRML alone does not pay for them.

            trace = enforcer.snapshot.trace() if self._plan.programs else []
            report = svrl.report(tree, trace, found) if self._svrl else None
            found += schematron.remarks(trace)
            warnings += tuple(enforcer.snapshot.warnings() if self._plan.programs else ())
            self._matched |= any(firings for _, _, firings in trace)
            enforcer.release()
        found += (remark_of(c.rule, c.node, c.failure, corrected=True) for c in ticked(changes))
        numbers = lines(tree, [tree.original(each.element) for each in ticked(found)])
        findings = tuple(
            Finding(r.rule, _path(tree, r), line, r.found, r.expected, r.message, r.severity)
            for r, line in ticked(zip(found, numbers, strict=True))
        )
        self._matched |= enforcer.matched
        if not (left_open or self._matched):
            warnings += (_nothing_matched(self._plan, tree),)
        cut = len(findings) - len(changes)
        ids = tuple(each.rule for each in unchecked)
        return Result(findings[:cut], findings[cut:], warnings, report, ids)

    def _not_checked(self, enforcer: Enforcer) -> Iterator[Remark]:
        """These count as violations, so that no caller takes the rules to have passed."""
        waiting, self._unchecked = self._unchecked, []
        for rule, message in waiting:
            if (element := enforcer.first_element(rule)) is None:
                self._unchecked.append((rule, message))
            else:
                yield Remark(rule.id, element, "", None, None, message, rule.severity)


def _path(tree: Tree, remark: Remark) -> str:
    if remark.rest.startswith("/.."):  # The document itself, or a comment outside its root.
        return remark.rest.removeprefix("/..") or "/"
    return tree.path(remark.element) + remark.rest


def remark_of(rule: Rule, node: Node, failure: Failure, *, corrected: bool = False) -> Remark:
    assert isinstance(node, ElementNode)
    slot, found, message = failure.slot, failure.found, "".join(failure.message)
    element, rest = slot.place() if isinstance(slot, XmlSlot) else (node.element, "")
    if failure.cause and found is None and isinstance(slot, XmlSlot):
        found = slot.text_as_given()  # It is no value of its type.
    if failure.cause and not corrected:
        message += f" (cannot be computed: {failure.cause})"
    return Remark(rule.id, element, rest, found, failure.expected, message, rule.severity)


def _nothing_matched(plan: Plan, tree: Tree) -> str:
    if not (plan.rules or plan.programs or plan.unchecked):
        return "the rule file has no rule for documents"
    warning = "no rule matches any element of the document"
    for rule in (rule for rule in plan.rules if type(rule.root) is NameTest):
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
