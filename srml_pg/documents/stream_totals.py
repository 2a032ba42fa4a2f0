"""Lets a stream judge sums and counts over its repeating elements, such as a control sum.

Where such a rule needs more than its piece, its verdict is postponed. Each piece adds its share to
the sums and counts, and leaves behind the few other elements that the rule reads. At the end, the
rule is judged on that outline of the document.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from decimal import Decimal
from typing import Any

from lxml import etree

from srml_pg.documents.checker import Lines, remark_of
from srml_pg.documents.nodes import BeyondPiece, DocumentNode, StreamedTest, XmlNode, element_node
from srml_pg.documents.prepared_rules import Plan
from srml_pg.documents.results import Finding, Remark, Result
from srml_pg.documents.rule_runner import cannot_stream
from srml_pg.documents.targets import slots_of
from srml_pg.documents.tree import Element, Tree, written_name
from srml_pg.engine.aggregates import total
from srml_pg.engine.common_subexpressions import is_closed, is_condition, reads_place, rebuilt
from srml_pg.engine.compiler import Compiler
from srml_pg.engine.corrections import NeverSettles, settle
from srml_pg.engine.decimals import ZERO
from srml_pg.engine.judge import Judge
from srml_pg.engine.kinds import CannotCompute
from srml_pg.engine.nodes import Node
from srml_pg.engine.scope import Memos, Scope
from srml_pg.errors import RuleSetError
from srml_pg.expressions import tree as ast
from srml_pg.expressions.match_patterns import ANY_DEPTH
from srml_pg.expressions.targets import joined, parts_of
from srml_pg.expressions.tree import Call, Expr, NameTest, Step
from srml_pg.rules.model import Instance, Rule

_ONE_NODE = (ast.Root(), ast.ContextItem(), Call("current"), ast.Variable(ast.HOLDER))


class _Share(Node):
    """What a sum or a count has come to below one node, or why it has come to nothing."""

    def __init__(self) -> None:
        self.number = ZERO
        self.error: Exception | None = None

    def value(self) -> Decimal:
        if self.error:
            raise self.error
        return self.number


class _Total(StreamedTest):
    """`sum` or `count` of a way down, from each element that no piece holds whole."""

    def __init__(self, function: str, steps: list[Step], term: Expr) -> None:
        self.shares: dict[object, _Share] = {}
        """By the element of the outline; None stands for the document."""
        self._steps = [
            (step, [Compiler().program(test, "truth") for test in step.predicates])
            for step in steps
        ]
        self._term = Compiler().program(Call(function, (term,)), "value")

    def of(self, node: XmlNode) -> Sequence[Node]:
        key = None if isinstance(node, DocumentNode) else node.element
        return [self.shares[key]] if key in self.shares and node.part in (None, "document") else []

    def add(self, key: object, top: XmlNode, reopened: list[Element], memos: Memos) -> None:
        share = self.shares.setdefault(key, _Share())
        if share.error:
            return
        try:
            nodes: list[Any] = [top]
            for step, tests in self._steps:
                with _uncut(top.tree):
                    nodes = list(
                        dict.fromkeys(n for at in nodes for n in at.select(step.axis, step.test))
                    )
                nodes = [n for n in nodes if all(test(n, Scope(n, memos)) for test in tests)]
            terms = [self._term(n, Scope(n, memos)) for n in nodes if n.element not in reopened]
            share.number = total([share.number, *terms])
        except (CannotCompute, BeyondPiece) as error:  # It matters only if a rule asks for it.
            share.error = error.with_traceback(None)


@contextmanager
def _uncut(tree: Tree) -> Iterator[None]:
    """Show the part of each cut element that is in this piece."""
    cut, tree.cut = tree.cut, set()
    try:
        yield
    finally:
        tree.cut = cut


def _with_totals(expr: Expr, totals: list[_Total]) -> Expr:
    """The expression, in which each sum or count that can be streamed asks for its total first."""
    if isinstance(expr, Call) and expr.name in ("exists", "empty"):
        counted = _with_totals(Call("count", expr.args), totals)
        if isinstance(counted, _Streamed):
            return ast.Binary(
                "gt" if expr.name == "exists" else "eq", counted, ast.Number(ZERO, "0")
            )
        return Call(expr.name, counted.args) if isinstance(counted, Call) else expr
    if not (isinstance(expr, Call) and expr.name in ("sum", "count")):
        return rebuilt(expr, lambda part: _with_totals(part, totals))
    parts, way_up, steps = parts_of(expr.args[0]), [], list[Step]()
    while parts and (parts[0] in _ONE_NODE or getattr(parts[0], "axis", None) == "parent"):
        way_up.append(parts.pop(0))
    while parts and isinstance(step := parts[0], Step):
        if step == ANY_DEPTH and parts[1:] and getattr(parts[1], "axis", None) == "child":
            parts[:2] = [replace(parts[1], axis="descendant")]  # type: ignore[type-var]
        elif step.axis in ("child", "descendant", "attribute") and isinstance(step.test, NameTest):
            steps.append(step)
            del parts[0]
        else:
            break
    # Each term must be a value of one element alone, as `(qty * price)` is.
    term = parts[0] if parts else ast.ContextItem()
    is_value = isinstance(term, ast.Binary | ast.Negate | Call) and not _may_give_nodes(term)
    is_plain = all(is_condition(test) for step in steps for test in step.predicates)
    is_own = is_closed(joined([*steps, term]), frozenset()) and not reads_place(term)
    if not (steps and is_plain and is_own and not parts[1:] and (is_value or not parts)):
        return rebuilt(expr, lambda part: _with_totals(part, totals))
    totals.append(_Total(expr.name, steps, term))
    return _Streamed("coalesce", (joined([*way_up, Step("self", totals[-1])]), expr))


def _may_give_nodes(term: Expr) -> bool:
    """Two elements could then give the same one, which counts once."""
    parts = ast.walk(term) if isinstance(term, Call) and term.name == "coalesce" else ()
    return any(isinstance(part, Step) and part.axis not in ("child", "attribute") for part in parts)


class _Streamed(Call):
    """A total where there is one, and else the sum or count as it was written."""


def _steps_read(expr: Expr) -> Iterator[Step]:
    """The steps that must find their elements in the outline."""
    if isinstance(expr, Step):
        yield expr
    for part in expr.args[:1] if isinstance(expr, _Streamed) else ast.operands(expr):
        yield from _steps_read(part)


def _expressions(rule: Rule) -> list[Expr]:
    parts = (part for each in rule.instances for part in (each.expr, *each.message))
    return [part for part in (rule.target, *parts) if isinstance(part, Expr)]


class StreamTotals:
    """The postponed verdicts of one stream."""

    def __init__(self, plan: Plan, limit: int) -> None:
        """The outline may hold `limit` elements."""
        self._plan, self._limit = plan, limit
        self._totals: list[_Total] = []
        self._rewritten: dict[int, Rule] = {}
        self._tags: set[str] = set()
        for rule in plan.rules:
            self._prepare(rule)
        self._postponed: dict[int, dict[Element, None]] = {key: {} for key in self._rewritten}
        """For each rule, its elements in the piece at hand."""
        self._waiting: dict[int, list[Element]] = {key: [] for key in self._rewritten}
        """For each rule, its elements in the outline."""
        self._places: dict[Element, tuple[str, int | None]] = {}
        """The path and the line of each element of the outline."""
        self._open: list[Element] = []
        self._cut: list[Element] = []
        self._is_full = False
        """The outline has grown too large. That matters only once a verdict is postponed."""

    def _prepare(self, rule: Rule) -> None:
        known = len(self._totals)
        instances = tuple(
            Instance(
                _with_totals(each.expr, self._totals),
                tuple(
                    p if isinstance(p, str) else _with_totals(p, self._totals) for p in each.message
                ),
            )
            for each in rule.instances
        )
        if len(self._totals) > known:
            rewritten = self._rewritten[id(rule)] = replace(rule, instances=instances)
            for step in (step for expr in _expressions(rewritten) for step in _steps_read(expr)):
                if step.axis == "child" and isinstance(step.test, NameTest) and step.test.local:
                    self._tags.update(self._plan.names.tags(step.axis, step.test))

    def postpone(self, tree: Tree, rule: Rule, elements: list[Element]) -> list[Element]:
        postponed = self._postponed.get(id(rule))
        if postponed is None:
            return elements
        judge = Judge(slots_of)
        for element in elements:
            try:
                if element in tree.cut:
                    raise BeyondPiece
                judge.failures(rule, element_node(tree, element))
            except BeyondPiece:
                postponed[element] = None
        if postponed and self._is_full:
            raise self._too_much(rule)
        if postponed and rule.corrects:
            self._check_unread(rule)
        return [element for element in elements if element not in postponed]

    def _too_much(self, rule: Rule) -> RuleSetError:
        why = f"besides its sums and counts it reads more than {self._limit:,} elements"
        return cannot_stream(rule, why)

    def _check_unread(self, writer: Rule) -> None:
        """The other rules are judged before a postponed correction is known."""
        plan, written = self._plan, self._plan.written(writer)
        for rule in (rule for rule in plan.rules if rule is not writer):
            # A target of the same name under another root is another place.
            is_apart = (
                rule.root != writer.root
                and isinstance(rule.target, Step)
                and isinstance(writer.target, Step)
            )
            names = plan.names_in(_expressions(rule)[is_apart:]) | plan.deciding(rule)
            if "*" in names or not written.isdisjoint({*names, rule.root.local}):
                raise cannot_stream(rule, f'it reads what "{writer.id}" corrects at the very end')

    def absorb(self, tree: Tree, before: list[Element], after: list[Element], lines: Lines) -> None:
        """Take what is needed from a piece that has been checked."""
        if self._is_full or not self._totals:
            return
        twins = dict(zip(before, self._open, strict=True))
        wanted = {e for postponed in self._postponed.values() for e in postponed}
        wanted |= {above for element in wanted for above in element.iterancestors()}
        self._outline(tree, tree.root, None, twins, wanted)
        new = [element for element in twins if twins[element] not in self._places]
        for element, line in zip(new, lines(tree, list(map(tree.original, new))), strict=True):
            self._places[twins[element]] = tree.path(element), line
        for key, postponed in self._postponed.items():
            self._waiting[key] += map(twins.__getitem__, postponed)
            postponed.clear()
        if len(self._places) > self._limit:
            key = max(self._waiting, key=lambda key: len(self._waiting[key]))
            if self._waiting[key]:
                raise self._too_much(self._rewritten[key])
            self._is_full = True
        memos = Memos()
        for each in self._totals:
            each.add(None, DocumentNode(tree), before, memos)
            for element in tree.cut:
                each.add(twins[element], element_node(tree, element), before, memos)
        self._open = [twins[element] for element in after]

    def _outline(
        self,
        tree: Tree,
        element: Element,
        parent: Element | None,
        twins: dict[Element, Element],
        wanted: set[Element],
    ) -> None:
        if element in tree.cut:
            if element not in twins:
                twins[element] = etree.Element(str(element.tag), element.attrib, element.nsmap)
                self._cut.append(twins[element])
                if parent is not None:
                    parent.append(twins[element])
            for child in element.iterchildren("*"):
                self._outline(tree, child, twins[element], twins, wanted)
        elif parent is not None and (element in wanted or element.tag in self._tags):
            parent.append(twin := deepcopy(element))
            twins.update(zip(element.iter("*"), twin.iter("*"), strict=True))

    def result(self) -> Result | None:
        """The postponed findings, if any verdict was postponed."""
        if not any(self._waiting.values()):
            return None
        outline = self._cut[0]
        tree = self._plan.parse(etree.tostring(outline, encoding="unicode"))
        read_again = dict(zip(outline.iter("*"), tree.root.iter("*"), strict=True))
        tree.cut, tree.kept_tags = set(map(read_again.__getitem__, self._cut)), self._tags
        tree.is_outline = True
        places = {read_again[element]: place for element, place in self._places.items()}
        for each in self._totals:
            each.shares = {read_again.get(key): s for key, s in each.shares.items()}  # type: ignore[call-overload]

        def finding(remark: Remark) -> Finding:
            element, rest = remark.element, remark.rest
            while element not in places:  # A correction has made it.
                element, rest = tree.parent(element), f"/{written_name(element)}{rest}"  # type: ignore[assignment]
            path, line = places[element]
            return Finding(remark.rule, path + rest, line, *remark[3:])

        changes, failures, judge = list[Remark](), list[Remark](), Judge(slots_of)
        work = [
            (self._rewritten[key], [element_node(tree, read_again[e]) for e in elements])
            for key, elements in self._waiting.items()
        ]
        try:
            for rule, nodes in work:
                for change in settle(judge, [(rule, nodes)]) if rule.corrects else ():
                    changes.append(remark_of(rule, change.node, change.failure, corrected=True))
                failures += (remark_of(rule, n, f) for n in nodes for f in judge.failures(rule, n))
        except NeverSettles as error:
            raise RuleSetError(str(error)) from None
        except BeyondPiece:
            raise cannot_stream(rule) from None
        return Result(tuple(map(finding, failures)), tuple(map(finding, changes)))
