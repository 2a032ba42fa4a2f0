"""Makes a predicate such as `[@id = current()/@ref]` a look-up, where it meets one list often.

Rules check references and code lists in this way, which would be quadratic. Only text is looked
up, since two texts are equal exactly when `=` says so. Anything else is compared one by one.
"""

from __future__ import annotations

from typing import Any

from srml_pg.engine.cancellation import tick
from srml_pg.engine.common_subexpressions import is_closed, reads_context
from srml_pg.engine.scope import Code, Scope
from srml_pg.engine.xpath.paths import Sieve
from srml_pg.engine.xpath.sequences import Items
from srml_pg.expressions.tree import Binary, Expr

_FEW = 16
_LISTS_KEPT = 8

Index = dict[str, list[int]]
"""For each text, the places of the items that have it."""


def key_and_probe(predicate: Expr) -> tuple[Expr, Expr] | None:
    """The side of an `=` that depends only on the item, and the side that does not at all."""
    if isinstance(predicate, Binary) and predicate.op == "eq":
        for key, probe in ((predicate.left, predicate.right), (predicate.right, predicate.left)):
            if reads_context(key) and is_closed(key, frozenset()) and not reads_context(probe):
                return key, probe
    return None


def by_lookup(key: Code[Items], probe: Code[Items], scan: Sieve) -> Sieve:
    def run(items: Items, scope: Scope) -> Items:
        if len(items) < _FEW:
            return scan(items, scope)
        # Each entry holds its list, so that no other can come to have the same id.
        seen: dict[int, list[Any]] = scope.memos.setdefault(run, {})
        if id(items) not in seen:
            if len(seen) == _LISTS_KEPT:
                del seen[next(iter(seen))]
            seen[id(items)] = [items]
            return scan(items, scope)
        entry = seen[id(items)]
        if not entry[1:]:
            entry.append(_index(key, items, scope))
        index, wanted = entry[1], probe(items[0], scope)
        if index is None or not all(isinstance(text, str) for text in wanted):
            return scan(items, scope)
        return [items[n] for n in sorted({n for text in wanted for n in index.get(text, ())})]

    return run


def _index(key: Code[Items], items: Items, scope: Scope) -> Index | None:
    index: Index = {}
    for place, item in enumerate(items):
        for text in tick() or key(item, scope):
            if not isinstance(text, str):
                return None
            index.setdefault(text, []).append(place)
    return index
