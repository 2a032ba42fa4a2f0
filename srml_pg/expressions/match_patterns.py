"""Match patterns, which say of a node whether a rule is for it: `line`, `order/line[@free]`, `*`.

A pattern is parsed as an expression. It matches the nodes that it selects from anywhere.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal

from srml_pg.errors import RuleSetError
from srml_pg.expressions import tree
from srml_pg.expressions.targets import joined, parts_of
from srml_pg.expressions.tree import Call, Expr, Filter, KindTest, Path, Root, Step, Union
from srml_pg.expressions.xpath_tree import Global, Map

ANY_DEPTH = Step("descendant-or-self", KindTest("node"))


def alternatives(pattern: Expr) -> list[Expr]:
    """What stands between the bars."""
    if isinstance(pattern, Union):
        return alternatives(pattern.left) + alternatives(pattern.right)
    return [pattern]


def last_steps(pattern: Expr) -> list[Expr]:
    """The parts that name the matched node itself."""
    match pattern:
        case Union(left, right):
            return last_steps(left) + last_steps(right)
        case Path(_, inner) | Filter(inner):
            return last_steps(inner)
    return [pattern]


def selects_elements(pattern: Expr) -> bool:
    return all(
        isinstance(step, Step) and step.axis != "attribute" and isinstance(step.test, tree.NameTest)
        for step in last_steps(pattern)
    )


def selection(pattern: Expr) -> Expr:
    """The expression that selects every node which matches. Raises RuleSetError."""
    match pattern:
        case Union(left, right):
            return Union(selection(left), selection(right))
        case Call("op:except" | "op:intersect" as name, args):
            return Call(name, tuple(map(selection, args)))
        case Root() | Call("key") | Global():
            return pattern
        case Path(left, right) if not isinstance(pattern, Map):
            if all(isinstance(step, Step | tree.ContextItem) for step in last_steps(right)):
                return Path(selection(left), right)
        case Filter(base, predicates) if _is_rooted(base):
            return Filter(selection(base), predicates)
        case Step() | Filter() | tree.ContextItem():
            if all(isinstance(step, Step | tree.ContextItem) for step in last_steps(pattern)):
                return Path(Path(Root(), ANY_DEPTH), pattern)
    raise RuleSetError("this is not a pattern that matches nodes, such as a/b[@c] | d")


def _is_rooted(pattern: Expr) -> bool:
    return any(
        isinstance(parts_of(each)[0], Root | Call | Global) for each in alternatives(pattern)
    )


def with_predicates(pattern: Expr, change: Callable[[Expr, bool], Expr], last: bool = True) -> Expr:
    """The pattern with its own predicates changed. `change` is told if one is on the last step."""
    match pattern:
        case Union(left, right):
            return Union(with_predicates(left, change, last), with_predicates(right, change, last))
        case Path(left, right):
            return Path(with_predicates(left, change, False), with_predicates(right, change, last))
        case Step(predicates=predicates):
            return replace(pattern, predicates=tuple(change(each, last) for each in predicates))
        case Filter(base, predicates):
            changed = tuple(change(each, last) for each in predicates)
            return Filter(with_predicates(base, change, last), changed)
    return pattern


def condition(pattern: Expr, is_plain: Callable[[Expr], bool]) -> Expr:
    """The expression that holds on a node which matches. It looks no further than it must.

    `is_plain` says that a predicate does not go by position. Raises RuleSetError unless the
    pattern is made of child steps alone.
    """
    found = tuple(_upwards(parts_of(each), "self", is_plain) for each in alternatives(pattern))
    return Call("exists", (tree.Series(found) if found[1:] else found[0],))


def _upwards(parts: list[Expr], axis: str, is_plain: Callable[[Expr], bool]) -> Expr:
    """The nodes on `axis` that match the path through `parts`."""
    *above, step = parts
    if isinstance(step, Root):
        return Step(axis, KindTest("node"), (Call("empty", (Step("parent", KindTest("node")),)),))
    if step == ANY_DEPTH:
        return _upwards(above, "ancestor", is_plain)
    if not (isinstance(step, Step) and step.axis == "child"):
        raise RuleSetError('a pattern is names, predicates, "/", "//" and "|", as in a/b[@c] | d')
    tests = step.predicates
    if not all(map(is_plain, tests)):
        chosen = joined([Step("parent", KindTest("node")), step])
        both = Call("count", (Union(tree.ContextItem(), chosen),))
        extra = tree.Binary("sub", both, Call("count", (chosen,)))
        tests = (tree.Binary("eq", extra, tree.Number(Decimal(0), "0")),)
    place = (Call("exists", (_upwards(above, "parent", is_plain),)),) if above else ()
    return Step(axis, step.test, (*place, *tests))
