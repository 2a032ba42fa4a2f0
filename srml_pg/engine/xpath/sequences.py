"""XPath's sequences: as conditions, as values, and in the functions that take them whole."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

from srml_pg.engine.cancellation import tick
from srml_pg.engine.comparisons import Test
from srml_pg.engine.kinds import MAX_ITEMS, SEVERAL_VALUES, TOO_MANY_ITEMS, CannotCompute
from srml_pg.engine.values import Untyped
from srml_pg.engine.xpath.casts import NUMBERS, Atom, cast, double, numeric, string, wrong_type
from srml_pg.engine.xpath.dates import Duration, Stamp
from srml_pg.engine.xpath.nodes import RANK, XNode
from srml_pg.engine.xpath.operators import calculate, compare, floor

Items = Sequence[Any]
"""Nodes and atomic values. Sequences are shared, and must not be changed."""

NOT_A_NODE = "a value is used where a node is needed"


def truth_of(items: Items) -> bool:
    """The effective boolean value. Unlike in SRML, a node is true whatever it holds."""
    if not items:
        return False
    first = items[0]
    if isinstance(first, XNode):
        return True
    if len(items) > 1:
        raise CannotCompute(SEVERAL_VALUES)
    if isinstance(first, Stamp | Duration):
        raise wrong_type(first, "a condition")
    return bool(first) and bool(first == first)


def atomized(items: Items) -> list[Atom]:
    return [Untyped(item.string()) if isinstance(item, XNode) else item for item in items]


def as_node(item: Any) -> XNode:
    if isinstance(item, XNode):
        return item
    raise CannotCompute(NOT_A_NODE)


def in_order(nodes: Iterable[Any]) -> list[XNode]:
    """Once each, in document order."""
    try:
        return sorted(dict.fromkeys(nodes), key=RANK)
    except AttributeError:
        raise CannotCompute(NOT_A_NODE) from None


def counted(items: Items, least: int, most: float) -> Items:
    if not least <= len(items) <= most:
        raise CannotCompute(SEVERAL_VALUES if items else "no value where one is needed")
    return items


def integer(value: Atom | None) -> int:
    value = cast(value, "integer") if type(value) is Untyped else value
    if type(value) is not int:
        raise CannotCompute("a whole number is needed")
    return value


def between(low: Atom | None, high: Atom | None) -> Items:
    if low is None or high is None:
        return ()
    if integer(high) - integer(low) >= MAX_ITEMS:
        raise CannotCompute(TOO_MANY_ITEMS)
    return list(range(integer(low), integer(high) + 1))


def part(whole: Any, *place: Atom | None) -> Any:
    """`substring` and `subsequence`: from a position, counted from 1, and of a length."""
    if None in place:
        raise CannotCompute("no value where one is needed")
    start, *length = (floor(double(n) + 0.5) for n in place)
    end = start + length[0] if length else math.inf
    if not start < end:  # Also for NaN.
        return whole[:0]
    first, last = (int(min(max(n, 1), len(whole) + 1)) - 1 for n in (start, end))
    return whole[first:last]


def total(values: Items, zero: Items = (0,)) -> Atom | None:
    if not values:
        return zero[0] if counted(zero, 0, 1) else None
    result = values[0] if isinstance(values[0], Duration) else numeric(values[0])
    for value in values[1:]:
        tick()
        result = calculate("add", result, value)
    return result


def extreme(beats: Test, values: Items) -> Atom | None:
    values = [numeric(value) if type(value) is Untyped else value for value in values]
    if float in (types := set(map(type, values))) and types <= NUMBERS:
        values = list(map(double, values))
    best = values[0] if values else None
    for value in values:
        tick()
        if compare(beats, value, best) or value != value:
            best = value
    return best


def identity(value: Atom) -> object:
    """What equal values have in common. Values that cannot be compared differ."""
    if isinstance(value, Stamp):
        return value.type, value.instant
    if isinstance(value, Duration):
        return value.months, value.micros
    if type(value) not in NUMBERS:
        return value
    # By spelling: numbers chosen to share a hash would make a dictionary quadratic.
    if isinstance(value, float) and math.isfinite(value):
        value = Decimal(repr(float(value)))
    return "number", string(value)


def distinct(values: Items) -> Items:
    firsts: dict[object, Atom] = {}
    for value in values:
        tick()
        firsts.setdefault(identity(value), value)
    return list(firsts.values())


def index_of(values: Items, wanted: Atom | None) -> Items:
    if wanted is None:
        raise CannotCompute("no value where one is needed")
    return [n for n, value in enumerate(values, 1) if tick() or _equal(value, wanted)]


def _equal(a: Atom, b: Atom) -> bool:
    try:
        return compare(operator.eq, a, b)
    except CannotCompute:
        return False


def deep_equal(lefts: Items, rights: Items) -> bool:
    pending = [(lefts, rights)]
    for first, second in pending:
        if len(first) != len(second):
            return False
        for a, b in zip(first, second, strict=True):
            tick()
            if not (isinstance(a, XNode) and isinstance(b, XNode)):
                nodes = isinstance(a, XNode) or isinstance(b, XNode)
                if nodes or not (_equal(a, b) or (a != a and b != b)):
                    return False
            elif _outline(a) != _outline(b):
                return False
            else:
                pending.append((_content(a), _content(b)))
    return True


def _outline(node: XNode) -> object:
    if node.kind in ("element", "document-node"):
        return node.kind, node.tag, {each.tag: each.text for each in node.attributes()}
    return node.kind, node.name()[::2], node.text


def _content(node: XNode) -> Items:
    return [child for child in node.children() if child.kind in ("element", "text")]
