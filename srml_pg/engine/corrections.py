"""Applies corrections until nothing changes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from srml_pg.engine.cancellation import tick
from srml_pg.engine.judge import Judge
from srml_pg.engine.nodes import Failure, Node
from srml_pg.engine.values import Value
from srml_pg.rules.model import Rule

MAX_PASSES = 100

_PATIENCE = 10
"""Past MAX_PASSES, how many passes a chain through many nodes may go without getting further."""

T = TypeVar("T")
Work = Sequence[tuple[Rule, Sequence[Node]]]


class NeverSettles(Exception):
    def __init__(self, rule_ids: Sequence[str]) -> None:
        self.rule_ids = tuple(rule_ids)
        super().__init__(f"these corrections never settle: {', '.join(self.rule_ids)}")


@dataclass(frozen=True)
class Change:
    """The net change to one target, by the rule that wrote it last."""

    rule: Rule
    node: Node
    failure: Failure
    """`found` is the value before the first write, and `expected` the one after the last."""
    value: Value | None


def in_dependency_order(items: Iterable[T], depends_on: Callable[[T, T], bool]) -> list[T]:
    """Each item after those that it depends on, and otherwise as given. So are those of a cycle.

    `depends_on(a, b)` says that `a` reads what `b` writes.
    """
    listed = list(items)
    places = range(len(listed))
    # Bit n of needs[m] says that item m depends on item n, at any remove.
    needs = []
    for m in places:
        tick()
        needs.append(sum(1 << n for n in places if n == m or depends_on(listed[m], listed[n])))
    for n in places:
        tick()
        needs = [mask | needs[n] if mask >> n & 1 else mask for mask in needs]
    cycles: dict[int, list[int]] = {}  # Only the items of one cycle have the same needs.
    for n in places:
        cycles.setdefault(needs[n], []).append(n)
    waiting = {mask: sum(1 << n for n in members) for mask, members in cycles.items()}
    ordered, done = [], 0
    while waiting:
        tick()
        mask = next(mask for mask, own in waiting.items() if not mask & ~(done | own))
        done |= waiting.pop(mask)
        ordered += [listed[n] for n in cycles[mask]]
    return ordered


def settle(judge: Judge, work: Work, old: Node | None = None) -> list[Change]:
    """Correct each rule's nodes, in passes, until a pass writes nothing. Raises NeverSettles.

    `work` is in dependency order. A write is seen by whatever is computed after it, so one pass
    carries a chain of corrections as far as it runs in the pass's direction.
    """
    changes: dict[object, Change] = {}
    targets: dict[object, int] = {}
    target_of = {id(rule): targets.setdefault(rule.target, len(targets)) for rule, _ in work}
    several_nodes = len({node for _, nodes in work for node in nodes[:2]}) > 1
    fewest, progressed = None, 0
    try:
        for number, sweeps in enumerate(_passes(work), 1):
            writers: set[int] = set()
            writes, known = 0, len(changes)
            for sweep in sweeps:
                before = writes
                for rule, node in sweep:
                    for place, change in _correct(judge, rule, node, old):
                        _record(changes, (node, target_of[id(rule)], place), change)
                        writers.add(id(rule))
                        writes += 1
                if writes > before:
                    judge.forget()
            if not writes:
                break
            if several_nodes and (fewest is None or writes < fewest or len(changes) > known):
                fewest, progressed = min(writes, fewest or writes), number
            if number >= max(MAX_PASSES, progressed + _PATIENCE):
                ids = dict.fromkeys(rule.id for rule, _ in work if id(rule) in writers)
                raise NeverSettles(list(ids))
    finally:
        judge.forget()
    return _effective(changes)


def net(changes: Iterable[Change], target_of: Callable[[Change], object]) -> list[Change]:
    """The changes of several calls of `settle`, as one for each target."""
    merged: dict[object, Change] = {}
    for change in changes:
        tick()
        _record(merged, target_of(change), change)
    return _effective(merged)


def _effective(changes: dict[object, Change]) -> list[Change]:
    return [c for c in changes.values() if c.failure.found != c.failure.expected or c.failure.cause]


def _passes(work: Work) -> Iterator[Iterable[Iterable[tuple[Rule, Node]]]]:
    """Each pass, as the sweeps after which shared results are computed afresh."""
    for _ in range(2):
        yield (((rule, node) for node in nodes) for rule, nodes in work)
    # Still changing, so corrections chain from node to node, perhaps through several rules. Going
    # node by node, backwards and forwards in turn, follows a chain up, down or along the tree.
    rules_at: dict[Node, list[Rule]] = {}
    for rule, nodes in work:
        for node in nodes:
            tick()
            rules_at.setdefault(node, []).append(rule)
    ordered = sorted(rules_at, key=_place)
    while True:
        ordered.reverse()
        yield [((rule, node) for node in ordered for rule in rules_at[node])]


def _place(node: Node) -> int:
    tick()
    return node.order() or 0


def _correct(
    judge: Judge, rule: Rule, node: Node, old: Node | None
) -> Iterator[tuple[object, Change]]:
    """Write the corrections of one node. Each comes with what tells its target from the others."""
    corrections = judge.corrections(rule, node, old)
    several = (
        bool(corrections) and rule.target is not None and len(judge.slots(node, rule.target)) > 1
    )
    for failure, value in corrections:
        tick()
        slot = failure.slot
        assert slot is not None
        place = (slot.holder, slot.node) if several else None
        if slot.write(value):
            judge.wrote(rule, slot)
            yield place, Change(rule, node, failure, value)


def _record(changes: dict[object, Change], key: object, change: Change) -> None:
    if earlier := changes.get(key):
        first = earlier.failure
        failure = replace(change.failure, found=first.found, cause=first.cause)
        change = replace(change, failure=failure)
    changes[key] = change
