"""Runs the rules on one tree: first the corrections, then the verdicts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain, filterfalse
from typing import TYPE_CHECKING

from srml_pg.documents.element_filter import Screen
from srml_pg.documents.nodes import BeyondPiece, ElementNode, element_node
from srml_pg.documents.prepared_rules import InSchematron, Plan
from srml_pg.documents.targets import XmlSlot, slots_of
from srml_pg.documents.tree import Element, Tree
from srml_pg.engine.cancellation import ticked
from srml_pg.engine.corrections import Change, NeverSettles, net, settle
from srml_pg.engine.judge import Judge
from srml_pg.engine.nodes import Failure, Node
from srml_pg.errors import RuleSetError
from srml_pg.expressions import tree as ast
from srml_pg.rules.model import Rule

if TYPE_CHECKING:
    from srml_pg.documents.schematron import Snapshot

_MAX_ROUNDS = 64
"""How often corrections may create elements, or make them match, that need corrections in turn."""


Postpone = Callable[[Rule, list[Element]], list[Element]]
"""Takes over the elements on which a rule needs the whole stream, and returns the others."""


def cannot_stream(
    rule: Rule, why: str = "it does not stay within a repeating element"
) -> RuleSetError:
    return RuleSetError(
        f"{why}, so the document cannot be streamed",
        line=rule.line,
        source=rule.source,
        rule=rule.id,
        hint="Validate it whole, or move the rule to another file.",
    )


def _target(change: Change) -> object:
    slot = change.failure.slot
    assert isinstance(slot, XmlSlot)
    return slot.place()


class Enforcer:
    """The rules at work on one tree."""

    def __init__(
        self, plan: Plan, tree: Tree, frame: list[Element], postpone: Postpone | None = None
    ) -> None:
        self._postpone = postpone
        self._plan = plan
        self._tree = tree
        self._frame = frame
        self._judge = Judge(slots_of)
        self._screens: dict[ast.NameTest, Screen] = {}
        self._unsure: dict[ast.NameTest, dict[Element, str]] = {}
        """For a root that is a pattern, the elements on which it cannot be computed."""
        self.matched = False

    @cached_property
    def snapshot(self) -> Snapshot:
        from srml_pg.documents.schematron import Snapshot  # SRML alone does not pay for it.

        return Snapshot(self._tree.root, self._plan.programs)

    def release(self) -> None:
        """Let go of the snapshot, if one was taken."""
        if snapshot := vars(self).pop("snapshot", None):
            snapshot.release()

    def correct(self) -> list[Change]:
        rounds = [each for rules in self._plan.stages for each in self._rounds(rules) if each]
        changes = chain.from_iterable(rounds)
        return net(changes, _target) if rounds[1:] else list(changes)

    def _rounds(self, rules: list[Rule]) -> Iterator[list[Change]]:
        """Settles the rules. A later round may write again what an earlier one has."""
        edits = self._tree.edits
        for _ in range(_MAX_ROUNDS):
            structure = len(edits.created), len(edits.removed)
            try:
                latest = settle(self._judge, self._work(rules))
            except NeverSettles as error:
                raise RuleSetError(str(error)) from None
            except BeyondPiece:
                raise self._beyond(rules) from None
            yield latest
            by_name = all(type(root) is ast.NameTest for root in self._screens)
            if structure == (len(edits.created), len(edits.removed)) and (by_name or not latest):
                for screen in self._screens.values():
                    screen.forget_edited()
                return
            # New elements may have rules of their own, and a pattern may now match others.
            self._screens.clear()
            self.release()
        raise RuleSetError(str(NeverSettles(list(dict.fromkeys(c.rule.id for c in latest)))))

    def failures(self) -> Iterator[tuple[Rule, Node, Failure]]:
        for rule in self._plan.rules:
            try:
                for node in self._nodes(self._now(rule, self._suspects(rule))):
                    yield from ((rule, node, each) for each in self._judge.failures(rule, node))
            except BeyondPiece:
                raise self._beyond([rule]) from None
            for element, cause in self._unsure.get(rule.root, {}).items():
                message = (f"It is not known whether this matches {rule.root.local}",)
                failure = Failure(0, None, None, None, message, cause)
                yield rule, element_node(self._tree, element), failure

    def _work(self, correcting: list[Rule]) -> list[tuple[Rule, list[ElementNode]]]:
        """Each correcting rule, with the elements that it may have to change."""
        plan, nodes = self._plan, {}
        for root in dict.fromkeys(rule.root for rule in correcting):
            own = [rule for rule in correcting if rule.root == root]
            others = [rule for rule in correcting if rule.root != root]
            elements = self._screen(root).elements
            if not any(plan.depends_on(a, b) or plan.rivals(a, b) for a in own for b in others):
                # Nothing else changes what they read, so where they all hold, they keep holding.
                suspects = {element for rule in own for element in self._suspects(rule)}
                elements = [element for element in ticked(elements) if element in suspects]
            nodes[root] = elements
        return [(rule, list(self._nodes(self._now(rule, nodes[rule.root])))) for rule in correcting]

    def first_element(self, rule: Rule) -> Element | None:
        """The first that a rule is for, or may be for."""
        try:
            elements = self._screen(rule.root).elements
        except BeyondPiece:
            raise cannot_stream(rule) from None
        return next(chain(elements, self._unsure.get(rule.root, {})), None)

    def _now(self, rule: Rule, elements: list[Element]) -> list[Element]:
        return self._postpone(rule, elements) if self._postpone else elements

    def _screen(self, root: ast.NameTest) -> Screen:
        if root not in self._screens:
            elements = self._elements(root)
            self.matched |= bool(elements)
            own = (rule for rule in self._plan.rules if rule.root == root)
            fields = [field for rule in own for field in self._plan.own_fields[id(rule)] or ()]
            self._screens[root] = Screen(self._tree, elements, fields)
        return self._screens[root]

    def _elements(self, root: ast.NameTest) -> list[Element]:
        if isinstance(root, InSchematron):
            return self.snapshot.elements(root.program, root.pattern, root.context)
        if pattern := self._plan.patterns.get(root):
            elements, self._unsure[root] = pattern.elements(self._tree, self._frame)
            return elements
        elements = []
        for tags in self._plan.names.roots(root):
            elements = self._tree.index.elements(*tags)
            if self._frame:
                elements = list(filterfalse(self._frame.__contains__, elements))
            if elements or any(tag in self._plan.shapes.elements for tag in tags):
                break
        return elements

    def _suspects(self, rule: Rule) -> list[Element]:
        screen, fields = self._screen(rule.root), self._plan.own_fields[id(rule)]
        return screen.elements if fields is None else screen.suspects(rule, fields)

    def _nodes(self, elements: list[Element]) -> Iterator[ElementNode]:
        return (element_node(self._tree, element) for element in ticked(elements))

    def _beyond(self, rules: list[Rule]) -> RuleSetError:
        """The error that names the first of the rules to reach outside the piece."""

        def reaches(rule: Rule) -> bool:
            try:
                elements = self._now(rule, self._screen(rule.root).elements)
                for node in self._nodes(elements):
                    Judge(slots_of).failures(rule, node)
            except BeyondPiece:
                return True
            return not self._tree.cut.isdisjoint(elements)

        return cannot_stream(next(filter(reaches, rules), rules[0]))
