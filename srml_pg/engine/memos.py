"""Compiles the parts of an expression whose results are kept from one node to the next."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from srml_pg.engine.arithmetic import calculate
from srml_pg.engine.cancellation import tick
from srml_pg.engine.common_subexpressions import Memoized, RunningSum, Shared
from srml_pg.engine.decimals import ZERO
from srml_pg.engine.kinds import CannotCompute
from srml_pg.engine.navigation import Items, axis_step
from srml_pg.engine.nodes import Node
from srml_pg.engine.scope import MAX_MEMO, Code, Item, Memos, Scope
from srml_pg.engine.values import Value
from srml_pg.expressions.tree import NodeTest, Step

_ANYWHERE = object()


class Watch:
    """Notes where memoized parts look for a rule's target, so that a write there can drop them.

    A rule that copies `../header/currency` to each line's `currency` thus keeps its memo, and one
    that numbers lines from `max(../line/number)` sees each number that it has written.
    """

    def __init__(self, test: NodeTest) -> None:
        self.test = test
        self._readers: set[Memoized] = set()

    def step(self, code: Items, axis: str, within: Iterable[Memoized]) -> Items:
        self._readers.update(within)

        def run(item: Item | None, scope: Scope) -> Sequence[Item]:
            nodes, seen = code(item, scope), scope.memos.setdefault(self, {})
            seen[item if axis in ("child", "attribute") else _ANYWHERE] = None
            return nodes

        return run

    def written(self, memos: Memos, holder: Node | None) -> None:
        seen = memos.get(self)
        if seen and (_ANYWHERE in seen or holder in seen):
            for key in (self, *self._readers):
                memos.pop(key, None)


def shared(expr: Shared, anchor: Items, body: Code[Any]) -> Code[Any]:
    def run(item: Item | None, scope: Scope) -> Any:
        try:
            key = tuple(anchor(item, scope))
        except CannotCompute:  # The anchor may stand in a branch that the body never takes.
            return body(item, scope)
        memo = scope.memos.setdefault(expr, {})
        entry = memo.get(key)
        if entry is None:
            if len(memo) >= MAX_MEMO:
                memo.clear()
            entry = memo[key] = _outcome(body, item, scope)
        result, cause, absent = entry
        if absent and scope.absent is not None:
            scope.absent.update(absent)
        if cause:
            raise CannotCompute(cause)
        return result

    return run


def _outcome(body: Code[Any], item: Item | None, scope: Scope) -> tuple[Any, str | None, Any]:
    """The result, or the cause why there is none, and what was traced on the way."""
    outer = scope.absent
    absent: dict[Step, None] | None = None if outer is None else {}
    scope.absent = absent
    try:
        return body(item, scope), None, absent
    except CannotCompute as error:
        return None, str(error), absent
    finally:
        scope.absent = outer


def running_sum(expr: RunningSum, term: Code[Value], whole: Code[Value]) -> Code[Value]:
    neighbours = axis_step(expr.siblings.axis, expr.siblings.test, 1)

    def run(item: Item | None, scope: Scope) -> Value:
        through = scope.memos.setdefault(expr, {})  # Each sibling's term, plus all beyond it.
        missing = []
        nearest = neighbours(item, scope)
        while nearest and nearest[0] not in through:
            tick()
            missing.append(nearest[0])
            nearest = neighbours(nearest[0], scope)
        total: Value = through[nearest[0]] if nearest else ZERO
        if missing and len(through) >= MAX_MEMO:
            through.clear()
        try:
            for sibling in reversed(missing):
                total = through[sibling] = calculate("add", total, term(sibling, scope))
        except CannotCompute:  # Of several causes, report the one that the plain sum meets first.
            return whole(item, scope)
        return total

    return run
