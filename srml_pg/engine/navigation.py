"""Compiles the parts of paths: steps, predicates, `/` and `|`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal

from srml_pg.engine.cancellation import tick
from srml_pg.engine.common_subexpressions import Shared
from srml_pg.engine.decimals import is_whole
from srml_pg.engine.kinds import MAX_ITEMS, NOT_A_NODE, TOO_MANY_ITEMS, CannotCompute
from srml_pg.engine.nodes import Node
from srml_pg.engine.scope import MAX_MEMO, Code, Item, Scope, as_node, truth_of
from srml_pg.expressions import tree
from srml_pg.expressions.tree import Expr, NodeTest, Path, Step

Items = Code[Sequence[Item]]
Sieve = Callable[[Sequence[Item], Scope], Sequence[Item]]

_OPPOSITE = {"preceding-sibling": "following-sibling", "following-sibling": "preceding-sibling"}
_DOWN = ("child", "attribute", "self")
_FEW_SIBLINGS = 16


def axis_step(axis: str, test: NodeTest, needed: int | None) -> Items:
    """The nodes on an axis, nearest first. Those after the first `needed` may be left out."""
    if axis in _OPPOSITE:
        return _siblings(axis, test, needed)
    return lambda item, scope: as_node(item).select(axis, test)


def _siblings(axis: str, test: NodeTest, needed: int | None) -> Items:
    """Lists a long row of siblings once, so that each finds its neighbour in constant time."""

    def run(item: Item | None, scope: Scope) -> Sequence[Item]:
        node, places = as_node(item), scope.memos.setdefault(run, {})
        if node in places:
            row, place = places[node]
            beyond: list[Node] = row[place + 1 : None if needed is None else place + 1 + needed]
            return beyond
        nodes = node.select(axis, test)
        if len(nodes) > _FEW_SIBLINGS and nodes[-1] not in places:
            if len(places) > MAX_MEMO:
                places.clear()
            row = [*reversed(nodes[-1].select(_OPPOSITE[axis], test)), nodes[-1]]
            for place, sibling in enumerate(row):
                tick()
                places[sibling] = (row, place)
        return nodes

    return run


def fixed_position(predicate: Expr) -> int | None:
    """The position that a predicate such as `[2]` picks."""
    if not (isinstance(predicate, tree.Number) and 1 <= predicate.value <= MAX_ITEMS):
        return None
    return int(predicate.value) if is_whole(predicate.value) else None


def each(code: Items, items: Sequence[Item], scope: Scope) -> Iterable[Sequence[Item]]:
    for item in items:
        tick()
        yield code(item, scope)


def each_in_place(code: Items, items: Sequence[Item], scope: Scope) -> Iterable[Sequence[Item]]:
    """As `each`, for code that reads `position()` or `last()`."""
    outer = scope.place
    for position, item in enumerate(items, 1):
        tick()
        scope.place = (position, len(items))
        try:
            result = code(item, scope)
        finally:
            scope.place = outer
        yield result


def sieve(predicate: Items, reads_place: bool) -> Sieve:
    results = each_in_place if reads_place else each

    def run(items: Sequence[Item], scope: Scope) -> Sequence[Item]:
        kept = []
        for index, result in enumerate(results(predicate, items, scope)):
            is_position = len(result) == 1 and isinstance(result[0], Decimal)
            if result[0] == index + 1 if is_position else truth_of(result):
                kept.append(items[index])
        return kept

    return run


def joined(parts: Iterable[Sequence[Item]]) -> list[Item]:
    items: list[Item] = []
    for part in parts:
        items += part
        if len(items) > MAX_ITEMS:
            raise CannotCompute(TOO_MANY_ITEMS)
    return items


def merged(parts: Iterable[Sequence[Item]]) -> Sequence[Item]:
    """Nodes once each and in document order, or else values as they came. Never a mix."""
    nodes: dict[Node, None] = {}
    values: list[Item] = []
    for part in parts:
        for item in part:
            tick()
            if not isinstance(item, Node):
                values.append(item)
            else:
                nodes[item] = None
        if nodes and values:
            raise CannotCompute(NOT_A_NODE)
        if len(values) > MAX_ITEMS:
            raise CannotCompute(TOO_MANY_ITEMS)
    if len(nodes) < 2:
        return values or list(nodes)
    places = {}
    for node in nodes:
        tick()
        if (place := node.order()) is None:
            return list(nodes)
        places[node] = place
    return sorted(places, key=places.__getitem__)


def path(expr: Path, left: Items, right: Items, reads_place: bool) -> Items:
    is_step = isinstance(expr.right, Step)
    results = each_in_place if reads_place else each
    combine = joined if are_peers(expr) else merged

    def run(item: Item | None, scope: Scope) -> Sequence[Item]:
        starts = left(item, scope)
        if not is_step:
            for start in starts:
                as_node(start)
        elif len(starts) == 1:
            return right(starts[0], scope)
        return combine(results(right, starts, scope))

    return run


def union(left: Items, right: Items) -> Items:
    def run(item: Item | None, scope: Scope) -> Sequence[Item]:
        nodes = merged((left(item, scope), right(item, scope)))
        if nodes:
            as_node(nodes[0])
        return nodes

    return run


def are_peers(expr: Expr) -> bool:
    """Whether its nodes come once each, in order and none inside another, with no sorting."""
    match expr:
        case Shared(inner) | tree.Filter(inner):
            return are_peers(inner)
        case Path(left, Step(axis)):
            return (axis in _DOWN and are_peers(left)) or _is_one(expr)
        case Step(axis):
            return axis in (*_DOWN, "parent", *_OPPOSITE)
    return _is_one(expr)


def _is_one(expr: Expr) -> bool:
    match expr:
        case Path(left, right):
            return _is_one(right) and _is_one(left)
        case Step(axis):
            return axis in ("parent", "self")
        case tree.Call(name):
            return name == "current"
    return isinstance(expr, tree.ContextItem | tree.Root | tree.Target)
