"""Rewrites an expression so that work which many nodes have in common is done once.

`sum(../book/total)` is the same for all nodes with one parent, and `count(//book)` for all with
one root. The short way up on which such a part depends is its anchor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from srml_pg.engine.cancellation import tick
from srml_pg.engine.functions import FUNCTIONS
from srml_pg.expressions import tree
from srml_pg.expressions.tree import Call, Expr, Filter, Path, Quantified, Step, operands, walk
from srml_pg.expressions.xpath_tree import For

_UPWARD = ("parent", "ancestor", "ancestor-or-self")
_NARROW = (*_UPWARD, "attribute", "self")
_CURRENT = Call("current")
_ANY_DEPTH = Step("descendant-or-self", tree.KindTest("node"))
_CONSTANT = Expr()
"""The anchor of what depends on nothing."""


@dataclass(frozen=True, eq=False)
class Memoized(Expr):
    """Means what `body` means. It is itself the key of its memo."""

    body: Expr


@dataclass(frozen=True, eq=False)
class Shared(Memoized):
    """`body` has one value for each sequence of nodes that `anchor` selects."""

    anchor: Expr


@dataclass(frozen=True, eq=False)
class RunningSum(Memoized):
    """`body` adds up `term` along a sibling axis: the neighbour's sum, and one more."""

    siblings: Step
    term: Expr


def planned(expr: Expr) -> Expr:
    """An expression of the same meaning, with its shared parts marked."""
    return _share(_simplify(expr), None)


def reads_place(expr: Expr) -> bool:
    """Whether it may call `position()` or `last()` on its own context."""
    if isinstance(expr, Call) and expr.name in ("position", "last"):
        return True
    return any(map(reads_place, _split(expr)[0]))


def reads_context(expr: Expr) -> bool:
    """Whether it may depend on its context item, or on where that stands."""
    if isinstance(expr, Step | tree.ContextItem | tree.Root):
        return True
    if isinstance(expr, Call) and expr.name in ("position", "last"):
        return True
    return any(map(reads_context, _split(expr)[0]))


def _split(expr: Expr) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """The operands that have the expression's own context, and those that get another."""
    match expr:
        case Step():
            return (), expr.predicates
        case Path():
            return (expr.left,), (expr.right,)
        case Filter():
            return (expr.base,), expr.predicates
    return tuple(operands(expr)), ()


def rebuilt(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    changed: dict[str, Any] = {}
    for name, field in vars(expr).items():
        if isinstance(field, Expr):
            changed[name] = change(field)
        elif isinstance(field, tuple):
            changed[name] = tuple(map(change, field))
    return replace(expr, **changed) if changed else expr  # type: ignore[type-var]


def _simplify(expr: Expr) -> Expr:
    tick()
    expr = rebuilt(expr, _simplify)
    if not (isinstance(expr, Path) and isinstance(expr.right, Step)):
        return expr
    left, step = expr.left, expr.right
    if not all(map(is_condition, step.predicates)):
        return expr
    if step.axis == "child" and isinstance(left, Path) and left.right == _ANY_DEPTH:
        left, step = left.left, replace(step, axis="descendant")
    if not all(is_closed(predicate, frozenset()) for predicate in step.predicates):
        # In `../rate[@code = current()/@code]`, at least `../rate` can be shared.
        return Filter(Path(left, replace(step, predicates=())), step.predicates)
    return Path(left, step)


def is_condition(predicate: Expr) -> bool:
    """Whether a predicate's verdict on an item is the same wherever the item stands."""
    match predicate:
        case tree.Binary(op):
            never_number = op not in tree.ARITHMETIC
        case Call(name):
            never_number = name in FUNCTIONS and FUNCTIONS[name].gives == "truth"
        case Step() | Path(_, Step()) | Quantified():
            never_number = True
        case _:
            never_number = False
    return never_number and not reads_place(predicate)


def _share(expr: Expr, within: Expr | None) -> Expr:
    anchor = _anchor(expr, frozenset())
    if anchor is not None and anchor is not _CONSTANT and anchor != within:
        wide = any(isinstance(part, Step) and part.axis not in _NARROW for part in walk(expr))
        if wide and anchor != expr:
            return Shared(_share(expr, anchor), anchor)
    if running := _running_sum(expr):
        return running
    inner = set(map(id, _split(expr)[1]))
    return rebuilt(expr, lambda part: _share(part, None if id(part) in inner else within))


def _running_sum(expr: Expr) -> RunningSum | None:
    if not (isinstance(expr, Call) and expr.name == "sum" and is_closed(expr, frozenset())):
        return None
    first = expr.args[0]
    rest: list[Expr] = []
    while isinstance(first, Path):
        rest.insert(0, first.right)
        first = first.left
    if not (isinstance(first, Step) and first.axis.endswith("-sibling")):
        return None
    # No two siblings may reach one node, which `/` would count once, or ask where they stand.
    if not all(map(is_condition, first.predicates)) or not all(map(_stays_below, rest)):
        return None
    term: Expr = Filter(tree.ContextItem(), first.predicates)
    for part in rest:
        term = Path(term, part)
    return RunningSum(expr, replace(first, predicates=()), _share(Call("sum", (term,)), None))


def _stays_below(part: Expr) -> bool:
    if isinstance(part, Step):
        return part.axis in ("child", "attribute", "self", "descendant")
    return isinstance(part, tree.Binary | tree.Negate) and not reads_place(part)


def _anchor(expr: Expr, bound: frozenset[str]) -> Expr | None:
    """The one way up that `expr` depends on, given the `bound` variables. None if there is more."""
    tick()
    match expr:
        case tree.Variable(name):
            return _CONSTANT if name in bound else None
        case tree.ContextItem() | tree.Target():
            return None
        case Call(name) if name in FUNCTIONS and FUNCTIONS[name].in_context:
            return None
        case tree.Root():
            return expr
        case Step() | Path(_, Step()) if _is_way(expr, bound) and _goes_up(expr):
            return expr
        case Step():
            return None
    own, inner = _split(expr)
    found: Expr = _CONSTANT
    for part in own:
        anchor = _anchor(part, _bound_in(part, expr, bound))
        if anchor is None or (_CONSTANT not in (found, anchor) and anchor != found):
            return None
        found = found if anchor is _CONSTANT else anchor
    return found if all(is_closed(part, bound) for part in inner) else None


def _goes_up(way: Expr) -> bool:
    last = way.right if isinstance(way, Path) else way
    return isinstance(last, Step) and last.axis in _UPWARD


def _is_way(expr: Expr, bound: frozenset[str]) -> bool:
    """Whether it is a path that is cheap to follow: no step of it can fan out."""
    match expr:
        case Path(left, Step() as right):
            return _is_way(right, bound) and _is_way(left, bound)
        case Step(axis, _, predicates):
            return axis in _NARROW and all(isinstance(p, tree.Number) for p in predicates)
        case tree.Variable(name):
            return name not in bound
    return isinstance(expr, tree.ContextItem | tree.Target | tree.Root) or expr == _CURRENT


def is_closed(expr: Expr, bound: frozenset[str]) -> bool:
    """Whether it reads nothing but its context and the `bound` variables."""
    tick()
    if isinstance(expr, tree.Variable):
        return expr.name in bound
    if isinstance(expr, tree.Target) or expr == _CURRENT:
        return False
    return all(is_closed(part, _bound_in(part, expr, bound)) for part in operands(expr))


def _bound_in(part: Expr, expr: Expr, bound: frozenset[str]) -> frozenset[str]:
    if isinstance(expr, Quantified | For) and part is not expr.source:
        return bound | {expr.variable}
    return bound
