"""Finds the equalities in `//table[...]` that may link it to the row that reads it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce

from srml_pg.engine.common_subexpressions import reads_place
from srml_pg.expressions import tree
from srml_pg.expressions.targets import parts_of
from srml_pg.expressions.tree import Binary, Expr, Step


def candidates(predicates: Sequence[Expr]) -> Iterator[tuple[Expr, Step, Expr]]:
    """Each equality that every selected row must meet, with its two sides.

    The first side is a name, and the second a path with no predicates. An equality after a
    predicate that may count positions is left out, since applying it first would change them.
    """
    for predicate in predicates:
        if reads_place(predicate) or not _is_condition(predicate):
            return
        for part in _conjuncts(predicate):
            if isinstance(part, Binary) and part.op == "eq":
                for own, other in ((part.left, part.right), (part.right, part.left)):
                    *before, name = parts_of(own)
                    here = all(step == tree.ContextItem() for step in before)
                    if here and isinstance(name, Step) and _is_plain(own) and _is_plain(other):
                        yield part, name, other


def without(predicates: Sequence[Expr], used: Callable[[Expr], bool]) -> tuple[Expr, ...]:
    """The predicates, less the equalities that the link takes care of."""
    kept = []
    for predicate in predicates:
        parts = list(_conjuncts(predicate))
        rest = [part for part in parts if not used(part)]
        if len(rest) == len(parts):
            kept.append(predicate)
        elif len(rest) == 1 and not _is_condition(rest[0]):
            kept.append(tree.Call("boolean", (rest[0],)))  # A number alone would be a position.
        elif rest:
            kept.append(reduce(lambda a, b: Binary("and", a, b), rest))
    return tuple(kept)


def _conjuncts(expr: Expr) -> Iterator[Expr]:
    if isinstance(expr, Binary) and expr.op == "and":
        yield from _conjuncts(expr.left)
        yield from _conjuncts(expr.right)
    else:
        yield expr


def _is_condition(expr: Expr) -> bool:
    match expr:
        case Binary(op):
            return op not in tree.ARITHMETIC
        case tree.Call(name):
            return name in ("not", "exists", "empty", "boolean")
    return isinstance(expr, tree.Quantified) or (isinstance(expr, Step) and not expr.predicates)


def _is_plain(path: Expr) -> bool:
    return all(
        not part.predicates
        if isinstance(part, Step)
        else isinstance(part, tree.Variable | tree.ContextItem) or part == tree.Call("current")
        for part in parts_of(path)
    )
