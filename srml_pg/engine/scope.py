"""What a compiled expression runs in, and the conversions between sequences and values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, TypeVar

from srml_pg.engine.cancellation import tick
from srml_pg.engine.kinds import NOT_A_NODE, SEVERAL_VALUES, CannotCompute, Kind, mismatch
from srml_pg.engine.nodes import Node, Slot
from srml_pg.engine.values import Moment, Value
from srml_pg.expressions.tree import Step

Item = Node | Value
Memos = dict[object, dict[Any, Any]]
"""What has been computed on one unchanging tree, under the part of a program that computed it."""

MAX_MEMO = 50_000
"""The entries that one memo keeps before it starts again."""

_NO_VARIABLES: Mapping[str, Sequence[Item]] = {}


class Scope:
    """Everything that an expression can read, apart from its context item."""

    __slots__ = ("absent", "current", "memos", "old", "place", "slot", "variables")

    def __init__(self, current: Node | None, memos: Memos, old: Node | None = None) -> None:
        self.current = current
        self.memos = memos
        self.old = old
        self.slot: Slot | None = None
        self.variables = _NO_VARIABLES
        self.place = (1, 1)
        """`position()` and `last()`. Only loops whose bodies read them keep them up."""
        self.absent: dict[Step, None] | None = None
        """Where a tracing program notes the steps that select nothing."""


T = TypeVar("T")
Code = Callable[[Item | None, Scope], T]
"""A compiled expression: a function of the context item and the scope."""


def as_node(item: Item | None) -> Node:
    if isinstance(item, Node):
        return item
    raise CannotCompute(NOT_A_NODE)


def atomized(items: Iterable[Item]) -> list[Value]:
    """The items with each node replaced by its value. A nil node has none."""
    values = []
    for item in items:
        tick()
        value = item.value() if isinstance(item, Node) else item
        if value is not None:
            values.append(value)
    return values


def only_value(items: Sequence[Item]) -> Value | None:
    if len(items) == 1:
        item = items[0]
        return item.value() if isinstance(item, Node) else item
    values = atomized(items)
    if len(values) > 1:
        raise CannotCompute(SEVERAL_VALUES)
    return values[0] if values else None


def truth_of(items: Sequence[Item]) -> bool:
    """A sequence as a condition."""
    if not items:
        return False
    first = items[0]
    if isinstance(first, Node):
        return len(items) > 1 or first.truth()
    if len(items) > 1:
        raise CannotCompute(SEVERAL_VALUES)
    if isinstance(first, Moment):
        raise CannotCompute(mismatch(first.kind, Kind.BOOLEAN))
    return bool(first) and not (isinstance(first, Decimal) and first.is_nan())
