"""Judges rules on nodes, and says what would correct them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

from srml_pg.engine.cancellation import tick
from srml_pg.engine.coercion import is_surely, same, store
from srml_pg.engine.compiler import Compiler
from srml_pg.engine.kinds import DOES_NOT_FIT, MAX_TEXT, CannotCompute
from srml_pg.engine.memos import Watch
from srml_pg.engine.nodes import Failure, Node, Slot
from srml_pg.engine.scope import Code, Memos, Scope
from srml_pg.engine.values import Value, spell
from srml_pg.expressions.tree import Expr, Path, Step
from srml_pg.rules.model import Rule

_MAX_PROGRAMS = 20_000


class Correction(NamedTuple):
    failure: Failure
    value: Value | None
    """What to write to `failure.slot`. None removes the target."""


class _Miss(NamedTuple):
    """An instance that does not hold."""

    instance: int
    expected: Value | None = None
    cause: str | None = None
    """Why there is no expected value."""


class _Program:
    """A rule, compiled. What only a failure needs is compiled at the first one."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        last = rule.target.right if isinstance(rule.target, Path) else rule.target
        self.watch = Watch(last.test) if isinstance(last, Step) and not rule.asserts else None
        compiler = Compiler(watch=self.watch)
        self.codes = [
            compiler.program(instance.expr, "truth" if rule.asserts else "value")
            for instance in rule.instances
        ]

    @cached_property
    def messages(self) -> list[list[str | Code[Sequence[Value]]]]:
        return [
            [p if isinstance(p, str) else Compiler().program(p, "values") for p in instance.message]
            for instance in self.rule.instances
        ]

    @cached_property
    def tracers(self) -> list[Code[bool]]:
        return [Compiler(tracing=True).program(i.expr, "truth") for i in self.rule.instances]


# By identity, since hashing a rule walks all of it. A program keeps its rule, and so its id.
_programs: dict[int, _Program] = {}


def _compiled(rule: Rule) -> _Program:
    if len(_programs) >= _MAX_PROGRAMS:
        _programs.clear()
    program = _programs[id(rule)] = _Program(rule)
    return program


class Judge:
    """Judges the nodes of one tree, computing what they have in common only once.

    After any change to the tree, call `forget`.
    """

    def __init__(self, slots: Callable[[Any, Expr], Sequence[Slot]] | None = None) -> None:
        """`slots` finds a rule's target from its root, in a tree whose nodes do not."""
        self.slots = slots or (lambda node, target: node.slots(target))
        self._memos: Memos = {}

    def forget(self) -> None:
        self._memos.clear()

    def wrote(self, rule: Rule, slot: Slot) -> None:
        """Forget only what `rule` itself computed by a step to the target that it has written.

        That is quick, and usually all that the write changes. Only `forget` is sure.
        """
        if watch := (_programs.get(id(rule)) or _compiled(rule)).watch:
            watch.written(self._memos, slot.holder)

    def failures(self, rule: Rule, node: Node, old: Node | None = None) -> list[Failure]:
        """Every way in which `rule` fails on `node`. `old` is what `$old` selects."""
        return [failure for failure, _ in self._judge(rule, node, old, correcting=False)]

    def corrections(self, rule: Rule, node: Node, old: Node | None = None) -> list[Correction]:
        """For each target that fails, the first failing instance's value, if it has one.

        Writes nothing, and does not ask whether the rule's mode is `correct`.
        """
        return [] if rule.asserts else self._judge(rule, node, old, correcting=True)

    def _judge(
        self, rule: Rule, node: Node, old: Node | None, *, correcting: bool
    ) -> list[Correction]:
        tick()
        program = _programs.get(id(rule)) or _compiled(rule)
        scope = Scope(node, self._memos, old)
        results = []
        for slot in (None,) if rule.target is None else self.slots(node, rule.target):
            scope.slot = slot
            found, unreadable = None, None
            if slot is not None and (target := slot.node) is not None:
                try:
                    found = target.value()
                except CannotCompute as error:
                    unreadable = str(error)
            misses = []
            for index, code in enumerate(program.codes):
                try:
                    result = code(node, scope)
                    if rule.asserts or slot is None:
                        holds, result = result, None
                    else:
                        holds, result = _compare(found, result, slot)
                        holds = holds and not unreadable
                except CannotCompute as error:
                    misses.append(_Miss(index, cause=str(error)))
                    continue
                if not holds:
                    misses.append(_Miss(index, result))
                elif rule.match_any:
                    misses.clear()
                    break
            if not misses or (correcting and misses[0].cause):
                continue
            for miss in misses[:1] if correcting or rule.match_any else misses:
                failure = _failure(program, miss, scope, found, unreadable)
                results.append(Correction(failure, miss.expected))
        return results


def _compare(found: Value | None, result: Value | None, slot: Slot) -> tuple[bool, Value | None]:
    """Whether the target holds the result, and the result as the target would store it."""
    if result is found:
        return True, result
    type = slot.type
    if is_surely(found, result, type):
        return True, result
    expected = None if result is None else store(result, type)
    if same(found, expected, type):
        return True, expected
    if isinstance(expected, Decimal):
        if not expected.is_finite():
            raise CannotCompute(DOES_NOT_FIT)
        expected = Decimal(spell(expected))  # A quotient's trailing zeros must not pile up.
    return False, expected


def _failure(
    program: _Program, miss: _Miss, scope: Scope, found: Value | None, unreadable: str | None
) -> Failure:
    asserts = program.rule.asserts
    absent: dict[Step, None] = {}
    if asserts and not miss.cause:
        scope.absent = absent
        program.tracers[miss.instance](scope.current, scope)
        scope.absent = None
    parts = program.messages[miss.instance]
    return Failure(
        miss.instance,
        scope.slot,
        None if found is None else spell(found),
        None if miss.expected is None else spell(miss.expected),
        tuple([part if isinstance(part, str) else _spelled(part, scope) for part in parts]),
        miss.cause or (None if asserts else unreadable),
        tuple(absent),
    )


def _spelled(part: Code[Sequence[Value]], scope: Scope) -> str:
    texts, length = [], 0
    try:
        for value in part(scope.current, scope):
            tick()
            texts.append(spell(value))
            length += len(texts[-1]) + 1
            if length > MAX_TEXT:
                return "?"
    except CannotCompute:
        return "?"
    return " ".join(texts)
